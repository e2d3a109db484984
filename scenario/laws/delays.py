"""Delays replayed from a list or a log, and how they are laid on the plant's steps."""

from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lossyloop.channel.laws import Array, Mask
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place

LONGEST_DELAY = 250  # steps
UNITS = ("s", "ms", "us", "ns")

_MOST_STEPS = 10**7
_SAME_PERIOD = 0.05  # a log whose period is within this share of dt gives one packet a step


def require_short(seconds: float | None, place: Place, dt: float | None) -> None:
    """For a key that adds to the delay of every command."""
    if seconds and seconds > LONGEST_DELAY * place.require_dt(dt):
        raise place.error(f"is over {LONGEST_DELAY} steps of plant.dt. Give it in seconds.")


class DelaysRule(Rule):
    def check(self, value: Any, place: Place) -> MatrixValue | Path:
        if isinstance(value, str | PathLike):
            return place.origin.folder / value
        entries = value.tolist() if isinstance(value, np.ndarray) else value
        if not isinstance(entries, list | tuple) or not entries:
            raise place.wrong(value, "a log's name, or a list of seconds such as [0.02, nan].")
        for index, entry in enumerate(entries):
            if not _is_delay(entry):
                raise place.error(
                    f"has {repr(entry)[:40]} as entry {index + 1}. Write seconds of 0 or more, "
                    "or nan for a lost packet."
                )
        return MatrixValue(np.array(entries, float))

    def schema(self) -> JsonSchema:
        listed = {"type": "array", "minItems": 1, "items": {"type": "number", "minimum": 0}}
        return {"anyOf": [listed, {"type": "string"}]}


def _is_delay(entry: object) -> bool:
    """None stands for nan, as it does in JSON."""
    if isinstance(entry, bool) or not isinstance(entry, Real):
        return entry is None
    return not (entry < 0 or (isinstance(entry, int) and entry > 2**63))


class Record(NamedTuple):
    delays: Array  # one way, in seconds; NaN for a lost packet
    period: float | None  # the seconds between packets; None for one in each step

    def steps_per_packet(self, dt: float) -> float:
        ratio = (self.period or dt) / dt
        return 1.0 if abs(ratio - 1) <= _SAME_PERIOD else ratio

    def steps(self, dt: float) -> int:
        """The number of steps after which the replay starts again."""
        return max(round(len(self.delays) * self.steps_per_packet(dt)), 1)

    def transits(self, dt: float) -> Array:
        """Each step's delay, in steps: that of the last packet sent, so bursts stay whole."""
        packets = np.arange(self.steps(dt)) / self.steps_per_packet(dt) + 1e-9
        delays = np.where(self._too_long(dt), np.nan, self.delays)
        return np.asarray(delays[packets.astype(int)] / dt)

    def explain(self, place: Place, dt: float) -> None:
        """Notes how the record is laid on the steps of the link at `place`."""
        if self.steps(dt) > max(_MOST_STEPS, len(self.delays)):
            raise place.at("delays").error(
                f"covers {self.steps(dt):.3g} steps of plant.dt; the limit is {_MOST_STEPS:,}. "
                f"Use a part of it, or set {place.name}.delays_period to plant.dt."
            )
        ratio = self.steps_per_packet(dt)
        if ratio != 1:
            mapping = f"each packet's fate holds for {ratio:.3g} steps"
            if ratio < 1:
                mapping = f"one packet in {1 / ratio:.3g} is replayed"
            place.notes.append(
                f"{place.name}.delays has a packet every {self.period:g} s, and a step takes "
                f"{dt:g} s. So {mapping}, and a burst lasts as long as it did. For one packet a "
                f"step, set {place.name}.delays_period = {dt:g}."
            )
        too_long = np.count_nonzero(self._too_long(dt))
        if too_long:
            place.notes.append(
                f"{place.name}.delays: packets that took over {LONGEST_DELAY} steps "
                f"({LONGEST_DELAY * dt:g} s) count as lost: {too_long:,} of {len(self.delays):,}."
            )

    def _too_long(self, dt: float) -> Mask:
        return self.delays > (LONGEST_DELAY + 1e-10) * dt


def read_record(
    path: Path,
    place: Place,
    *,
    column: str | None,
    unit: str | None,
    one_way: bool | None,
    period: float | None,
) -> Record:
    """The delays in the log that the link at `place` names. Notes how it was read."""
    from lossyloop.readers.logs.timing import one_way_delays  # slow to import
    from lossyloop.readers.logs.traces import read_log, require_delays

    with place.at("delays").reading(path):
        trace = require_delays(read_log(path, column, unit, one_way=one_way, period=period))
    notes = list(trace.notes)
    if not trace.one_way and one_way is None:
        halving = "Its times are round trips, and are halved."
        if not trace.says_its_way:
            halving = (
                "Its times are taken for round trips, and halved. If they are one way, set "
                f"{place.name}.delays_one_way = true."
            )
        notes.append(halving)
    elif not trace.says_its_way:
        notes.append(
            "Its times are taken as one way. If they are round trips, set "
            f"{place.name}.delays_one_way = false."
        )
    if trace.period is None:
        notes.append(
            "It does not say how often it sent, so each step replays one packet. If that was not "
            f"every plant.dt, set {place.name}.delays_period."
        )
    if notes:
        place.notes.append(f"{path.name}: {' '.join(notes)}")
    return Record(one_way_delays(trace), trace.period)
