"""The standard streams and the log. Results go to standard output, and all else to the other."""

import io
import logging
import os
import shutil
import sys
import threading
from collections.abc import Iterable
from contextlib import suppress

from lossyloop.reports.wrapping import wrapped

_lock = threading.RLock()
_status = ""  # the line that a terminal shows until something else is written


def write(lines: Iterable[str], *, err: bool = False) -> None:
    """As they are."""
    with _lock:
        show_status("")
        text = "".join(f"{line}\n" for line in lines)
        print(text, end="", file=sys.stderr if err else sys.stdout, flush=True)


def fitted(text: str, first: str = "", rest: str = "") -> list[str]:
    """Wrapped, but not inside a path that the user gave."""
    given = (word.rpartition("=")[2] for word in sys.argv[1:])
    paths = [part for word in given for part in (word, os.path.abspath(word)) if " " in part]
    return wrapped(text, first, rest, whole=paths)


def tell(message: str) -> None:
    """An error, a warning or news. A line that is too long goes on further in."""
    lines = []
    for line in message.splitlines():
        text = line.lstrip()
        indent = line.removesuffix(text)
        lines += fitted(text, indent, indent + "    ")
    write(lines, err=True)


def show_status(text: str) -> None:
    """In the place of the last. Only for a terminal."""
    global _status
    with _lock:
        text = text and text[: shutil.get_terminal_size().columns - 1]
        if text != _status:
            print(f"\r{' ' * len(_status)}\r{text}", end="", file=sys.stderr, flush=True)
            _status = text


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        tell(prefix + record.getMessage())


def escape_unprintable() -> None:
    """A name that the output's encoding lacks, as on Windows, must not cost the results."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Under --json, a stream that was opened on a file may now lead to a pipe. Only the
            # last thing that this does then fails, which is to ask for the position.
            with suppress(OSError):
                stream.reconfigure(errors="backslashreplace")


def show_log() -> None:
    """What the answer in words will say is not also a warning."""
    echo = _Echo()
    if "--json" not in sys.argv:
        echo.addFilter(lambda record: not getattr(record, "is_in_answer", False))
    log = logging.getLogger("lossyloop")
    log.handlers = [echo]
    log.propagate = False
    log.setLevel(logging.INFO)
