"""The [reference] table."""

import re
from collections.abc import Sequence
from typing import Annotated, Any, NamedTuple, Self

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.controller.tracking.reference import Reference
from lossyloop.controller.tracking.steady_states import SteadyStates
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import describe_shape
from lossyloop.scenario.keys.matrix import MatrixRule, MatrixValue, names_table
from lossyloop.scenario.keys.names import NamesRule
from lossyloop.scenario.keys.states import state_rows
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Choice, Flag, JsonSchema, Rule, Whole
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.sensor import Sensors
from lossyloop.scenario.tables.sensors import output_signals
from lossyloop.scenario.tables.setpoint import SetpointRule, SetpointValue

_MATLAB_MATRIX = re.compile(r"\s*(\[|[-+.\d][-+.\d\s,;eE]*\d[.\s;]*$)")
_LEAST_OBSERVER_STEPS, _MOST_USUAL_OBSERVER_STEPS = 10, 500  # steps


class Surroundings(NamedTuple):
    """The completed parts of a scenario on which its reference depends."""

    plant: LinearPlant
    sensors: Sensors
    Q: Array
    R: Array


class _TrackRule(Rule):
    def check(self, value: Any, place: Place) -> MatrixValue | list[str]:
        first = value[0] if isinstance(value, list | tuple) and value else value
        is_text = isinstance(first, str) and not names_table(first)
        if is_text and not _MATLAB_MATRIX.match(first):
            return NamesRule().check(value, place)
        return MatrixRule().check(value, place)

    def schema(self) -> JsonSchema:
        return {"anyOf": [*MatrixRule().schema()["anyOf"], NamesRule().schema()]}


class ReferenceTable(Table):
    track: Annotated[MatrixValue | list[str], _TrackRule()] | None = optional(
        None,
        "Names of states or outputs, or rows like those of C. Default: the sensor's C, else "
        "every state.",
    )
    setpoint: Annotated[SetpointValue, SetpointRule()] | None = optional(
        None,
        "A value for each; or a schedule, as rows of a time and such values, or a CSV file. "
        "Default: the operating point.",
    )
    time: Annotated[str, Choice(("seconds", "steps"))] | None = optional(
        None, "The unit of a schedule's first column."
    )
    preview: Flag = optional(False, "The predictive kinds look ahead along the schedule.")
    offset_free: Flag = optional(False, "Estimate a constant disturbance, and cancel it.")
    load_steps: Annotated[int, Whole(2, 10**7)] | None = optional(
        None,
        "That estimate's time constant, in steps. Default: LQR's slowest, up to 500, but at "
        "least 10 and four times the delay.",
    )

    def complete(self, place: Place, around: Surroundings, lag: int) -> Self:
        """This table with `track` as a matrix and times in steps. `lag` is the loop's delay."""
        plant = around.plant
        track = self._track(place.at("track"), around)
        tracked = _tracked_signals(track, around)
        setpoint = self.setpoint or SetpointValue(track @ plant.resting_point.state)
        starts, setpoints = setpoint.schedule(place, tracked, self.time, plant.dt)
        steady = SteadyStates(plant, track, around.Q, around.R)
        _require_allowed(place.at("setpoint"), plant, steady, tracked, starts, setpoints)
        load_steps = None
        if self.offset_free:
            _note_unmeasured(place, track, tracked, around)
            load_steps = self.load_steps or _usual_load_steps(around, lag)
        is_constant = len(starts) == 1
        rows = setpoints[0] if is_constant else np.column_stack([starts, setpoints])
        completed = {
            "track": MatrixValue(np.array(track, order="C")),
            "setpoint": SetpointValue(rows),
            "time": None if is_constant else "steps",
            "load_steps": load_steps,
        }
        return self.model_copy(update=completed)

    def reference(self, around: Surroundings) -> Reference:
        """The reference that a completed table describes."""
        assert isinstance(self.track, MatrixValue) and self.setpoint is not None
        track, rows = self.track.array, self.setpoint.array
        if rows.ndim == 1:
            rows = np.r_[0, rows][None]
        return Reference(
            track=track,
            signals=_tracked_signals(track, around),
            starts=rows[:, 0].astype(np.int64),
            setpoints=rows[:, 1:],
            steady_states=SteadyStates(around.plant, track, around.Q, around.R),
            load_steps=self.load_steps,
            preview=self.preview and len(rows) > 1,
        )

    def _track(self, place: Place, around: Surroundings) -> Array:
        plant, states = around.plant, around.plant.shown
        if self.track is None:
            return _measured(around)
        if isinstance(self.track, list):
            return np.array([_row_named(place, label, around) for label in self.track])
        stated = self.track.best(place, lambda rows: rows.shape[-1:] == (states,))
        track = state_rows(np.atleast_2d(stated), plant)
        if track is None or not track.any(axis=1).all():
            raise place.error(
                f"is {describe_shape(stated.shape)}, but must be names in quotes, or rows of "
                f"{states} numbers, one for each {plant.shown_noun}, that are not all zero."
            )
        return track


def _measured(around: Surroundings) -> Array:
    if not around.sensors:
        return np.eye(around.plant.states)
    C = np.vstack([table.sensor.C for table in around.sensors])
    return np.asarray(C[C.any(axis=1)])


def _named_rows(around: Surroundings) -> list[tuple[Signal, Array]]:
    """The states, and then the outputs."""
    plant, sensors = around.plant, around.sensors
    named = list(zip(plant.state_signals, np.eye(plant.states), strict=True))[: plant.shown]
    rows = (row for table in sensors for row in table.sensor.C)
    return [*named, *zip(output_signals(sensors), rows, strict=True)]


def _row_named(place: Place, label: str, around: Surroundings) -> Array:
    named = _named_rows(around)
    for signal, row in named:
        if signal.name == Signal.parse(label).name and row.any():
            return row
    names = ", ".join(dict.fromkeys(signal.name for signal, _ in named[:30]))
    raise place.error(f"holds {label!r}, which is no state or output. Choose from {names}.")


def _tracked_signals(track: Array, around: Surroundings) -> tuple[Signal, ...]:
    named = _named_rows(around)
    if (
        any(table.outputs or table.name for table in around.sensors)
        and not around.plant.state_labels
    ):
        named.reverse()
    found = []
    for number, row in enumerate(track, 1):
        matches = (signal for signal, other in named if np.array_equal(row, other))
        found.append(next(matches, Signal(f"reference{number}")))
    return tuple(found)


def _require_allowed(
    place: Place,
    plant: LinearPlant,
    steady: SteadyStates,
    tracked: Sequence[Signal],
    starts: Steps,
    setpoints: Array,
) -> None:
    points = steady.points(setpoints)
    misses, excess = steady.misses(points, setpoints), steady.outside(points)
    faulty = np.flatnonzero(misses.any(axis=1) | excess.any(axis=1))
    if not len(faulty):
        return
    row = faulty[0]
    cause = "which the plant cannot hold in a steady state"
    if not misses[row].any():
        entry = int(np.flatnonzero(excess[row])[0])
        signal = (*plant.state_signals, *plant.input_signals)[entry]
        key = ("x" if entry < plant.states else "u") + (
            "_max" if excess[row, entry] > 0 else "_min"
        )
        needed = signal.amount(points[row, entry])
        bound = signal.amount(points[row, entry] - excess[row, entry])
        cause = f"which needs {signal.name} = {needed}, beyond plant.{key}, {bound}"
    nearest = steady.nearest(setpoints[row])
    mend = "No steady state lies within the bounds and limits: widen them."
    if nearest is not None:
        mend = f"The nearest that is possible is {_setpoint_text(tracked, nearest)}."
    when = f" from step {starts[row]}" if len(starts) > 1 else ""
    raise place.error(f"asks for {_setpoint_text(tracked, setpoints[row])}{when}, {cause}. {mend}")


def _setpoint_text(tracked: Sequence[Signal], values: Array) -> str:
    pairs = zip(tracked, values, strict=True)
    return ", ".join(f"{signal.name} = {signal.amount(value)}" for signal, value in pairs)


def _note_unmeasured(
    place: Place, track: Array, tracked: Sequence[Signal], around: Surroundings
) -> None:
    C = _measured(around)
    rebuilt = track @ np.linalg.pinv(C) @ C
    for signal, row, nearest in zip(tracked, track, rebuilt, strict=True):
        if abs(row - nearest).max() > 1e-9 * abs(row).max():
            place.notes.append(
                f"The sensor does not measure {signal.name}, so offset_free can leave an offset "
                "in it."
            )


def _usual_load_steps(around: Surroundings, lag: int) -> int:
    """The default time constant of the disturbance observer, in steps.

    It is at least that of the slowest LQR pole, 1 / (1 - |pole|), and four times the loop's delay.
    A faster observer would add noise, or even oscillate.
    """
    A, B = around.plant.A, around.plant.B
    cost = riccati(A, B, around.Q, around.R)
    closed = A - B @ lqr_gain(A, B, around.R, around.Q if cost is None else cost)
    poles = abs(np.linalg.eigvals(closed))
    slowest = poles[poles < 1 - 1e-9].max(initial=0)
    settling = min(1 / (1 - slowest), _MOST_USUAL_OBSERVER_STEPS)
    return max(_LEAST_OBSERVER_STEPS, round(settling), 4 * lag)
