"""The [plant] table."""

from dataclasses import replace
from typing import Any

import numpy as np

from lossyloop.plant.model import Array, Limits, LinearPlant, SteadyState
from lossyloop.plant.signals import signals
from lossyloop.readers.matrices import Model
from lossyloop.scenario.keys.bounds import Bound, resolve_range
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.names import Names, one_name_each, usable_names
from lossyloop.scenario.keys.table import optional, required
from lossyloop.scenario.keys.values import Flag, Positive
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.model import ModelTable, stored_model


class PlantTable(ModelTable):
    x0: Matrix | None = optional(None, "The first state. Default: `x_op`.")
    u_max: Bound = required(
        "The upper bound of the inputs: one number, or one for each. It may be inf.", example=10
    )
    u_min: Bound | None = optional(None, "Their lower bound. Default: `-u_max`.")
    x_max: Bound | None = optional(None, "The upper limit of each state. Default: inf.")
    x_min: Bound | None = optional(None, "Their lower limit. Default: `-x_max`.")
    x_op: Matrix | None = optional(
        None,
        "The steady state about which the model is linear; zero by default. All other keys, and "
        "all results, are absolute values.",
    )
    u_op: Matrix | None = optional(None, "The input that holds that state.")
    states: Names | None = optional(
        None, 'The name and unit of each state, as "angle [rad]". Default: the model file\'s.'
    )
    outputs: Names | None = optional(None, "The same for the outputs of a transfer function.")
    inputs: Names | None = optional(None, "The name and unit of each input.")
    continuous: Flag = optional(
        False,
        "A and B are continuous, and are sampled with a zero-order hold. Stating false silences "
        "the hint that A looks continuous.",
    )
    dt: Positive | None = optional(
        None, "The sample time, in seconds. Continuous models, delays and real time need it."
    )

    def resolve(
        self, place: Place, *, outputs: bool = False, linearised: Model | None = None
    ) -> tuple[LinearPlant, Model]:
        """The plant, not yet `expanded`, and its source's model: with a C, if `outputs` asks."""
        model = linearised or self._read_model(place, outputs)
        A, B = self._shaped(place, model)
        place.notes.extend(model.notes)
        dt = self.dt or model.dt or None
        plant = self._with_ranges(place, model, *self._sampled(place, model, A, B, dt), dt)
        if self.continuous or model.continuous:
            plant = replace(plant, continuous_A=A, continuous_B=B)
        return self._with_dead_time(place, model, plant), model

    def point_to_linearise(self, place: Place) -> tuple[SteadyState, Array]:
        """The operating point, and a typical size for each state and then each input."""
        states = _count(self.states, self.x_op, self.x0, self.x_max, self.x_min)
        if states is None and self.x_op is None and self.x0 is None:
            raise place.at("x_op").error(
                "is missing. Give the steady state at which to linearise truth.code, such as "
                "x_op = [0, 0], or give A and B."
            )
        states = states or 1
        inputs = _count(self.inputs, self.u_op, self.u_max, self.u_min) or 1
        point = self._operating_point(place, states, inputs)
        x0 = self.x0.vector(place.at("x0"), states, "state") if self.x0 else np.zeros(states)
        sizes = abs(np.concatenate([x0, self.u_max.vector(place.at("u_max"), inputs, "input")]))
        at = point or SteadyState(np.zeros(states), np.zeros(inputs))
        return at, np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)

    def _stated_inputs(self) -> int | None:
        return self.u_max.array.size if self.u_max.array.ndim else None

    def _with_ranges(
        self, place: Place, model: Model, A: Array, B: Array, dt: float | None
    ) -> LinearPlant:
        states, inputs = len(B) - model.hidden, B.shape[1]
        each = "output" if model.is_transfer_function or model.hidden else "state"
        state_labels = self._shown_names(place, model, states, each)
        input_labels = one_name_each(self.inputs, place.at("inputs"), inputs, "input")
        input_labels = input_labels or usable_names(model.input_labels)
        input_signals = signals(input_labels, "u", inputs)
        u_min, u_max = resolve_range(place, "u", (self.u_min, self.u_max), input_signals, "input")
        state_signals = signals(state_labels, "x", states)
        limits = Limits(*resolve_range(place, "x", (self.x_min, self.x_max), state_signals, each))
        point = self._operating_point(place, states, inputs, each)
        x0 = np.zeros(states) if point is None else point.state
        if self.x0 is not None:
            x0 = self.x0.vector(place.at("x0"), states, each)
        # The layout in memory sets the last bits of a product, so it is the same for every source.
        return LinearPlant(
            A=np.array(A, order="C"),
            B=np.array(B, order="C"),
            x0=x0,
            u_max=u_max,
            dt=dt,
            stated_u_min=None if np.array_equal(u_min, -u_max) else u_min,
            limits=limits if np.isfinite(limits).any() else None,
            operating_point=point,
            state_labels=state_labels,
            input_labels=input_labels,
        ).with_hidden(model.hidden)

    def _shown_names(self, place: Place, model: Model, count: int, each: str) -> tuple[str, ...]:
        if self.outputs and self.states:
            raise place.at("outputs").beside("states")
        if self.outputs and each != "output":
            raise place.at("outputs").error(
                "is for a transfer function. It belongs under [sensor]."
            )
        key = "outputs" if self.outputs else "states"
        names = one_name_each(self.outputs or self.states, place.at(key), count, each)
        names = names or usable_names(model.state_labels[:count])
        if not names and model.is_transfer_function:
            return tuple(signal.name for signal in signals((), "y", count))
        return names

    def _operating_point(
        self, place: Place, states: int, inputs: int, each: str = "state"
    ) -> SteadyState | None:
        point = SteadyState(np.zeros(states), np.zeros(inputs))
        if self.x_op is not None:
            point.state[:] = self.x_op.vector(place.at("x_op"), states, each)
        if self.u_op is not None:
            point.input[:] = self.u_op.vector(place.at("u_op"), inputs, "input")
        return point if point.state.any() or point.input.any() else None


def note_unused_outputs(place: Place, model: Model) -> None:
    """For a scenario with no [sensor]."""
    if model.has_outputs:
        place.notes.append(
            "The model has a C, but the whole state is taken as measured, since there is no "
            "[sensor]. Add that table, even an empty one, to measure only y = C x."
        )


def note_forbidden_rest(place: Place, plant: LinearPlant) -> None:
    """For a scenario with no [reference]."""
    state, resting = plant.resting_point
    is_out_of_bounds = ((resting < plant.u_min) | (resting > plant.u_max)).any()
    if is_out_of_bounds or (plant.limits and plant.limits.crossed(state)):
        target = "the operating point" if plant.operating_point else "zero"
        ranges = "input bounds" if is_out_of_bounds else "state limits"
        place.notes.append(
            f"The target is {target}, which lies outside the {ranges}: give a reference.setpoint."
        )


def stored_plant(plant: LinearPlant, *, continuous: bool) -> dict[str, Any]:
    entries, shown = stored_model(plant, continuous=continuous), slice(plant.shown)
    entries |= {"x0": plant.x0[shown].tolist(), "u_max": plant.u_max.tolist()}
    if plant.dt:
        entries["dt"] = plant.dt
    if plant.stated_u_min is not None:
        entries["u_min"] = plant.u_min.tolist()
    if plant.limits:
        entries["x_min"], entries["x_max"] = (side[shown].tolist() for side in plant.limits)
    if plant.operating_point:
        x_op, u_op = plant.operating_point
        entries["x_op"], entries["u_op"] = x_op[shown].tolist(), u_op.tolist()
    if plant.state_labels:
        entries["states"] = list(plant.state_labels)
    if plant.input_labels:
        entries["inputs"] = list(plant.input_labels)
    return entries


def _count(names: list[str] | None, *vectors: MatrixValue | None) -> int | None:
    """The length of the first argument that is a list."""
    if names:
        return len(names)
    return next((each.array.size for each in vectors if each and each.array.ndim), None)
