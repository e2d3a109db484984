"""Keeps standard output for the JSON alone, whatever the user's code or an FMU writes."""

import os
import sys
from contextlib import suppress
from typing import TextIO

_reserved: TextIO | None = None


def reserve_standard_output() -> None:
    """All else that is written to it, by Python, C or a child process, goes to standard error.

    It is never given back, since C flushes its buffers only as the process ends.
    """
    global _reserved
    with suppress(OSError):  # a closed stream
        os.fstat(2)
        _reserved = os.fdopen(os.dup(1), "w", encoding="utf-8")
        os.dup2(2, 1)


def json_stream() -> TextIO:
    return _reserved or sys.stdout
