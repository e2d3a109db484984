"""When a process of ours ends: on a signal at a safe point, and always with its parent."""

import ctypes
import os
import select
import signal
import sys
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress

# For a child's environment. Threads would only contend, and could change the last bits.
ONE_BLAS_THREAD = dict.fromkeys(
    ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "VECLIB_MAXIMUM_THREADS"), "1"
)

CRASHED, PEER_LOST, TERMINATED = 1, 3, 130  # a child's exit statuses
FINISHED = 4  # not 0, with which the user's code may end the process
SIGKILL: int = getattr(signal, "SIGKILL", 9)  # Windows has no name for it

_PR_SET_PDEATHSIG = 1


class Interruption:
    requested = False


@contextmanager
def deferred_interruption() -> Iterator[Interruption]:
    """Turn Ctrl-C and SIGTERM into a flag, so that no record is left half made."""
    interruption = Interruption()

    def note(*_: object) -> None:
        interruption.requested = True

    previous = {}
    if threading.current_thread() is threading.main_thread():
        for number in (signal.SIGINT, signal.SIGTERM):
            previous[number] = signal.signal(number, note)
    try:
        yield interruption
    finally:
        for number, handler in previous.items():
            signal.signal(number, handler)


def signal_on_parent_death(number: int) -> None:
    """On Linux this reaches even a process that is deep in a solver."""
    if sys.platform == "linux":
        ctypes.CDLL(None).prctl(_PR_SET_PDEATHSIG, int(number))


def await_closed_input() -> None:
    """Never by reading. On Windows, loading NumPy or SciPy hangs while any thread reads the pipe.

    See https://github.com/numpy/numpy/issues/24290.
    """
    if sys.platform == "win32":
        import _winapi
        import msvcrt

        pipe = msvcrt.get_osfhandle(0)
        with suppress(OSError):  # which is how a closed pipe answers
            while True:
                _winapi.PeekNamedPipe(pipe)
                time.sleep(0.1)
    else:
        select.select([0], [], [])


def yield_only_when_idle() -> None:
    """For lock step on Linux: a woken thread no longer preempts one that is about to sleep."""
    if sys.platform == "linux":
        with suppress(OSError):
            os.sched_setscheduler(0, os.SCHED_BATCH, os.sched_param(0))
