"""Splitting and merging: which paths go on, with what weight, and which packets each loses next.

The paths are put in bins by importance. Each bin, with each outcome of the next packets, is a
stratum whose weight is known exactly. A stratum gets a number of new paths that share that weight,
and whose parents are drawn by their part in it. So the weight that any future has is unchanged in
expectation, however the bins were chosen, and the total does not change at all.
This is the weighted ensemble method, with systematic resampling in each stratum.
"""

import itertools
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array

GROUP = 4  # new paths come in groups of so many, of one stratum and with equal weights
_NARROWEST_BIN = 0.5  # in the logarithm of weight


class Offspring(NamedTuple):
    """In groups."""

    parents: Steps
    weights: Array
    lost: Mask  # (path, link)


def resample(
    weights: Array, importance: Array, loss_chances: Array, floor: float, rng: np.random.Generator
) -> Offspring:
    """As many paths as before. The top ones share one bin, up to a weight of `floor` in all."""
    groups = len(weights) // GROUP
    alive = np.flatnonzero(weights > 0)
    order = alive[np.argsort(-importance[alive], kind="stable")]
    outcomes, chances = _outcomes(loss_chances[order])
    bins = _bins(weights[order], floor, most=groups // len(outcomes))
    # The candidates are each path with each outcome. Those of one stratum lie side by side.
    parts = (chances * weights[order]).ravel()
    possible = np.flatnonzero(parts > 0)
    outcome, place = np.divmod(possible, len(order))
    labels = outcome * (bins[-1] + 1) + bins[place]
    starts = np.flatnonzero(np.diff(labels, prepend=-1))
    chosen, shares = _draw(parts[possible], starts, groups, rng)
    return Offspring(order[place[chosen]], shares, outcomes[outcome[chosen]])


def places_for(parents: Steps) -> Steps:
    """Where each new path goes: a parent's first stays put, and the others take the free places."""
    places = np.full(len(parents), -1)
    kept, firsts = np.unique(parents, return_index=True)
    places[firsts] = kept
    is_free = np.ones(len(parents), bool)
    is_free[kept] = False
    places[places < 0] = np.flatnonzero(is_free)
    return places


def _outcomes(loss_chances: Array) -> tuple[Mask, Array]:
    """The ways in which the links can lose or deliver, and their chances as (outcome, path)."""
    outcomes = np.array(list(itertools.product((False, True), repeat=loss_chances.shape[1])))
    chances = np.where(outcomes[:, None], loss_chances, 1 - loss_chances).prod(axis=2)
    is_possible = (chances > 0).any(axis=1)
    return outcomes[is_possible], chances[is_possible]


def _bins(weights: Array, floor: float, most: int) -> Steps:
    """From the nearest path on, a new bin starts each time that the weight so far has grown by
    one factor. So the bins follow the paths, whatever the scale of importance."""
    heights = np.log(np.maximum(np.cumsum(weights), floor))
    heights -= heights[0]
    width = max(heights[-1] / max(most - 1, 1), _NARROWEST_BIN)
    return np.minimum(heights / width, most - 1).astype(np.int64)


def _draw(
    parts: Array, starts: Steps, groups: int, rng: np.random.Generator
) -> tuple[Steps, Array]:
    """Systematic sampling in each stratum. Gives the candidates, and their new weights."""
    strata = len(starts)
    ends = np.append(starts[1:], len(parts))
    totals = np.add.reduceat(parts, starts)
    counts = GROUP * np.diff((np.arange(strata + 1) * groups + rng.integers(strata)) // strata)
    # Stratum s spans s to s + 1 on this scale, so a light one keeps its digits.
    scale = np.cumsum(parts / np.repeat(totals, ends - starts))
    stratum = np.repeat(np.arange(strata), counts)
    rank = np.arange(len(stratum)) - np.repeat(np.cumsum(counts) - counts, counts)
    marks = stratum + (rank + rng.random(strata)[stratum]) / counts[stratum]
    chosen = np.clip(np.searchsorted(scale, marks), starts[stratum], ends[stratum] - 1)
    return chosen, (totals / counts)[stratum]
