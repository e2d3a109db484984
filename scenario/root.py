"""The top of the tree of tables: as it is read and stored, and the keys that each table knows."""

from collections.abc import Mapping
from difflib import get_close_matches
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any

from lossyloop.scenario.actuators.medium import MediumTable
from lossyloop.scenario.actuators.named import Actuators, NamedActuatorTable, stored_actuators
from lossyloop.scenario.keys.states import without_hidden
from lossyloop.scenario.keys.table import (
    NamedTables,
    Subtable,
    Table,
    TableReader,
    given,
    named_tables_of,
    optional,
    subtable_of,
)
from lossyloop.scenario.keys.values import Whole
from lossyloop.scenario.kinds.controller import ControllerTable
from lossyloop.scenario.kinds.registry import AnyKind
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.cost import CostTable
from lossyloop.scenario.tables.link import ChannelTable
from lossyloop.scenario.tables.noise import NoiseTable, stored_noise
from lossyloop.scenario.tables.plant import PlantTable, stored_plant
from lossyloop.scenario.tables.reference import ReferenceTable
from lossyloop.scenario.tables.require import RequireTable
from lossyloop.scenario.tables.sensor import Sensors, SensorTable
from lossyloop.scenario.tables.truth import TruthTable
from lossyloop.scenario.uncertainty.table import MODELS, UncertaintyTable, model_place

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

SCENARIO_FORMAT = 3
MOST_STEPS = 10**9
ANY_NAME = "NAME"
_FEW_KEYS = 5


class RunTable(Table):
    steps: Annotated[int, Whole(1, MOST_STEPS)] = optional(300, "The length of a run.")
    seed: Annotated[int, Whole(0, 2**63 - 1)] = optional(0, "Sets the noise, losses and delays.")


class RootTable(Table):
    """A table that is left out is read as an empty one, so an error names the key it lacks."""

    format: Annotated[int, Whole(1, SCENARIO_FORMAT)] = optional(
        SCENARIO_FORMAT, "The version of the scenario format."
    )
    plant: Annotated[PlantTable, Subtable(PlantTable)] = optional({}, "What is controlled.")
    truth: Annotated[TruthTable, Subtable(TruthTable)] | None = optional(
        None, "The plant that is simulated, if it is not the controller's model."
    )
    noise: Annotated[NoiseTable, Subtable(NoiseTable)] = optional({}, "What disturbs the plant.")
    channel: Annotated[ChannelTable, Subtable(ChannelTable)] | None = optional(
        {}, "The link from the controller to the actuator."
    )
    sensor: Annotated[SensorTable, Subtable(SensorTable)] | None = optional(
        None, "What the controller measures, if it is not the exact state on a perfect link."
    )
    sensors: Annotated[Sensors, NamedTables(SensorTable)] | None = optional(
        None, "Several sensors by name, each with its own link, in place of [sensor]."
    )
    actuator: Annotated[ActuatorTable, Subtable(ActuatorTable)] = optional(
        {}, "What the actuator does with late plans, and with none."
    )
    actuators: Annotated[Actuators, NamedTables(NamedActuatorTable)] | None = optional(
        None, "Several actuators by name. [actuator] and [channel] give their defaults."
    )
    medium: Annotated[MediumTable, Subtable(MediumTable)] | None = optional(
        None, "A medium that the actuators' links share."
    )
    reference: Annotated[ReferenceTable, Subtable(ReferenceTable)] | None = optional(
        None, "The setpoint, or a schedule of them, if the target is not zero."
    )
    controller: Annotated[ControllerTable, Subtable(AnyKind())] = optional(
        {}, "The kind of controller, and its tuning."
    )
    cost: Annotated[CostTable, Subtable(CostTable)] | None = optional(
        None, "What every controller is judged by, if it is not controller.Q and controller.R."
    )
    uncertainty: Annotated[UncertaintyTable, Subtable(UncertaintyTable)] | None = optional(
        None, "How the rig may differ from the model. One controller must meet every case."
    )
    require: Annotated[RequireTable, Subtable(RequireTable)] | None = optional(
        None, "What `lossyloop verify` holds the loop to."
    )
    run: Annotated[RunTable, Subtable(RunTable)] = optional({}, "The length and seed of a run.")


@cache
def keys_by_table() -> dict[str, list[str]]:
    """By each table's dotted name. That of the top level is empty."""
    found: dict[str, list[str]] = {}

    def visit(name: str, table: TableReader) -> None:
        fields = dict(table.known_keys())
        found[name] = list(fields)
        for key, field in fields.items():
            inner = subtable_of(field)
            if inner is not None:
                visit(f"{name}.{key}" if name else key, inner)
            elif each := named_tables_of(field):
                visit(f"{key}.{ANY_NAME}", each)

    visit("", RootTable)
    return found


def require_known_keys(values: Mapping[str, Any], place: Place, table: str = "") -> None:
    """It comes before other checks, since a misplaced key would show there as a missing one."""
    tables = keys_by_table()
    for key in values:
        if key not in tables[table]:
            suggestion = _suggestion(str(key), tables[table])
            raise place.at(str(key)).error(f"is not a known key. {suggestion}")
    for key, value in values.items():
        inner = f"{table}.{key}".lstrip(".")
        if inner in tables and isinstance(value, Mapping):
            require_known_keys(value, place.at(key), inner)
        elif f"{inner}.{ANY_NAME}" in tables and isinstance(value, Mapping):
            for name, named in value.items():
                if isinstance(named, Mapping):
                    require_known_keys(named, place.at(f"{key}.{name}"), f"{inner}.{ANY_NAME}")
        elif inner == MODELS and isinstance(value, list | tuple):
            for number, model in enumerate(value, 1):
                if isinstance(model, Mapping):
                    require_known_keys(model, model_place(place, number), "truth")


def _suggestion(key: str, known: list[str]) -> str:
    here = {name.lower(): name for name in known}
    if key.lower() in ("loss", "p", "drop") and "delivery" in here:
        return "Give delivery, the probability that a packet arrives."
    if "models" in here and key in keys_by_table()["truth"]:
        return f"Give other plants as models = [{{ {key} = ... }}]."
    homes = [name for name, keys in keys_by_table().items() if name and key in keys]
    if homes and key.lower() not in here:
        return f"It belongs under [{homes[0]}]."
    words = set(key.lower().split("_"))
    matches = [name for name in here if words < set(name.split("_")) and len(words) > 1]
    matches += get_close_matches(key.lower(), here, 1)
    guess, listing = f"Did you mean {here[matches[0]]}?" if matches else "", ""
    if not matches or len(known) <= _FEW_KEYS:
        listing = f"Known here: {', '.join(known)}."
    return f"{guess} {listing}".strip()


def stored_tables(scenario: "Scenario") -> dict[str, Any]:
    is_as_stated = scenario.is_exact or scenario.plant.hidden > 0
    actuators = stored_actuators(scenario.actuators)
    sensors = {sensor.name: sensor.stored() for sensor in scenario.sensors}
    tables = {
        "format": SCENARIO_FORMAT,
        "plant": stored_plant(scenario.plant, continuous=scenario.is_exact),
        "truth": scenario.truth and scenario.truth.stored(continuous=scenario.is_exact),
        "noise": stored_noise(scenario.noise, continuous=is_as_stated),
        "channel": actuators.get("channel"),
        "sensor": sensors.pop(None, None),
        "sensors": sensors or None,
        "actuator": actuators["actuator"],
        "actuators": actuators.get("actuators"),
        "medium": scenario.medium and scenario.medium.stored(),
        "reference": scenario.reference and scenario.reference.stored(),
        "controller": scenario.controller.stored(),
        "cost": scenario.cost and scenario.cost.stored(),
        "uncertainty": scenario.uncertainty
        and scenario.uncertainty.stored(continuous=scenario.is_exact),
        "require": scenario.require and scenario.require.stored(),
        "run": scenario.run.stored(),
    }
    return without_hidden(given(tables), scenario.plant)
