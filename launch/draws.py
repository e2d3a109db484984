"""All that is random in a loop."""

from collections.abc import Iterator, Sequence
from itertools import count, repeat
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import BLOCK
from lossyloop.channel.link import Slot
from lossyloop.launch.streams import command_slots, sensor_slots, streams
from lossyloop.plant.model import Array
from lossyloop.plant.noise import Noise
from lossyloop.scenario.resolved import Scenario


class SensorDraws(NamedTuple):
    noise: Array
    slot: Slot


class Draws(NamedTuple):
    """Of one step. Paths are on axis 0."""

    noise: Array
    slots: tuple[Slot, ...]  # by actuator
    sensors: tuple[SensorDraws | None, ...]  # None for one that takes no sample


def plant_noises(scenario: Scenario, paths: Sequence[int]) -> Iterator[Array]:
    if scenario.truth and not scenario.truth.noisy:
        return repeat(np.zeros((len(paths), scenario.plant.states)))
    return _samples(scenario.noise, streams(scenario.seed, paths, "noise"))


def link_slots(scenario: Scenario, paths: Sequence[int], number: int = 0) -> Iterator[Slot]:
    return command_slots(scenario.command_links[number], scenario.seed, paths, number)


def sensor_draws(
    scenario: Scenario, paths: Sequence[int], number: int = 0
) -> Iterator[SensorDraws | None]:
    sensing, seed = scenario.wiring.sensors[number], scenario.seed
    noises = _samples(sensing.sensor.noise, streams(seed, paths, "sensor noise", number))
    samples = map(SensorDraws, noises, sensor_slots(sensing.link, seed, paths, number))
    return (next(samples) if sensing.samples_at(step) else None for step in count())


def random_draws(scenario: Scenario, paths: Sequence[int]) -> Iterator[Draws]:
    slots = [link_slots(scenario, paths, number) for number in range(len(scenario.actuators))]
    sensors = [sensor_draws(scenario, paths, number) for number in range(len(scenario.sensors))]
    sensed = zip(*sensors, strict=True) if sensors else repeat(())
    return map(Draws, plant_noises(scenario, paths), zip(*slots, strict=True), sensed)


def _samples(noise: Noise, generators: list[np.random.Generator]) -> Iterator[Array]:
    while True:
        block = np.empty((BLOCK, len(generators), len(noise.covariance)))
        for path, rng in enumerate(generators):
            block[:, path] = noise.sample(rng, BLOCK)
        yield from block
