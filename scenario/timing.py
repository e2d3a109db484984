"""The models of a scenario's two links, under its timing."""

from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lossyloop.channel.exact import NO_DELAY, ExactLink, ExactSensorLink
from lossyloop.channel.link import ANY_LAG, ROUNDING, LinkModel
from lossyloop.plant.model import LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.laws.delays import require_short
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.link import ChannelTable, LinkTable
from lossyloop.scenario.tables.sensor import SensorTable
from lossyloop.scenario.truth import Truth
from lossyloop.scenario.uncertainty.ranges import Uncertainty
from lossyloop.scenario.user_code.fmu import Fmu


@dataclass(frozen=True, eq=False)
class Links:
    """From tables whose links are completed."""

    dt: float | None
    channel: ChannelTable
    sensor: SensorTable | None
    actuator: ActuatorTable
    controller: ControllerTable

    def with_default_timing(
        self,
        place: Place,
        plant: LinearPlant,
        uncertainty: Uncertainty | None,
        *,
        may_be_exact: bool,
    ) -> Self:
        """Exact, where the plant is continuous and a delay may be a part of a step."""
        if plant.continuous_A is None:
            if plant.core.continuous_A is not None and self.split_steps:
                place.notes.append(
                    "With a dead time, the delays of the links are rounded down to whole steps, "
                    'which flatters the loop. actuator.timing = "tick" rounds them up.'
                )
            return self
        a_case_splits = uncertainty is not None and uncertainty.splits_a_step(self.dt)
        if may_be_exact and (place.origin.prefers_exact or a_case_splits or self.split_steps):
            return replace(self, actuator=self.actuator.model_copy(update={"timing": "exact"}))
        return self

    def note_dropped_plans(self, place: Place, *, by_default: bool) -> None:
        punctuality = self.commands(self.channel).punctuality
        dropped = f"{100 * (1 - punctuality):.3g}% of the commands come late and are dropped"
        if by_default and punctuality != 1:
            place.notes.append(
                f'{dropped}, as in all of format 1: set format = 3, or actuator.late = "use", to '
                "use what is left of them."
            )
        elif not punctuality:
            place.notes.append(f'{dropped}: raise controller.lead, or set actuator.late = "use".')

    def require_possible(self, place: Place, plant: LinearPlant, truth: Truth | None) -> None:
        require_short(self.controller.compute_time, place.at("controller.compute_time"), self.dt)
        here, rounded = place.at("actuator.timing"), 'Or round the delays, with "ideal" or "tick".'
        if self.actuator.timing != "exact":
            if self.sensor and self.sensor.channel.timing == "exact":
                raise place.at("sensor.channel.timing").error(
                    f'is "exact", but actuator.timing is "{self.actuator.timing}". Make both exact.'
                )
        elif plant.continuous_A is None and plant.core.continuous_A is not None:
            raise here.error(
                'is "exact", but a plant with a dead time is simulated at its samples only. Remove '
                'it, or set "tick" to round the delays of the links up.'
            )
        elif plant.continuous_A is None:
            raise here.error(
                'is "exact", but a discrete plant has no state between its samples. Give A and B '
                f"of dx/dt, with plant.continuous = true. {rounded}"
            )
        elif truth and not truth.is_continuous and isinstance(truth.source, Fmu):
            raise here.error(
                'is "exact", but the FMU takes only steps of a fixed length. Export it with a '
                f"variable communication step and no fixed internal one. {rounded}"
            )
        elif truth and not truth.is_continuous:
            raise here.error(
                'is "exact", but [truth] is discrete, and has no state between its samples. Give '
                f"it as dx/dt, with truth.continuous = true. {rounded}"
            )

    @property
    def split_steps(self) -> bool:
        """Whether a delay may be a part of a step, on a link that states no rounding."""
        tables: list[LinkTable] = [self.channel, self.controller.assumes or self.channel]
        timing = self.sensor.channel.timing if self.sensor else None
        if self.sensor and timing is None:
            tables.append(self.sensor.channel)
        links = (table.link(self.dt, usable_lag=ANY_LAG, on_ticks=False) for table in tables)
        compute_time = (self.controller.compute_time or 0.0) / (self.dt or 1)
        delays = np.hstack([compute_time, *(link.transits.values for link in links)])
        return timing == "exact" or bool((abs(delays - np.rint(delays)) > ROUNDING).any())

    @cached_property
    def measurements(self) -> LinkModel | None:
        if self.sensor is None:
            return None
        timing = self.sensor.channel.timing or self.actuator.timing
        link = self.sensor.channel.link(self.dt, usable_lag=ANY_LAG, on_ticks=timing == "tick")
        return ExactSensorLink(**_fields_of(link)) if timing == "exact" else link

    def commands(self, channel: ChannelTable) -> LinkModel:
        """With `channel` in the place of the scenario's, and the controller as designed."""
        link = self._from_the_sample(channel)
        return replace(link, phase=self._phase) if isinstance(link, ExactLink) else link

    def setting(self, plant: LinearPlant, noise: Noise, assumed: LinkModel) -> Setting:
        """What the controller is designed for, as yet without a reference."""
        sensing = None
        if self.sensor and self.measurements:
            sensing = self.sensor.sensing(plant, noise, self.measurements)
        return Setting(plant, noise, assumed, sensing, limiter=self.actuator.limiter(plant))

    @cached_property
    def _phase(self) -> float:
        assumed = self._from_the_sample(self.controller.assumes or self.channel)
        assert isinstance(assumed, ExactLink)
        return self.controller.planned_delay(assumed) % 1

    def _from_the_sample(self, channel: ChannelTable) -> LinkModel:
        usable_lag = self.actuator.usable_lag(self.controller.lead)
        link = channel.link(self.dt, usable_lag=usable_lag, on_ticks=self.actuator.on_ticks)
        compute_time = (self.controller.compute_time or 0.0) / (self.dt or 1)
        if self.actuator.timing == "exact":
            sensed = self.measurements
            waited = sensed.quantiles if isinstance(sensed, ExactSensorLink) else NO_DELAY
            return ExactLink(**_fields_of(link), compute_time=compute_time, sensor_transits=waited)
        if not compute_time:
            return link
        if link.delays is None:
            return replace(link, delay=link.delay + compute_time)
        return replace(link, delays=link.delays + compute_time)


def _fields_of(link: LinkModel) -> dict[str, Any]:
    return {field.name: getattr(link, field.name) for field in fields(link)}
