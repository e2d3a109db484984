"""The [sensor] table."""

from typing import Annotated, Self

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.kalman import Kalman, hidden_mode, steady_filter
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.plant.sensor import Sensor
from lossyloop.readers.matrices import Model, describe_shape, output_matrix
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue, compact
from lossyloop.scenario.keys.names import Names, one_name_each, usable_names
from lossyloop.scenario.keys.states import state_rows, state_vector
from lossyloop.scenario.keys.table import Subtable, Table, optional
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.link import SensorLinkTable


class SensorTable(Table):
    C: Matrix | None = optional(None, "The output matrix of y = C x + v.")
    covariance: Matrix = optional(0, "Of the Gaussian noise v: a number, a diagonal or a matrix.")
    outputs: Names | None = optional(None, 'The name and unit of each output, as "angle [rad]".')
    first_estimate: Matrix | None = optional(None, "Where the controller takes the state to start.")
    channel: Annotated[SensorLinkTable, Subtable(SensorLinkTable)] = optional(
        {}, "The link from the sensor to the controller."
    )

    def complete(
        self,
        place: Place,
        plant: LinearPlant,
        noise: Noise,
        model: Model,
        *,
        filtered: bool = True,
    ) -> Self:
        """`model` is the plant's file or object, which may have a C and name its rows.

        Only a controller whose measurements are `filtered` needs a detectable plant.
        """
        C = self._outputs(place, plant, model.C)
        covariance = self.covariance.weight(place.at("covariance"), len(C), "output")
        one_name_each(self.outputs, place.at("outputs"), len(C), "output")
        first_estimate = plant.x0
        if self.first_estimate is not None:
            here = place.at("first_estimate")
            first_estimate = state_vector(self.first_estimate, here, plant, plant.x0)
        channel = self.channel.complete(place.at("channel"), plant.dt)
        channel.require_short_delay(place.at("channel"), plant.dt)
        if filtered:
            _require_detectable(place.at("C"), plant, noise, Sensor(C, covariance))
        completed: dict[str, object] = {
            "C": MatrixValue(np.array(C, order="C")),
            "covariance": compact(covariance),
            "first_estimate": MatrixValue(first_estimate),
            "channel": channel,
        }
        if self.outputs is None and self.C is None and len(model.output_labels) == len(C):
            completed["outputs"] = list(usable_names(model.output_labels)) or None
        return self.model_copy(update=completed)

    def sensing(self, plant: LinearPlant, noise: Noise, link: LinkModel) -> Sensing:
        """The sensor of a completed table, with its link and its Kalman filter."""
        assert self.C is not None and self.first_estimate is not None
        sensor = Sensor(self.C.array, self.covariance.square)
        is_hidden = hidden_mode(plant.A, sensor.C) is not None
        kalman = None if is_hidden else _steady_filter(plant, noise, sensor)
        return Sensing(sensor, link, kalman, self.first_estimate.array)

    def _outputs(self, place: Place, plant: LinearPlant, model_outputs: Array | None) -> Array:
        states = plant.shown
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


def _steady_filter(plant: LinearPlant, noise: Noise, sensor: Sensor) -> Kalman | None:
    """The inputs within a dead time are free of noise, so no measurement corrects them."""
    own, more = slice(plant.core.states), (0, plant.states - plant.core.states)
    sensor = Sensor(sensor.C[:, own], sensor.covariance)
    kalman = steady_filter(plant.core.A, noise.covariance[own, own], sensor)
    if kalman is None or plant is plant.core:
        return kalman
    gain, error, correction = kalman
    return Kalman(np.pad(gain, (more, (0, 0))), np.pad(error, more), np.pad(correction, more))


def _require_detectable(place: Place, plant: LinearPlant, noise: Noise, sensor: Sensor) -> None:
    hidden = hidden_mode(plant.A, sensor.C)
    if hidden:
        value, state = hidden
        shown = f"{value.real:.5g}" + (f" ± {value.imag:.5g}i" if value.imag else "")
        raise place.error(
            f"does not see the mode at eigenvalue {shown}, which does not decay and moves "
            f"{plant.state_signals[state].name} most, so the plant is not detectable. "
            "Add a row that measures it."
        )
    if _steady_filter(plant, noise, sensor) is None:
        raise place.error(
            "sees a mode that does not decay so faintly that the plant is hardly detectable, and "
            "no Kalman filter can be found. Add a row that measures it."
        )
