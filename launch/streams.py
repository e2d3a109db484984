"""Random streams. Each source of random draws has its own on each path."""

from collections.abc import Iterator, Sequence

import numpy as np

from lossyloop.channel.link import LinkModel, Slot

# A stream is known by its place here, so new ones go at the end.
_STREAMS = ("noise", "loss", "ack", "timing", "sensor noise", "sensor loss", "sensor timing")


def streams(
    seed: int, paths: Sequence[int], purpose: str, number: int = 0
) -> list[np.random.Generator]:
    """`number` is that of the sensor or the actuator. The first has the streams of a lone one."""
    place = (_STREAMS.index(purpose), number) if number else (_STREAMS.index(purpose),)
    seeds = (np.random.SeedSequence(seed, spawn_key=(path, *place)) for path in paths)
    return [np.random.default_rng(each) for each in seeds]


def sensor_slots(
    link: LinkModel, seed: int, paths: Sequence[int], number: int = 0
) -> Iterator[Slot]:
    return link.slots(lambda purpose: streams(seed, paths, f"sensor {purpose}", number))


def command_slots(
    link: LinkModel, seed: int, paths: Sequence[int], number: int = 0
) -> Iterator[Slot]:
    return link.slots(lambda purpose: streams(seed, paths, purpose, number))
