"""The models of a scenario's links, under its timing."""

from collections.abc import Iterable
from dataclasses import dataclass, fields, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from lossyloop.channel.exact import NO_DELAY, ExactLink, ExactSensorLink
from lossyloop.channel.link import ANY_LAG, ROUNDING, LinkModel
from lossyloop.controller.estimation.sensing import Sensing, has_steady_gain
from lossyloop.plant.model import LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.actuators.medium import MediumTable
from lossyloop.scenario.actuators.named import Actuators, NamedActuatorTable, joint_limiter
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.laws.delays import require_short
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.link import ChannelTable, LinkTable
from lossyloop.scenario.tables.sensor import Sensors, SensorTable
from lossyloop.scenario.tables.sensors import steady_kalman
from lossyloop.scenario.truth import Truth
from lossyloop.scenario.uncertainty.ranges import Uncertainty
from lossyloop.scenario.user_code.fmu import Fmu


@dataclass(frozen=True, eq=False)
class Links:
    """From tables whose links are completed."""

    dt: float | None
    sensors: Sensors
    actuators: Actuators
    medium: MediumTable | None
    controller: ControllerTable

    @property
    def timing(self) -> str | None:
        return self.actuators[0].timing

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
            exact = (each.model_copy(update={"timing": "exact"}) for each in self.actuators)
            return replace(self, actuators=tuple(exact))
        return self

    def note_dropped_plans(self, place: Place, number: int, *, by_default: bool) -> None:
        actuator = self.actuators[number]
        punctuality = self.commands(number, actuator.channel).punctuality
        dropped = f"{100 * (1 - punctuality):.3g}% of the {actuator.link_label}"
        dropped, use = f"{dropped} come late and are dropped", f'{actuator.key}.late = "use"'
        if by_default and punctuality != 1:
            place.notes.append(
                f"{dropped}, as in all of format 1: set format = 3, or {use}, to use what is left "
                "of them."
            )
        elif not punctuality:
            place.notes.append(f"{dropped}: raise controller.lead, or set {use}.")

    def require_possible(self, place: Place, plant: LinearPlant, truth: Truth | None) -> None:
        require_short(self.controller.compute_time, place.at("controller.compute_time"), self.dt)
        here, rounded = place.at("actuator.timing"), 'Or round the delays, with "ideal" or "tick".'
        self._require_one_trigger(place)
        if self.timing != "exact":
            return
        if plant.continuous_A is None and plant.core.continuous_A is not None:
            raise here.error(
                'is "exact", but a plant with a dead time is simulated at its samples only. Remove '
                'it, or set "tick" to round the delays of the links up.'
            )
        if plant.continuous_A is None:
            raise here.error(
                'is "exact", but a discrete plant has no state between its samples. Give A and B '
                f"of dx/dt, with plant.continuous = true. {rounded}"
            )
        if truth and not truth.is_continuous and isinstance(truth.source, Fmu):
            raise here.error(
                'is "exact", but the FMU takes only steps of a fixed length. Export it with a '
                f"variable communication step and no fixed internal one. {rounded}"
            )
        if truth and not truth.is_continuous:
            raise here.error(
                'is "exact", but [truth] is discrete, and has no state between its samples. Give '
                f"it as dx/dt, with truth.continuous = true. {rounded}"
            )

    def _require_one_trigger(self, place: Place) -> None:
        triggers = [sensor for sensor in self.sensors if sensor.channel.timing == "exact"]
        for sensor in triggers:
            here = place.at(f"{sensor.link_key}.timing")
            if self.timing != "exact":
                raise here.error(
                    f'is "exact", but actuator.timing is "{self.timing}". Make both exact.'
                )
            if sensor.period or sensor is not triggers[0]:
                raise here.error(
                    'is "exact", so the controller would wait for this sensor, but it can wait for '
                    "only one, which samples in every step. Remove it."
                )

    @property
    def split_steps(self) -> bool:
        """Whether a delay may be a part of a step, on a link that states no rounding."""
        tables: list[LinkTable] = [each.channel for each in self.actuators]
        tables += [self.assumed(each) for each in self.actuators]
        tables += [each.channel for each in self.sensors if each.channel.timing is None]
        links = (table.link(self.dt, usable_lag=ANY_LAG, on_ticks=False) for table in tables)
        compute_time = (self.controller.compute_time or 0.0) / (self.dt or 1)
        delays = np.hstack([compute_time, *(link.transits.values for link in links)])
        is_stated = any(sensor.channel.timing == "exact" for sensor in self.sensors)
        return is_stated or bool((abs(delays - np.rint(delays)) > ROUNDING).any())

    @cached_property
    def _is_steady(self) -> bool:
        return has_steady_gain([sensor.steps(self.dt)[0] for sensor in self.sensors])

    @cached_property
    def measurements(self) -> list[LinkModel]:
        return [self._measurements(sensor) for sensor in self.sensors]

    def _measurements(self, sensor: SensorTable) -> LinkModel:
        """With several sensors or a slow one, the controller keeps its own clock by default."""
        timing = sensor.channel.timing or self.timing
        if timing == "exact" and not (sensor.channel.timing or self._is_steady):
            timing = "tick"
        period, _ = sensor.steps(self.dt)
        link = sensor.channel.link(
            self.dt, usable_lag=ANY_LAG, on_ticks=timing == "tick", period=period
        )
        return ExactSensorLink(**_fields_of(link)) if timing == "exact" else link

    def assumed(self, actuator: NamedActuatorTable) -> ChannelTable:
        """The link that the controller is designed for."""
        stated = None if self.controller.direct else actuator.assumes or self.controller.assumes
        return stated or actuator.channel

    def commands(self, number: int, channel: ChannelTable) -> LinkModel:
        """With `channel` in the place of that actuator's, and the controller as designed."""
        link = self._from_the_sample(self.actuators[number], channel)
        return replace(link, phase=self._phase) if isinstance(link, ExactLink) else link

    def setting(self, plant: LinearPlant, noise: Noise, assumed: Iterable[LinkModel]) -> Setting:
        """What the controller is designed for, as yet without a reference."""
        sensors = []
        for table, link in zip(self.sensors, self.measurements, strict=True):
            assert table.first_estimate is not None
            sensor, first_estimate = table.sensor, table.first_estimate.array
            kalman = steady_kalman(plant, noise, sensor) if self._is_steady else None
            timing = table.steps(self.dt)
            sensors.append(Sensing(sensor, link, kalman, first_estimate, table.name or "", *timing))
        return Setting(
            plant=plant,
            noise=noise,
            command_links=tuple(assumed),
            inputs=tuple(actuator.indices for actuator in self.actuators),
            sensors=tuple(sensors),
            medium=self.medium.medium(len(self.actuators)) if self.medium else None,
            limiter=joint_limiter(self.actuators, plant),
        )

    @cached_property
    def _phase(self) -> float:
        """All actuators' plans start together, when that on the slowest link can."""
        delays = []
        for actuator in self.actuators:
            assumed = self._from_the_sample(actuator, self.assumed(actuator))
            assert isinstance(assumed, ExactLink)
            delays.append(self.controller.planned_delay(assumed))
        return max(delays) % 1

    def _from_the_sample(self, actuator: NamedActuatorTable, channel: ChannelTable) -> LinkModel:
        usable_lag = actuator.usable_lag(self.controller.lead)
        link = channel.link(self.dt, usable_lag=usable_lag, on_ticks=actuator.on_ticks)
        compute_time = (self.controller.compute_time or 0.0) / (self.dt or 1)
        if self.timing == "exact":
            awaited = (each for each in self.measurements if isinstance(each, ExactSensorLink))
            waited = next((each.quantiles for each in awaited), NO_DELAY)
            return ExactLink(**_fields_of(link), compute_time=compute_time, sensor_transits=waited)
        if not compute_time:
            return link
        if link.delays is None:
            return replace(link, delay=link.delay + compute_time)
        return replace(link, delays=link.delays + compute_time)


def _fields_of(link: LinkModel) -> dict[str, Any]:
    return {field.name: getattr(link, field.name) for field in fields(link)}
