"""What a budget can vary. Each search parameter has a `key`, its `best` value, the
`links` that it changes, and these methods:

feedback       the loop's links with a value of the parameter
poorest        the poorest good value, or None. `precisely` is for a test that needs no simulation
just_poorer    the next value that the search would try, if there is one
on_the_way_to  the values at which an exact test must hold for a value to count as good
"""

import math
from bisect import bisect_left
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lossyloop.scenario.actuators.inheriting import inherits
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.tables.link import LONGEST_DELAY, TABLES_OF_DELAYS, LinkTable
from lossyloop.study.analysis.bounds.feedback import Feedback, LinkName

Good = Callable[[float], bool]
Links = dict[LinkName, LinkTable]

KEYS = (
    "channel.delivery",
    "channel.delay",
    "channel.jitter",
    "sensor.channel.delivery",
    "sensor.channel.delay",
    "sensor.channel.jitter",
    "medium.slots",
    "outage",
    "link",
)

_COARSE_STEPS = 8
_FINE_STEPS = 1024  # a delivery is a multiple of 1 / _FINE_STEPS
_PARTS_OF_A_STEP = 8  # with jitter, a delay is a multiple of dt / _PARTS_OF_A_STEP
_EXACT_PARTS = 2**16  # the same under exact timing
_SAMPLED_PARTS = 64  # there a simulation finds a delay to one part in so many


class Delivery:
    quantity = "delivery"
    best = 1.0

    def __init__(self, key: str, links: Links) -> None:
        self.key, self.links = key, links

    def feedback(self, feedback: Feedback, value: float) -> Feedback:
        for name, table in self.links.items():
            losses = table.with_delivery(value).law.losses()
            feedback = feedback.with_link(name, replace(feedback.links[name], losses=losses))
        return feedback

    def poorest(self, good: Good, *, precisely: bool = False) -> float | None:
        """A coarse scan comes first, since a better link does not always mean a lower cost."""
        parts = _COARSE_STEPS * (4 if precisely else 1)
        coarse = (step / parts for step in range(parts + 1))
        high = next((delivery for delivery in coarse if good(delivery)), None)
        if high is None or high == 0:
            return high
        return _last_good(good, high, high - 1 / parts, precisely)

    def richest(self, good: Good, poorest: float, *, precisely: bool = False) -> float | None:
        """Where the good range that starts at `poorest` ends. None if it reaches 1."""
        passed = poorest
        for step in range(math.floor(poorest * _COARSE_STEPS) + 1, _COARSE_STEPS + 1):
            if not good(step / _COARSE_STEPS):
                return _last_good(good, passed, step / _COARSE_STEPS, precisely)
            passed = step / _COARSE_STEPS
        return None

    def on_the_way_to(self, value: float) -> list[float]:
        return [value]

    def just_poorer(self, value: float) -> float | None:
        return value - 1 / _FINE_STEPS if value else None


def _last_good(good: Good, passed: float, failed: float, precisely: bool) -> float:
    """By bisection between two deliveries."""
    resolution = 2**20 if precisely else _FINE_STEPS
    while abs(passed - failed) > 1 / resolution:
        middle = (passed + failed) / 2
        if good(middle):
            passed = middle
        else:
            failed = middle
    return passed


class Delay:
    """A link's delay, or its jitter.

    Where delays are rounded and there is no jitter, only whole steps are tried, which "ideal" and
    "tick" timing count alike.
    """

    best = 0.0

    def __init__(self, key: str, links: Links, scenario: Scenario) -> None:
        self.key, self.links, self.quantity = key, links, key.rpartition(".")[2]
        table = max(links.values(), key=lambda each: each.delay + each.jitter)
        self.is_continuous = scenario.is_exact
        self.stated_delay = table.delay
        self._dt = require_dt(scenario, key)
        has_parts = table.jitter or self.quantity == "jitter"
        self._increments_a_step = _PARTS_OF_A_STEP if has_parts else 1
        if self.is_continuous:
            self._increments_a_step = _EXACT_PARTS
        other = table.jitter if self.quantity == "delay" else table.delay
        longest = max(LONGEST_DELAY - other / self._dt, 0)
        self._last_increment = math.floor(longest * self._increments_a_step)
        self.resolution = self._seconds(1)
        self.longest = self._seconds(self._last_increment)

    def feedback(self, feedback: Feedback, value: float) -> Feedback:
        change: dict[str, Any] = {self.quantity: value / self._dt}
        for name in self.links:
            feedback = feedback.with_link(name, replace(feedback.links[name], **change))
        return feedback

    def poorest(self, good: Good, *, precisely: bool = False) -> float | None:
        """The value is doubled until it fails, and the gap is then halved."""
        if not good(0.0):
            return None
        passed = 0
        failed = min(self._increments_a_step, self._last_increment)
        while good(self._seconds(failed)):
            if failed == self._last_increment:
                return self.longest
            passed = failed
            failed = min(2 * failed, self._last_increment)
        while failed - passed > (1 if precisely else self._sampled_gap(passed)):
            middle = (passed + failed) // 2
            if good(self._seconds(middle)):
                passed = middle
            else:
                failed = middle
        return self._seconds(passed)

    def _sampled_gap(self, increment: int) -> int:
        """The increments that a simulation is asked to tell apart."""
        if not self.is_continuous:
            return 1
        return max(increment // _SAMPLED_PARTS, _EXACT_PARTS // _FINE_STEPS)

    def just_poorer(self, value: float) -> float | None:
        increment = round(value / self._dt * self._increments_a_step)
        poorer = increment + self._sampled_gap(increment)
        return self._seconds(poorer) if poorer <= self._last_increment else None

    def on_the_way_to(self, value: float) -> list[float]:
        """A loop that one delay makes unstable may be stable again at a longer one."""
        last = round(value / self._dt * self._increments_a_step)
        stride = max(self._increments_a_step // _PARTS_OF_A_STEP, 1)
        return [self._seconds(increment) for increment in (*range(0, last, stride), last)]

    def _seconds(self, increment: int) -> float:
        return float(f"{increment * self._dt / self._increments_a_step:.14g}")


class Slots:
    """Of the medium. With one for each actuator, none has to wait."""

    key, quantity = "medium.slots", "slots"

    def __init__(self, scenario: Scenario) -> None:
        self.best = len(scenario.actuators)
        self.links: Links = {}
        if self.best == 1:
            raise ScenarioError(
                f"{scenario.name}: medium.slots is shared by actuators, but there is only one. "
                "Give each an [actuators.NAME]."
            )

    def feedback(self, feedback: Feedback, value: float) -> Feedback:
        return feedback

    def poorest(self, good: Good, *, precisely: bool = False) -> float | None:
        """By bisection."""
        if not good(self.best):
            return None
        return 1 + bisect_left(range(1, self.best), True, key=good)

    def on_the_way_to(self, value: float) -> list[float]:
        return [value]

    def just_poorer(self, value: float) -> float | None:
        return value - 1 or None


def search_parameter(scenario: Scenario, key: str) -> Delivery | Delay | Slots:
    """A key of the sensor's link needs a scenario with a sensor."""
    if key == Slots.key:
        return Slots(scenario)
    name, _, quantity = key.rpartition(".")
    links = _links_named(scenario, name, quantity)
    table = next(iter(links.values()), None)
    if table is None or quantity not in ("delivery", table.law.delivery_key, "delay", "jitter"):
        raise ScenarioError(f"A budget cannot search {key!r}. Choose from {_choices(scenario)}.")
    if quantity not in ("delay", "jitter"):
        if table.law.delivery_key is None:
            raise ScenarioError(
                f"{scenario.name}: {name}.kind is {table.kind}, which has no probability to "
                f"vary. For a trace, use the [{name}] table that `lossyloop fit` gives."
            )
        return Delivery(f"{name}.{table.law.delivery_key}", links)
    for source in TABLES_OF_DELAYS:
        if getattr(table, source) is not None:
            raise ScenarioError(
                f"{scenario.name}: {name}.{source} gives each packet its own delay, so there is "
                "no one delay to search. Put a loss law, and any delay and jitter, in its place."
            )
    return Delay(key, links, scenario)


def _links_named(scenario: Scenario, name: str, quantity: str) -> Links:
    """With named actuators, "channel" stands for the links that take the quantity from it."""
    links: Links = {table.link_key: table.channel for table in scenario.link_tables}
    if name in links:
        return {name: links[name]}
    if name != "channel" or scenario.stated is None:
        return {}
    found: Links = {}
    for each in scenario.actuators:
        key = each.channel.law.delivery_key if quantity == "delivery" else quantity
        if inherits(scenario.stated[0], each.name or "", key or "pattern"):
            found[each.link_key] = each.channel
    return found


def _choices(scenario: Scenario) -> str:
    if not any(table.name for table in scenario.link_tables):
        return ", ".join(KEYS)
    links = ", ".join(table.link_key for table in scenario.link_tables)
    return f"medium.slots, outage and link; or add .delivery, .delay or .jitter to one of {links}"


def require_dt(scenario: Scenario, what: str) -> float:
    if scenario.plant.dt is None:
        raise ScenarioError(
            f"{scenario.name}: {what} is in seconds, so it needs plant.dt, the seconds per step."
        )
    return scenario.plant.dt
