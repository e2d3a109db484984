"""How the rig may differ from its model, and the corners of those ranges."""

import itertools
import math
import random
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

from lossyloop.channel.link import ROUNDING
from lossyloop.scenario.truth import Truth

AS_MODELLED = "as modelled"
MOST_CORNERS = 32  # for each model; beyond that, so many are drawn

Corner = tuple[float, ...]


@dataclass(frozen=True)
class Deviation:
    """One way for the rig to differ. By default it does not."""

    model: int = 0  # its number in uncertainty.models, from 1
    parameters: tuple[tuple[str, float], ...] = ()
    gains: tuple[float, ...] = ()  # the factor on each input's effect
    delay: float = 0.0  # seconds more

    @property
    def name(self) -> str:
        parts = [f"model {self.model}"] if self.model else []
        parts += [f"{name} = {value:g}" for name, value in self.parameters]
        changes = [f"{100 * (gain - 1):+.4g}%" for gain in self.gains]
        if changes:
            parts.append(f"gain {'/'.join(changes) if len(set(changes)) > 1 else changes[0]}")
        if self.delay:
            parts.append(f"delay {self.delay:+g} s")
        return ", ".join(parts) or AS_MODELLED


@dataclass(frozen=True, eq=False)
class Uncertainty:
    """An [uncertainty] table, resolved."""

    gain: float = 0.0
    delay: float = 0.0  # seconds
    models: tuple[Truth, ...] = ()
    parameters: Mapping[str, Sequence[float]] = field(default_factory=dict)  # least and most

    def stored(self, *, continuous: bool) -> dict[str, Any]:
        entries = {
            "gain": self.gain,
            "delay": self.delay,
            "models": [model.stored(continuous=continuous) for model in self.models],
            "parameters": {name: list(ends) for name, ends in self.parameters.items()},
        }
        return {key: value for key, value in entries.items() if value}

    def splits_a_step(self, dt: float | None) -> bool:
        steps = self.delay / (dt or 1)
        return abs(steps - round(steps)) > ROUNDING

    def is_sampled(self, inputs: int) -> bool:
        """Whether there are too many corners to take them all."""
        ranges = len(self.parameters) + inputs * bool(self.gain) + bool(self.delay)
        return bool(2**ranges > MOST_CORNERS)

    def deviations(self, inputs: int, delay: float) -> list[Deviation]:
        """Each model as it is, and at the corners. The link has only `delay` seconds to lose."""
        gains = [(1 - self.gain, 1 + self.gain)] * inputs if self.gain else []
        delays = (-min(self.delay, delay), self.delay)
        found = []
        for model in range(len(self.models) + 1):
            parameters = {} if model else self.parameters
            found.append(Deviation(model))
            for *values, shift in _corners([*parameters.values(), *gains, delays]):
                named = tuple(zip(parameters, values, strict=False))
                found.append(Deviation(model, named, tuple(values[len(named) :]), shift))
        return list(dict.fromkeys(found))


def _corners(ranges: list[Sequence[float]]) -> list[Corner]:
    """All, or else a fixed sample of them. The last range is that of the delay.

    A sample has all the others at their least, and at their most, with either delay.
    """
    ends = [sorted(set(each)) for each in ranges]
    if math.prod(map(len, ends)) <= MOST_CORNERS:
        return list(itertools.product(*ends))
    *others, delays = ends
    found = [(*(each[side] for each in others), delay) for side in (0, -1) for delay in delays]
    draws = random.Random(0)  # its `random` gives the same numbers in every version of Python
    while len(found) < MOST_CORNERS:
        corner = tuple(each[int(draws.random() * len(each))] for each in ends)
        if corner not in found:
            found.append(corner)
    return found
