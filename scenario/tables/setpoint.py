"""The type of `reference.setpoint`: constant values, or a schedule, and its checks."""

import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.actuator.buffer import Steps
from lossyloop.plant.model import Array
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import MOST_STATES, BadMatrix, describe_shape, to_array
from lossyloop.readers.schedules import MOST_ROWS, read_schedule
from lossyloop.readers.text import read_text
from lossyloop.scenario.keys.matrix import MatrixRule, MatrixValue, names_table
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place

_ROUNDING = 1e-6  # of a step
# Without square brackets, as in "angle_deg" or "speed (km/h)", only a common unit is known for one.
_COMMON_UNIT = (
    r"[\s_/(]+(?P<unit>([kcmuµ]?(m|rad|Pa|Hz|bar)|[kmuµ][VAWNgl]|deg(rees?|C|F)?|°[CF]?|rpm|psi|ft"
    r"|%|percent)([/_](s|h|min))?)\)?$"
)


@dataclass(frozen=True, eq=False)
class SetpointValue(MatrixValue):
    time: str | None = None  # the unit that a file's header gives
    names: tuple[str, ...] = ()  # and its names of the values

    def schedule(
        self, place: Place, tracked: Sequence[Signal], time: str | None, dt: float | None
    ) -> tuple[Steps, Array]:
        """The step from which each setpoint holds, and the setpoints. `place` is the table's."""
        here, array, count = place.at("setpoint"), self.array, len(tracked)
        is_constant = array.ndim == 0 or array.size == count == max(array.shape)
        if is_constant and self.path is None:
            return np.zeros(1, np.int64), array.reshape(1, -1) * np.ones(count)
        if array.ndim < 2 or array.shape[1] != count + 1:
            names = ", ".join(signal.name for signal in tracked[:8])
            raise here.error(
                f"is {describe_shape(array.shape)}, but must have a value for each tracked output "
                f"({count}: {names}), or be rows of a time and those values. {place.name}.track "
                "says what is tracked."
            )
        starts = self._starts(place, time, dt)
        values = array[:, 1:][:, self._order(here, tracked)]
        outlasts_its_step = np.r_[np.diff(starts) > 0, True]
        return starts[outlasts_its_step], values[outlasts_its_step]

    def _starts(self, place: Place, stated: str | None, dt: float | None) -> Steps:
        here, times = place.at("setpoint"), self.array[:, 0]
        if stated and self.time and stated != self.time:
            raise place.at("time").error(
                f"is {stated!r}, but the file is in {self.time}. Remove it."
            )
        unit = stated or self.time
        if unit is None:
            raise place.at("time").missing('"seconds" (or "steps"), the unit of the first column')
        steps = times / here.require_dt(dt) if unit == "seconds" else times
        if times[0] != 0:
            raise here.error(f"starts at the time {times[0]:g}. Add a first row for the time 0.")
        backwards = np.flatnonzero(np.diff(times) < 0)
        if len(backwards):
            earlier, later = times[backwards[0] : backwards[0] + 2]
            raise here.error(f"has the time {later:g} after {earlier:g}. Sort its rows by time.")
        if unit == "steps" and (times % 1).any():
            raise here.error(
                f"has the step {times[times % 1 > 0][0]:g}. Give whole steps, or seconds."
            )
        return np.ceil(np.minimum(steps, 1e15) - _ROUNDING).astype(np.int64)

    def _order(self, place: Place, tracked: Sequence[Signal]) -> list[int]:
        """Columns that are named like the tracked outputs are matched to them."""
        columns = [column_signal(name, tracked) for name in self.names]
        names = [column.name.lower() for column in columns]
        wanted = [signal.name.lower() for signal in tracked]
        order = list(range(len(tracked)))
        if sorted(names) == sorted(wanted):
            order = [names.index(name) for name in wanted]
        for signal, column in zip(tracked, order if columns else (), strict=False):
            found = columns[column]
            is_misplaced = names[column] in wanted and names[column] != signal.name.lower()
            has_other_unit = found.unit and signal.unit and found.unit != signal.unit
            if is_misplaced or has_other_unit:
                raise place.error(
                    f"has the column {self.names[column]!r} where {signal.label!r} is needed. "
                    "Give the tracked outputs in their order and their units."
                )
        return order


class SetpointRule(Rule):
    def check(self, value: Any, place: Place) -> SetpointValue:
        if names_table(value):
            path = place.origin.folder / value
            with place.reading(path):
                rows, time, names = read_schedule(read_text(path))
                return SetpointValue(_checked(rows), path=path, time=time, names=names)
        with place.reading():
            return SetpointValue(_checked(value))

    def schema(self) -> JsonSchema:
        return MatrixRule().schema()


def _checked(value: Any) -> Array:
    """Unlike a matrix, a schedule may have many rows."""
    is_rows = isinstance(value, list | tuple) or np.ndim(value) > 0
    if not is_rows or len(value) <= MOST_STATES:
        return to_array(value)
    if len(value) > MOST_ROWS:
        raise BadMatrix(f"has more than {MOST_ROWS:,} rows. Keep those in which a value changes.")
    parts = [to_array(value[at : at + MOST_STATES]) for at in range(0, len(value), MOST_STATES)]
    if len({part.shape[1:] for part in parts}) > 1:
        raise BadMatrix("has rows of different lengths. All rows must be equally long.")
    return np.concatenate(parts)


def column_signal(label: str, tracked: Sequence[Signal]) -> Signal:
    """What a column holds. "angle_ref (deg)" is the tracked "angle", in "deg"."""
    name, unit = Signal.parse(label)
    is_exact = any(name.lower() == signal.name.lower() for signal in tracked)
    suffix = None
    if not unit and not is_exact:
        any_case = name.isupper() or name.endswith(")")
        suffix = re.search(_COMMON_UNIT, name, re.IGNORECASE if any_case else 0)
    if suffix:
        name, unit = name[: suffix.start()], suffix["unit"].replace("_", "/")
    named = [signal.name for signal in tracked if _words(signal.name) in _words(name)]
    name = name if is_exact else max(named, key=len, default=name)
    units = [signal.unit for signal in tracked if _is_recased(unit, signal.unit)]
    return Signal(name, unit if unit in units or not units else units[0])


def _is_recased(written: str, unit: str) -> bool:
    """As "M" is of "m". But "MW" is never taken for "mW"."""
    if re.match("[mM][A-Z]", unit) and written[:1] != unit[0]:
        return False
    return written in (unit, unit.upper(), unit.lower())


def _words(name: str) -> str:
    """With a space on both sides of each."""
    return re.sub(r"[\W_]+", " ", f" {name.lower()} ")
