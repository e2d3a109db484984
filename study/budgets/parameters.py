"""What a budget can vary. Each search parameter has a `key`, its `best` value, and these methods:

feedback       the loop's links with a value of the parameter
poorest        the poorest good value, or None. `precisely` is for a test that needs no simulation
just_poorer    the next value that the search would try, if there is one
on_the_way_to  the values at which an exact test must hold for a value to count as good
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.tables.link import LONGEST_DELAY, TABLES_OF_DELAYS, LinkTable
from lossyloop.study.analysis.bounds.feedback import Feedback, LinkName

Good = Callable[[float], bool]

KEYS = (
    "channel.delivery",
    "channel.delay",
    "channel.jitter",
    "sensor.channel.delivery",
    "sensor.channel.delay",
    "sensor.channel.jitter",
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

    def __init__(self, link_name: LinkName, table: LinkTable) -> None:
        self.link: LinkName = link_name
        self.key = f"{link_name}.{table.law.delivery_key}"
        self._table = table

    def feedback(self, feedback: Feedback, value: float) -> Feedback:
        losses = self._table.with_delivery(value).law.losses()
        return feedback.with_link(self.link, replace(feedback.links[self.link], losses=losses))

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

    def __init__(self, key: str, link_name: LinkName, table: LinkTable, scenario: Scenario) -> None:
        self.key, self.link, self.quantity = key, link_name, key.rpartition(".")[2]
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
        return feedback.with_link(self.link, replace(feedback.links[self.link], **change))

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


def search_parameter(scenario: Scenario, key: str) -> Delivery | Delay:
    """A key of the sensor's link needs a scenario with a sensor."""
    link_name: LinkName = "channel"
    table: LinkTable = scenario.channel
    if scenario.sensor is not None and key.startswith("sensor."):
        link_name = "sensor.channel"
        table = scenario.sensor.channel
    if key in (f"{link_name}.delivery", f"{link_name}.{table.law.delivery_key}"):
        if table.law.delivery_key is None:
            raise ScenarioError(
                f"{scenario.name}: {link_name}.kind is {table.kind}, which has no probability to "
                f"vary. For a trace, use the [{link_name}] table that `lossyloop fit` gives."
            )
        return Delivery(link_name, table)
    if key not in (f"{link_name}.delay", f"{link_name}.jitter"):
        raise ScenarioError(f"A budget cannot search {key!r}. Choose from {', '.join(KEYS)}.")
    for name in TABLES_OF_DELAYS:
        if getattr(table, name) is not None:
            raise ScenarioError(
                f"{scenario.name}: {link_name}.{name} gives each packet its own delay, so there is "
                "no one delay to search. Put a loss law, and any delay and jitter, in its place."
            )
    return Delay(key, link_name, table, scenario)


def require_dt(scenario: Scenario, what: str) -> float:
    if scenario.plant.dt is None:
        raise ScenarioError(
            f"{scenario.name}: {what} is in seconds, so it needs plant.dt, the seconds per step."
        )
    return scenario.plant.dt
