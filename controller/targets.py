"""Targets: the stage of the chain that says what the kinds should regulate to."""

from typing import NamedTuple, Protocol

from lossyloop.plant.model import Array


class Aim(NamedTuple):
    """A steady state, and the input that holds it, on each path."""

    state: Array
    input: Array


class Target(Protocol):
    def aim(self, step: int, estimates: Array) -> Aim | None:
        """For a plan that starts at `step`, given the present estimates. None stands for zero."""


class Origin:
    def aim(self, step: int, estimates: Array) -> None:
        return None
