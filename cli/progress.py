"""Tells on standard error what a slow command is doing, and how long that may take."""

import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

from lossyloop.cli.terminal import show_status, tell
from lossyloop.launch import activity
from lossyloop.launch.activity import Activity

_PATIENCE = 1.7  # seconds. A command that ends sooner says nothing.
_LEAST_GAP = 60.0  # seconds between lines, in a log
_WORTH_TELLING = 10.0  # seconds, of time spent or left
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
    """A terminal has one line, which is rewritten and then wiped.

    A log gets a line, a second when the time left is known, and then ever fewer.
    """
    started = time.monotonic()
    due, has_told_time_left = _PATIENCE, False
    with suppress(OSError):
        while not ended.wait(_TICK):
            elapsed, work = time.monotonic() - started, activity.current()
            if elapsed < _PATIENCE or work is None or _needs_no_line(work):
                continue
            is_news = not has_told_time_left and (work.seconds_left or 0) > _WORTH_TELLING
            if sys.stderr.isatty():
                show_status(_line(work, elapsed))
            elif elapsed >= due or is_news:
                tell(_line(work, elapsed))
                due = elapsed + max(elapsed, _LEAST_GAP)
                has_told_time_left |= is_news
        show_status("")


def _needs_no_line(work: Activity) -> bool:
    count, left = work.latest, work.seconds_left
    if work.text is None:
        return True
    if count is None or left is None:
        return False
    is_recent = time.monotonic() - count.time < _NEARLY_DONE
    return is_recent and left < _NEARLY_DONE


def _line(work: Activity, elapsed: float) -> str:
    text, count, left = f"Working: {work.text}", work.latest, work.seconds_left
    if count and 0 < count.done < count.total:
        text += f", {count.done:,} of {count.total:,} {count.unit}"
    if left:
        return f"{text}. This may take {_duration(left)} more."
    if elapsed < _WORTH_TELLING:
        return f"{text}. This may take seconds, or minutes if large."
    return f"{text}. {_duration(elapsed)} so far."


def _duration(seconds: float) -> str:
    for unit, size in (("days", 86400), ("hours", 3600), ("minutes", 60)):
        if seconds >= 2 * size:
            return f"{seconds / size:,.0f} {unit}"
    return f"{max(seconds, 1):.0f} s"
