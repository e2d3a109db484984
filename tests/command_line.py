"""Calls the `lossyloop` command, in this process or in one of its own."""

import logging
import os
import signal
import subprocess
import sys
import tempfile
import warnings
from contextlib import ExitStack, contextmanager
from unittest.mock import patch

import pytest

from lossyloop.cli.app import dispatch

LOSSYLOOP = (sys.executable, "-P", "-m", "lossyloop.cli")
TIMEOUT = 200  # seconds


def in_new_process(words):
    return subprocess.run([*LOSSYLOOP, *words], capture_output=True, text=True, timeout=TIMEOUT)


def in_this_process(words):
    """Spares the imports. Whatever the command sets for its process is put back."""
    with (
        captured("stdout", 1) as stdout,
        captured("stderr", 2) as stderr,
        log_restored(),
        signals_restored(),
        warnings_printed(),
        patch("sys.argv", ["lossyloop", *words]),
        patch("gc.freeze"),
        patch.dict(os.environ),
    ):
        status = dispatch()
    return subprocess.CompletedProcess(words, status, *stdout, *stderr)


@contextmanager
def captured(name, descriptor):
    """Gives a list that will hold the text. The descriptor moves too, for C and for children."""
    text = []
    with tempfile.TemporaryFile("a+", encoding="utf-8") as file:
        with ExitStack() as undo:
            original = os.dup(descriptor)
            undo.callback(os.close, original)
            undo.callback(os.dup2, original, descriptor)
            os.dup2(file.fileno(), descriptor)
            with (
                open(descriptor, "w", buffering=1, encoding="utf-8", closefd=False) as stream,
                patch.object(sys, name, stream),
            ):
                yield text
        file.seek(0)
        text.append(file.read())


@contextmanager
def log_restored():
    log = logging.getLogger("lossyloop")
    handlers, propagate, level = log.handlers, log.propagate, log.level
    try:
        yield
    finally:
        log.handlers, log.propagate = handlers, propagate
        log.setLevel(level)


@contextmanager
def signals_restored():
    """Also fails the test of a command that hangs."""
    handlers = {
        number: signal.getsignal(number)
        for number in (signal.SIGINT, signal.SIGTERM, signal.SIGALRM)
    }
    signal.signal(signal.SIGALRM, lambda *_: pytest.fail("the command never ended"))
    signal.alarm(TIMEOUT)
    try:
        yield
    finally:
        signal.alarm(0)
        for number, handler in handlers.items():
            signal.signal(number, handler)


@contextmanager
def warnings_printed():
    """As a user would see them, where pytest would collect them."""

    def show(message, category, filename, line_number, *_):
        sys.stderr.write(warnings.formatwarning(message, category, filename, line_number))

    with warnings.catch_warnings():
        for hidden in (DeprecationWarning, PendingDeprecationWarning, ResourceWarning):
            warnings.simplefilter("ignore", hidden)
        warnings.showwarning = show
        yield
