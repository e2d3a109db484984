"""The [actuators.NAME] tables. [actuator] with [channel] is the case of one."""

from collections.abc import Mapping
from numbers import Integral
from typing import Annotated, Any, Self

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules, Steps
from lossyloop.actuator.limiter import Limiter
from lossyloop.channel.link import ANY_LAG
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.inputs import columns_of, joined
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.signals import Signal
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.keys.table import Subtable, derived, optional
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.link import ChannelTable


class _Inputs(Rule):
    def check(self, value: Any, place: Place) -> list[int | str]:
        entries = list(value) if isinstance(value, list | tuple | np.ndarray) else [value]
        has_flag = any(isinstance(each, bool) for each in entries)
        if not entries or has_flag or not all(isinstance(e, Integral | str) for e in entries):
            raise place.wrong(value, "names of inputs, or their numbers from 1, such as [1, 2].")
        return [each if isinstance(each, str) else int(each) for each in entries]

    def schema(self) -> JsonSchema:
        entry = {"type": ["string", "integer"]}
        return {"anyOf": [entry, {"type": "array", "minItems": 1, "items": entry}]}


class NamedActuatorTable(ActuatorTable):
    """An actuator with its inputs and its link."""

    name: str | None = derived()  # empty for [actuator]
    inputs: Annotated[list[int | str], _Inputs()] | None = optional(
        None, "Those that it drives, by name or by number from 1. Each has exactly one actuator."
    )
    channel: Annotated[ChannelTable, Subtable(ChannelTable)] = optional(
        {}, "Its own link. A key that is left out is that of [channel]."
    )
    assumes: Annotated[ChannelTable, Subtable(ChannelTable)] | None = optional(
        None, "Takes the place of controller.assumes for this link."
    )

    @classmethod
    def lone(cls, table: ActuatorTable, channel: ChannelTable) -> Self:
        return cls.model_construct(**dict(table), name="", channel=channel)

    @property
    def key(self) -> str:
        return f"actuators.{self.name}" if self.name else "actuator"

    @property
    def link_key(self) -> str:
        return f"{self.key}.channel" if self.name else "channel"

    @property
    def link_label(self) -> str:
        return f"commands to {self.name}" if self.name else "commands"

    @property
    def indices(self) -> Steps:
        """Into u, of a completed table's inputs."""
        return np.array(self.inputs, np.int64) - 1

    @property
    def limiter_keys(self) -> str:
        """Those in use, for a sentence. Empty if there is none."""
        used = [key for key in ("rate_max", "resolution") if getattr(self, key) is not None]
        return " and ".join(f"{self.key}.{key}" for key in used)

    def complete(self, top: Place, plant: LinearPlant, scenario_format: int) -> Self:
        """`top` is the place of the whole file."""
        place, link_place = top.at(self.key), top.at(self.link_key)
        late = self.late or ("use" if scenario_format >= 2 else "drop")
        completed = {
            "late": late,
            "expired": self.expired or ("apply" if scenario_format >= 3 else "drop"),
            "inputs": self._input_numbers(place.at("inputs"), plant),
            "channel": self.channel.complete(link_place, plant.dt),
            "assumes": self.assumes and self.assumes.complete(place.at("assumes"), plant.dt),
        }
        table = self.model_copy(update=completed)._with_limits(place, plant)
        if late == "use":
            table.channel.require_short_delay(link_place, plant.dt)
            if table.assumes:
                table.assumes.require_short_delay(place.at("assumes"), plant.dt)
        return table

    def _input_numbers(self, place: Place, plant: LinearPlant) -> list[int]:
        numbers = range(1, plant.inputs + 1)
        known: dict[int | str, int] = {number: number for number in numbers}
        known |= {signal.name: n for n, signal in zip(numbers, plant.input_signals, strict=True)}
        found = []
        for entry in self.inputs or numbers:
            number = known.get(Signal.parse(entry).name if isinstance(entry, str) else entry)
            if number is None:
                names = ", ".join(signal.name for signal in plant.input_signals[:30])
                raise place.error(
                    f"holds {entry!r}, which is no input of the plant. Choose from {names}, or "
                    f"give a number from 1 to {plant.inputs}."
                )
            found.append(number)
        return found

    def _with_limits(self, place: Place, plant: LinearPlant) -> Self:
        """With `rate_max` and `resolution` checked, and each kept only if it limits an input."""
        rate = self._by_input(self.rate_max, np.inf, place.at("rate_max"), plant)
        resolution = self._by_input(self.resolution, 0.0, place.at("resolution"), plant)
        if rate.min() <= 0:
            raise place.at("rate_max").error(
                f"holds {rate.min():g}, but must be above 0. For no limit, give inf."
            )
        if resolution.min() < 0:
            raise place.at("resolution").error(
                f"holds {resolution.min():g}, but must be above 0. For no rounding, give 0."
            )
        if np.isfinite(rate).any():
            place.at("rate_max").require_dt(plant.dt, "is in input units a second")
        kept = {
            "rate_max": MatrixValue(rate) if np.isfinite(rate).any() else None,
            "resolution": MatrixValue(resolution) if resolution.any() else None,
        }
        table = self.model_copy(update=kept)
        table._require_movement(table.limiter(plant), place)
        return table

    def _by_input(
        self, stated: MatrixValue | None, default: float, place: Place, plant: LinearPlant
    ) -> Array:
        """[actuator] gives a number for each of the plant's inputs, and not just for these."""
        if stated is None:
            return np.full(len(self.indices), default)
        if place.name.startswith("actuator."):
            return stated.vector(place, plant.inputs, "input")[self.indices]
        return stated.vector(place, len(self.indices), "input")

    def _require_movement(self, limiter: Limiter, place: Place) -> None:
        here, rate_key = place.at("resolution"), place.at("rate_max").name
        for index in np.flatnonzero(limiter.resolution):
            stated = f"is {limiter.resolution[index]:g} for input {self.indices[index] + 1}"
            if limiter.highest[index] <= limiter.lowest[index]:
                raise here.error(
                    f"{stated}, whose range, {limiter.lower[index]:g} to {limiter.upper[index]:g}, "
                    "holds fewer than two multiples of it. Lower it, or widen the input's bounds."
                )
            if limiter.stride[index] == 0:
                raise here.error(
                    f"{stated}, which {rate_key} lets change by only "
                    f"{limiter.max_change[index]:g} in a step, so it could never move. Lower it, "
                    f"or raise {rate_key}."
                )

    def limiter(self, plant: LinearPlant) -> Limiter:
        own = self.indices
        max_change, resolution = np.full(len(own), np.inf), np.zeros(len(own))
        if self.rate_max is not None:
            assert plant.dt
            max_change = self.rate_max.array * plant.dt
        if self.resolution is not None:
            resolution = self.resolution.array
        return Limiter(plant.u_min[own], plant.u_max[own], max_change, resolution)

    def usable_lag(self, lead: int | None) -> int:
        """A plan's first step is `lead` steps after it is sent."""
        return ANY_LAG if self.late == "use" else lead or 0

    def rules(
        self, plant: LinearPlant, lead: int | None, reference: Reference | None
    ) -> ActuatorRules:
        """Its `rest` is None only if the target is always zero, and the bounds allow that."""
        wanted = plant.resting_point.input if reference is None else reference.targets.input[0]
        rest, own = np.clip(wanted, plant.u_min, plant.u_max), self.indices
        is_zero = reference is None and plant.operating_point is None and not rest.any()
        return ActuatorRules(
            lower=plant.u_min[own],
            upper=plant.u_max[own],
            usable_lag=self.usable_lag(lead),
            holds=self.idle == "hold",
            rest=None if is_zero else rest[own],
            applies_expired=self.late == "use" and self.expired == "apply",
            limiter=self.limiter(plant) if self.limiter_keys else None,
        )


Actuators = tuple[NamedActuatorTable, ...]


def completed_actuators(
    tables: Actuators, top: Place, plant: LinearPlant, scenario_format: int
) -> Actuators:
    """Each input then has one actuator, and all have one timing."""
    for table in tables if len(tables) > 1 else ():
        if table.inputs is None:
            raise top.at(table.key).at("inputs").missing("[1]")
    timing = {"timing": _common_timing(tables, top)}
    tables = tuple(
        table.complete(top, plant, scenario_format).model_copy(update=timing) for table in tables
    )
    drivers: dict[int, str] = {}
    for table in tables:
        for index in table.indices.tolist():
            if index in drivers:
                other = "twice" if drivers[index] == table.key else f"as {drivers[index]} does"
                raise top.at(f"{table.key}.inputs").error(
                    f"holds the input {plant.input_signals[index].name!r} {other}. Give each "
                    "input exactly one actuator."
                )
            drivers[index] = table.key
    for index, signal in enumerate(plant.input_signals):
        if index not in drivers:
            raise top.at("actuators").error(
                f"has none for the input {signal.name!r}. Add {index + 1} to the inputs of one."
            )
    return tables


def _common_timing(tables: Actuators, top: Place) -> str:
    stating = [table for table in tables if table.timing]
    for table in stating:
        if table.timing != stating[0].timing:
            first, here = (top.at(each.key).at("timing") for each in (stating[0], table))
            raise here.error(
                f'is "{table.timing}", but {first.name} is "{stating[0].timing}". All actuators '
                "have one timing: give it in [actuator] alone."
            )
    return next((table.timing for table in stating if table.timing), "ideal")


def joint_limiter(tables: Actuators, plant: LinearPlant) -> Limiter | None:
    """Of all the inputs. None with neither a rate limit nor a resolution."""
    if not any(table.limiter_keys for table in tables):
        return None
    parts = [table.limiter(plant) for table in tables]
    columns = [columns_of(table.indices) for table in tables]
    max_change = joined([part.max_change for part in parts], columns)
    resolution = joined([part.resolution for part in parts], columns)
    return Limiter(plant.u_min, plant.u_max, max_change, resolution)


def stored_actuators(tables: Actuators) -> Mapping[str, Any]:
    """Their tables of a stored scenario, as the user would write them."""
    first = tables[0].stored()
    if not tables[0].name:
        own = {key: first[key] for key in first if key in ActuatorTable.model_fields}
        return {"channel": first["channel"], "actuator": own}
    named = {table.name: table.model_copy(update={"timing": None}).stored() for table in tables}
    return {"actuator": {"timing": first["timing"]}, "actuators": named}
