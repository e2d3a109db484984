"""The [sensor] table, or one of [sensors]."""

from typing import Annotated, Self

import numpy as np

from lossyloop.controller.estimation.sensing import LONGEST_PERIOD
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Sensor
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import Model, describe_shape, output_matrix
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue, compact
from lossyloop.scenario.keys.names import Names, one_name_each, usable_names
from lossyloop.scenario.keys.states import state_rows, state_vector
from lossyloop.scenario.keys.table import Subtable, Table, derived, optional
from lossyloop.scenario.keys.values import NonNegative, Positive
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.link import SensorLinkTable


class SensorTable(Table):
    name: str | None = derived()  # of one of several
    C: Matrix | None = optional(
        None,
        "The output matrix of y = C x + v. Default: the model file's, else the identity. It must "
        "make the plant detectable, except for linear and pid.",
    )
    covariance: Matrix = optional(0, "The covariance of the Gaussian noise v.")
    outputs: Names | None = optional(None, 'The name and unit of each output, as "angle [rad]".')
    first_estimate: Matrix | None = optional(
        None, "The controller's first estimate of the state. Default: `plant.x0`."
    )
    period: Positive | None = optional(
        None, "Seconds between samples, a whole multiple of plant.dt. Default: plant.dt."
    )
    phase: NonNegative | None = optional(None, "The time of the first sample. Default: 0.")
    channel: Annotated[SensorLinkTable, Subtable(SensorLinkTable)] = optional(
        {}, "The link from the sensor to the controller."
    )

    @property
    def key(self) -> str:
        return f"sensors.{self.name}" if self.name else "sensor"

    @property
    def link_key(self) -> str:
        return f"{self.key}.channel"

    @property
    def link_label(self) -> str:
        return f"measurements of {self.name}" if self.name else "measurements"

    @property
    def sensor(self) -> Sensor:
        """That of a completed table."""
        assert self.C is not None
        return Sensor(self.C.array, self.covariance.square)

    def steps(self, dt: float | None) -> tuple[int, int]:
        """The period and the phase of a completed table."""
        return round((self.period or 0) / (dt or 1)) or 1, round((self.phase or 0) / (dt or 1))

    def complete(self, place: Place, plant: LinearPlant, model: Model) -> Self:
        """`model` is the plant's file or object, which may have a C and name its rows."""
        C = self._outputs(place, plant, model.C)
        covariance = self.covariance.weight(place.at("covariance"), len(C), "output")
        one_name_each(self.outputs, place.at("outputs"), len(C), "output")
        period, phase = self._period_and_phase(place, plant.dt)
        channel = self.channel.complete(place.at("channel"), period or plant.dt)
        channel.require_short_delay(place.at("channel"), plant.dt)
        completed: dict[str, object] = {
            "C": MatrixValue(np.array(C, order="C")),
            "covariance": compact(covariance),
            "period": period,
            "phase": phase,
            "channel": channel,
        }
        if self.first_estimate is not None:
            first = state_vector(self.first_estimate, place.at("first_estimate"), plant, plant.x0)
            completed["first_estimate"] = MatrixValue(first)
        if self.outputs is None and self.C is None and len(model.output_labels) == len(C):
            completed["outputs"] = list(usable_names(model.output_labels)) or None
        return self.model_copy(update=completed)

    def _period_and_phase(
        self, place: Place, dt: float | None
    ) -> tuple[float | None, float | None]:
        """Each is kept only if it is not the default."""
        for key, seconds in (("period", self.period), ("phase", self.phase)):
            if seconds:
                _require_whole_steps(seconds, place.at(key), place.at(key).require_dt(dt))
        period, phase = self.steps(dt)
        if phase >= period:
            raise place.at("phase").wrong(self.phase, f"less than {place.name}.period.")
        return self.period if period > 1 else None, self.phase or None

    def _outputs(self, place: Place, plant: LinearPlant, model_outputs: Array | None) -> Array:
        states = plant.shown
        names = [signal.name for signal in plant.state_signals[:states]]
        wanted = [Signal.parse(label).name for label in self.outputs or ()]
        if self.C is None and self.name and wanted and set(wanted) <= set(names):
            return np.eye(plant.states)[[names.index(name) for name in wanted]]
        if self.C is not None:
            stated, source = self.C.best(place.at("C"), lambda C: C.shape[-1:] == (states,)), "is"
        elif model_outputs is not None:
            stated, source = model_outputs, "is missing, and the model's own C is"
        else:
            return np.eye(states, plant.states)
        rows = output_matrix(stated, states)
        C = state_rows(rows, plant)
        if C is None:
            hint = " It looks transposed." if len(rows) == states else ""
            raise place.at("C").error(
                f"{source} {describe_shape(stated.shape)}, but must have {states} columns, one "
                f"for each {plant.shown_noun}.{hint}"
            )
        return C


Sensors = tuple[SensorTable, ...]


def _require_whole_steps(seconds: float, place: Place, dt: float) -> None:
    steps = seconds / dt
    if steps > LONGEST_PERIOD:
        raise place.wrong(seconds, f"at most {LONGEST_PERIOD:,} steps of plant.dt. Give seconds.")
    if abs(steps - round(steps)) > 1e-6 * steps:
        raise place.error(
            f"is {seconds:g}, which is no whole multiple of plant.dt = {dt:g}. Make it "
            f"{max(round(steps), 1) * dt:g}, or choose a plant.dt that divides it."
        )
