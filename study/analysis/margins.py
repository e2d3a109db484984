"""The exact figures of `lqr`, `linear` and `pid`, for the loop without its input bounds."""

import math
from collections.abc import Callable, Iterable, Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass, field, replace
from functools import cache

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.controller.stability import mean_square
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure
from lossyloop.controller.stability.mean_square import ROUNDING_DECIDES
from lossyloop.controller.stability.moments import EFFORT, Effort
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import Loop, is_linear
from lossyloop.scenario.stability.timed_loops import linear_loop
from lossyloop.scenario.tables.link import LONGEST_DELAY

_DELAY_MARGINS = ("delay_margin_steps", "delay_margin_seconds")
FIGURES = ("mean_square_growth", "predicted_cost", "critical_delivery", *_DELAY_MARGINS)

_DELAY_EFFORT = EFFORT / 10  # a loop that bears any delay uses all of it
_DELIVERIES = (5e-6, 1e-3, 0.02, *np.linspace(0.1, 1, 10).tolist())
_ON_THE_EDGE = 1e-5
_TOO_LONG = f"a link's delay is limited to {LONGEST_DELAY} steps"
_FINEST_STRIDE, _STRIDE_SHARE = 1 / 16, 1 / 12  # of a step, and of the delay so far added


@dataclass
class ExactFigures:
    """Under exact timing, or one rounding of the delays. The fields are keys of `check --json`."""

    critical_delivery_key: str | None
    mean_square_stable: bool | None = None
    mean_square_growth: float | None = None
    predicted_cost: float | None = None
    critical_delivery: float | None = None
    critical_delivery_upper: float | None = None
    delay_margin_steps: int | None = None
    delay_margin_seconds: float | None = None
    delay_margin_at_least: int | None = None
    delay_margin_at_least_seconds: float | None = None
    # With several actuators: each link's stable range by its key, with the others as they are.
    critical_deliveries: dict[str, tuple[float, float | None]] = field(default_factory=dict)
    no_exact_figure: dict[str, str] = field(default_factory=dict)  # why one of FIGURES is None

    def bears(self, steps: float | None, dt: float | None, *, at_most: bool) -> None:
        """So much more delay is borne. With `at_most`, no more is."""
        self.delay_margin_at_least = None if steps is None else math.floor(steps)
        self.delay_margin_at_least_seconds = None if steps is None or dt is None else steps * dt
        self.delay_margin_steps = self.delay_margin_at_least if at_most else None
        self.delay_margin_seconds = self.delay_margin_at_least_seconds if at_most else None
        if at_most:
            for name in _DELAY_MARGINS:
                self.no_exact_figure.pop(name, None)


def exact_figures(scenario: Scenario) -> tuple[ExactFigures | None, ExactFigures | None]:
    """Under the scenario's own rounding of delays, and under the other if there is one.

    In the first, stability and the delay margin weigh both. Both are None for a nonlinear kind.
    """
    if not is_linear(scenario):
        return None, None
    own = _figures(scenario)
    own.mean_square_stable = scenario.verdict.mean_square_stable
    if scenario.other_rounding is None:
        return own, None
    other = _figures(scenario.other_rounding)
    margin, reach = other.delay_margin_steps, own.delay_margin_at_least
    if scenario.verdict.status == "undecided":
        own.bears(None, None, at_most=False)
        reason = "the two roundings disagree on stability"
        own.no_exact_figure |= dict.fromkeys(_DELAY_MARGINS, reason)
    elif scenario.rounded_up and margin is not None and reach is not None and margin <= reach:
        own.bears(margin, scenario.plant.dt, at_most=True)
    return own, other


def exact_cost(scenario: Scenario) -> float | None:
    """The long-run cost in the worst case and rounding of any delays. None if it is not known."""
    if scenario.verdict.may_be_unstable:
        return math.inf
    if not scenario.verdict.mean_square_stable or scenario.setting.limiter:
        return None
    loops = [loop for _, case in scenario.cases for loop in (case, case.rounded_up) if loop]
    try:
        with np.errstate(all="ignore"):
            return max(_cost(each, linear_loop(each).on(each.command_links)) for each in loops)
    except NoFigure:
        return None


def _figures(scenario: Scenario) -> ExactFigures:
    """With the delays as this scenario times them."""
    first, *others = scenario.actuators
    found = ExactFigures(None if others else first.channel.law.delivery_key)
    reasons = found.no_exact_figure

    @contextmanager
    def attempt(*names: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except NoFigure as reason:
            reasons.update(dict.fromkeys(names, str(reason)))

    with attempt(*FIGURES):
        loop = linear_loop(scenario)
        system = loop.on(scenario.command_links)
        with attempt("mean_square_growth"):
            found.mean_square_growth = mean_square.growth(system, Effort(EFFORT))
        with attempt("predicted_cost", *_DELAY_MARGINS):
            found.mean_square_stable = mean_square.is_stable(system, Effort(EFFORT))
            if not found.mean_square_stable:
                raise NoFigure("the loop is not stable in mean square")
        if found.mean_square_stable:
            with attempt("predicted_cost"):
                found.predicted_cost = _cost(scenario, system)
            with attempt(*_DELAY_MARGINS):
                steps = 0.0
                for steps in _bearable_delays(scenario, loop):
                    found.bears(steps, scenario.plant.dt, at_most=False)
                found.bears(steps, scenario.plant.dt, at_most=True)
        # On the edge, the cost is finite if no noise reaches that mode or no weight sees it.
        elif (found.mean_square_growth or 0) > 1 + _ON_THE_EDGE:
            found.predicted_cost = math.inf
            del reasons["predicted_cost"]
        with attempt("critical_delivery"):
            if others:
                found.critical_deliveries = _by_link(scenario, loop)
                raise NoFigure("each actuator's link has its own")
            stable_range = _stable_deliveries(scenario, loop, 0, Effort(EFFORT))
            found.critical_delivery, found.critical_delivery_upper = stable_range
    return found


def _cost(scenario: Scenario, system: JumpSystem) -> float:
    """A constant push or target adds to the cost, but leaves stability as it is."""
    if scenario.noise.mean is not None and scenario.noise.mean.any():
        raise NoFigure("a constant load (noise.mean) adds to it")
    if scenario.reference:
        raise NoFigure("following [reference] may add to it")
    if scenario.truth and scenario.plant.operating_point:
        raise NoFigure("the plant of [truth] may not rest at the operating point")
    return mean_square.cost(system, Effort(EFFORT))


def _by_link(scenario: Scenario, loop: Loop) -> dict[str, tuple[float, float | None]]:
    """Without the links for which there is no figure."""
    ranges, effort = {}, Effort(EFFORT)
    for number, table in enumerate(scenario.actuators):
        with suppress(NoFigure):
            key = f"{table.link_key}.{table.channel.law.delivery_key}"
            ranges[key] = _stable_deliveries(scenario, loop, number, effort)
    return ranges


def _stable_deliveries(
    scenario: Scenario, loop: Loop, actuator: int, effort: Effort
) -> tuple[float, float | None]:
    """The stable range that holds the link's delivery, or else the next above, or else below.

    Its upper end is None if it reaches 1. It need not: losses lower a gain that is too high.
    """
    table = scenario.actuators[actuator]
    channel = table.channel
    key = channel.law.delivery_key
    if key is None:
        raise NoFigure(f"a {channel.kind} link has no probability to vary")

    @cache
    def clearance(delivery: float) -> float:
        links = list(scenario.command_links)
        links[actuator] = scenario.link_of(channel.with_delivery(delivery), actuator)
        system = loop.on(links, [scenario.assumed_link(link, n) for n, link in enumerate(links)])
        effort.spend(system.building_effort, system.size // 4)
        return mean_square.clearance(system, effort)

    def is_stable(delivery: float) -> bool:
        if not clearance(delivery):
            raise NoFigure(ROUNDING_DECIDES)
        return clearance(delivery) > 0

    def end_of_range(stable: float, onwards: Iterable[float]) -> float | None:
        for delivery in onwards:
            if not is_stable(delivery):
                return mean_square.crossing(clearance, delivery, stable)
            stable = delivery
        return None

    own: float = getattr(channel.law, key)
    above = [each for each in _DELIVERIES if each > own]
    below = [each for each in reversed(_DELIVERIES) if each < own]
    inside = next(filter(is_stable, [own, *above, *below]), None)
    if inside is None:
        raise NoFigure(f"no higher {table.link_key}.{key} makes the loop stable, and no lower one")
    tried = [*reversed(below), own, *above]
    lowest = end_of_range(inside, (each for each in reversed(tried) if each < inside))
    return lowest or 0.0, end_of_range(inside, (each for each in tried if each > inside))


def _bearable_delays(scenario: Scenario, loop: Loop) -> Iterator[float]:
    """Ever more steps of delay that the controller as designed bears. The last is the margin.

    They are added to all the actuators' links together, and tried in order, since stability that
    is lost at one delay can return at a longer one.
    """
    effort = Effort(_DELAY_EFFORT)
    for table in scenario.actuators:
        if table.late == "drop":
            raise NoFigure(f'the actuator drops late commands ({table.key}.late = "drop")')

    @cache
    def clearance(steps: float) -> float:
        system = loop.on([_delayed(link, steps) for link in scenario.command_links])
        effort.spend(system.building_effort, system.size // 4)
        return mean_square.clearance(system, effort)

    longest = LONGEST_DELAY - scenario.longest_lag
    yield 0
    yield from (_parts_of_steps if scenario.is_exact else _whole_steps)(clearance, longest)


def _delayed(link: LinkModel, steps: float) -> LinkModel:
    delays = None if link.delays is None else link.delays + steps
    return replace(link, delay=link.delay + steps, delays=delays)


def _whole_steps(clearance: Callable[[float], float], longest: int) -> Iterator[float]:
    for steps in range(1, longest + 1):
        if not clearance(steps):
            raise NoFigure(ROUNDING_DECIDES)
        if clearance(steps) < 0:
            return
        yield steps
    raise NoFigure(_TOO_LONG)


def _parts_of_steps(clearance: Callable[[float], float], longest: int) -> Iterator[float]:
    """A mode that delay can upset is first upset within one of its periods, so strides may grow.

    Where the clearance dips, its least value is sought, since it may be below 0 between two tries.
    """
    from scipy.optimize import minimize_scalar

    before = borne = 0.0
    while borne < longest:
        tried = borne + max(_FINEST_STRIDE, _STRIDE_SHARE * borne)
        dips = not borne or clearance(borne) < (1 - 1e-6) * clearance(before)
        if dips and clearance(borne) < (1 - 1e-6) * clearance(tried):
            options = {"xatol": (tried - before) / 200}
            lowest = minimize_scalar(clearance, bounds=(before, tried), options=options)
            if lowest.fun <= 0:
                borne, tried = before, float(lowest.x)
        if not clearance(tried):  # just on the edge, perhaps
            tried += _FINEST_STRIDE / 100
        if not clearance(tried):
            raise NoFigure(ROUNDING_DECIDES)
        if clearance(tried) < 0:
            yield mean_square.crossing(clearance, tried, borne)
            return
        yield borne
        before, borne = borne, tried
    raise NoFigure(_TOO_LONG)
