"""The [actuator] table."""

from typing import Annotated

from lossyloop.scenario.keys.bounds import Bound
from lossyloop.scenario.keys.matrix import Matrix
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Choice

TIMINGS = ("exact", "ideal", "tick")


class ActuatorTable(Table):
    late: Annotated[str, Choice(("use", "drop"))] | None = optional(
        None, "What becomes of a plan that arrives after its first step."
    )
    expired: Annotated[str, Choice(("apply", "drop"))] | None = optional(
        None, "What becomes of a command that arrives after its last step."
    )
    idle: Annotated[str, Choice(("zero", "hold"))] = optional(
        "zero", "What to apply with nothing in the buffer."
    )
    timing: Annotated[str, Choice(TIMINGS)] | None = optional(
        None, "Whether a transit of 2.3 steps acts then (exact), 2 steps on (ideal), or 3 (tick)."
    )
    rate_max: Bound | None = optional(None, "The most that an input may change in a second.")
    resolution: Matrix | None = optional(None, "Each input is a whole multiple of this.")

    @property
    def on_ticks(self) -> bool:
        return self.timing == "tick"
