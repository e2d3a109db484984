"""What a user calls a state, an input or an output."""

import re
from collections.abc import Sequence
from typing import NamedTuple

_WITH_UNIT = re.compile(r"(.*\S)\s*\[([^\[\]]*)\]", re.S)


class Signal(NamedTuple):
    name: str
    unit: str = ""

    @classmethod
    def parse(cls, text: str) -> "Signal":
        """From "angle [rad]", or a bare name."""
        found = _WITH_UNIT.fullmatch(text.strip())
        return cls(found[1], found[2].strip()) if found else cls(text.strip())

    @property
    def label(self) -> str:
        return f"{self.name} [{self.unit}]" if self.unit else self.name

    def amount(self, value: float) -> str:
        """Such as "0.1 rad"."""
        return f"{value:.6g} {self.unit}".rstrip()


def signals(labels: Sequence[str], letter: str, count: int) -> tuple[Signal, ...]:
    """Without labels, they are x1, x2 and so on."""
    if labels:
        return tuple(map(Signal.parse, labels))
    return tuple(Signal(f"{letter}{number + 1}") for number in range(count))
