"""All that is random in a loop."""

from collections.abc import Iterator, Sequence
from itertools import repeat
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
    slot: Slot
    sensor: SensorDraws | None


def plant_noises(scenario: Scenario, paths: Sequence[int]) -> Iterator[Array]:
    if scenario.truth and not scenario.truth.noisy:
        return repeat(np.zeros((len(paths), scenario.plant.states)))
    return _samples(scenario.noise, streams(scenario.seed, paths, "noise"))


def link_slots(scenario: Scenario, paths: Sequence[int]) -> Iterator[Slot]:
    return command_slots(scenario.link, scenario.seed, paths)


def sensor_draws(scenario: Scenario, paths: Sequence[int]) -> Iterator[SensorDraws]:
    sensing = scenario.wiring.sensing
    assert sensing is not None
    noises = _samples(sensing.sensor.noise, streams(scenario.seed, paths, "sensor noise"))
    slots = sensor_slots(sensing.link, scenario.seed, paths)
    return map(SensorDraws, noises, slots)


def random_draws(scenario: Scenario, paths: Sequence[int]) -> Iterator[Draws]:
    noises, slots = plant_noises(scenario, paths), link_slots(scenario, paths)
    if scenario.wiring.sensing is None:
        return (Draws(noise, slot, None) for noise, slot in zip(noises, slots, strict=True))
    return map(Draws, noises, slots, sensor_draws(scenario, paths))


def _samples(noise: Noise, generators: list[np.random.Generator]) -> Iterator[Array]:
    while True:
        block = np.empty((BLOCK, len(generators), len(noise.covariance)))
        for path, rng in enumerate(generators):
            block[:, path] = noise.sample(rng, BLOCK)
        yield from block
