"""A trace from the sequence numbers of the packets that arrived."""

import math
from itertools import pairwise

from lossyloop.scenario.files.logs.measured import Run, Trace, join_runs
from lossyloop.scenario.files.text import BadFile

_COUNTER_SIZES = (2**8, 2**12, 2**16, 2**32)
_LATEST_ARRIVAL = 100  # a number further behind than this is a restart, not a late packet
_UNSEEN_ENDS = "Packets lost before the first sequence number or after the last are not counted."


def counts_up(numbers: list[int]) -> bool:
    """Mostly by one, which measurements and most clocks do not."""
    steps = [later - earlier for earlier, later in pairwise(_unwrap(numbers))]
    forward = sum(step > 0 for step in steps)
    return len(steps) > 2 and 2 * steps.count(1) >= len(steps) and forward >= 0.8 * len(steps)


def has_gaps(numbers: list[int]) -> bool:
    unwrapped = set(_unwrap(numbers))
    return len(unwrapped) <= max(unwrapped) - min(unwrapped)


def from_sequence(numbers: list[int], label: str, times: list[float] | None = None) -> Trace:
    unwrapped = _unwrap(numbers)
    first = min(unwrapped)
    replies: dict[int, float] = {}
    newest, repeats = first, 0
    for position, number in enumerate(unwrapped):
        seen_before = number < newest and number - first in replies
        repeats = repeats + 1 if seen_before else 0
        if newest - number > _LATEST_ARRIVAL or repeats > 2:
            raise BadFile(
                f"has numbers in column {label!r} that go back to {numbers[position]}, so they are "
                "not the sequence numbers of one run. Give one run, or a column of 0 and 1."
            )
        newest = max(newest, number)
        replies.setdefault(number - first, times[position] if times else math.nan)
    if 2 * len(replies) <= len(numbers) and len(replies) < 10:
        raise BadFile(
            f"has numbers in column {label!r} that repeat, so they are not sequence numbers. "
            "Give those, or a column of 0 and 1."
        )
    reading = f"column {label!r} as the sequence numbers of those that arrived"
    return join_runs([Run(newest - first + 1, replies)], reading, [_UNSEEN_ENDS])


def _unwrap(numbers: list[int]) -> list[int]:
    """A counter that nearly fills 8, 12, 16 or 32 bits starts again from 0."""
    size = next((size for size in _COUNTER_SIZES if 0.9 * size < max(numbers) < size), None)
    if size is None:
        return numbers
    behind = min(size // 8, _LATEST_ARRIVAL)
    unwrapped = numbers[:1]
    for earlier, later in pairwise(numbers):
        step = later - earlier
        if step < -size // 2:
            step += size
        elif step > size - behind and len(unwrapped) > 1 and unwrapped[-1] >= size:
            step -= size  # a late packet from before the wrap
        unwrapped.append(unwrapped[-1] + step)
    return unwrapped
