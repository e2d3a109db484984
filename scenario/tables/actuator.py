"""The [actuator] table."""

from typing import Annotated

from lossyloop.scenario.keys.bounds import Bound
from lossyloop.scenario.keys.matrix import Matrix
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Choice

TIMINGS = ("exact", "ideal", "tick")


class ActuatorTable(Table):
    late: Annotated[str, Choice(("use", "drop"))] | None = optional(
        None,
        'Whether to `"use"` the rest of a plan that arrives after its first step, or `"drop"` '
        "it. Default: use; in format 1, drop.",
    )
    expired: Annotated[str, Choice(("apply", "drop"))] | None = optional(
        None,
        'Whether to `"apply"` the last value of a command that arrives after its last step, or '
        '`"drop"` it. Default: apply; in formats 1 and 2, drop.',
    )
    idle: Annotated[str, Choice(("zero", "hold"))] = optional(
        "zero",
        'With an empty buffer: zero (with a setpoint, its steady-state input), or `"hold"` the '
        "last input.",
    )
    timing: Annotated[str, Choice(TIMINGS)] | None = optional(
        None,
        'Whether a transit of 2.3 steps acts then (`"exact"`), after 2 (`"ideal"`) or after 3 '
        '(`"tick"`).',
    )
    rate_max: Bound | None = optional(
        None,
        "The most that an input may change in a second: one number, or one for each; inf for no "
        "limit.",
    )
    resolution: Matrix | None = optional(
        None,
        "Each input is a whole multiple of this: one number, or one for each; 0 for no rounding.",
    )

    @property
    def on_ticks(self) -> bool:
        return self.timing == "tick"
