"""A loop whose delays are rounded to whole steps, as it would be with the other rounding."""

from dataclasses import replace
from typing import TYPE_CHECKING

from lossyloop.channel.link import LinkModel

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario


def rounded_the_other_way(scenario: "Scenario") -> "Scenario | None":
    """A controller that keeps its own clock under exact timing rounds nothing: it waits."""
    rounded = [link for link in scenario.links.values() if _rounds_delays(link)]
    is_clocked = scenario.is_exact and not any(each.channel.timing for each in scenario.sensors)
    if not rounded or is_clocked or scenario.designed_on_ticks is not None:
        return None
    timing = {"timing": "ideal" if all(link.on_ticks for link in rounded) else "tick"}
    sensors = tuple(
        sensor.model_copy(update={"channel": sensor.channel.model_copy(update=timing)})
        for sensor in scenario.sensors
    )
    actuators = scenario.actuators
    if not scenario.is_exact:
        actuators = tuple(actuator.model_copy(update=timing) for actuator in actuators)
    return replace(
        scenario,
        actuators=actuators,
        sensors=sensors,
        stated=None,
        designed_on_ticks=scenario.timing == "tick",
    )


def _rounds_delays(link: LinkModel) -> bool:
    transits = link.transits.values
    down, up = (replace(link, on_ticks=each).lag_of(transits) for each in (False, True))
    return bool(link.markov_losses.mean_delivery and (down != up).any())
