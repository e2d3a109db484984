"""What this process is doing and how far it is, for the command line to tell if it takes long."""

import time
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import dataclass
from typing import NamedTuple


class Count(NamedTuple):
    done: int
    total: int
    unit: str
    time: float


@dataclass(eq=False)
class Activity:
    text: str | None  # such as "checking the loop"; None while a progress bar tells it
    first: Count | None = None
    latest: Count | None = None

    @property
    def seconds_left(self) -> float | None:
        """At the pace so far. None until there is one."""
        first, latest = self.first, self.latest
        if first is None or latest is None or latest.done <= first.done:
            return None
        pace = (latest.time - first.time) / (latest.done - first.done)
        return pace * (latest.total - latest.done)


_under_way: list[Activity] = []


@contextmanager
def doing(text: str | None) -> Iterator[None]:
    """Names the work inside. It prints nothing itself, and may be nested."""
    activity = Activity(text)
    _under_way.append(activity)
    try:
        yield
    finally:
        _under_way.remove(activity)


def advance(done: int, total: int, unit: str) -> None:
    """Counts the innermost work. `total` may be an upper bound. The first call starts the clock."""
    if activity := current():
        count = Count(done, total, unit, time.monotonic())
        if activity.latest is None or done < activity.latest.done:
            activity.first = count
        activity.latest = count


def current() -> Activity | None:
    return next(iter(_under_way[-1:]), None)  # a slice, since another thread may end the work
