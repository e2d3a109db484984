"""The offset buffer: what to apply in each step, whether or not a packet came."""

from collections.abc import Sequence

from lossyloop.protocol.messages import Command, Source


class OffsetBuffer:
    """Offsets are filed under their own steps, so none can be played at another time.

    Under TP1 no packet carries offsets, and the buffer stays empty.
    """

    def __init__(self, u_max: Sequence[float]) -> None:
        self._u_max = list(u_max)
        self._first_step = 0
        self._offsets: list[list[float]] = []

    def apply(self, step: int, packet: Command | None) -> tuple[list[float], Source]:
        if packet is not None:
            if packet.offsets is not None:
                self._first_step, self._offsets = step + 1, packet.offsets
            return self._bounded(packet.u), "packet"
        if 0 <= step - self._first_step < len(self._offsets):
            return self._bounded(self._offsets[step - self._first_step]), "buffer"
        return [0.0] * len(self._u_max), "zero"

    def _bounded(self, u: list[float]) -> list[float]:
        return [min(max(value, -bound), bound) for value, bound in zip(u, self._u_max, strict=True)]
