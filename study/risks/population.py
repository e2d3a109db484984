"""Paths of a loop whose chance is given a step at a time, and what foretells their failure.

Paths are on axis 0.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, Mask, Packets
from lossyloop.channel.link import LinkModel, Slot
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.chance import Chance, SensorChance
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.links import LinkState, period


class Moment(NamedTuple):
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
        self.links = [LinkState(model, paths) for model in link_models(scenario)]
        self.commitments = Commitments(scenario, paths)
        # The error of the best estimate from the measurements that were not lost.
        self.unseen = np.zeros((paths, scenario.plant.states))
        self._filter_error = self.unseen.copy()
        self.commands = np.zeros((paths, scenario.plant.inputs))
        self.normals = scenario.plant.states + (len(sensing.sensor.C) if sensing else 0)

    @property
    def states(self) -> Array:
        return self.loop.states

    def loss_chances(self) -> Array:
        """(path, link)."""
        return np.column_stack([link.loss_chances() for link in self.links])

    def advance_plainly(self, rng: np.random.Generator) -> Moment:
        chances = self.loss_chances()
        lost = rng.random(chances.shape) < chances
        return self.advance(lost, rng.standard_normal((len(lost), self.normals)), rng)

    def advance(self, lost: Mask, normals: Array, rng: np.random.Generator) -> Moment:
        """`lost` is (path, link). `normals` become the plant's noise, and then the sensor's."""
        step, size = self.loop.step, self._scenario.plant.states
        slots = [link.advance(lost[:, at], rng) for at, link in enumerate(self.links)]
        used = np.column_stack(
            [_is_used(slot, link.model) for slot, link in zip(slots, self.links, strict=True)]
        )
        noise = plant_noise(self._scenario, normals[:, :size])
        sensor = None
        if self._sensing is not None:
            sensor = SensorChance(self._sensing.sensor.noise.shaped(normals[:, size:]), slots[1])
            self._follow_the_filter(noise, sensor.noise, used[:, 1])
        states, outcome, applied = self.loop.advance(Chance(noise, slots[0], sensor))
        self.commitments.advance(step, outcome.packets, outcome.sent & used[:, 0], slots[0])
        self.commands = outcome.commands.copy()
        return Moment(states.copy(), applied.copy(), ~used, outcome.sent.copy())

    def beyond_limits(self) -> Mask:
        limits = self._scenario.plant.limits
        assert limits is not None
        return limits.crossed(self.states)

    def diverged(self) -> Mask:
        """A state may run away on a side where it has no limit."""
        return np.asarray(~(abs(self.states).sum(axis=1) <= self._scenario.divergence))

    def _follow_the_filter(self, noise: Array, sensor_noise: Array, arrives: Mask) -> None:
        """A packet repeats the measurements before it, so one that arrives makes up for all."""
        assert self._sensing is not None
        if self._sensing.kalman is None:
            return
        A, C = self._scenario.plant.A, self._sensing.sensor.C
        surprise = self._filter_error @ C.T + sensor_noise
        corrected = self._filter_error - surprise @ self._sensing.kalman.gain.T
        self._filter_error = corrected @ A.T + noise
        self.unseen = np.where(arrives[:, None], self._filter_error, self.unseen @ A.T + noise)


class Commitments:
    """The inputs of the steps to come if no more packets get through, with those on their way.

    They only guide the splitting. The plant gets its inputs from the actuator's own buffer.
    """

    def __init__(self, scenario: Scenario, paths: int) -> None:
        self._rules = rules = scenario.wiring.actuator
        self._longest_lag = scenario.link.longest_lag
        idle = rules.bounded(np.zeros(len(rules.upper)) if rules.rest is None else rules.rest)
        self.inputs = np.tile(idle, (paths, 1, 1))  # (path, step, input). The last goes on for ever
        self._plan_end = np.zeros(paths, np.int64)

    def advance(self, step: int, packets: Packets, arrives: Mask, slot: Slot) -> None:
        """Takes in a step's packets, and moves on to the next step."""
        values, counts = self._rules.bounded(packets.values), packets.offset_counts
        length = values.shape[1] + self._longest_lag + 1
        ahead = np.arange(length)
        inputs = self.inputs[:, np.minimum(ahead, self.inputs.shape[1] - 1)]
        paths = np.arange(len(values))[:, None]
        starts = slot.lag * packets.on_arrival
        last = np.maximum(counts, 0)
        places = ahead - starts[:, None]
        planned = values[paths, np.clip(places, 0, last[:, None])]
        is_past = places > last[:, None]
        if not self._rules.holds:
            rest = inputs[:, -1] if packets.rest is None else self._rules.bounded(packets.rest)
            planned = np.where(is_past[:, :, None], rest[:, None], planned)
        keeps_plan = (counts == NO_OFFSETS) & (self._plan_end > step + 1)
        is_replaced = arrives[:, None] & (ahead >= slot.lag[:, None])
        is_replaced &= ~(keeps_plan[:, None] & is_past)
        self.inputs = np.where(is_replaced[:, :, None], planned, inputs)[:, 1:]
        np.copyto(self._plan_end, step + counts + 1, where=arrives & (counts != NO_OFFSETS))


def plant_noise(scenario: Scenario, normals: Array) -> Array:
    if scenario.truth and not scenario.truth.noisy:
        return np.zeros_like(normals)
    return scenario.noise.shaped(normals)


def link_models(scenario: Scenario) -> list[LinkModel]:
    """The command link, and the sensor's if there is one."""
    sensing = scenario.wiring.sensing
    return [scenario.link] if sensing is None else [scenario.link, sensing.link]


def is_replayed(scenario: Scenario) -> bool:
    return any(period(link) > 1 for link in link_models(scenario))


def _is_used(slot: Slot, model: LinkModel) -> Mask:
    return np.asarray(slot.carried & (slot.lag <= model.longest_lag))
