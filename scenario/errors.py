"""The one error for bad input, and how a message names what the caller gave.

A message asks `argument` or `override` for the spelling while it is being written: Python's by
default, and the command line's inside `naming_flags`. Finished text is never rewritten.
"""

from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar

_on_command_line = ContextVar("on_command_line", default=False)


class ScenarioError(ValueError):
    """A scenario, file, folder or option cannot be used. The message says how to mend it."""


@contextmanager
def naming_flags() -> Iterator[None]:
    token = _on_command_line.set(True)
    try:
        yield
    finally:
        _on_command_line.reset(token)


def argument(name: str, value: object = None) -> str:
    """Such as `max_cost`, `warmup=50` and `overwrite=True`, or the flags that stand for them."""
    if _on_command_line.get():
        flag = "--" + name.replace("_", "-")
        return flag if value is None or value is True else f"{flag} {value}"
    if value is not None:
        return f"{name}={value!r}"
    return "out=" if name == "out" else name  # a bare "out" would read as part of the sentence


def override(key: str, value: float) -> str:
    """How to give a scenario key a value without editing the file."""
    if _on_command_line.get():
        return f"--set {key}={value}"
    return f'load_scenario(..., overrides={{"{key}": {value}}})'
