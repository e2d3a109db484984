"""What `check` finds of the sensor, and of the timing of the two links."""

import math
from dataclasses import replace
from typing import Any

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.limits import Feedback, Regulator

_MUCH_GROWTH = 10
_CARGO = {"channel": "commands", "sensor.channel": "measurements"}


def describe_links(scenario: Scenario) -> dict[str, Any]:
    sensing = scenario.wiring.sensing
    sensor = None
    if sensing is not None:
        sensor = {
            "outputs": len(sensing.sensor.C),
            "exact": sensing.sensor.is_exact,
            "filtered": not scenario.wiring.direct,
            "mean_delivery": sensing.link.effective_losses.mean_delivery,
            "lag_steps": _lags(sensing.link),
        }
    return {
        "lag_steps": _lags(scenario.link),
        "lead": scenario.wiring.lead,
        "sensor": sensor,
        "replayed_steps": scenario.steps if Feedback.of(scenario).is_replayed else None,
    }


def _lags(link: LinkModel) -> dict[str, int]:
    return {
        "shortest": link.shortest_lag,
        "median": link.lag_quantile(0.5),
        "longest": link.longest_lag,
    }


def long_stalls(scenario: Scenario) -> list[str]:
    """A note if the plant grows much while the controller cannot tell which plan is playing."""
    link = scenario.link
    if link.delays is None or scenario.controller.assumes or not scenario.plant.dt:
        return []
    stall = link.longest_needed_lag - link.shortest_lag
    if stall * math.log(max(scenario.problem.modes.spectral_radius, 1)) < math.log(_MUCH_GROWTH):
        return []
    return [
        f"The link stalls for up to {stall} steps, in which an error grows over {_MUCH_GROWTH} "
        "times and no ACK tells which plan is playing. The cost may then be far above the limit. "
        "Designing for the longest delay helps on some logs and hurts on others, so "
        "`lossyloop compare` also tries [controller.assumes] with delivery = 1 and "
        f"delay = {link.longest_needed_lag * scenario.plant.dt:g}."
    ]


def ignored_delay(scenario: Scenario) -> list[str]:
    """A note if "ideal" timing rounds a part of a step away."""
    if scenario.actuator.on_ticks:
        return []
    feedback = Feedback.of(scenario)
    ticking = feedback
    ignored = []
    for name, link in feedback.links.items():
        parts = link.transits - link.lag_of(link.transits)
        if parts.max() > 1e-6 and link.effective_losses.mean_delivery:
            mean = float(parts.mean())
            milliseconds = 1e3 * mean * (scenario.plant.dt or 1)
            average = " on average" if np.ptp(parts) > 1e-6 else ""
            ignored.append(
                f"{mean:.3g} of a step ({milliseconds:.4g} ms){average} for {_CARGO[name]}"
            )
        ticking = ticking.with_link(name, replace(link, on_ticks=True))
    if not ignored:
        return []
    limit = Regulator(scenario).limit(ticking)
    shown = "infinite" if math.isinf(limit) else f"{limit:.4g}"
    dropping = ""
    if ticking.commands.punctuality < feedback.commands.punctuality:
        dropping = ", since more commands are dropped as late"
    return [
        f'actuator.timing = "ideal" rounds each delay down to whole steps, which ignores '
        f'{" and ".join(ignored)}. With "tick", which rounds up, the limit is {shown}{dropping}.'
    ]
