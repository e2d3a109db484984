"""The [actuator] table."""

from typing import Annotated, Self

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.limiter import Limiter
from lossyloop.channel.link import ANY_LAG
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import LinearPlant
from lossyloop.scenario.keys.bounds import Bound
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Choice
from lossyloop.scenario.place import Place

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

    def complete(self, scenario_format: int) -> Self:
        late = self.late or ("use" if scenario_format >= 2 else "drop")
        expired = self.expired or ("apply" if scenario_format >= 3 else "drop")
        return self.model_copy(
            update={"late": late, "expired": expired, "timing": self.timing or "ideal"}
        )

    def with_limits(self, place: Place, plant: LinearPlant) -> Self:
        """With `rate_max` and `resolution` checked, and each kept only if it limits an input."""
        rate, resolution = np.full(plant.inputs, np.inf), np.zeros(plant.inputs)
        if self.rate_max is not None:
            rate = self.rate_max.vector(place.at("rate_max"), plant.inputs, "input")
        if self.resolution is not None:
            resolution = self.resolution.vector(place.at("resolution"), plant.inputs, "input")
        if rate.min() <= 0:
            raise place.at("rate_max").error(
                f"holds {rate.min():g}, but must be above 0. For no limit, give inf."
            )
        if resolution.min() < 0:
            raise place.at("resolution").error(
                f"holds {resolution.min():g}, but must be above 0. For no rounding, give 0."
            )
        if np.isfinite(rate).any():
            place.at("rate_max").require_dt(plant.dt, "is in input units a second")
        kept = {
            "rate_max": MatrixValue(rate) if np.isfinite(rate).any() else None,
            "resolution": MatrixValue(resolution) if resolution.any() else None,
        }
        table = self.model_copy(update=kept)
        if limiter := table.limiter(plant):
            _require_movement(limiter, place.at("resolution"))
        return table

    def limiter(self, plant: LinearPlant) -> Limiter | None:
        if self.rate_max is None and self.resolution is None:
            return None
        max_change, resolution = np.full(plant.inputs, np.inf), np.zeros(plant.inputs)
        if self.rate_max is not None:
            assert plant.dt
            max_change = self.rate_max.array * plant.dt
        if self.resolution is not None:
            resolution = self.resolution.array
        return Limiter(plant.u_min, plant.u_max, max_change, resolution)

    @property
    def limiter_keys(self) -> str:
        """Those in use, for a sentence. Empty if there is none."""
        used = [key for key in ("rate_max", "resolution") if getattr(self, key) is not None]
        return " and ".join(f"actuator.{key}" for key in used)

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
            limiter=self.limiter(plant),
        )


def _require_movement(limiter: Limiter, place: Place) -> None:
    for index in np.flatnonzero(limiter.resolution):
        stated = f"is {limiter.resolution[index]:g} for input {index + 1}"
        if limiter.highest[index] <= limiter.lowest[index]:
            raise place.error(
                f"{stated}, whose range, {limiter.lower[index]:g} to {limiter.upper[index]:g}, "
                "holds fewer than two multiples of it. Lower it, or widen the input's bounds."
            )
        if limiter.stride[index] == 0:
            raise place.error(
                f"{stated}, which actuator.rate_max lets change by only "
                f"{limiter.max_change[index]:g} in a step, so it could never move. Lower it, or "
                "raise actuator.rate_max."
            )
