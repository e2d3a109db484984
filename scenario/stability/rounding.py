"""A loop whose delays are rounded to whole steps, as it would be with the other rounding."""

from dataclasses import replace
from typing import TYPE_CHECKING

from lossyloop.channel.link import LinkModel

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario


def rounded_the_other_way(scenario: "Scenario") -> "Scenario | None":
    rounded = [link for link in scenario.links.values() if _rounds_delays(link)]
    if not rounded or scenario.designed_on_ticks is not None:
        return None
    timing = {"timing": "ideal" if all(link.on_ticks for link in rounded) else "tick"}
    sensor, actuator = scenario.sensor, scenario.actuator
    if sensor is not None:
        sensor = sensor.model_copy(update={"channel": sensor.channel.model_copy(update=timing)})
    return replace(
        scenario,
        actuator=actuator if scenario.is_exact else actuator.model_copy(update=timing),
        sensor=sensor,
        stated=None,
        designed_on_ticks=actuator.on_ticks,
    )


def _rounds_delays(link: LinkModel) -> bool:
    transits = link.transits.values
    down, up = (replace(link, on_ticks=each).lag_of(transits) for each in (False, True))
    return bool(link.markov_losses.mean_delivery and (down != up).any())
