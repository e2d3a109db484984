"""The notes that end the answer of `check`."""

import math

import numpy as np

from lossyloop.launch.nodes.packing import datagram_notes
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stability.verdict import limiter_keys
from lossyloop.study.analysis.timing import MUCH_GROWTH, NEGLIGIBLE_STEPS, IgnoredDelay, long_stall
from lossyloop.study.checking import Check, WeakGuarantee


def check_notes(found: Check) -> list[str]:
    scenario = found.scenario
    notes = list(scenario.notes)
    if keys := limiter_keys(scenario):
        figures = " and the exact figures leave" if found.exact else " leaves"
        notes.append(f"The lower bound{figures} out {keys}. The real cost may be far higher.")
    if found.weak_guarantee:
        notes.append(_weak_guarantee_note(found.weak_guarantee))
    if found.ignored_delay:
        notes.append(ignored_delay_note(found.ignored_delay, scenario.plant.dt))
    if stall := long_stall(scenario):
        notes.append(_stall_note(stall, scenario))
    notes += datagram_notes(scenario)
    if found.rounding_up == "untried":
        notes.append("The loop was not tried with its delays rounded up. A sweep does that.")
    elif found.rounding_up == "fails":
        notes.append(DIAGNOSTICS["rounding"].text)
    return notes


def _weak_guarantee_note(weak: WeakGuarantee) -> str:
    name = weak.cause.replace("noise", "the size at which the drift outweighs the noise")
    return (
        f"The guarantee means little here: {name}, {weak.size:.3g}, is {weak.ratio:,.0f} times "
        "the ordinary motion from x0 and the noise, and the proof says nothing of smaller states. "
        "Judge this loop by a sweep."
    )


def _stall_note(steps: int, scenario: Scenario) -> str:
    return (
        f"The link stalls for up to {steps} steps, in which an error grows over {MUCH_GROWTH} "
        "times and no ACK tells which plan is playing. The cost may then be far above the "
        "lower bound. "
        "Designing for the longest delay helps on some logs and hurts on others, so "
        "`lossyloop compare` also tries [controller.assumes] with delivery = 1 and "
        f"delay = {scenario.link.longest_needed_lag * (scenario.plant.dt or 1):g}."
    )


def ignored_delay_note(ignored: IgnoredDelay, dt: float | None) -> str:
    parts = []
    for packets, fractions in ignored.fractions.items():
        mean = fractions.mean
        milliseconds = 1e3 * mean * (dt or 1)
        average = " on average" if np.ptp(fractions.values) > NEGLIGIBLE_STEPS else ""
        parts.append(f"{mean:.3g} of a step ({milliseconds:.4g} ms){average} for {packets}")
    shown = "infinite" if math.isinf(ignored.bound) else f"{ignored.bound:.4g}"
    dropping = ", since more commands are dropped as late" if ignored.drops_more else ""
    mend = ' Set it to "exact" to round nothing.' if ignored.could_be_exact else ""
    return (
        f'{ignored.table}.timing = "ideal" rounds each delay down to whole steps, which ignores '
        f'{" and ".join(parts)}. With "tick", which rounds up, the lower bound is '
        f"{shown}{dropping}.{mend}"
    )
