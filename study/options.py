"""Checks of the options that studies share."""

from numbers import Integral

from lossyloop.scenario.errors import ScenarioError, argument


def require_whole(name: str, value: object, least: int) -> None:
    if isinstance(value, bool) or not isinstance(value, Integral) or int(value) < least:
        raise ScenarioError(
            f"{argument(name)} is {value!r}, but must be a whole number of {least} or more."
        )
