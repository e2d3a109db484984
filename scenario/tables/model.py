"""The keys that give A and B, from any source and in either kind of time."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np

from lossyloop.plant.dead_time import dead_steps
from lossyloop.plant.model import Array, LinearPlant, discretise
from lossyloop.readers.matrices import (
    LARGEST_NUMBER,
    MOST_STATES,
    Model,
    describe_shape,
    input_matrix,
)
from lossyloop.readers.text import read_bytes
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.table import Subtable, Table, optional
from lossyloop.scenario.keys.values import File, Flag, JsonSchema, Rule, Whole
from lossyloop.scenario.place import Place

MOST_INPUTS = 50


class _VariableName(Rule):
    def __init__(self, *, may_be_empty: bool) -> None:
        self._shortest = 0 if may_be_empty else 1

    def check(self, value: Any, place: Place) -> str:
        if not isinstance(value, str) or len(value) < self._shortest:
            raise place.error('must be the name of a variable in quotes, such as "Ad".')
        return value

    def schema(self) -> JsonSchema:
        return {"type": "string", "minLength": self._shortest}


class _PythonObject(Rule):
    def check(self, value: Any, place: Place) -> Any:
        return value

    def schema(self) -> JsonSchema:
        return {"not": {}}  # no file can hold one


Name = Annotated[str, _VariableName(may_be_empty=False)]
NameOrNone = Annotated[str, _VariableName(may_be_empty=True)]


class VariablesTable(Table):
    A: Name | None = optional(None, "What the file calls A.")
    B: Name | None = optional(None, "What the file calls B.")
    C: Name | None = optional(None, "What the file calls C, for a [sensor] table.")
    E: NameOrNone | None = optional(None, 'What it calls the descriptor matrix, or "" for none.')
    Ts: NameOrNone | None = optional(None, 'What it calls the sample time, or "" for none.')


class ModelTable(Table):
    """What [plant] and [truth] share."""

    A: Matrix | None = optional(None, "The state matrix of x(t+1) = A x(t) + B u(t) + w(t).")
    B: Matrix | None = optional(None, "The input matrix. A flat list serves for a single input.")
    num: Matrix | None = optional(
        None, "A transfer function's numerator, highest power first, in place of A and B."
    )
    den: Matrix | None = optional(
        None, "Its denominator. Both are in s, unless `continuous = false`."
    )
    dead_time: Matrix | None = optional(
        None, "Seconds until an input acts: one number, or one for each. ACKs do not wait for it."
    )
    hidden_states: Annotated[int, Whole(0, MOST_STATES)] | None = optional(
        None, "How many of the last states are internal, with no entry in any key or record."
    )
    file: File | None = optional(None, "A .mat, .npz, .json or Octave file, in place of A and B.")
    variables: Annotated[VariablesTable, Subtable(VariablesTable)] | None = optional(
        None, "What the model file calls its variables."
    )
    model: Annotated[object, _PythonObject()] | None = optional(
        None, "From Python only: a python-control or SciPy model, in place of A and B."
    )
    continuous: Flag | None = None

    @property
    def has_model(self) -> bool:
        return self._source is not None or self.A is not None or self.B is not None

    def _stated_inputs(self) -> int | None:
        """Their number, if another key tells it."""
        return None

    @property
    def _source(self) -> str | None:
        """The key that stands in place of A and B."""
        keys = ("file", "model", "num", "den")
        return next((key for key in keys if getattr(self, key) is not None), None)

    def _read_model(self, place: Place, outputs: bool) -> Model:
        """A transfer function's first states are its outputs, and the others are hidden."""
        model = self._read_source(place, outputs)
        if not model.is_transfer_function:
            hidden = self.hidden_states or 0
            if hidden >= len(np.atleast_2d(model.A)):
                raise place.at("hidden_states").wrong(hidden, "below the number of states.")
            return replace(model, hidden=hidden)
        if self.hidden_states is not None:
            raise place.at("hidden_states").error("is not for a transfer function. Remove it.")

        from lossyloop.readers.models.realisation import outputs_first

        assert model.C is not None
        continuous = model.continuous
        if continuous is None:
            continuous = self.continuous or "continuous" not in self.model_fields_set
        A, B = outputs_first(model.A, model.B, model.C, continuous=continuous)
        return replace(
            model,
            A=A,
            B=B,
            C=None,
            has_outputs=False,
            continuous=continuous,
            hidden=len(A) - len(model.C),
            state_labels=model.output_labels,
        )

    def _read_source(self, place: Place, outputs: bool) -> Model:
        source = self._source
        if self.variables is not None and source != "file":
            raise place.at("variables").error(f"needs {place.name}.file, whose variables it names.")
        if source is None:
            return self._stated_model(place)
        own = ("num", "den") if source in ("num", "den") else (source,)
        for key in ("A", "B", "model", "num", "den"):
            if key in self.model_fields_set and key not in own:
                raise place.at(key).beside(source)
        if source in ("num", "den"):
            return self._stated_fraction(place)

        from lossyloop.readers.models.model import from_system, read_model  # slow to import

        if self.file is not None:
            names = self.variables.stored() if self.variables else {}
            with place.at("file").reading(self.file):
                data = read_bytes(self.file)
                return read_model(data, self.file.name, names, outputs=outputs)
        with place.at("model").reading():
            return from_system(self.model, outputs=outputs)

    def _stated_fraction(self, place: Place) -> Model:
        from lossyloop.readers.models import realisation

        if self.num is None:
            raise place.at("num").missing("[2]")
        if self.den is None:
            raise place.at("den").missing("[60, 1]")
        num, den = self.num.best(place.at("num")), self.den.best(place.at("den"))
        with place.reading():
            fraction = realisation.proper_fraction(num, den)
            return realisation.plant_model(realisation.from_fractions([[fraction]]))

    def _with_dead_time(self, place: Place, model: Model, plant: LinearPlant) -> LinearPlant:
        """That of this table, or else of the model's source, or else the one that `plant` has."""
        here = place.at("dead_time")
        if self.dead_time is not None:
            seconds = self.dead_time.vector(here, plant.inputs, "input")
            if model.dead_time is not None:
                place.notes.append(f"{here.name} replaces the dead time in the model's file.")
        elif model.dead_time is not None:
            unit = 1.0 if model.continuous else plant.dt or 1.0
            seconds = MatrixValue(model.dead_time.squeeze() * unit).vector(
                here, plant.inputs, "input"
            )
        elif plant.dead_time is not None:
            seconds = plant.dead_time
        else:
            return plant
        if seconds.min() < 0:
            raise here.error(f"holds {seconds.min():g}, but must be 0 or more seconds.")
        if not seconds.any():
            return replace(plant, dead_time=None)
        here.require_dt(plant.dt)
        plant = replace(plant, dead_time=seconds)
        steps = dead_steps(plant)
        if plant.states + np.ceil(steps.max()) * plant.inputs > MOST_STATES:
            raise here.error(
                f"is {steps.max():.6g} steps, and each takes a state for each input, which is "
                f"beyond the limit of {MOST_STATES} states. Lengthen plant.dt."
            )
        if plant.continuous_A is None and (steps % 1).any():
            raise here.error(
                f"is {steps[steps % 1 > 0][0]:.6g} steps, but a discrete model can only wait whole "
                "ones. Round it, or give the model in continuous time."
            )
        return plant

    def _stated_model(self, place: Place) -> Model:
        if self.A is None:
            raise place.at("A").missing("[[1, 0.1], [0, 1]]")
        if self.B is None:
            raise place.at("B").missing("[0, 0.1]")
        A = self.A.best(place.at("A"), lambda array: array.size == len(array) ** 2)

        def fits(B: Array) -> bool:
            inputs = self._stated_inputs() or B.shape[1]
            return B.size == len(np.atleast_2d(A)) * inputs

        return Model(A, self.B.best(place.at("B"), fits))

    def _shaped(self, place: Place, model: Model) -> tuple[Array, Array]:
        def error(name: str, shape: tuple[int, ...], need: str) -> ScenarioError:
            complaint = f"is {describe_shape(shape)}, but {need}"
            if self._source:
                return place.at(self._source).error(f"has a variable {name} that {complaint}")
            return place.at(name).error(complaint)

        A, B = np.atleast_2d(model.A), model.B
        states = len(A)
        if A.shape != (states, states):
            raise error("A", model.A.shape, "must be square.")
        B = input_matrix(B, states)
        if len(B) != states:
            hint = " It looks transposed." if B.shape[1] == states else ""
            raise error("B", model.B.shape, f"must have {states} rows, one for each state.{hint}")
        if B.shape[1] > MOST_INPUTS:
            raise error("B", B.shape, f"the limit is {MOST_INPUTS} inputs. Use fewer columns.")
        return A, B

    def _sampled(
        self, place: Place, model: Model, A: Array, B: Array, dt: float | None
    ) -> tuple[Array, Array]:
        """A and B in discrete time."""
        stated = "continuous" in self.model_fields_set
        if stated:
            require_same_time(place, self.continuous, model.continuous)
        if self.continuous or model.continuous:
            return _discretised(place, model, A, B, dt)
        if model.dt and dt and not np.isclose(dt, model.dt, rtol=1e-6, atol=0):
            other = f"the model is sampled at {model.dt:g}. Remove it."
            if place.name != "plant":
                other = f"[truth] is sampled at {model.dt:g}. Make them agree."
            raise _dt_place(place).error(f"is {dt:g}, but {other}")
        if not stated and model.continuous is None and _looks_continuous(A):
            place.notes.append(
                f"A looks like a continuous-time matrix: if it is, set {place.name}.continuous = "
                f"true and plant.dt; if not, set {place.name}.continuous = false."
            )
        return A, B


def require_same_time(place: Place, stated: bool | None, found: bool | None) -> None:
    """The key `continuous` must agree with a source that tells its own kind of time."""
    if None not in (stated, found) and stated != found:
        time = "continuous" if found else "discrete"
        raise place.at("continuous").error(f"contradicts the model, which is {time}. Remove it.")


def stored_model(plant: LinearPlant, *, continuous: bool) -> dict[str, Any]:
    """A transfer function as its realisation. With hidden states, time stays as it was stated."""
    core = plant.core
    if plant.hidden:
        continuous = core.continuous_A is not None
    A, B = core.matrices(continuous=continuous)
    entries = {"A": A.tolist(), "B": B.tolist(), "continuous": continuous}
    if plant.hidden:
        dead_time = np.zeros(1) if core.dead_time is None else core.dead_time
        is_common = len(set(dead_time)) == 1
        entries["dead_time"] = dead_time[0].item() if is_common else dead_time.tolist()
        entries["hidden_states"] = core.hidden
    return entries


def _dt_place(place: Place) -> Place:
    return replace(place, name="plant.dt")


def _discretised(
    place: Place, model: Model, A: Array, B: Array, dt: float | None
) -> tuple[Array, Array]:
    if dt is None:
        raise _dt_place(place).error(
            "is missing. A continuous-time model needs the seconds per step."
        )
    if model.dt and not model.continuous:
        place.notes.append(
            f"The model file has a sampling period, {model.dt:g}, but is taken as continuous "
            f"and sampled again: if it is discrete, remove {place.name}.continuous."
        )
    A, B = discretise(A, B, dt)
    if not abs(np.hstack([A, B])).max() <= LARGEST_NUMBER:
        raise _dt_place(place).error(f"is {dt:g}, over which the model overflows. Shorten it.")
    return A, B


def _looks_continuous(A: Array) -> bool:
    """Eigenvalues of a sampled plant lie near +1, and those of dx/dt = A x near or left of 0."""
    eigenvalues = np.linalg.eigvals(A)
    radius = abs(eigenvalues).max()
    if radius > 1.01:
        return bool(np.trace(A) <= 1e-9 * radius)
    return bool(radius < 0.99 and eigenvalues.real.max() <= 1e-9 and A.any())
