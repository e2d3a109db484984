"""Random streams. Each source of random draws has its own on each path."""

from collections.abc import Iterator, Sequence

import numpy as np

from lossyloop.channel.link import LinkModel, Slot

# A stream is known by its place here, so new ones go at the end.
_STREAMS = ("noise", "loss", "ack", "timing", "sensor noise", "sensor loss", "sensor timing")


def streams(seed: int, paths: Sequence[int], purpose: str) -> list[np.random.Generator]:
    place = _STREAMS.index(purpose)
    seeds = (np.random.SeedSequence(seed, spawn_key=(path, place)) for path in paths)
    return [np.random.default_rng(each) for each in seeds]


def sensor_slots(link: LinkModel, seed: int, paths: Sequence[int]) -> Iterator[Slot]:
    return link.slots(lambda purpose: streams(seed, paths, f"sensor {purpose}"))


def command_slots(link: LinkModel, seed: int, paths: Sequence[int]) -> Iterator[Slot]:
    return link.slots(lambda purpose: streams(seed, paths, purpose))
