"""The linear kinds: `lqr`, and the user's own `linear` and `pid`."""

from abc import abstractmethod
from dataclasses import replace
from typing import Annotated, Self

import numpy as np
from pydantic import InstanceOf

from lossyloop.controller.kinds import catalogue
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.kinds.realisation import pid_law
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.readers.matrices import describe_shape
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.table import derived, optional
from lossyloop.scenario.keys.values import Choice, Flag
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.law_model import LawModelTable, TableOrSystem

UNSTABLE_ALREADY = "The loop is unstable even on a perfect link"

_ROUNDING = 1e-6  # what rounding can do to a repeated pole on the unit circle
_FILTER_RATIO = 10  # of the derivative time, kd / kp, to its filter's


class Lqr(ControllerTable):
    def make_kind(self) -> Kind:
        return catalogue.LQR

    def complete(self, place: Place, setting: Setting) -> Self:
        table, plant = super().complete(place, setting), setting.plant
        Q, R, N = setting.stage_cost(table.Q.square, table.R.square)
        cost = riccati(plant.A, plant.B, Q, R, N)
        if cost is None:
            raise place.at("kind").error(
                "is lqr, but no gain has a finite cost: the inputs cannot reach a mode that does "
                "not decay. Check plant.B."
            )
        law = LinearLaw.gain(lqr_gain(plant.A, plant.B, R, cost, N))
        radius = law.closed_loop_radius(plant, np.eye(plant.states))
        if radius > 1 + _ROUNDING:
            place.notes.append(
                f"{_unstable(radius)} controller.Q gives a growing mode no weight, so LQR leaves "
                "it alone."
            )
        return table


class OwnLaw(ControllerTable):
    """The user's linear law. It uses no model of the plant or the link, so it has no lead."""

    outputs: Matrix | None = optional(
        None, "The outputs that linear or pid acts on, numbered from 1. Default: all, in order."
    )
    feedforward: Flag = optional(
        True, "linear and pid add the setpoint's steady-state input to their own."
    )

    law: InstanceOf[LinearLaw] | None = derived()

    @abstractmethod
    def _with_law(self, place: Place, setting: Setting, outputs: int) -> Self:
        """This table with the keys of its law checked, for so many outputs."""

    @abstractmethod
    def _law(self, plant: LinearPlant) -> LinearLaw:
        """The law of a completed table, from the outputs that it acts on."""

    def make_kind(self) -> Kind:
        assert self.law is not None, "the table is not completed"
        return catalogue.own_law(replace(self.law, feedforward=self.feedforward))

    @property
    def direct(self) -> bool:
        return True

    def _law_on_all(self, plant: LinearPlant, measured: int) -> LinearLaw:
        """The law from all `measured` outputs, with zero gain on those that it ignores."""
        law = self._law(plant)
        if self.outputs is None:
            return law
        chosen = np.eye(measured)[self.outputs.array.astype(int) - 1]
        derivatives = None if law.derivatives is None else law.derivatives @ chosen
        return replace(law, B=law.B @ chosen, D=law.D @ chosen, derivatives=derivatives)

    def complete(self, place: Place, setting: Setting) -> Self:
        plant, C = setting.plant, setting.sensor.C
        table, outputs = super().complete(place, setting), len(C)
        if self.outputs is not None:
            numbers = _output_numbers(self.outputs, place.at("outputs"), len(C))
            table = table.model_copy(update={"outputs": MatrixValue(numbers)})
            outputs = len(numbers)
        table = table._with_law(place, setting, outputs)
        law = table._law_on_all(plant, len(C))
        place.notes.extend(_stability_notes(law, plant, C))
        return table.model_copy(update={"law": law})

    def _what_is_measured(self, setting: Setting, outputs: int) -> str:
        if self.outputs is not None:
            return f"controller.outputs names {outputs}"
        if len(setting.sensors) > 1:
            return f"the sensors together have {outputs}"
        if setting.sensors:
            return f"sensor.C has {outputs}"
        return f"without a [sensor], the outputs are the {outputs} states"


class Linear(OwnLaw):
    K: Matrix | None = optional(None, "The gain of u = -K y. Without a [sensor], y is the state.")
    model: Annotated[LawModelTable, TableOrSystem(LawModelTable)] | None = optional(
        None, "A controller from the error r - y to u, in place of K."
    )

    def _law(self, plant: LinearPlant) -> LinearLaw:
        if self.model is not None:
            return self.model.stored_law()
        assert self.K is not None
        return LinearLaw.gain(self.K.array)

    def _with_law(self, place: Place, setting: Setting, outputs: int) -> Self:
        plant = setting.plant
        shape = (plant.inputs, outputs)
        if self.K is not None and (self.model is None or place.at("K").overridden):
            here = place.at("K")
            K = self.K.best(here, lambda K: K.size == plant.inputs * outputs)
            law = LinearLaw.gain(K.reshape(shape) if _is_flat(K, shape) else np.atleast_2d(K))
        elif self.model is None:
            raise place.at("K").error(
                "is missing. Give the gain of u = -K x, or a controller in [controller.model]."
            )
        elif self.K is not None and not place.at("model").holds_override:
            raise place.at("K").beside("model")
        else:
            here = place.at("model")
            law = self.model.resolve(here, plant.dt)
        if law.D.shape != shape:
            raise here.error(self._wrong_shape(law.D.shape, setting, outputs))
        if len(law.A):
            stored = LawModelTable.of(law, here, plant.dt)
            return self.model_copy(update={"K": None, "model": stored})
        place.notes.extend(self._square_sensor_notes(setting))
        return self.model_copy(update={"K": MatrixValue(np.array(law.D, order="C")), "model": None})

    def _wrong_shape(self, found: tuple[int, ...], setting: Setting, outputs: int) -> str:
        inputs, states = setting.plant.inputs, setting.plant.states
        hint = ""
        if found == (outputs, inputs):
            hint = " It looks transposed."
        elif found == (inputs, states):
            hint = ' A gain on the state needs it all measured; kind = "lqr" estimates it.'
        elif found[0] == inputs and found[1] < outputs:
            hint = " Say which it acts on in controller.outputs."
        return (
            f"is {describe_shape(found)}, but must be {inputs} by {outputs}: a row for each input "
            f"and a column for each output ({self._what_is_measured(setting, outputs)}).{hint}"
        )

    def _square_sensor_notes(self, setting: Setting) -> list[str]:
        """If C is square, a gain meant for the state would pass the check of its shape."""
        C, states = setting.sensor.C, setting.plant.states
        if self.outputs is not None or len(C) != states or np.array_equal(C, np.eye(states)):
            return []
        return ["controller.K acts on y = C x, not on x: for a gain on x, give K inv(C)."]


class Pid(OwnLaw):
    kp: Matrix = optional(0, "The proportional gain: one number, or one for each input.")
    ki: Matrix = optional(0, "The integral gain, per second.")
    kd: Matrix = optional(0, "The derivative gain, in seconds.")
    filter_time: Matrix | None = optional(
        None,
        "The time constant of the derivative's filter. Default: kd / (10 kp), at least dt / 2. 0 "
        "stands for dt / 2, the plain difference.",
    )
    anti_windup: Flag = optional(
        True, "The integral stops while it would push the command beyond a bound or the rate limit."
    )
    derivative: Annotated[str, Choice(("error", "measurement"))] | None = optional(
        None,
        'What it acts on, in all loops: the `"error"` (the default), or the `"measurement"`, '
        "which gives no kick at a setpoint's step.",
    )

    def _law(self, plant: LinearPlant) -> LinearLaw:
        assert self.filter_time is not None
        gains = (self.kp.array, self.ki.array, self.kd.array)
        law = pid_law(*gains, self.filter_time.array, plant.dt or 1.0)
        if self.derivative != "measurement":
            law = replace(law, derivatives=None)
        return law if self.anti_windup else replace(law, integrals=None)

    def _with_law(self, place: Place, setting: Setting, outputs: int) -> Self:
        plant = setting.plant
        gains = {
            key: getattr(self, key).vector(place.at(key), plant.inputs, "input")
            for key in ("kp", "ki", "kd")
        }
        if not self.model_fields_set & set(gains):
            raise place.at("kp").missing("2")
        if outputs != plant.inputs:
            raise place.at("outputs").error(
                f"must name one output for each of the plant's inputs, of which there are "
                f"{plant.inputs} ({self._what_is_measured(setting, outputs)}). "
                f"Set it, such as outputs = {[min(k + 1, outputs) for k in range(plant.inputs)]}."
            )
        for key in ("ki", "kd"):
            if gains[key].any():
                place.at(key).require_dt(plant.dt, "involves time")
        times = self._filter_times(place.at("filter_time"), gains["kp"], gains["kd"], plant.dt)
        completed = gains | {"filter_time": times}
        return self.model_copy(update={key: MatrixValue(each) for key, each in completed.items()})

    def _filter_times(self, place: Place, kp: Array, kd: Array, dt: float | None) -> Array:
        """At half a step, Tustin's derivative is the plain difference. Below that it rings."""
        plain = (dt or 1.0) / 2
        if self.filter_time is None:
            derivative_time = np.divide(kd, kp, out=np.zeros_like(kd), where=kp != 0)
            return np.asarray(np.maximum(abs(derivative_time) / _FILTER_RATIO, plain))
        times = self.filter_time.vector(place, len(kp), "input")
        if times.min() < 0:
            raise place.error(f"holds {times.min():g}, but must be 0 or more seconds.")
        return np.where(times == 0, plain, times)


def _is_flat(K: Array, shape: tuple[int, int]) -> bool:
    """A plain list serves for a single row or a single column."""
    return K.ndim < 2 and 1 in shape and K.size == max(shape)


def _output_numbers(stated: MatrixValue, place: Place, measured: int) -> Array:
    numbers = stated.best(place).ravel()
    if not np.isin(numbers, np.arange(1, measured + 1)).all():
        shown = ", ".join(f"{number:g}" for number in numbers[:10])
        raise place.error(f"holds {shown}, but the outputs are numbered from 1 to {measured}.")
    return numbers


def _stability_notes(law: LinearLaw, plant: LinearPlant, C: Array) -> list[str]:
    radius = law.closed_loop_radius(plant, C)
    if radius <= 1 + _ROUNDING:
        return []
    if law.negated().closed_loop_radius(plant, C) > 1 + _ROUNDING:
        return [_unstable(radius)]
    return [
        f"{_unstable(radius)} With the opposite sign no pole lies outside the unit circle, so "
        "check the sign: a gain is u = -K y, and a model or a PID takes the error r - y."
    ]


def _unstable(radius: float) -> str:
    return f"{UNSTABLE_ALREADY}: it has a pole of modulus {radius:.7g}."
