"""The steps to simulate, from a pilot and from the model."""

import math
from dataclasses import replace
from typing import NamedTuple

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.launch.activity import doing
from lossyloop.scenario.resolved import Scenario, unpack
from lossyloop.study.risks.pilot import Pilot, run_pilot
from lossyloop.study.risks.replica import Timeline, generator
from lossyloop.study.risks.sampling import PlainSample
from lossyloop.study.risks.settling.outlook import Settling, last_change, states_to_watch

# What is waited for unless the steps are given: a change of setpoint, and the settling after it.
_LATEST_CHANGE, _LONGEST_SETTLING = 20_000, 4096
_LEAST_PATIENCE = 1024  # of the pilot, however few the steps are
_SPREADING = 80  # steps for the paths to spread from the settled loop to the limits
_WINDOW, _LONGEST_WINDOW = 500, 100_000
_OUTLASTING = 1.5  # times the longest life in the pilot


class Plan(NamedTuple):
    scenario: Scenario
    pilot: Pilot
    timeline: Timeline
    settling: Settling
    plain: PlainSample


def make_plan(scenario: Scenario, steps: int | None, mission: int) -> Plan:
    scenario = unpack(scenario.packed)  # as a worker has it, with nothing cached
    if steps is None:
        change = last_change(scenario, _LATEST_CHANGE)
        latest = change + _LONGEST_SETTLING
    else:
        latest = max(steps // 2, _LEAST_PATIENCE)
        change = last_change(scenario, latest)
    with (
        doing("finding how long the loop takes to settle"),
        threadpool_limits(1),
        np.errstate(all="ignore"),
    ):
        pilot = run_pilot(scenario, generator(scenario), change, latest, states_to_watch(scenario))
        settling = Settling(scenario, pilot, latest - change)
        outlook = settling.outlook(pilot.settling)
    cycle = scenario.cycle
    plain = PlainSample(pilot, cycle, outlook)
    can_wait = pilot.has_settled and not pilot.failed_at.all()
    settled = settling.warmup if can_wait else pilot.settling
    timeline = _timeline(pilot, settled, steps, cycle, mission)
    if outlook.schedule_end < timeline.steps:
        pilot = replace(pilot, has_settled=False)
    return Plan(scenario, pilot, timeline, settling, plain)


def _timeline(pilot: Pilot, settled: int, steps: int | None, cycle: int, mission: int) -> Timeline:
    warmup = settled + _SPREADING
    if steps is None and pilot.failed_at.all():
        # The loop has no lasting rate to find, so it is enough to outlast nearly every path.
        enough = max(math.ceil(_OUTLASTING * pilot.failed_at.max()), 2 * cycle)
        steps = enough if _WINDOW < enough < warmup + 4 * pilot.forgetting else None
    if steps is None:
        forgetting = pilot.forgetting - pilot.last_change
        wanted = max(_WINDOW, 4 * forgetting, settled - pilot.last_change)
        if not pilot.has_settled:
            # Only a mission this short gets a figure.
            warmup, wanted = pilot.forgetting, forgetting
        window = min(math.ceil(wanted / cycle) * cycle, _LONGEST_WINDOW)
    else:
        warmup = min(warmup, steps // 2)
        window = steps - warmup
    return Timeline(warmup, window // cycle * cycle or window, cycle, mission)
