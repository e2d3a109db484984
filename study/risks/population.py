"""Paths of a loop whose random draws are given a step at a time, and what foretells their failure.

Paths are on axis 0.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Buffer, BufferState, Mask, Packets, Steps, place_played
from lossyloop.channel.link import LinkModel, Slot
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import Draws, SensorDraws
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.cloning import clone
from lossyloop.study.risks.links import LinkState, period

_SLEWING_STEPS = 12


class StepRecord(NamedTuple):
    """One step."""

    states: Array  # at its start
    applied: Array
    missed: Mask  # (path, link): the packet was lost, or too late. The command link is first
    sent: Mask


class Population:
    def __init__(self, scenario: Scenario, paths: int) -> None:
        self._scenario = scenario
        self._sensing = sensing = scenario.wiring.sensing
        self.loop = BatchLoop(scenario, paths)
        self.links = [LinkState(model, paths) for model in scenario.links.values()]
        self._committed = CommittedInputs(
            Buffer(scenario.wiring.actuator), scenario.link.longest_lag
        )
        self.commitments = self._committed.start(paths)
        # The error of the best estimate from the measurements that were not lost.
        self.estimation_error = np.zeros((paths, scenario.plant.states))
        self._filter_error = self.estimation_error.copy()
        self.commands = np.zeros((paths, scenario.plant.inputs))
        self.normals = scenario.plant.states + (len(sensing.sensor.C) if sensing else 0)

    @property
    def states(self) -> Array:
        return self.loop.state.x

    @property
    def step(self) -> int:
        return self.loop.state.step

    def clone(self, parents: Steps, children: Steps) -> None:
        """Each child becomes a copy of its parent. No path may be in both."""
        own = self.commitments, self.estimation_error, self._filter_error, self.commands
        links = [link.state for link in self.links]
        clone((self.loop.state, links, own), len(self.states), parents, children)

    def loss_chances(self) -> Array:
        """(path, link)."""
        return np.column_stack([link.loss_chances() for link in self.links])

    def advance_plainly(self, rng: np.random.Generator) -> StepRecord:
        chances = self.loss_chances()
        lost = rng.random(chances.shape) < chances
        return self.advance(lost, rng.standard_normal((len(lost), self.normals)), rng)

    def advance(self, lost: Mask, normals: Array, rng: np.random.Generator) -> StepRecord:
        """`lost` is (path, link). `normals` become the plant's noise, and then the sensor's."""
        size = self._scenario.plant.states
        slots = [link.advance(lost[:, at], rng) for at, link in enumerate(self.links)]
        used = np.column_stack(
            [_is_used(slot, link.model) for slot, link in zip(slots, self.links, strict=True)]
        )
        noise = plant_noise(self._scenario, normals[:, :size])
        sensor = None
        if self._sensing is not None:
            sensor = SensorDraws(self._sensing.sensor.noise.shaped(normals[:, size:]), slots[1])
            self._follow_the_filter(noise, sensor.noise, used[:, 1])
        states, outcome, actuated = self.loop.advance(Draws(noise, (slots[0],), (sensor,)))
        arrives = outcome.outgoing[0].sent & used[:, 0]
        self._committed.step(
            self.commitments, outcome.outgoing[0].packets, arrives, actuated.slots[0].lag
        )
        self._committed.limit(self.commitments, actuated.applied)
        self.commands = outcome.commands.copy()
        return StepRecord(
            states.copy(), actuated.applied.copy(), ~used, outcome.outgoing[0].sent.copy()
        )

    def beyond_limits(self) -> Mask:
        limits = self._scenario.plant.limits
        assert limits is not None
        return limits.crossed(self.states)

    def diverged(self) -> Mask:
        """A state may run away on a side where it has no limit."""
        return np.asarray(~(abs(self.states).sum(axis=1) <= self._scenario.divergence))

    def _follow_the_filter(self, noise: Array, sensor_noise: Array, arrives: Mask) -> None:
        """A packet repeats the measurements before it, so one that arrives makes up for all.

        With the Kalman gain L, the filter's error is e(t+1) = A (e - L (C e + v)) + w.
        """
        assert self._sensing is not None
        if self._sensing.kalman is None:
            return
        A, C = self._scenario.plant.A, self._sensing.sensor.C
        innovation = self._filter_error @ C.T + sensor_noise
        corrected = self._filter_error - innovation @ self._sensing.kalman.gain.T
        self._filter_error = corrected @ A.T + noise
        self.estimation_error = np.where(
            arrives[:, None], self._filter_error, self.estimation_error @ A.T + noise
        )


@dataclass(slots=True, eq=False)
class CommittedState:
    buffer: BufferState  # of an actuator that is given each packet as it leaves
    played: Array  # (path, step, input). The last goes on for ever
    inputs: Array  # the same after the limiter


@dataclass(frozen=True, eq=False)
class CommittedInputs:
    """The inputs of the steps to come if no more packets get through, with those on their way.

    They only guide the splitting. The plant gets its inputs from the actuator's own buffer.
    """

    buffer: Buffer
    longest_lag: int

    def start(self, paths: int) -> CommittedState:
        idle = np.tile(self.buffer.rules.first_input, (paths, 1, 1))
        return CommittedState(self.buffer.start(paths), idle, idle)

    def step(self, state: CommittedState, packets: Packets, arrives: Mask, lags: Steps) -> None:
        """Takes in a step's packets, and moves on to the next step."""
        stored, rules = state.buffer, self.buffer.rules
        self.buffer.receive(stored, packets.step, packets, arrives)
        ahead = np.arange(packets.values.shape[1] + self.longest_lag + 1)
        plays_last = (ahead == lags[:, None]) & (packets.on_arrival or rules.applies_expired)
        ages = packets.step + ahead - stored.start[:, None]
        places = place_played(ages, stored.last[:, None], plays_last | rules.holds)
        planned = stored.plan[np.arange(len(lags))[:, None], places]
        is_replaced = arrives[:, None] & (ahead >= lags[:, None])
        played = state.played[:, np.minimum(ahead, state.played.shape[1] - 1)]
        state.inputs = state.played = np.where(is_replaced[:, :, None], planned, played)[:, 1:]

    def limit(self, state: CommittedState, in_force: Array) -> None:
        """Follows `step`. Under a rate limit the input needs more steps to reach its last value."""
        limiter = self.buffer.rules.limiter
        if limiter is None:
            return
        length = state.played.shape[1]
        ahead = np.arange(length + _SLEWING_STEPS * limiter.limits_rate)
        state.inputs = state.played[:, np.minimum(ahead, length - 1)]
        for at in ahead:
            in_force = state.inputs[:, at] = limiter.step(in_force, state.inputs[:, at])


def plant_noise(scenario: Scenario, normals: Array) -> Array:
    if scenario.truth and not scenario.truth.noisy:
        return np.zeros_like(normals)
    return scenario.noise.shaped(normals)


def is_replayed(scenario: Scenario) -> bool:
    return any(period(link) > 1 for link in scenario.links.values())


def _is_used(slot: Slot, model: LinkModel) -> Mask:
    return np.asarray(slot.carried & (slot.lag <= model.longest_lag))
