"""One instance of an unpacked FMU. It hides the difference between the two versions of FMI."""

import contextlib
import ctypes
import os
import threading
from functools import cache
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array
from lossyloop.scenario.user_code.fmu_file import Variable, own_tolerance

_TOLERANCE = 1e-9  # asked of the solver of an FMU that states none
_WARNING = 1  # the least status of a message that is kept

_loading = threading.Lock()  # FMPy changes the working folder while it loads a library
_listener = threading.local()


def listen(messages: list[str]) -> None:
    """From now on, `messages` holds the last warning that an FMU logs on this thread."""
    _listener.messages = messages


def _log(*arguments: Any) -> None:
    *_, status, _, message = arguments
    if status >= _WARNING and hasattr(_listener, "messages"):
        _listener.messages[:] = [" ".join((message or b"").decode(errors="replace").split())]


@cache
def _fmi2_logger() -> Any:
    """One that is never freed, since FMPy sends the messages of all instances to the newest."""
    from fmpy import fmi2

    return fmi2.fmi2CallbackLoggerTYPE(_log)


def _fmi2_callbacks() -> Any:
    from fmpy import calloc, fmi2, free

    callbacks = fmi2.fmi2CallbackFunctions()
    callbacks.logger = _fmi2_logger()
    callbacks.allocateMemory = fmi2.fmi2CallbackAllocateMemoryTYPE(calloc)
    callbacks.freeMemory = fmi2.fmi2CallbackFreeMemoryTYPE(free)
    with contextlib.suppress(ImportError, OSError):  # without it, a message keeps its %s
        from fmpy.logging import addLoggerProxy

        addLoggerProxy(ctypes.byref(callbacks))
    return callbacks


class Instance:
    def __init__(self, folder: str, description: Any, library: str | None) -> None:
        from fmpy.fmi2 import FMU2Slave
        from fmpy.fmi3 import FMU3Slave

        self._is_fmi2 = description.fmiVersion[0] == "2"
        self._tolerance = own_tolerance(description) or _TOLERANCE
        self._since, self._seconds, self._calls = 0.0, 0.0, 0  # of the latest equally long calls
        # FMPy does not return to the working folder if the library fails to load.
        with _loading, contextlib.chdir(os.curdir):
            self._slave = (FMU2Slave if self._is_fmi2 else FMU3Slave)(
                guid=description.guid,
                modelIdentifier=description.coSimulation.modelIdentifier,
                unzipDirectory=folder,
                libraryPath=library,
            )
            if self._is_fmi2:
                self._slave.instantiate(callbacks=_fmi2_callbacks())
            else:
                self._slave.instantiate(logMessage=_log)

    def get(self, variables: list[Variable]) -> Array:
        if self._is_fmi2:
            return np.array(self._slave.getReal([each.reference for each in variables]))
        values = []
        for each in variables:
            values += getattr(self._slave, f"get{each.type}")([each.reference], each.size)
        return np.array(values)

    def set(self, variables: list[Variable], values: Array, changed: NDArray[np.bool_]) -> None:
        start = 0
        for each in variables:
            end = start + each.size
            if changed[start:end].any():
                write = getattr(self._slave, f"set{each.type}")
                write([each.reference], values[start:end].tolist())
            start = end

    def initialise(self) -> None:
        if self._is_fmi2:
            self._slave.setupExperiment(tolerance=self._tolerance, startTime=0.0)
            self._slave.enterInitializationMode()
        else:
            self._slave.enterInitializationMode(tolerance=self._tolerance, startTime=0.0)
        self._slave.exitInitializationMode()

    def step(self, seconds: float) -> bool:
        """Whether the FMU is willing to go on."""
        if seconds != self._seconds:  # equal ones are counted, since a sum would drift
            self._since += self._calls * self._seconds
            self._seconds, self._calls = seconds, 0
        outcome = self._slave.doStep(self._since + self._calls * seconds, seconds)
        self._calls += 1
        return self._is_fmi2 or not (outcome[1] or outcome[2])

    def free(self) -> None:
        self._slave.freeInstance()
