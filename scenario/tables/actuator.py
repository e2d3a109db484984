"""The [actuator] table."""

from typing import Annotated, Self

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.channel.link import ANY_LAG
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import LinearPlant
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

    def complete(self, scenario_format: int) -> Self:
        late = self.late or ("use" if scenario_format >= 2 else "drop")
        expired = self.expired or ("apply" if scenario_format >= 3 else "drop")
        return self.model_copy(
            update={"late": late, "expired": expired, "timing": self.timing or "ideal"}
        )

    @property
    def on_ticks(self) -> bool:
        return self.timing == "tick"

    def usable_lag(self, lead: int | None) -> int:
        """A plan's first step is `lead` steps after it is sent."""
        return ANY_LAG if self.late == "use" else lead or 0

    def rules(
        self, plant: LinearPlant, lead: int | None, reference: Reference | None
    ) -> ActuatorRules:
        """Its `rest` is None only if the target is always zero, and the bounds allow that."""
        wanted = plant.resting_point.input if reference is None else reference.targets.input[0]
        rest = np.clip(wanted, plant.u_min, plant.u_max)
        is_zero = reference is None and plant.operating_point is None and not rest.any()
        return ActuatorRules(
            lower=plant.u_min,
            upper=plant.u_max,
            usable_lag=self.usable_lag(lead),
            holds=self.idle == "hold",
            rest=None if is_zero else rest,
            applies_expired=self.late == "use" and self.expired == "apply",
        )
