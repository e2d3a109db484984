"""The requirement on the chance of crossing a state limit within the mission."""

from dataclasses import replace

import numpy as np

from lossyloop.channel.binomial import clopper_pearson
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.comparing.spans import LONGEST
from lossyloop.study.risks.assessing import FEWEST_STEPS, RiskStudy, can_clone, mission_steps
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.verifying.averages import CONFIDENCE, each_path, sample
from lossyloop.study.verifying.results import Finding, judge

_SPLIT_PATHS = 20  # for each plain one
_SHORT_MISSION = 500  # steps. Simulating all of it is quicker than waiting for the loop to settle


def chance_of_failure(
    name: str, scenario: Scenario, mission: float | None, limit: float, paths: int, workers: Workers
) -> Finding:
    steps = mission_steps(scenario, mission)
    if not can_clone(scenario):
        return _counted(name, scenario, steps, limit, paths, workers)
    simulated = max(steps, FEWEST_STEPS) if steps <= _SHORT_MISSION else None
    study = RiskStudy(scenario, mission, _SPLIT_PATHS * paths, simulated)
    risk, _ = study.run(study.plans(), workers, lambda done, total: None)
    interval = risk.failure_probability, risk.failure_probability_low, risk.failure_probability_high
    return judge(name, limit, interval, "splitting", risk.paths)


def _counted(
    name: str, scenario: Scenario, steps: int, limit: float, paths: int, workers: Workers
) -> Finding:
    """By plain sampling, with the interval of Clopper and Pearson.

    A mission that is too long to simulate gets only a lower bound.
    """
    simulated = min(steps, LONGEST)
    run = scenario.run.model_copy(update={"steps": simulated + 1})  # the last state counts too
    results = sample(replace(scenario, run=run), 0, paths, 0, workers)
    failed = each_path(results, "limit_violation_percent") + each_path(results, "diverged")
    count = int(np.count_nonzero(failed))
    low, high = map(float, clopper_pearson(count, paths, (1 - CONFIDENCE) / 2))
    if simulated < steps:
        return judge(name, limit, (None, low, 1.0), "sampling", paths, ("long_mission",))
    return judge(name, limit, (count / paths, low, high), "sampling", paths)
