"""Two hazards in the timing of the links: long stalls, and delay that rounding ignores."""

import math
from dataclasses import dataclass, replace

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import Regulator

MUCH_GROWTH = 10
NEGLIGIBLE_STEPS = 1e-6


@dataclass(frozen=True, eq=False)
class IgnoredDelay:
    fractions: dict[str, Distribution]  # of a step, that each link's delay is rounded down by
    bound: float  # the lower bound with delays rounded up
    drops_more: bool  # whether more commands are dropped as late when delays are rounded up
    table: str  # that whose timing rounds
    could_be_exact: bool  # the plant is continuous


def long_stall(scenario: Scenario) -> int | None:
    """Its steps, if the plant grows much while the controller cannot tell which plan is playing."""
    if len(scenario.actuators) > 1:
        return None
    link = scenario.link
    if link.delays is None or scenario.controller.assumes or not scenario.plant.dt:
        return None
    stall = link.longest_needed_lag - link.shortest_lag
    log_growth = stall * math.log(max(scenario.problem.modes.spectral_radius, 1))
    return stall if log_growth >= math.log(MUCH_GROWTH) else None


def ignored_delay(scenario: Scenario) -> IgnoredDelay | None:
    """None unless "ideal" timing rounds a part of a step away."""
    if scenario.timing == "tick":
        return None
    feedback = ticking = Feedback.of(scenario)
    fractions, labels = {}, {table.link_key: table.link_label for table in scenario.link_tables}
    rounding_table = "actuator"
    for name, link in feedback.links.items():
        if isinstance(link, ExactLink | ExactSensorLink) or link.on_ticks:
            continue
        transits = link.transits.values
        ignored = Distribution.of(transits - link.lag_of(transits), link.transits.chances)
        if ignored.longest > NEGLIGIBLE_STEPS and link.effective_losses.mean_delivery:
            fractions[labels[name]] = ignored
            if scenario.is_exact:  # only a sensor's link can round
                rounding_table = name
        ticking = ticking.with_link(name, replace(link, on_ticks=True))
    if not fractions:
        return None
    drops_more = any(
        ticking.commands[name].punctuality < link.punctuality
        for name, link in feedback.commands.items()
    )
    is_continuous = scenario.plant.continuous_A is not None
    could_be_exact = is_continuous and (scenario.truth is None or scenario.truth.is_continuous)
    bound = Regulator(scenario).bound(ticking)
    return IgnoredDelay(fractions, bound, drops_more, rounding_table, could_be_exact)
