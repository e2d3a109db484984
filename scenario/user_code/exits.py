"""Keeps the user's code from ending this process as if all had gone well."""

import atexit
import ctypes
import os
import sys
import threading
from functools import cache
from typing import NoReturn

USER_MODULE = "lossyloop_user_"  # how the name of a user's module starts

_FAILED = 1
_real_exit = os._exit
_guarded = threading.local()  # has a `file` on the threads that run the user's code


class Exited(SystemExit):
    """Raised in place of an exit. Its text continues a sentence about the code."""


def guard_exits(file: str) -> None:
    """For the calling thread, which runs the code or the FMU in `file`."""
    _guarded.file = file
    _install(os.getpid())


@cache
def _install(process: int) -> object:
    """Gives what must be kept alive. A process that the code forks may exit as it likes."""

    def python_exit(status: int) -> NoReturn:
        if os.getpid() == process:
            if hasattr(_guarded, "file"):
                raise Exited(f"called os._exit({status})")
            caller = sys._getframe(1).f_globals  # on a thread that the code has started
            if caller.get("__name__", "").startswith(USER_MODULE):
                _fail(f"{caller['__file__']} called os._exit({status})")
        _real_exit(status)

    def c_exit(_: int) -> None:
        if os.getpid() == process and hasattr(_guarded, "file"):
            _fail(f"{_guarded.file} called exit()")

    os._exit = python_exit
    handler = ctypes.CFUNCTYPE(None, ctypes.c_void_p)(c_exit)
    # C's exit() cannot be undone, but its status can be. Only glibc is known to let a handler
    # be removed, as it must be before Python ends.
    if sys.platform == "linux" and hasattr(libc := ctypes.CDLL(None), "gnu_get_libc_version"):
        owner = ctypes.cast(handler, ctypes.c_void_p)
        libc["__cxa_atexit"](handler, None, owner)
        atexit.register(libc["__cxa_finalize"], owner)
    return handler


def _fail(cause: str) -> NoReturn:
    print(f"Error: {cause}. What was recorded so far is kept.", file=sys.stderr, flush=True)
    _real_exit(_FAILED)
