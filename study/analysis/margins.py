"""The four exact figures of `check`, for `lqr`, `linear` and `pid`."""

import math
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import cache
from typing import Any

import numpy as np

from lossyloop.controller.stability import mean_square
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.controller.stability.mean_square import ROUNDING_DECIDES
from lossyloop.controller.stability.moments import Effort
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.loops import Loop
from lossyloop.scenario.tables.link import LONGEST_DELAY

FIGURES = ("mean_square_growth", "predicted_cost", "critical_delivery", "delay_margin_steps")

# In multiplications. A loop that bears any delay uses all of the second budget.
_EFFORT, _DELAY_EFFORT = 1e11, 1e10
_DELIVERIES = (5e-6, 1e-3, 0.02, *np.linspace(0.1, 1, 10).tolist())
_ON_THE_EDGE = 1e-5


def exact_figures(scenario: Scenario) -> dict[str, Any]:
    """Those of the loop without its input bounds. Empty for a kind that is not linear.

    A figure that cannot be given is None, and `no_exact_figure` says why under its name.
    """
    if not isinstance(scenario.controller, Lqr | OwnLaw):
        return {}
    reasons: dict[str, str] = {}
    found: dict[str, Any] = {
        **dict.fromkeys(FIGURES),
        "mean_square_stable": None,
        "critical_delivery_key": scenario.channel.law.delivery_key,
        "delay_margin_at_least": None,
        "no_exact_figure": reasons,
    }

    @contextmanager
    def attempt(*names: str) -> Iterator[None]:
        try:
            with np.errstate(all="ignore"):
                yield
        except NoFigure as reason:
            reasons.update(dict.fromkeys(names, str(reason)))

    with attempt(*FIGURES):
        loop = Loop(scenario)
        system = loop.on(scenario.link)
        with attempt("mean_square_growth"):
            found["mean_square_growth"] = mean_square.growth(system, Effort(_EFFORT))
        with attempt("predicted_cost", "delay_margin_steps"):
            clearance = mean_square.clearance(system, Effort(_EFFORT))
            if not clearance:
                raise NoFigure(ROUNDING_DECIDES)
            found["mean_square_stable"] = clearance > 0
            if clearance < 0:
                raise NoFigure("the loop is not stable in mean square")
        if found["mean_square_stable"]:
            with attempt("predicted_cost"):
                _require_steady_target(scenario)
                found["predicted_cost"] = mean_square.cost(system, Effort(_EFFORT))
            with attempt("delay_margin_steps"):
                for steps in _bearable_delays(scenario, loop):
                    found["delay_margin_at_least"] = steps
                found["delay_margin_steps"] = found["delay_margin_at_least"]
        # On the edge, the cost is finite if no noise reaches that mode or no weight sees it.
        elif (found["mean_square_growth"] or 0) > 1 + _ON_THE_EDGE:
            found["predicted_cost"] = math.inf
            del reasons["predicted_cost"]
        with attempt("critical_delivery"):
            found["critical_delivery"] = _critical_delivery(scenario, loop)
    return found


def _require_steady_target(scenario: Scenario) -> None:
    """These add to the cost, but leave stability as it is."""
    if np.any(scenario.table["noise"].get("mean", 0)):
        raise NoFigure("a constant load (noise.mean) adds to it")
    if "reference" in scenario.table:
        raise NoFigure("following [reference] may add to it")


def _critical_delivery(scenario: Scenario, loop: Loop) -> float:
    """The lower end of the stable range that holds the link's delivery, or else the next above."""
    channel, effort = scenario.channel, Effort(_EFFORT)
    key = channel.law.delivery_key
    if key is None:
        raise NoFigure(f"a {channel.kind} link has no probability to vary")

    @cache
    def clearance(delivery: float) -> float:
        system = loop.on(scenario.link_of(channel.with_delivery(delivery)))
        return mean_square.clearance(system, effort)

    def is_stable(delivery: float) -> bool:
        if not clearance(delivery):
            raise NoFigure(ROUNDING_DECIDES)
        return clearance(delivery) > 0

    own: float = getattr(channel.law, key)
    if is_stable(own):
        stable = own
        for delivery in (each for each in reversed(_DELIVERIES) if each < own):
            if not is_stable(delivery):
                return mean_square.crossing(clearance, delivery, stable)
            stable = delivery
        return 0.0
    unstable = own
    for delivery in (each for each in _DELIVERIES if each > own):
        if is_stable(delivery):
            return mean_square.crossing(clearance, unstable, delivery)
        unstable = delivery
    raise NoFigure(f"no higher channel.{key} makes the loop stable")


def _bearable_delays(scenario: Scenario, loop: Loop) -> Iterator[int]:
    """0, 1, 2 and so on, while the loop is stable with so many more steps of delay.

    Each is tried, since stability that is lost at one delay can return at a longer one.
    """
    link, effort = scenario.link, Effort(_DELAY_EFFORT)
    if scenario.actuator.late == "drop":
        raise NoFigure('the actuator drops late commands (actuator.late = "drop")')
    yield 0
    for steps in range(1, LONGEST_DELAY - link.longest_lag + 1):
        system = loop.on(replace(link, delay=link.delay + steps), extra_lead=steps)
        effort.spend(100, system.size // 4)  # for building it
        clearance = mean_square.clearance(system, effort)
        if clearance < 0:
            return
        if not clearance:
            raise NoFigure(ROUNDING_DECIDES)
        yield steps
    raise NoFigure(f"a link's delay is limited to {LONGEST_DELAY} steps")
