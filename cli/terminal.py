"""Sets up the standard streams and the log, before any command is loaded."""

import io
import logging
import sys
from contextlib import suppress


class _Echo(logging.Handler):
    def emit(self, record: logging.LogRecord) -> None:
        prefix = "Warning: " if record.levelno >= logging.WARNING else ""
        print(prefix + record.getMessage(), file=sys.stderr, flush=True)


def escape_unprintable() -> None:
    """A name that the output's encoding lacks, as on Windows, must not cost the results."""
    for stream in (sys.stdout, sys.stderr):
        if isinstance(stream, io.TextIOWrapper):
            # Under --json, a stream that was opened on a file may now lead to a pipe. Only the
            # last thing that this does then fails, which is to ask for the position.
            with suppress(OSError):
                stream.reconfigure(errors="backslashreplace")


def show_log() -> None:
    log = logging.getLogger("lossyloop")
    log.handlers = [_Echo()]
    log.propagate = False
    log.setLevel(logging.INFO)
