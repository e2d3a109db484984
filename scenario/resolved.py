"""A scenario with every default and outside file resolved, and the models that it describes."""

import base64
import pickle
from collections.abc import Mapping
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NewType

from lossyloop.channel.link import LinkModel
from lossyloop.controller.chain import Chain
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import Problem
from lossyloop.controller.riccati import lqr_gain
from lossyloop.controller.solving.conditioning import longest_sound_horizon, obstacle
from lossyloop.controller.stability.guarantee import reasons_against
from lossyloop.controller.wiring import Wiring
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.protocol.features import Needs
from lossyloop.scenario.compatibility import fingerprint, needed_features
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.laws.trace import Trace
from lossyloop.scenario.place import Origin, Place
from lossyloop.scenario.tables.actuator import ActuatorTable
from lossyloop.scenario.tables.link import ChannelTable
from lossyloop.scenario.tables.noise import stored_noise
from lossyloop.scenario.tables.plant import stored_plant
from lossyloop.scenario.tables.root import SCENARIO_FORMAT, RootTable, RunTable
from lossyloop.scenario.tables.sensor import SensorTable
from lossyloop.scenario.toml_text import toml_lines

# A scenario on its way to a process of our own: ASCII text, which fits in a line of JSON.
PackedScenario = NewType("PackedScenario", str)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `load_scenario`. `name`, `table` and `to_toml` are public."""

    name: str
    plant: LinearPlant = field(repr=False)
    noise: Noise = field(repr=False)
    channel: ChannelTable = field(repr=False)
    sensor: SensorTable | None = field(repr=False)
    actuator: ActuatorTable = field(repr=False)
    controller: ControllerTable = field(repr=False)
    run: RunTable = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    # As the user wrote it, so that defaults follow an override. Only `load_scenario` reads it.
    stated: tuple[Mapping[str, Any], Origin] | None = field(repr=False)

    @cached_property
    def table(self) -> dict[str, Any]:
        """Plain values, as in a run's scenario.toml."""
        return {
            "format": SCENARIO_FORMAT,
            "plant": stored_plant(self.plant),
            "noise": stored_noise(self.noise),
            "channel": self.channel.stored(),
            **({"sensor": self.sensor.stored()} if self.sensor else {}),
            "actuator": self.actuator.stored(),
            "controller": self.controller.stored(),
            "run": self.run.stored(),
        }

    def to_toml(self) -> str:
        """The text of a scenario file that states every default and names no other file."""
        return "\n".join(toml_lines(self.table)) + "\n"

    @property
    def steps(self) -> int:
        return self.run.steps

    @property
    def seed(self) -> int:
        return self.run.seed

    @property
    def kind(self) -> Kind:
        return self.controller.make_kind()

    @cached_property
    def link(self) -> LinkModel:
        return self.link_of(self.channel)

    def link_of(self, channel: ChannelTable) -> LinkModel:
        """The model of a link in the place of this scenario's."""
        return _link(channel, self.plant, self.actuator, self.controller)

    @cached_property
    def setting(self) -> Setting:
        assumed = self.link_of(self.controller.assumes or self.channel)
        return _setting(self.plant, self.noise, assumed, self.sensor, self.actuator)

    def weight(self, key: Literal["Q", "R"]) -> Array:
        return self.controller.Q.square if key == "Q" else self.controller.R.square

    @cached_property
    def problem(self) -> Problem:
        return self.controller.problem(self.setting)

    @cached_property
    def wiring(self) -> Wiring:
        lead = self.controller.lead or 0
        rules = self.actuator.rules(self.plant, lead)
        return Wiring(self.plant, self.setting.link, rules, self.setting.sensing, lead)

    @cached_property
    def needs(self) -> Needs:
        return needed_features(self.wiring, self.link)

    def chain(self, paths: int) -> Chain:
        """The controller, for so many paths at once."""
        problem = self.problem
        gain = None
        if self.kind.packetised and self.wiring.lead:
            gain = lqr_gain(problem.plant.A, problem.plant.B, problem.R, problem.Qf)
        return self.wiring.chain(self.kind.control(problem), paths, gain)

    @cached_property
    def reasons(self) -> list[str]:
        """Why mean-square boundedness is not guaranteed. Empty if it is."""
        return reasons_against(
            self.kind, self.controller.kind, self.problem, self.link, self.wiring
        )

    def require_accuracy(self) -> None:
        """Refuse a program that rounding would decide. A stored run of one still opens."""
        problem = self.kind.restrict(self.problem)
        if cause := obstacle(problem):
            sound = longest_sound_horizon(problem)
            shorten = f" Or shorten it to {sound} or less." if sound >= problem.interval else ""
            raise ScenarioError(
                f"{self.name}: controller.horizon is {problem.horizon}, over which an error in "
                f"the input grows {problem.amplification**0.5:.1g} times, so the program cannot "
                f"be solved accurately when {cause}.{shorten}"
            )

    @property
    def warning(self) -> str:
        """All that a user should hear before a run, as one text. Empty if there is nothing."""
        sentences = list(self.notes)
        if self.reasons:
            sentences.insert(0, f"Stability is not guaranteed: {'; '.join(self.reasons)}.")
        return " ".join(sentences)

    @cached_property
    def fingerprint(self) -> str:
        return fingerprint(self.table, self.needs)

    @cached_property
    def packed(self) -> PackedScenario:
        """For a child process or a sweep's worker, which gives it to `unpack`."""
        # A copy holds nothing cached, so no number depends on this process's BLAS threads.
        bare = replace(self, noise=replace(self.noise), stated=None)
        return PackedScenario(base64.b64encode(pickle.dumps(bare)).decode())


def unpack(packed: PackedScenario) -> Scenario:
    """Checks nothing. It unpickles, so it is never for a file or a peer's message."""
    scenario: Scenario = pickle.loads(base64.b64decode(packed))
    return scenario


def resolve(tables: RootTable, place: Place, stated: tuple[Mapping[str, Any], Origin]) -> Scenario:
    """Checks the tables against each other, each after those that it depends on."""
    wants_outputs = tables.sensor is not None and tables.sensor.C is None
    plant, model_outputs = tables.plant.resolve(place.at("plant"), outputs=wants_outputs)
    noise = tables.noise.resolve(place.at("noise"), plant.states)
    channel = tables.channel.complete(place.at("channel"), plant.dt)
    controller = tables.controller.with_assumed_link(place.at("controller"), plant.dt)
    actuator = tables.actuator.complete(tables.format)
    if actuator.late == "use":
        channel.require_short_delay(place.at("channel"), plant.dt)
        if controller.assumes:
            controller.assumes.require_short_delay(place.at("controller.assumes"), plant.dt)
    _note_dropped_plans(place, _link(channel, plant, actuator, controller), tables)
    sensor = tables.sensor
    if sensor is not None:
        sensor = sensor.complete(place.at("sensor"), plant, noise, model_outputs)
    assumed = _link(controller.assumes or channel, plant, actuator, controller)
    setting = _setting(plant, noise, assumed, sensor, actuator)
    controller = controller.complete(place.at("controller"), setting)
    packets = len(channel.law.pattern or "") if isinstance(channel.law, Trace) else 0
    if packets > tables.run.steps:
        place.notes.append(
            f"Only the first {tables.run.steps:,} of the trace's {packets:,} packets are "
            "replayed: raise run.steps to meet them all."
        )
    return Scenario(
        name=place.origin.name,
        plant=plant,
        noise=noise,
        channel=channel,
        sensor=sensor,
        actuator=actuator,
        controller=controller,
        run=tables.run,
        notes=tuple(place.notes),
        stated=stated,
    )


def _link(
    channel: ChannelTable, plant: LinearPlant, actuator: ActuatorTable, controller: ControllerTable
) -> LinkModel:
    usable_lag = actuator.usable_lag(controller.lead)
    return channel.link(plant.dt, usable_lag=usable_lag, on_ticks=actuator.on_ticks)


def _setting(
    plant: LinearPlant,
    noise: Noise,
    assumed: LinkModel,
    sensor: SensorTable | None,
    actuator: ActuatorTable,
) -> Setting:
    sensing = sensor.sensing(plant, noise, on_ticks=actuator.on_ticks) if sensor else None
    return Setting(plant, noise, assumed, sensing)


def _note_dropped_plans(place: Place, link: LinkModel, tables: RootTable) -> None:
    if link.punctuality == 1:
        return
    dropped = f"{100 * (1 - link.punctuality):.3g}% of the commands come late and are dropped"
    if tables.actuator.late is None:
        place.notes.append(
            f'{dropped}, as in all of format 1: set format = 2, or actuator.late = "use", to use '
            "what is left of them."
        )
    elif not link.punctuality:
        place.notes.append(f'{dropped}: raise controller.lead, or set actuator.late = "use".')
