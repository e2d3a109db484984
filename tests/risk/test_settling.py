"""What comes after the simulated steps: slow modes, late setpoints and long spells of a link."""

from pathlib import Path

import numpy as np
import pytest
from failing_loops import SMALL, scalar, scalar_moves, steps_from_each_cell
from scipy.stats import norm
from slow_loops import BiasedLoop, holds, random_case
from support import BURSTY, loop_of

from lossyloop import report, risk
from lossyloop.study.risks.figures import Figure, reconciled
from lossyloop.study.risks.settling.planning import make_plan

STEPS, CHANCE = "mean_steps_to_failure", "failure_probability"
BRIEF = {"steps": 130, **SMALL}


def assert_bounds(found, steps, obstacle):
    assert (found[STEPS], found["unsettled_by"]) == (None, obstacle)
    assert holds(found, STEPS, steps)


def assert_foreseen(tables, steps, obstacle):
    """With no splitting: what keeps the true rate from lasting, and the bounds of the pilot."""
    plan = make_plan(loop_of(tables), None, 1)
    assert plan.settling.outlook(plan.timeline.warmup).obstacle(1 / steps, steps) == obstacle
    assert plan.plain.mean_steps().low <= steps <= plan.plain.mean_steps().high


@pytest.mark.slow
def test_a_drifting_bias_gets_bounds_that_are_of_use():
    loop = BiasedLoop()
    steps, chance = loop.by_quadrature(8_640_000)
    found = risk(loop.tables(), mission=8_640_000, **BRIEF)
    assert_bounds(found, steps, "slow_mode")
    assert found[f"{STEPS}_low"] > steps / 100
    assert holds(found, CHANCE, chance)


def test_a_stable_pole_may_be_too_slow_as_well():
    loop = BiasedLoop(pole=0.99999)
    assert_foreseen(loop.tables(), loop.by_quadrature(1)[0], "slow_mode")


def test_a_pole_that_can_be_waited_for_lengthens_the_warmup():
    # The bias is too small for sampling to notice, but has a time constant of 500 steps.
    plan = make_plan(loop_of(BiasedLoop(pole=0.998, deviation=0.01).tables()), None, 1)
    assert 1000 < plan.timeline.warmup < 4000
    assert plan.settling.outlook(plan.timeline.warmup).end == np.inf


@pytest.mark.slow
def test_a_random_loop_with_a_slow_mode():
    _, loop, mission, steps, chance = random_case(2)
    found = risk(loop.tables(), mission=mission, **BRIEF)
    assert holds(found, STEPS, steps)
    assert holds(found, CHANCE, chance)


@pytest.mark.slow
def test_a_slow_mode_that_reaches_no_limit_spoils_nothing():
    # The second state is x + b, so that only the mode, and no state, is apart from the rest.
    loop = BiasedLoop(seen=0.0, limit=6.0)
    tables = loop.tables()
    tables["plant"] |= {"A": [[0.9, 0], [-0.1, 1]], "B": [1, 1]}
    tables["noise"] = {"covariance": [[1, 1], [1, 2]]}
    assert risk(tables, **BRIEF)[STEPS] == pytest.approx(1 / loop.rate(0), rel=0.3)


def test_a_drift_that_only_the_true_plant_has():
    loop = BiasedLoop()
    tables = loop._replace(pole=0.5).tables() | {"truth": {"A": [[0.9, 0], [0, 1]], "B": [1, 0]}}
    assert_foreseen(tables, loop.by_quadrature(1)[0], "slow_mode")


@pytest.mark.slow
def test_wear_that_has_no_slope_where_the_loop_starts():
    # From step 100,000 on, the plant is too unstable for its gain.
    Path("mine.py").write_text(
        "def next_state(x, u):\n    return [(0.9 + 5 * (x[1] > 1)) * x[0] + u[0], x[1] + 1e-5]\n"
    )
    tables = BiasedLoop(seen=0.0, pole=0.5, deviation=0.0).tables()
    plan = make_plan(loop_of(tables | {"truth": {"code": "mine.py:next_state"}}), 100, 1)
    assert not plan.pilot.has_settled
    assert plan.plain.mean_steps().low < 100_000


def test_a_slow_integrator_in_the_controller():
    # It takes x to where the biased sensor reads 0: beyond the limit, with a time constant of 1e6.
    tables = BiasedLoop(deviation=0.0).tables()
    tables["plant"] |= {"A": [[0, 0], [0, 1]], "x0": [0, 9]}
    tables["controller"] = {"kind": "pid", "kp": 0.0, "ki": 1e-6}
    means = 9 * -np.expm1(-0.99e-6 * np.arange(0, 3e6, 100))
    steps = 100 * np.exp(-100 * np.cumsum(norm.sf(8 - means))).sum()
    assert_foreseen(tables, steps, "slow_mode")


def test_a_slow_estimate_of_a_load():
    # Until the estimate has caught up, the load holds x at 3. Failure is then far rarer.
    tables = {
        "plant": {"A": 0, "B": 1, "u_max": 50, "x_max": 8},
        "noise": {"covariance": 1, "mean": 3},
        "channel": {"delivery": 1},
        "reference": {"track": [1], "setpoint": 0, "offset_free": True, "load_steps": 10**5},
        "controller": {"kind": "lqr"},
    }
    assert_foreseen(tables, 1 / (2 * norm.sf(8)), "slow_mode")


@pytest.mark.slow
def test_a_late_step_of_the_setpoint():
    # From step 1,000,000 on, x is 7 plus one sample of the noise.
    tables = {
        "plant": {"A": 0, "B": 1, "dt": 1, "u_max": 50, "x_max": 8},
        "noise": {"covariance": 1},
        "channel": {"delivery": 1},
        "reference": {"track": [1], "time": "steps", "setpoint": [[0, 0], [1_000_000, 7]]},
        "controller": {"kind": "lqr"},
    }
    found = risk(tables, mission=2e6, **BRIEF)
    assert_bounds(found, 1e6 + 1 / norm.sf(1), "schedule")
    assert found[f"{STEPS}_low"] > 9e5
    assert found[f"{CHANCE}_high"] == 1


def drifting_in_outages(**tables):
    """Without commands x ramps by 0.01 a step, and so fails after about 1,000 steps."""
    plant = {"A": 1, "B": 1, "dt": 1, "u_max": 50, "x_max": 10}
    noise = {"covariance": 1e-6, "mean": 0.01}
    return {"plant": plant, "noise": noise, "controller": {"kind": "linear", "K": 1}, **tables}


def test_a_rare_outage_that_outlasts_the_simulation():
    link = BURSTY | {"delivery_good": 1, "delivery_bad": 0, "good_to_bad": 1e-9}
    tables = drifting_in_outages(channel=link | {"bad_to_good": 1e-3})
    assert_foreseen(tables, 1 / (1e-9 * 0.999**1000), "slow_link")


@pytest.mark.parametrize(("bad_to_good", "obstacle"), [(1e-3, "slow_link"), (0.5, None)])
def test_a_rare_outage_of_the_sensors_link(bad_to_good, obstacle):
    # The filter knows nothing of the drift, so unmeasured, x ramps to its limit in 1,000 steps.
    link = BURSTY | {"delivery_good": 1, "delivery_bad": 0, "good_to_bad": 1e-9}
    sensor = {"C": [[1]], "covariance": 1e-8, "channel": link | {"bad_to_good": bad_to_good}}
    lqr = {"kind": "lqr", "R": 1e-3}
    tables = drifting_in_outages(channel={"delivery": 1}, sensor=sensor, controller=lqr)
    # Short outages never last so long, and so cannot upset even a rate as low as that of long ones.
    steps = 1 / (1e-9 * 0.999**1000)
    plan = make_plan(loop_of(tables), None, 1)
    assert plan.settling.outlook(plan.timeline.warmup).obstacle(1 / steps, steps) == obstacle
    assert plan.plain.mean_steps().low <= steps


@pytest.mark.parametrize(("delivery_bad", "obstacle"), [(0.7, "slow_link"), (0.0, None)])
def test_a_rare_long_bad_state(delivery_bad, obstacle):
    # At 0.7 the paths that start in it die out slowly. At 0 they do so within the warm-up.
    link = {"delivery_good": 0.99, "delivery_bad": delivery_bad}
    scenario = scalar(1, 10, channel=BURSTY | link | {"good_to_bad": 1e-8, "bad_to_good": 1e-6})
    law, (delivered, lost) = scenario.link.losses, scalar_moves(10, cells=301)
    moves = [delivery * delivered + (1 - delivery) * lost for delivery in law.delivery]
    kernel = np.block([[p * moves[i] for p in row] for i, row in enumerate(law.transition)])
    steps = law.stationary @ steps_from_each_cell(kernel).reshape(2, -1)[:, 150]
    assert_foreseen(scenario.table, steps, obstacle)


def test_an_outage_that_spans_the_end_of_a_record():
    # 600 losses at each end make 1,200 in a row, from step 700 on.
    Path("log.csv").write_text("\n".join(["delivered", *"0" * 600, *"1" * 100, *"0" * 600]))
    tables = drifting_in_outages(channel={"kind": "trace", "file": "log.csv"})
    plan = make_plan(loop_of(tables), None, 1)
    assert plan.plain.mean_steps().low < 1700 < plan.timeline.steps


def test_bounds_agree_with_each_other():
    # By Markov's inequality, a loop that lasts 1,000 steps on average seldom lasts a million.
    bounds = Figure(None, 1.0, 1000.0), Figure(None, 1e-4, 1.0)
    assert reconciled(*bounds, mission=10**6)[1].low == pytest.approx(0.999)
    # One that fails within a million steps with a chance of at most 10% lasts 900,000 or more.
    bounds = Figure(None, 1.0, np.inf), Figure(None, 0.0, 0.1)
    assert reconciled(*bounds, mission=10**6)[0].low == pytest.approx(9e5)


@pytest.mark.slow
def test_the_kinder_rounding_never_stands_alone():
    # With no delay this gain is deadbeat. One step late, its poles have the modulus sqrt(1.2).
    found = risk(scalar(1, 6, channel__delay=0.9), out="late", **BRIEF)
    page = report("late").read_text()
    assert "delays rounded up" in page
    assert "unstable" in page
    assert (found[STEPS], found["doubts"][0], found["stability"]) == (None, "rounding", "undecided")
    assert found[f"{STEPS}_low"] < 100
    assert holds(found["roundings"][0], STEPS, 1 / (2 * norm.sf(6)))
