"""What a loop needs of its command links: a latency, a jitter and a reliability that hold together.

The most latency and the most loss are each found alone. The corner lies on the line from a perfect
link to those two together, a little inside the region in which the cost is met. So far
every command takes the whole latency. The corner is then given its jitter, and confirmed.
It moves further in until it passes the rest of [require] too.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

from msgspec import UNSET, Struct, UnsetType

from lossyloop.channel.link import ROUNDING
from lossyloop.launch.nodes.packing import command_bytes
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import Regulator
from lossyloop.study.budgets.outage import Survival, require_chance, survival_time
from lossyloop.study.budgets.parameters import require_dt
from lossyloop.study.budgets.trials import Trials, costs_at_most, long_run_cost, with_one_timing
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.folder import StudyFolder, fingerprint, finite
from lossyloop.study.sweeps.results import Cell
from lossyloop.study.sweeps.sweeping import Progress
from lossyloop.study.verifying.verifying import VerifyStudy, stated_limits

LINK_FOLDER = StudyFolder(
    "budget", "link.json", 1, {"study": "the budget of another scenario, or with other options"}
)

_LONGEST_LATENCY, _MOST_LOSS = 64, 0.9  # steps, and a share of the commands
_LEAST_LATENCY, _LEAST_LOSS = 1e-3, 1e-6
_JITTERS_IN_LATENCY = 4
_RESERVE, _MOST_RETREATS = 0.9, 12
_QUICK_RETREAT = 0.5  # from a corner that misses another requirement, of which the edge is unknown
_FAR_INSIDE = 0.05  # of the way to the edge: from there on, even a last step of delay is given up
_VERIFY_EFFORT = 2
_OFF_THE_DIAGONAL = 0.4
_CONFIDENCE = 0.98  # two-sided, so another sweep misses the cost once in 100
_USUAL_TRIALS = 35


class Point(Struct, frozen=True):
    latency: float  # the longest transit, in seconds
    loss: float


class Specification(Struct, kw_only=True):
    """The fields are the keys of its JSON. Times are in seconds."""

    format: int = LINK_FOLDER.format
    scenario: str
    key: str = "link"
    max_cost: float
    also_meets: dict[str, float] = {}  # the other requirements of [require]
    period: float
    bytes: int
    latency: float  # delay + jitter
    delay: float
    jitter: float
    delivery: float
    survival_steps: int | None
    survival_seconds: float | None
    survival: Survival | None  # None if the state has no limits
    # On average, from one outage that is longer than that to the next, with independent losses:
    seconds_between_outages: float | None
    corner: dict[str, dict[str, Any]]  # the tables of a scenario at the worst corner
    controller: str
    designed_for: str | None  # "corner" or "assumes". None for a law that takes no model of a link
    timing: str
    has_sensor_link: bool
    actuators: list[str] | UnsetType = UNSET  # the named ones, each of which needs such a link
    # At the corner, on a seed that the search did not use:
    average_cost: float
    average_cost_stderr: float
    predicted_cost: float | None
    worst_case: str | UnsetType = UNSET  # of [uncertainty], whose cost that is
    worst_cost: float | UnsetType = UNSET
    doubts: list[str]
    paths: int
    warmup: int
    # The links that were tried, without jitter, and the last to meet the cost in each direction:
    met: list[Point]
    missed: list[Point]
    edge: list[Point]


class _Corner(NamedTuple):
    point: Point
    channel: dict[str, float]
    cell: Cell


class LinkStudy:
    def __init__(self, scenario: Scenario, max_cost: float, chance: float, trials: Trials) -> None:
        self._dt = require_dt(scenario, "a link's specification")
        require_chance(chance)
        self.scenario = with_one_timing(scenario, varies_delay=True)
        self._max_cost, self._chance, self._trials = max_cost, float(chance), trials
        options = ["link", max_cost, self._chance, trials.paths, trials.warmup]
        self.fingerprint = fingerprint(self.scenario, options)
        self._others = stated_limits(scenario)
        self._others.pop("max_cost", None)
        self._tried: dict[Point, bool] = {}
        self._progress: Progress = lambda done, total: None

    def require_possible(self) -> None:
        """On a perfect link."""
        changes = self._on(self._channel(Point(0.0, 0.0)))
        cell = self._trials.simulate(self.scenario, changes)
        predicted = long_run_cost(load_scenario(self.scenario, changes)) or 0.0
        if self._is_safely_met(cell) and max(predicted, cell.lower_bound) <= self._max_cost:
            self._tried[Point(0.0, 0.0)] = True
            if unmet := self._unmet(changes):
                raise ScenarioError(
                    f"{self.scenario.name}: {unmet} is not shown to hold even on a perfect command "
                    "link. Relax it, or see `lossyloop verify`."
                )
            return
        raise_it = f"Raise {argument('max_cost')}"
        cost = max(predicted, cell.lower_bound, cell.cost.value)
        if cell.diverged or math.isinf(cost):
            cause = "the loop is unstable. Try `lossyloop compare`"
        elif "rounding" in cell.diagnostics:
            cause = "the loop fails with its delays rounded up. Try `lossyloop compare`"
        elif cost <= self._max_cost:
            cause = f"the cost is {cost:.4g}, too near to tell. {raise_it} or {argument('paths')}"
        elif "transient" in cell.diagnostics:
            cause = f"the cost is {cost:.4g}, start included. {raise_it} or {argument('warmup')}"
        else:
            cause = f"the cost is {cost:.4g}. {raise_it}, or try `lossyloop compare`"
        raise ScenarioError(
            f"{self.scenario.name}: no command link gives an average cost of {self._max_cost:g}. "
            f"On a perfect one {cause}."
        )

    def run(self, progress: Progress = lambda done, total: None) -> Specification:
        self._progress, dt = progress, self._dt
        least = _LEAST_LATENCY if self.scenario.is_exact else 1
        steps = _edge(lambda each: self._meets(each * dt, 0), 1, least, _LONGEST_LATENCY)
        loss = _edge(lambda each: self._meets(0, each), 0.1, _LEAST_LOSS, _MOST_LOSS)
        latency = steps * dt
        diagonal = self._towards(latency, loss)
        edge = [
            self._rounded(0, loss),
            self._towards(_OFF_THE_DIAGONAL * latency, loss),
            diagonal,
            self._towards(latency, _OFF_THE_DIAGONAL * loss),
            self._rounded(latency, 0),
        ]
        return self._specification(self._confirmed(diagonal), edge)

    def _towards(self, latency: float, loss: float) -> Point:
        """The last link to meet the cost, on the line from a perfect one."""

        def meets(share: float) -> bool:
            point = self._scaled(Point(latency, loss), share)
            return self._meets(point.latency, point.loss)

        return self._scaled(Point(latency, loss), _edge(meets, 0.5, 0.01, 1, factor=2))

    def _scaled(self, point: Point, share: float) -> Point:
        """Where delays are whole steps, the last is kept: no network has a latency of 0."""
        least = 0 if self.scenario.is_exact else min(point.latency, self._dt)
        return self._rounded(max(share * point.latency, least), share * point.loss)

    def _rounded(self, latency: float, loss: float) -> Point:
        """Down, to figures that can be quoted."""
        if self.scenario.is_exact:
            return Point(_two_digits(latency), _two_digits(loss))
        steps = math.floor(latency / self._dt + ROUNDING)
        return Point(_tidy(steps * self._dt), _two_digits(loss))

    def _jitter(self, latency: float) -> float:
        jitter = latency / _JITTERS_IN_LATENCY
        if self.scenario.is_exact:
            return _two_digits(jitter)
        return math.floor(jitter / self._dt + ROUNDING) * self._dt

    def _channel(self, point: Point, jitter: float = 0.0) -> dict[str, float]:
        delivery = _tidy(1 - point.loss)
        table = {
            "delivery": delivery,
            "delay": _tidy(point.latency - jitter),
            "jitter": _tidy(jitter),
        }
        if self.scenario.controller.direct:  # it reads no ACK
            return table
        acks = min(each.channel.ack_delivery for each in self.scenario.actuators)
        return table | {"ack_delivery": min(delivery, acks)}

    def _on(self, channel: dict[str, float]) -> dict[str, Any]:
        """The overrides that put every actuator on such a link."""
        return {each.link_key: None for each in self.scenario.actuators} | {"channel": channel}

    def _meets(self, latency: float, loss: float) -> bool:
        point = self._rounded(latency, loss)
        if point not in self._tried:
            self._tried[point] = self._passing_cell(self._on(self._channel(point))) is not None
            self._progress(len(self._tried), max(len(self._tried) + 1, _USUAL_TRIALS))
        return self._tried[point]

    def _passing_cell(self, changes: dict[str, Any]) -> Cell | None:
        """A short run, by chance, can cost less than the long run, so that must pass too."""
        variant = load_scenario(self.scenario, changes)
        bound = Regulator(variant).bound(Feedback.of(variant), self._trials.warmup)
        if bound > self._max_cost or (long_run_cost(variant) or 0) > self._max_cost:
            return None
        cell = self._trials.simulate(self.scenario, changes)
        return cell if self._is_safely_met(cell) else None

    def _is_safely_met(self, cell: Cell) -> bool:
        """With room for the errors of this sweep and of another like it."""
        return costs_at_most(cell, self._max_cost, t_factor(cell.paths, _CONFIDENCE) * math.sqrt(2))

    def _confirmed(self, edge: Point) -> _Corner:
        """On a new seed. The same controller must also bear the slowest and the fastest link."""
        share, unmet = _RESERVE, ""
        for _ in range(_MOST_RETREATS):
            point = self._scaled(edge, share)
            if share < _FAR_INSIDE:
                point = self._rounded(share * edge.latency, share * edge.loss)
            table = self._channel(point, self._jitter(point.latency))
            fixed: dict[str, Any] = {"run.seed": self.scenario.seed ^ 1}
            if self.scenario.controller.assumes is None:
                fixed["controller.assumes"] = table
            slowest = self._channel(point)
            fastest = table | {"delay": table["jitter"]}
            corner = fixed | self._on(table)
            others = [fixed | self._on(each) for each in (slowest, fastest) if each != table]
            cell = self._passing_cell(corner)
            if not (cell and all(map(self._passing_cell, others))):
                share *= _RESERVE
            elif unmet := next(filter(None, map(self._unmet, (corner, *others))), ""):
                share *= _QUICK_RETREAT
            else:
                return _Corner(point, table, cell)
        if unmet:
            raise ScenarioError(
                f"{self.scenario.name}: {unmet} is not shown to hold on any link that was tried "
                "but a perfect one. Relax it, or see `lossyloop verify`."
            )
        raise ScenarioError(
            f"{self.scenario.name}: no link met an average cost of {self._max_cost:g} again on a "
            f"new seed. Raise {argument('max_cost')} or {argument('paths')}."
        )

    def _unmet(self, changes: dict[str, Any]) -> str:
        """The keys of the requirements, the cost aside, that fail or stay undecided on a link."""
        if not self._others:
            return ""
        variant = load_scenario(self.scenario, changes | {"require.max_cost": None})
        found = VerifyStudy(variant, _VERIFY_EFFORT).run(self._trials.workers)
        unmet = (each.name for each in found.requirements if each.verdict != "pass")
        return " and ".join(f"require.{name}" for name in unmet)

    def _specification(self, corner: _Corner, edge: list[Point]) -> Specification:
        table, controller = corner.channel, self.scenario.controller
        there = load_scenario(self.scenario, self._on(table))
        survival = None
        if there.plant.limits is not None:
            survival = survival_time(there, self._chance, self._trials.paths)
        designed_for = "corner" if controller.assumes is None else "assumes"
        return Specification(
            scenario=there.name,
            max_cost=self._max_cost,
            also_meets=self._others,
            period=self._dt,
            bytes=command_bytes(there),
            latency=corner.point.latency,
            delay=table["delay"],
            jitter=table["jitter"],
            delivery=table["delivery"],
            survival_steps=survival.steps if survival else None,
            survival_seconds=survival.seconds if survival else None,
            survival=survival,
            seconds_between_outages=self._between_outages(corner.point.loss, survival),
            corner={"channel": table, "actuator": {"timing": there.timing}},
            controller=controller.kind,
            designed_for=None if controller.direct else designed_for,
            timing=there.timing,
            has_sensor_link=bool(there.sensors),
            actuators=[str(each.name) for each in there.actuators if each.name] or UNSET,
            average_cost=float(corner.cell.cost.value),
            average_cost_stderr=float(corner.cell.cost.stderr),
            predicted_cost=long_run_cost(there),
            worst_case=corner.cell.worst_case or UNSET,
            worst_cost=float(corner.cell.cost.value) if corner.cell.worst_case else UNSET,
            doubts=corner.cell.diagnostics,
            paths=self._trials.paths,
            warmup=self._trials.warmup,
            met=[point for point, meets in self._tried.items() if meets],
            missed=[point for point, meets in self._tried.items() if not meets],
            edge=edge,
        )

    def _between_outages(self, loss: float, survival: Survival | None) -> float | None:
        if survival is None or survival.steps is None:
            return None
        chance = (1 - loss) * loss ** (survival.steps + 1)  # that one begins in a step
        return finite(self._dt / chance) if chance else None


def _edge(
    meets: Callable[[float], bool], start: float, least: float, most: float, factor: float = 4
) -> float:
    """The largest value that passes, to about a tenth of itself. 0 if not even `least` does."""
    passed = failed = start
    while not meets(passed):
        if passed <= least:
            return 0.0
        passed, failed = max(passed / factor, least), passed
    while meets(failed):
        if failed >= most:
            return most
        passed, failed = failed, min(failed * factor, most)
    while failed > 1.1 * passed:
        middle = math.sqrt(passed * failed)
        passed, failed = (middle, failed) if meets(middle) else (passed, middle)
    return passed


def _two_digits(value: float) -> float:
    """Rounded down."""
    if not value:
        return 0.0
    unit = 10.0 ** (math.floor(math.log10(value)) - 1)
    return _tidy(math.floor(value / unit + ROUNDING) * unit)


def _tidy(value: float) -> float:
    return float(f"{value:.12g}")
