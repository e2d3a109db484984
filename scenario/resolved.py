"""A scenario with every default and outside file resolved, and the models that it describes."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any, Literal, NewType

from lossyloop.actuator.buffer import Steps
from lossyloop.channel.link import LinkModel
from lossyloop.controller.design import Design
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import Problem
from lossyloop.controller.solving.conditioning import longest_sound_horizon, obstacle
from lossyloop.controller.wiring import Actuation, Wiring
from lossyloop.plant.model import Array, LinearPlant, SteadyState
from lossyloop.plant.noise import Noise
from lossyloop.plant.timed import TimedPlant
from lossyloop.plant.truth import ContinuousPlant, LinearTruth, TruePlant
from lossyloop.protocol.handshake import Needs
from lossyloop.scenario.actuators.medium import MediumTable
from lossyloop.scenario.actuators.named import Actuators, NamedActuatorTable
from lossyloop.scenario.compatibility import fingerprint, needed_features
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.pickling import pickled, unpickled
from lossyloop.scenario.place import Origin
from lossyloop.scenario.root import RunTable, stored_tables
from lossyloop.scenario.stability.rounding import rounded_the_other_way
from lossyloop.scenario.stability.verdict import Verdict, decide
from lossyloop.scenario.tables.cost import CostTable
from lossyloop.scenario.tables.link import MORE_STEPS, ChannelTable
from lossyloop.scenario.tables.reference import ReferenceTable, Surroundings
from lossyloop.scenario.tables.require import RequireTable
from lossyloop.scenario.tables.sensor import Sensors, SensorTable
from lossyloop.scenario.timing import Links
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.scenario.truth import Truth, true_targets
from lossyloop.scenario.uncertainty.cases import Case, cases_of
from lossyloop.scenario.uncertainty.ranges import Deviation, Uncertainty
from lossyloop.scenario.uncertainty.verdict import worst_verdict
from lossyloop.scenario.user_code.files import UserFile

# A scenario on its way to a process of our own: ASCII text, which fits in a line of JSON.
PackedScenario = NewType("PackedScenario", str)


@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `load_scenario`. `name`, `table` and `to_toml` are public."""

    name: str
    plant: LinearPlant = field(repr=False)
    truth: Truth | None = field(repr=False)
    noise: Noise = field(repr=False)
    sensors: Sensors = field(repr=False)
    actuators: Actuators = field(repr=False)
    medium: MediumTable | None = field(repr=False)
    reference: ReferenceTable | None = field(repr=False)
    controller: ControllerTable = field(repr=False)
    cost: CostTable | None = field(repr=False)
    require: RequireTable | None = field(repr=False)
    run: RunTable = field(repr=False)
    notes: tuple[str, ...] = field(repr=False)
    # As the user wrote it, so that defaults follow an override. Only `load_scenario` reads it.
    stated: tuple[Mapping[str, Any], Origin] | None = field(repr=False)
    timing_is_default: bool = field(default=False, repr=False)  # the file states none
    # Only in an `other_rounding`: how the delays that the controller assumes are rounded.
    designed_on_ticks: bool | None = field(default=None, repr=False)
    uncertainty: Uncertainty | None = field(default=None, repr=False)
    # Only in a case of an uncertainty: how it differs from what is `stated`.
    deviation: Deviation | None = field(default=None, repr=False)

    @cached_property
    def table(self) -> dict[str, Any]:
        """Plain values, as in a run's scenario.toml."""
        return stored_tables(self)

    def to_toml(self) -> str:
        """The text of a scenario file that states every default and names no file but code."""
        return "\n".join(toml_lines(self.table)) + "\n"

    @property
    def user_files(self) -> list[UserFile]:
        """The code and FMUs that it runs, of which a folder of results keeps copies."""
        truths = (self.truth, *(self.uncertainty.models if self.uncertainty else ()))
        files = [*(truth.file for truth in truths if truth), self.controller.user_file]
        return [file for file in files if file]

    def true_plant(self, paths: int) -> TruePlant:
        """What is simulated. This runs the user's code, if there is any."""
        if self.truth is None:
            return LinearTruth(self.plant)
        divergence = self.plant.divergence_threshold(self.noise.covariance)
        return self.truth.start(self.plant, self.noise, paths, divergence)

    def timed_plant(self, paths: int) -> TimedPlant:
        """The same under exact timing."""
        truth = self.true_plant(paths)
        assert isinstance(truth, LinearTruth | ContinuousPlant)
        return TimedPlant(
            model=truth.model if isinstance(truth, LinearTruth) else self.plant,
            truth=truth,
            noise=None if self.truth and not self.truth.noisy else self.noise,
            Q=self.weight("Q"),
            R=self.weight("R"),
            phase=self.wiring.phase,
            first_input=self.wiring.first_input,
        )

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
    def command_links(self) -> tuple[LinkModel, ...]:
        """The real ones, by actuator. Those of `setting` are what the controller assumes."""
        return tuple(
            self.link_of(actuator.channel, number) for number, actuator in enumerate(self.actuators)
        )

    @property
    def links(self) -> dict[str, LinkModel]:
        """All the real links, by what they carry. The commands come first."""
        labels = [table.link_label for table in self.link_tables]
        return dict(zip(labels, (*self.command_links, *self._links.measurements), strict=True))

    @property
    def link_tables(self) -> list[NamedActuatorTable | SensorTable]:
        """Those that hold the `links`, in their order."""
        return [*self.actuators, *self.sensors]

    @property
    def is_single(self) -> bool:
        """Whether there is one actuator, and at most one sensor, which samples in every step."""
        is_slow = any(sensor.period for sensor in self.sensors)
        return len(self.actuators) == 1 and len(self.sensors) <= 1 and not is_slow

    @property
    def link(self) -> LinkModel:
        """Of a lone actuator. It fails for several, so that none passes for all of them."""
        (link,) = self.command_links
        return link

    @property
    def record_steps(self) -> list[int]:
        """After which what each link replays comes round again."""
        links = zip(self.links.values(), self.wiring.periods, strict=True)
        return [link.cycle * period for link, period in links]

    @property
    def cycle(self) -> int:
        """The steps after which the controller, the samples and every record all repeat."""
        return math.lcm(self.problem.interval, self.wiring.cycle, *self.record_steps)

    @property
    def longest_lag(self) -> int:
        """Of the commands that are used, on the real links."""
        return max(link.longest_lag for link in self.command_links)

    @property
    def late_plans(self) -> bool:
        """Whether a packet may be used after its own step, by design or on a real link."""
        return self.wiring.late_plans or self.longest_lag > 0 or self.is_exact

    def link_of(self, channel: ChannelTable, actuator: int = 0) -> LinkModel:
        """The model of a link in the place of that actuator's."""
        return self._links.commands(actuator, channel)

    def on_links(self, channels: Sequence[ChannelTable]) -> "Scenario":
        """With other links to its actuators, and the controller as designed for its own."""
        controller, actuators = self.controller, []
        for actuator, channel in zip(self.actuators, channels, strict=True):
            assumes = None if controller.direct else self._links.assumed(actuator)
            if not actuator.name:
                controller, assumes = controller.model_copy(update={"assumes": assumes}), None
            actuators.append(actuator.model_copy(update={"channel": channel, "assumes": assumes}))
        return replace(self, actuators=tuple(actuators), controller=controller)

    @cached_property
    def _links(self) -> Links:
        return Links(self.plant.dt, self.sensors, self.actuators, self.medium, self.controller)

    @property
    def timing(self) -> str:
        assert self._links.timing
        return self._links.timing

    @cached_property
    def is_exact(self) -> bool:
        """Whether commands are timed within a step, and the cost is a time average."""
        return self.timing == "exact"

    def assumed_link(self, link: LinkModel, actuator: int = 0) -> LinkModel:
        """What the controller is designed for, if `link` is that actuator's real one."""
        table = self.actuators[actuator]
        if (assumed := self._links.assumed(table)) is not table.channel:
            link = self.link_of(assumed, actuator)
        if self.designed_on_ticks is None:
            return link
        return replace(link, on_ticks=self.designed_on_ticks)

    @cached_property
    def setting(self) -> Setting:
        around = Surroundings(self.plant, self.sensors, self.weight("Q"), self.weight("R"))
        assumed = (
            self.assumed_link(link, number) for number, link in enumerate(self.command_links)
        )
        setting = self._links.setting(self.plant, self.noise, assumed)
        return replace(
            setting, reference=self.reference.reference(around) if self.reference else None
        )

    def weight(self, key: Literal["Q", "R"]) -> Array:
        """That by which the loop is judged. The controller's own only tune it."""
        weight: MatrixValue = getattr(self.cost, key, None) or getattr(self.controller, key)
        return weight.square

    @cached_property
    def problem(self) -> Problem:
        return self.controller.problem(self.setting)

    @cached_property
    def wiring(self) -> Wiring:
        lead = self.controller.lead or 0
        setting = self.setting
        actuators = tuple(
            Actuation(
                table.name or "",
                table.indices,
                link,
                table.rules(self.plant, lead, setting.reference),
            )
            for table, link in zip(self.actuators, setting.command_links, strict=True)
        )
        return Wiring(
            model=self.plant,
            actuators=actuators,
            sensors=setting.sensors,
            medium=setting.medium,
            lead=lead,
            reference=setting.reference,
            direct=self.controller.direct,
        )

    def target_at(self, step: int) -> SteadyState:
        """The state and the input that cost nothing."""
        reference = self.setting.reference
        if reference is None:
            return self.plant.resting_point
        row = int(reference.rows_at(step))
        return SteadyState(self._targets.state[row], self._targets.input[row])

    def deviations(self, steps: Steps, states: Array, inputs: Array) -> tuple[Array, Array]:
        """From the targets, on which the cost is counted. Arrays are (step, path, ...).

        A hidden state has none, and may be left out.
        """
        plant, reference = self.plant, self.setting.reference
        target = plant.operating_point
        if reference is not None:
            rows = reference.rows_at(steps)
            target = SteadyState(self._targets.state[rows, None], self._targets.input[rows, None])
        if target is None:
            return plant.padded(states), inputs
        errors = states[..., : plant.shown] - target.state[..., : plant.shown]
        return plant.padded(errors), inputs - target.input

    @cached_property
    def _targets(self) -> SteadyState:
        return true_targets(self)

    @cached_property
    def divergence(self) -> float:
        """A path whose sum of |x_i| is beyond this has diverged."""
        reference = self.setting.reference
        aimed_at = reference.targets.state if reference else self.plant.resting_point.state
        return self.plant.divergence_threshold(self.noise.covariance, float(abs(aimed_at).max()))

    @cached_property
    def needs(self) -> Needs:
        return needed_features(self.wiring, self.command_links)

    @cached_property
    def design(self) -> Design:
        return Design(
            self.wiring,
            self.kind,
            self.problem,
            self.controller.packet_share,
            self.noise.covariance,
            self.setting.kalman,
        )

    @cached_property
    def cases(self) -> list[Case]:
        return cases_of(self)

    @cached_property
    def verdict(self) -> Verdict:
        """With [uncertainty], that of the worst case."""
        return worst_verdict(self.cases) if self.uncertainty else decide(self)

    @property
    def reasons(self) -> list[str]:
        """Why stability is not guaranteed. Empty if it is."""
        return list(self.verdict.reasons)

    @cached_property
    def other_rounding(self) -> "Scenario | None":
        """This loop with its delays rounded the other way, and its controller as designed.

        None if no delay is rounded. No table describes it, so it takes no overrides.
        """
        return rounded_the_other_way(self)

    @property
    def rounded_up(self) -> "Scenario | None":
        """The other rounding, if this one flatters the loop by rounding a delay down."""
        other = self.other_rounding
        return other if other and other.rounding == "tick" else None

    @property
    def rounding(self) -> str:
        """That of an `other_rounding`. Under exact timing only the sensor's link has any."""
        return "tick" if any(link.on_ticks for link in self.links.values()) else "ideal"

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
        """All that a user should hear before a run, a line for each matter. Perhaps empty."""
        sentences = list(self.notes)
        if self.reasons:
            sentences.insert(0, self.verdict.sentence)
        return "\n  ".join(sentences)

    @property
    def lasting_notes(self) -> list[str]:
        """Those that also hold for a study which chooses its own number of steps."""
        return [note for note in self.notes if not note.endswith(MORE_STEPS)]

    @cached_property
    def fingerprint(self) -> str:
        last = self.wiring.lead + (self.problem.horizon - 1 if self.kind.packetised else 0)
        commands_expire = not self.wiring.direct and self.longest_lag > last  # on their way
        return fingerprint(self.table, self.needs, expiry_matters=commands_expire)

    @cached_property
    def shared_fingerprint(self) -> str:
        """What nodes compare. Only the plant's node knows [truth] and [uncertainty]."""
        private = ("truth", "uncertainty")
        shared = {key: value for key, value in self.table.items() if key not in private}
        return fingerprint(shared, self.needs)

    @cached_property
    def packed(self) -> PackedScenario:
        """For a child process or a sweep's worker, which gives it to `unpack`."""
        # A copy holds nothing cached, so no number depends on this process's BLAS threads.
        bare = replace(self, noise=replace(self.noise), stated=None)
        return PackedScenario(pickled(bare))


def unpack(packed: PackedScenario) -> Scenario:
    """Checks nothing. It unpickles, so it is never for a file or a peer's message."""
    scenario: Scenario = unpickled(packed)
    return scenario
