"""The [require] table."""

from typing import Self

from lossyloop.plant.model import LinearPlant
from lossyloop.scenario.keys.durations import Duration
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Positive, Probability
from lossyloop.scenario.place import Place


class RequireTable(Table):
    max_cost: Positive | None = optional(None, "The largest average cost.")
    max_tracking_rms: Positive | None = optional(
        None, "The largest RMS tracking error. It needs a [reference]."
    )
    max_packet_share: Probability | None = optional(
        None, "The largest share of steps in which a command is sent."
    )
    mission: Duration | None = optional(
        None, 'Seconds, or a number with a unit from ms to year, as "8 h". Default: `run.steps`.'
    )
    failure_chance: Probability | None = optional(
        None, "The largest chance of crossing a state limit within the mission."
    )

    def complete(self, place: Place, plant: LinearPlant, *, has_reference: bool) -> Self:
        """Refuses a requirement that cannot be judged."""
        if self.max_tracking_rms and not has_reference:
            raise place.at("max_tracking_rms").error(
                "needs a setpoint. Give reference.track, and reference.setpoint, which may be 0."
            )
        if self.failure_chance is not None and plant.limits is None:
            raise place.at("failure_chance").error(
                "needs to know what counts as a failure. Give plant.x_max, or remove it."
            )
        if self.failure_chance == 0:
            raise place.at("failure_chance").error(
                "is 0, which no amount of sampling can show. Give a small chance, such as 1e-6."
            )
        if self.mission and not plant.dt:
            raise place.at("mission").error(
                "is a time, so it needs plant.dt. Give that, or leave it out for run.steps."
            )
        if self.mission and plant.dt and self.mission < plant.dt:
            raise place.at("mission").error(f"is shorter than one step, {plant.dt:g} s. Raise it.")
        return self
