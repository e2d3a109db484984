"""What each of several links did in a run, for its summary."""

from collections.abc import Sequence
from typing import Any, get_args

import numpy as np
from numpy.typing import ArrayLike

from lossyloop.controller.wiring import Wiring
from lossyloop.protocol.messages import Source

_SOURCES = get_args(Source)


class LinkTotals:
    def __init__(self, wiring: Wiring) -> None:
        self._wiring, self._steps = wiring, 0
        actuators = len(wiring.actuators)
        self._packets, self._bytes, self._arrived = np.zeros((3, actuators), int)
        self._sources = np.zeros((actuators, len(_SOURCES)), int)
        self._sensed = np.zeros(len(wiring.sensors), int)

    @property
    def is_needed(self) -> bool:
        """The totals of the whole run tell all about an only link."""
        return len(self._wiring.actuators) > 1 or len(self._wiring.sensors) > 1

    def add(
        self, sizes: ArrayLike, delivered: ArrayLike, sources: ArrayLike, sensed: ArrayLike
    ) -> None:
        """Each is (step, link). `sizes` is in bytes, and 0 where nothing was sent."""
        sent = np.asarray(sizes) > 0
        self._steps += len(sent)
        self._packets += sent.sum(axis=0)
        self._bytes += np.sum(sizes, axis=0)
        self._arrived += np.sum(delivered, axis=0)
        self._sources += (np.asarray(sources)[..., None] == np.array(_SOURCES)).sum(axis=0)
        if self._wiring.sensors:
            self._sensed += np.sum(sensed, axis=0)

    def summary(self, late: Sequence[int] | None) -> dict[str, Any]:
        """Without `late` it is rebuilt from steps.csv, which has neither that nor the bytes."""
        actuators = {
            actuator.name: {
                "packets_sent": int(self._packets[number]),
                "bytes_sent": int(self._bytes[number]) if late else None,
                "delivered_steps": int(self._arrived[number]),
                "sources": dict(zip(_SOURCES, self._sources[number].tolist(), strict=True)),
                "late_packets": late[number] if late else None,
            }
            for number, actuator in enumerate(self._wiring.actuators)
        }
        sensors = {
            sensing.name: {
                "samples": len(range(sensing.phase, self._steps, sensing.period)),
                "sensed_steps": int(sensed),
            }
            for sensing, sensed in zip(self._wiring.sensors, self._sensed, strict=True)
        }
        tables: dict[str, dict[str, Any]] = {"actuators": actuators, "sensors": sensors}
        return {key: links for key, links in tables.items() if len(links) > 1}
