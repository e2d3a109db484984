"""From tables that were each read alone to a scenario, by checking them against each other."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from lossyloop.plant.dead_time import expanded
from lossyloop.plant.model import LinearPlant
from lossyloop.scenario.actuators.named import Actuators, NamedActuatorTable, completed_actuators
from lossyloop.scenario.keys.matrix import compact
from lossyloop.scenario.kinds.controller import ControllerTable
from lossyloop.scenario.kinds.linear import UNSTABLE_ALREADY
from lossyloop.scenario.place import Origin, Place
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.root import RootTable
from lossyloop.scenario.stability.sensor_notes import filter_notes
from lossyloop.scenario.tables.cost import CostTable
from lossyloop.scenario.tables.plant import note_forbidden_rest, note_unused_outputs
from lossyloop.scenario.tables.reference import Surroundings
from lossyloop.scenario.tables.sensor import SensorTable
from lossyloop.scenario.tables.sensors import completed_sensors, require_detectable
from lossyloop.scenario.tables.truth import resolve_plants
from lossyloop.scenario.timing import Links
from lossyloop.scenario.truth import Truth
from lossyloop.scenario.uncertainty.ranges import Uncertainty
from lossyloop.scenario.uncertainty.table import check_cases, model_place


def resolve(tables: RootTable, place: Place, stated: tuple[Mapping[str, Any], Origin]) -> Scenario:
    """Checks the tables against each other, each after those that it depends on."""
    if tables.sensor and tables.sensors:
        raise place.at("sensor").error("is given beside [sensors]. Make it one of those.")
    sensors = tables.sensors or ((tables.sensor,) if tables.sensor else ())
    wants_outputs = any(sensor.C is None for sensor in sensors)
    plant, model, truth = resolve_plants(tables.plant, tables.truth, place, outputs=wants_outputs)
    uncertainty = None
    if tables.uncertainty:
        uncertainty = tables.uncertainty.resolve(
            place.at("uncertainty"), tables.plant, plant, truth
        )
    plant, truth, uncertainty = _with_dead_times(place, plant, truth, uncertainty)
    noise = tables.noise.resolve(place.at("noise"), plant)
    stated_actuators = tables.actuators or _lone_actuator(tables)
    actuators = completed_actuators(stated_actuators, place, plant, tables.format)
    timing_is_default = not any(actuator.timing for actuator in stated_actuators)
    cost = tables.cost.complete(place.at("cost"), plant) if tables.cost else None
    controller = tables.controller.with_assumed_link(place.at("controller"), plant.dt)
    controller = _with_default_weights(controller, cost)
    if controller.assumes and any(actuator.late == "use" for actuator in actuators):
        controller.assumes.require_short_delay(place.at("controller.assumes"), plant.dt)
    if not sensors:
        note_unused_outputs(place, model)
        if plant.hidden:  # only the others are measured, exactly and at once
            sensors = (SensorTable.read({}, place.at("sensor")),)
    sensors = completed_sensors(sensors, place, plant, model)
    if sensors and not controller.direct:
        require_detectable(sensors, place, plant, noise)
    links = Links(plant.dt, sensors, actuators, tables.medium, controller)
    if timing_is_default:
        may_be_exact = tables.format >= 3 and (truth is None or truth.is_continuous)
        links = links.with_default_timing(place, plant, uncertainty, may_be_exact=may_be_exact)
    links.require_possible(place, plant, truth)
    if uncertainty:
        check_cases(uncertainty, place.at("uncertainty"), links.actuators[0], plant)
    assumed = []
    for number, actuator in enumerate(actuators):
        links.note_dropped_plans(place, number, by_default=stated_actuators[number].late is None)
        assumed.append(links.commands(number, links.assumed(actuator)))
    setting = links.setting(plant, noise, assumed)
    for sensing in () if controller.direct else setting.sensors:
        place.notes.extend(filter_notes(sensing, plant))
    reference = tables.reference
    if reference is not None:
        Q, R = map(compact, controller.weights(place.at("controller"), plant))
        if cost:
            Q, R = cost.Q or Q, cost.R or R
        around = Surroundings(plant, sensors, Q.square, R.square)
        if reference.offset_free and controller.direct:
            reference = reference.model_copy(update={"offset_free": False})
            place.notes.append(
                f"reference.offset_free has no effect on the {controller.kind} controller, which "
                "has no filter: only an integral term of its own cancels a load."
            )
        reference = reference.complete(place.at("reference"), around, setting.usual_lag)
        setting = replace(setting, reference=reference.reference(around))
    else:
        note_forbidden_rest(place, plant)
    controller = controller.complete(place.at("controller"), setting)
    for actuator in actuators:
        actuator.channel.note_unplayed(place.at(actuator.link_key), plant.dt, tables.run.steps)
    for sensor in sensors:
        samples = tables.run.steps // sensor.steps(plant.dt)[0]
        sensor.channel.note_unplayed(place.at(sensor.link_key), sensor.period or plant.dt, samples)
    require = tables.require
    if require is not None:
        require = require.complete(place.at("require"), plant, has_reference=bool(reference))
    scenario = Scenario(
        name=place.origin.name,
        plant=plant,
        truth=truth,
        noise=noise,
        sensors=sensors,
        actuators=links.actuators,
        medium=tables.medium,
        reference=reference,
        controller=controller,
        cost=cost,
        require=require,
        run=tables.run,
        notes=tuple(dict.fromkeys(place.notes)),  # two links may replay one log
        stated=stated,
        uncertainty=uncertainty,
        timing_is_default=timing_is_default,
    )
    return _with_notes_that_agree(scenario)


def _lone_actuator(tables: RootTable) -> Actuators:
    assert tables.channel is not None
    return (NamedActuatorTable.lone(tables.actuator, tables.channel),)


def _with_dead_times(
    place: Place, plant: LinearPlant, truth: Truth | None, uncertainty: Uncertainty | None
) -> tuple[LinearPlant, Truth | None, Uncertainty | None]:
    """The model and every true plant, with the same states, among which are the dead times."""
    models = uncertainty.models if uncertainty else ()
    sources = [each.source for each in (truth, *models) if each]
    plant = expanded(plant, *(each for each in sources if isinstance(each, LinearPlant)))
    truth = truth and truth.expanded_like(plant, place.at("truth"))
    models = tuple(
        model.expanded_like(plant, model_place(place, number))
        for number, model in enumerate(models, 1)
    )
    return plant, truth, uncertainty and replace(uncertainty, models=models)


def _with_default_weights(controller: ControllerTable, cost: CostTable | None) -> ControllerTable:
    unstated = {"Q", "R"} - controller.model_fields_set
    weights = {key: getattr(cost, key, None) for key in unstated}
    return controller.model_copy(update={key: each for key, each in weights.items() if each})


def _with_notes_that_agree(scenario: Scenario) -> Scenario:
    """Losses, or the plant of [truth], may make a loop stable that is not so on paper."""
    if not any(note.startswith(UNSTABLE_ALREADY) for note in scenario.notes):
        return scenario
    if not scenario.verdict.mean_square_stable and scenario.verdict.status != "undecided":
        return scenario
    on_paper = "With the model of [plant] and a perfect link, the loop would be unstable"
    notes = tuple(note.replace(UNSTABLE_ALREADY, on_paper) for note in scenario.notes)
    return replace(scenario, notes=notes)
