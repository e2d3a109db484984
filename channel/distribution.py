"""A law of delay as a table: some values, and the chance of each."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from numpy.typing import ArrayLike

from lossyloop.channel.laws import Array


@dataclass(frozen=True, eq=False)
class Distribution:
    values: Array  # sorted
    chances: Array  # each above 0, and 1 together

    @classmethod
    def of(cls, values: ArrayLike, weights: ArrayLike = 1.0) -> "Distribution":
        """Equal values are merged, and those without weight left out."""
        each, weight = (np.ravel(array) for array in np.broadcast_arrays(values, weights))
        distinct, rows = np.unique(each[weight > 0], return_inverse=True)
        totals = np.bincount(rows, weight[weight > 0] / weight.max())
        return cls(distinct.astype(float), totals / totals.sum())

    @property
    def shortest(self) -> float:
        return float(self.values[0])

    @property
    def longest(self) -> float:
        return float(self.values[-1])

    @property
    def mean(self) -> float:
        return float(self.chances @ self.values)

    def quantile(self, share: float) -> float:
        """The least value that is not exceeded with that chance. At 1 it is the longest."""
        return self.longest if share >= 1 else float(self.draw(share))

    def draw(self, uniform: Array | float) -> Array:
        """By inverting the cumulative distribution at numbers from 0 to 1."""
        return np.asarray(self.values[np.searchsorted(self._cumulative[:-1], uniform)])

    @cached_property
    def _cumulative(self) -> Array:
        return np.cumsum(self.chances)

    def shifted(self, offset: float) -> "Distribution":
        return Distribution(self.values + offset, self.chances)

    def plus(self, other: "Distribution") -> "Distribution":
        """Of the sum of two independent delays."""
        sums = np.add.outer(self.values, other.values)
        return Distribution.of(sums, np.outer(self.chances, other.chances))

    def coarsened(self, points: int) -> "Distribution":
        """With at most twice so many values. Each that is left out gives its chance to a longer.

        They are spread evenly both by chance and by size, so a rare long delay keeps its place.
        """
        if len(self.values) <= 2 * points:
            return self
        by_chance = self.draw(np.linspace(0, 1, points))
        sizes = np.linspace(self.shortest, self.longest, points)
        by_size = self.values[np.searchsorted(self.values, sizes, side="right") - 1]
        kept = np.union1d(by_chance, by_size)
        return Distribution.of(kept[np.searchsorted(kept, self.values)], self.chances)
