"""One failure, traced back through the paths from which it was split."""

from collections import deque
from typing import NamedTuple

import numpy as np
from msgspec import UNSET

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.population import StepRecord
from lossyloop.study.risks.results import TypicalFailure

_REMEMBERED_STEPS = 200


class FailureTrace(NamedTuple):
    """The last steps before a failure. `states` has one more, which is beyond a limit."""

    states: Array
    applied: Array
    missed: Mask  # (step, link)
    sent: Mask  # by actuator, if there are several

    @property
    def outages(self) -> list[int]:
        """The longest run of missed packets on each link."""
        edges = np.diff(self.missed.T.astype(int), prepend=0, append=0)
        runs = (np.flatnonzero(each < 0) - np.flatnonzero(each > 0) for each in edges)
        return [int(lengths.max(initial=0)) for lengths in runs]

    def outline(self, scenario: Scenario) -> TypicalFailure:
        plant, actuators, outages = scenario.plant, len(scenario.actuators), self.outages
        assert plant.limits is not None
        last, (lower, upper) = self.states[-1], plant.limits
        crossed = np.flatnonzero((last < lower) | (last > upper))
        state = int(crossed[0]) if len(crossed) else None
        at_bounds = (self.applied <= plant.u_min) | (self.applied >= plant.u_max)
        by_link = dict(zip(scenario.links, outages, strict=True))
        return TypicalFailure(
            state=None if state is None else plant.state_signals[state].name,
            unit=None if state is None else plant.state_signals[state].unit,
            limit=None if state is None else float(np.clip(last, lower, upper)[state]),
            steps_traced=len(self.applied),
            command_outage_steps=max(outages[:actuators]),
            sensor_outage_steps=max(outages[actuators:], default=None),
            saturated_steps=int(at_bounds.any(axis=1).sum()),
            outage_steps=UNSET if scenario.is_single else by_link,
        )


class TraceSampler:
    """Keeps one of the failures, each with a chance that is in proportion to its weight.

    This is weighted reservoir sampling, with a reservoir of one.
    """

    def __init__(self, rng: np.random.Generator) -> None:
        self._rng = rng
        self._steps: deque[tuple[Steps, StepRecord]] = deque(maxlen=_REMEMBERED_STEPS)
        self._trace: FailureTrace | None = None
        self._weight = 0.0

    def record(self, parents: Steps, moment: StepRecord, states: Array, failures: Array) -> None:
        """`states` are those after the step, and `failures` the failed paths' weights."""
        self._steps.append((parents, moment))
        weight = float(failures.sum())
        self._weight += weight
        if weight > 0 and self._rng.random() * self._weight <= weight:
            path = int(self._rng.choice(len(failures), p=failures / weight))
            self._trace = self._trace_back(path, states[path])

    def take(self) -> FailureTrace | None:
        """Of the failures since it was last asked."""
        trace, self._trace, self._weight = self._trace, None, 0.0
        return trace

    def _trace_back(self, path: int, last_state: Array) -> FailureTrace:
        rows = []
        for parents, moment in reversed(self._steps):
            rows.append([array[path] for array in moment])
            path = int(parents[path])
        states, applied, missed, sent = map(np.array, zip(*reversed(rows), strict=True))
        return FailureTrace(np.vstack([states, last_state]), applied, missed, sent)
