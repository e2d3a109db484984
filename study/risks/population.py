"""Paths of a loop whose random draws are given a step at a time, and what foretells their failure.

Paths are on axis 0.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Buffer, Mask, Steps
from lossyloop.channel.link import Slot
from lossyloop.controller.stages.stage import Situation
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import Draws, SensorDraws
from lossyloop.plant.inputs import joined
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.cloning import clone
from lossyloop.study.risks.links import LinkState
from lossyloop.study.risks.steering.commitments import CommittedInputs

_MOST_SPLIT_LINKS = 2


class StepRecord(NamedTuple):
    """One step."""

    states: Array  # at its start
    applied: Array
    missed: Mask  # (path, link): the packet was lost, or too late. The command links are first
    sent: Mask  # by actuator, if there are several


class Population:
    def __init__(self, scenario: Scenario, paths: int) -> None:
        self._scenario = scenario
        wiring, plant = scenario.wiring, scenario.plant
        self._sensors, self._columns = wiring.sensors, wiring.columns
        self.loop = BatchLoop(scenario, paths)
        self.links = [LinkState(model, paths) for model in scenario.links.values()]
        self._committed = [
            CommittedInputs(Buffer(each.rules), scenario.longest_lag) for each in wiring.actuators
        ]
        self._commitments = [each.start(paths) for each in self._committed]
        # The error of the best estimate from the measurements that were not lost.
        self.estimation_error = np.zeros((paths, plant.states))
        self._filter_error = self.estimation_error.copy()
        self.commands = np.zeros((paths, plant.inputs))
        self._missed = np.zeros((paths, len(self.links)), bool)  # each link's last packet
        self._outage_rarities = np.zeros(self._missed.shape)  # -log of the chance of its outage
        self._ends = np.cumsum([plant.states, *(len(each.sensor.C) for each in self._sensors)])
        self.normals = int(self._ends[-1])

    @property
    def states(self) -> Array:
        return self.loop.state.x

    @property
    def step(self) -> int:
        return self.loop.state.step

    def clone(self, parents: Steps, children: Steps) -> None:
        """Each child becomes a copy of its parent. No path may be in both."""
        errors = self.estimation_error, self._filter_error
        own = self._commitments, errors, self.commands, self._missed, self._outage_rarities
        links = [link.state for link in self.links]
        clone((self.loop.state, links, own), len(self.states), parents, children)

    @property
    def committed_inputs(self) -> Array:
        """(path, step, input). The last goes on for ever."""
        parts = [each.inputs for each in self._commitments]
        ahead = np.arange(max(part.shape[1] for part in parts))
        if len(parts) > 1:
            parts = [part[:, np.minimum(ahead, part.shape[1] - 1)] for part in parts]
        return joined(parts, self._columns)

    def _carrying(self) -> list[bool]:
        """Whether each link has a packet's fate drawn in this step."""
        return [True] * len(self._columns) + [each.samples_at(self.step) for each in self._sensors]

    def loss_chances(self) -> Array:
        """(path, link)."""
        return np.column_stack([link.loss_chances() for link in self.links]) * self._carrying()

    def links_to_split(self, chances: Array, rng: np.random.Generator) -> Steps | None:
        """(path, a few): those on whose next losses a path is split. None if it is on all.

        Many links have too many outcomes. So a path follows up its rarest outages, and else tries
        links at random. The others lose packets plainly, which costs precision but adds no bias.
        """
        if len(self.links) <= _MOST_SPLIT_LINKS:
            return None
        scores = self._outage_rarities + 1e-6 * rng.random(chances.shape)
        scores[(chances <= 0) | (chances >= 1)] = -1
        return np.argsort(-scores, axis=1)[:, :_MOST_SPLIT_LINKS]

    def advance_plainly(self, rng: np.random.Generator) -> StepRecord:
        chances = self.loss_chances()
        lost = rng.random(chances.shape) < chances
        return self.advance(lost, rng.standard_normal((len(lost), self.normals)), rng)

    def advance(self, lost: Mask, normals: Array, rng: np.random.Generator) -> StepRecord:
        """`lost` is (path, link). `normals` become the plant's noise, and then each sensor's."""
        plant_normals, *sensor_normals = np.hsplit(normals, self._ends[:-1])
        noise, actuators = plant_noise(self._scenario, plant_normals), len(self._columns)
        slots = self._draw_slots(lost, rng)
        sensors = tuple(
            slot and SensorDraws(sensing.sensor.noise.shaped(own), slot)
            for sensing, own, slot in zip(
                self._sensors, sensor_normals, slots[actuators:], strict=True
            )
        )
        commands = tuple(slot for slot in slots[:actuators] if slot)
        states, outcome, actuated = self.loop.advance(Draws(noise, commands, sensors))
        self._follow_the_filter(states, outcome, noise, sensors)
        for own, committed, state in zip(
            outcome.outgoing, self._committed, self._commitments, strict=True
        ):
            arrives = own.sent & ~self._missed[:, own.actuator]
            committed.step(state, own.packets, arrives, actuated.slots[own.actuator].lag)
            committed.limit(state, actuated.applied[:, own.inputs])
        self.commands = outcome.commands.copy()
        sent = np.column_stack([own.sent for own in outcome.outgoing])
        sent = sent if actuators > 1 else sent[:, 0]
        return StepRecord(states.copy(), actuated.applied.copy(), self._missed.copy(), sent)

    def _draw_slots(self, lost: Mask, rng: np.random.Generator) -> list[Slot | None]:
        slots: list[Slot | None] = []
        for at, (link, carries) in enumerate(zip(self.links, self._carrying(), strict=True)):
            if carries and len(self.links) > _MOST_SPLIT_LINKS:
                rarities = self._outage_rarities[:, at] - np.log(link.loss_chances() + 1e-300)
                self._outage_rarities[:, at] = rarities * lost[:, at]
            slot = link.advance(lost[:, at], rng) if carries else None
            if slot:
                self._missed[:, at] = ~slot.carried | (slot.lag > link.model.longest_lag)
            slots.append(slot)
        return slots

    def beyond_limits(self) -> Mask:
        limits = self._scenario.plant.limits
        assert limits is not None
        return limits.crossed(self.states)

    def diverged(self) -> Mask:
        """A state may run away on a side where it has no limit."""
        return np.asarray(~(abs(self.states).sum(axis=1) <= self._scenario.divergence))

    def _follow_the_filter(
        self, states: Array, outcome: Situation, noise: Array, drawn: tuple[SensorDraws | None, ...]
    ) -> None:
        """A lone sensor repeats its measurements, so a packet that arrives makes up for all.

        With the Kalman gain L, the filter's error is then e(t+1) = A (e - L (C e + v)) + w.
        """
        if not self._sensors or (self._scenario.wiring.direct and not self._sensors[0].kalman):
            return
        A, sensing = self._scenario.plant.A, self._sensors[0]
        if sensing.kalman is None or drawn[0] is None:  # the gain varies
            self.estimation_error = (states - outcome.estimates) @ A.T + noise
            return
        innovation = self._filter_error @ sensing.sensor.C.T + drawn[0].noise
        corrected = self._filter_error - innovation @ sensing.kalman.gain.T
        self._filter_error = corrected @ A.T + noise
        self.estimation_error = np.where(
            self._missed[:, -1:], self.estimation_error @ A.T + noise, self._filter_error
        )


def plant_noise(scenario: Scenario, normals: Array) -> Array:
    if scenario.truth and not scenario.truth.noisy:
        return np.zeros_like(normals)
    return scenario.noise.shaped(normals)


def is_replayed(scenario: Scenario) -> bool:
    return any(link.cycle > 1 for link in scenario.links.values())
