"""Tells on standard error what a slow command is doing, and how long that may take."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lossyloop.launch import activity
from lossyloop.launch.activity import Activity

_PATIENCE = 1.7  # seconds. A command that ends sooner says nothing.
_LEAST_GAP, _LONGEST_GAP = 8.0, 60.0  # seconds between lines
_HASTE = 4  # times sooner, for news
_TICK = 0.1
_NEARLY_DONE = 1.0  # seconds


@contextmanager
def telling_progress() -> Iterator[None]:
    """A thread tells it, so that work which never counts its steps is not silent either."""
    ended = threading.Event()
    thread = threading.Thread(target=_tell, args=[ended], daemon=True)
    with suppress(RuntimeError):  # the system allows no more threads: the work goes on in silence
        thread.start()
    try:
        yield
    finally:
        ended.set()
        if thread.is_alive():
            thread.join()


def _tell(ended: threading.Event) -> None:
    """The lines come ever more seldom, but sooner if there is news."""
    started = time.monotonic()
    told: tuple[Activity, bool] | None = None
    told_at = 0.0
    while not ended.wait(_TICK):
        elapsed, work = time.monotonic() - started, activity.current()
        if elapsed < _PATIENCE or work is None or _needs_no_line(work):
            continue
        news = work, work.seconds_left is not None
        gap = max(told_at, _LEAST_GAP) / (1 if news == told else _HASTE)
        if told is None or elapsed >= told_at + min(gap, _LONGEST_GAP):
            with suppress(OSError):
                sys.stderr.write(_line(work, elapsed, is_first=told is None))
                sys.stderr.flush()
            told, told_at = news, elapsed


def _needs_no_line(work: Activity) -> bool:
    count, left = work.latest, work.seconds_left
    if work.text is None:
        return True
    if count is None or left is None:
        return False
    is_recent = time.monotonic() - count.time < _NEARLY_DONE
    return is_recent and left < _NEARLY_DONE


def _line(work: Activity, elapsed: float, *, is_first: bool) -> str:
    text, count, left = f"Working: {work.text}", work.latest, work.seconds_left
    if count and 0 < count.done < count.total:
        text += f", {count.done:,} of {count.total:,} {count.unit}"
    if left:
        return f"{text}. This may take {_duration(left)} more.\n"
    if is_first:
        return f"{text}. This may take seconds, or minutes if large.\n"
    return f"{text}. {_duration(elapsed)} so far.\n"


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
