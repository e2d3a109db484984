"""Runs the user's code on a thread of its own, so that its caller outlives a hang.

A signal would reach only the main thread, and neither Windows nor a Dask worker.
"""

import ctypes
import logging
import sys
import threading
import traceback
import weakref
from collections.abc import Callable, Iterable, Sequence
from queue import Empty, Queue, SimpleQueue
from types import FrameType
from typing import Any, TypeVar

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.plant.signals import Signal
from lossyloop.readers.phrases import vector_text
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.user_code.exits import Exited, guard_exits

Result = TypeVar("Result")

DEFAULT_TIMEOUT = 10.0
_TICK_SECONDS = 0.1
_SUSPECT_SECONDS = 0.5
_MOST_SHOWN = 12
_LONGEST_REASON = 900  # it must fit a stop message

log = logging.getLogger("lossyloop")


class CodeFailure(ScenarioError):
    """The user's code has failed. The message gives its file and line."""


class Watch:
    def __init__(self, file: str, timeout: float | None, timeout_key: str) -> None:
        self.calls = 0  # a task counts each call of the user's code, which then has its own time
        self.subject = "the file"  # what is running, as a message names it
        self.line: int | None = None  # where that begins
        self.file = file
        self._timeout, self._timeout_key = timeout or DEFAULT_TIMEOUT, timeout_key
        self._tasks: SimpleQueue[Callable[[], Any] | None] = SimpleQueue()
        # A SimpleQueue's wait can lose its timeout when a signal comes near its end.
        self._results: Queue[tuple[Any, BaseException | None]] = Queue()
        self._thread = threading.Thread(
            target=_serve, args=(file, self._tasks, self._results), daemon=True
        )
        self._thread.start()
        weakref.finalize(self, self._tasks.put, None)

    def run(self, task: Callable[[], Result]) -> Result:
        """Raises CodeFailure for whatever goes wrong."""
        self._tasks.put(task)
        try:
            result, error = self._await_result()
        except BaseException:
            self._abandon()
            raise
        if error is None:
            found: Result = result
            return found
        if isinstance(error, ScenarioError):
            raise error
        raise self.raised(error) from error

    def begins_at(self, function: object) -> None:
        """Takes `line` from a function, unless that is inherited or wrapped from another file."""
        code = getattr(function, "__code__", None)
        self.line = code.co_firstlineno if code and code.co_filename == self.file else None

    def failure(self, complaint: str, line: int | None = None) -> CodeFailure:
        line = line or self.line
        where = f"{self.file}, line {line}" if line else self.file
        text = " ".join(f"{self.subject} {complaint}".split())
        return CodeFailure(f"{where}: {text}"[:_LONGEST_REASON].rstrip(".") + ".")

    def raised(self, error: BaseException) -> CodeFailure:
        line = self._innermost(reversed(list(traceback.walk_tb(error.__traceback__))))
        if isinstance(error, Exited):
            return self.failure(str(error), line)
        detail = f": {error}" if str(error) else ""
        return self.failure(f"raised {type(error).__name__}{detail}", line)

    def _await_result(self) -> tuple[Any, BaseException | None]:
        # Ticks are counted, so that a suspended process is not taken for a hung one.
        calls, waited = self.calls, 0.0
        try:
            while waited < self._timeout:
                try:
                    return self._results.get(timeout=_TICK_SECONDS)
                except Empty:
                    waited = waited + _TICK_SECONDS if calls == self.calls else 0.0
                    calls = self.calls
        except KeyboardInterrupt:  # as at the end of a real-time run, which waits for no one
            if waited >= _SUSPECT_SECONDS:
                log.warning(self._unfinished(f"had not returned after {waited:.1f} s, at the end"))
            raise
        raise self._unfinished(
            f"has not returned after {self._timeout:g} s. If it is only slow, raise "
            f"{self._timeout_key}"
        )

    def _unfinished(self, complaint: str) -> CodeFailure:
        frame = sys._current_frames().get(self._thread.ident or 0)
        line = self._innermost(traceback.walk_stack(frame)) if frame else None
        return self.failure(complaint, line)

    def _innermost(self, frames: Iterable[tuple[FrameType, int]]) -> int | None:
        """The line of the user's file, from frames that are listed from the inside out."""
        lines = (line for frame, line in frames if frame.f_code.co_filename == self.file)
        return next(lines, None)

    def _abandon(self) -> None:
        """Python code stops at once. A call into C stops when it returns, or with the process."""
        self._tasks.put(None)
        thread = ctypes.c_ulong(self._thread.ident or 0)
        ctypes.pythonapi.PyThreadState_SetAsyncExc(thread, ctypes.py_object(SystemExit))


def _serve(
    file: str,
    tasks: SimpleQueue[Callable[[], Any] | None],
    results: Queue[tuple[Any, BaseException | None]],
) -> None:
    np.seterr(all="ignore")  # for this thread; what comes of it is checked
    guard_exits(file)
    while task := tasks.get():
        try:
            results.put((task(), None))
        except BaseException as error:  # sys.exit() too
            results.put((None, error))
        del task  # it holds the Watch, whose end is this thread's


def real_numbers(value: Any) -> Array | None:
    """What the user's code returned, unless it is something else."""
    try:
        array = np.asarray(value)
    except (ValueError, TypeError):
        return None
    return array.astype(float) if array.dtype.kind in "fiub" else None


def shown(vector: Array, digits: int = 6) -> str:
    text = vector_text(vector[:_MOST_SHOWN], digits)
    return text if len(vector) <= _MOST_SHOWN else text.replace("]", ", ...]")


def named(vector: Array, labels: Sequence[str], letter: str) -> str:
    """Such as "angle = 0.1 rad, rate = 2 rad/s", or without names "x = [0.1, 2]"."""
    if len(labels) != len(vector) or len(vector) > _MOST_SHOWN:
        return f"{letter} = {shown(vector)}"
    pairs = zip(map(Signal.parse, labels), vector, strict=True)
    return ", ".join(f"{signal.name} = {signal.amount(value)}" for signal, value in pairs)
