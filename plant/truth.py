"""The plant that is simulated, which need not be the controller's model."""

from dataclasses import dataclass
from typing import Protocol, cast, runtime_checkable

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array, LinearPlant


class TruePlant(Protocol):
    @property
    def can_clone(self) -> bool:
        """Whether it remembers nothing, so that copying a row of the states copies a path."""

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        """The next states, before the noise. Paths are on axis 0.

        No one reads the result of a `retired` path, so its state need not make sense.
        """


@runtime_checkable
class ContinuousPlant(Protocol):
    def hold(
        self, states: Array, applied: Array, durations: Array, retired: NDArray[np.bool_] | None
    ) -> Array:
        """As `advance`, but each path moves for its own part of a step, which may be none."""


@dataclass(frozen=True, eq=False)
class LinearTruth:
    model: LinearPlant
    can_clone: bool = True

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        return self.model.predict(states, applied)


@dataclass(frozen=True, eq=False)
class ScaledInputs:
    """A plant on which each input's distance from `centre` has `gains` times its effect."""

    plant: TruePlant
    gains: Array
    centre: Array

    @property
    def can_clone(self) -> bool:
        return self.plant.can_clone

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        return self.plant.advance(states, self._felt(applied), retired)

    def hold(
        self, states: Array, applied: Array, durations: Array, retired: NDArray[np.bool_] | None
    ) -> Array:
        plant = cast(ContinuousPlant, self.plant)
        return plant.hold(states, self._felt(applied), durations, retired)

    def _felt(self, applied: Array) -> Array:
        return self.centre + self.gains * (applied - self.centre)
