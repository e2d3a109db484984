"""One failure, traced back through the paths from which it was split."""

from collections import deque
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array
from lossyloop.study.risks.population import StepRecord

_REMEMBERED_STEPS = 200


class Story(NamedTuple):
    """The last steps before a failure. `states` has one more, which is beyond a limit."""

    states: Array
    applied: Array
    missed: Mask  # (step, link)
    sent: Mask

    @property
    def outages(self) -> list[int]:
        """The longest run of missed packets on each link."""
        edges = np.diff(self.missed.T.astype(int), prepend=0, append=0)
        runs = (np.flatnonzero(each < 0) - np.flatnonzero(each > 0) for each in edges)
        return [int(lengths.max(initial=0)) for lengths in runs]


class Chronicle:
    """Keeps one of the failures, each with a chance that is in proportion to its weight."""

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._steps: deque[tuple[Steps, StepRecord]] = deque(maxlen=_REMEMBERED_STEPS)
        self._story: Story | None = None
        self._weight = 0.0

    def record(self, parents: Steps, moment: StepRecord, states: Array, failures: Array) -> None:
        """`states` are those after the step, and `failures` the failed paths' weights."""
        self._steps.append((parents, moment))
        weight = float(failures.sum())
        self._weight += weight
        if weight > 0 and self._rng.random() * self._weight <= weight:
            path = int(self._rng.choice(len(failures), p=failures / weight))
            self._story = self._trace(path, states[path])

    def take(self) -> Story | None:
        """Of the failures since it was last asked."""
        story, self._story, self._weight = self._story, None, 0.0
        return story

    def _trace(self, path: int, last_state: Array) -> Story:
        rows = []
        for parents, moment in reversed(self._steps):
            rows.append([array[path] for array in moment])
            path = int(parents[path])
        states, applied, missed, sent = map(np.array, zip(*reversed(rows), strict=True))
        return Story(np.vstack([states, last_state]), applied, missed, sent)
