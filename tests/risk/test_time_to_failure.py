"""Times to failure, against quadrature, closed forms and plain sampling."""

from pathlib import Path

import numpy as np
import pytest
from failing_loops import (
    SMALL,
    failure_probability,
    mean_steps,
    sampled_failures,
    scalar,
    scalar_kernel,
    scalar_moves,
    steps_from_each_cell,
)
from scipy.stats import laplace
from support import BURSTY, loop_of

from lossyloop import risk
from lossyloop.study.folder import as_record
from lossyloop.study.risks.assessing import quick_risk
from lossyloop.study.risks.pilot import run_pilot
from lossyloop.study.risks.replica import Replica, Timeline, generator, simulate
from lossyloop.study.sweeps.workers import Workers


def assert_near(found, name, truth, rel=0.3):
    """The interval is doubled, so that another machine's rounding is no new 5% gamble."""
    value, low, high = (found[name + end] for end in ("", "_low", "_high"))
    assert value == pytest.approx(truth, rel=rel)
    assert low**2 / value <= truth <= high**2 / value


@pytest.mark.slow
def test_one_failure_in_two_billion_steps():
    found = risk(scalar(0.9, 20), mission=1e6, steps=220, **SMALL)
    kernel = scalar_kernel(0.9, 20)
    assert_near(found, "mean_steps_to_failure", mean_steps(kernel))
    assert_near(found, "failure_probability", failure_probability(kernel, 10**6))


@pytest.mark.slow
def test_bursts_and_heavy_tails():
    bursts = BURSTY | {"good_to_bad": 0.02, "bad_to_good": 0.6}
    scenario = scalar(1, 20, channel=bursts, noise__kind="laplace")
    law = scenario.link.losses
    delivered, lost = scalar_moves(20, cdf=laplace(scale=0.5**0.5).cdf, cells=401)
    moves = [delivery * delivered + (1 - delivery) * lost for delivery in law.delivery]
    kernel = np.block([[p * moves[i] for p in row] for i, row in enumerate(law.transition)])
    truth = law.stationary @ steps_from_each_cell(kernel).reshape(2, -1)[:, 200]
    assert_near(risk(scenario, steps=220, **SMALL), "mean_steps_to_failure", truth)


@pytest.mark.slow
def test_a_python_plant_that_is_worse_than_its_model():
    Path("mine.py").write_text("def next_state(x, u):\n    return 1.2 * x + 0.002 * x**3 + u\n")
    found = risk(scalar(0.9, 20, truth__code="mine.py:next_state"), steps=220, **SMALL)
    truth = mean_steps(scalar_kernel(0.9, 20, unforced=lambda x: 1.2 * x + 0.002 * x**3))
    assert truth < mean_steps(scalar_kernel(0.9, 20)) / 10
    assert_near(found, "mean_steps_to_failure", truth)


@pytest.mark.slow
@pytest.mark.long
def test_a_plant_without_noise_waits_for_a_run_of_losses():
    # A delivery puts the state at 1. Three losses then take it to 2.2, 3.64 and 5.37.
    Path("mine.py").write_text("def next_state(x, u):\n    return 1.2 * x + u + 1\n")
    truth = {"code": "mine.py:next_state", "noisy": False}
    found = risk(scalar(0.9, 5, truth=truth, plant__x0=1), steps=150, **SMALL)
    assert found["mean_steps_to_failure"] == pytest.approx(10 + 100 + 1000, rel=0.02)
    assert found["typical_failure"]["command_outage_steps"] == 3


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("kind", [{"kind": "lqr"}, {"kind": "ppc", "packet_share": 0.5}], ids=str)
def test_a_real_loop_against_plain_sampling(kind):
    tables = {
        "plant": {"A": [[1.1, 0.3], [0, 0.7]], "B": [0, 1], "dt": 1, "u_max": 4, "x_max": [4, 30]},
        "noise": {"covariance": 0.05},
        "sensor": {"C": [[1, 0]], "covariance": 0.01, "channel": {"delivery": 0.7}},
        "channel": BURSTY | {"delay": 1.2, "jitter": 0.5, "ack_delivery": 0.8},
        "controller": kind,
        "run": {"steps": 101},
    }
    scenario, paths = loop_of(tables), 2000
    seen = sampled_failures(scenario, paths)
    assert seen > 30
    found, _ = risk(scenario, mission=100, steps=100, **SMALL)["roundings"]
    margin = 3 * seen**0.5
    assert found["failure_probability_low"] < (seen + margin) / paths
    assert found["failure_probability_high"] > (seen - margin) / paths
    assert found["failure_probability"] == pytest.approx(seen / paths, rel=0.4)


@pytest.mark.slow
@pytest.mark.long
def test_a_loop_that_has_not_settled_gets_bounds(caplog):
    # A random walk with no input reaches 60 in about 60^2 steps.
    walk = scalar(0, 60, plant__A=1)
    found = risk(walk, steps=100, **SMALL)
    assert (found["converged"], found["doubts"]) == (False, ["unsettled"])
    assert found["mean_steps_to_failure"] is found["mean_seconds_to_failure"] is None
    assert 100 < found["mean_steps_to_failure_low"] < 60**2
    assert "has not converged" in caplog.text


@pytest.mark.slow
def test_a_failure_too_rare_for_a_quick_look_gets_a_bound_beyond_plain_sampling():
    # With no loss and no bound on the input, each state is one sample of the noise.
    scenario = scalar(1, 12, plant__u_max=1000)
    with Workers(1, None) as workers:
        found = as_record(quick_risk(scenario, workers))
    truth = 1 / (2 * 1.776e-33)
    assert found["mean_steps_to_failure"] is None
    assert 1e8 < found["mean_steps_to_failure_low"] < truth
    assert found["failure_probability_high"] > scenario.steps / truth


@pytest.mark.slow
def test_the_bounds_hold_a_truth_that_a_figure_could_have_given(monkeypatch):
    monkeypatch.setattr("lossyloop.study.risks.estimates.LARGEST_ERROR", 1e-3)
    found = risk(scalar(0.9, 20), mission=1e6, steps=160, nearness="margin", **SMALL)
    kernel = scalar_kernel(0.9, 20)
    assert found["doubts"] == ["scatter"]
    truth = mean_steps(kernel)
    assert truth / 1e4 < found["mean_steps_to_failure_low"] < truth
    assert found["mean_steps_to_failure_high"] > truth
    chance = failure_probability(kernel, 10**6)
    assert found["failure_probability_low"] < chance < found["failure_probability_high"]


@pytest.mark.slow
def test_a_failure_that_builds_up_over_several_outages():
    # A separate splitting of this loop, with 60,000 paths in fixed bins, gave 4.1e9 steps.
    A = [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]]
    plant = {"A": A, "B": [0, 1.8182, 0, 4.5455], "continuous": True, "dt": 0.02, "u_max": 10}
    tables = {
        "plant": plant | {"x_max": [2, np.inf, 0.5, np.inf]},
        "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
        "channel": {"delivery": 0.55},
        "controller": {"kind": "lqr", "Q": [10, 1, 100, 1], "R": 0.1},
    }
    scenario = loop_of(tables)
    pilot = run_pilot(scenario, generator(scenario), 0, 256, np.ones(4, bool))
    timeline = Timeline(warmup=200, window=400, cycle=1, mission=1)
    tally = simulate(Replica(scenario.packed, 0, 1024, "forecast", timeline, pilot, 1e-40))
    assert 1 / tally.failures[200:].mean() == pytest.approx(4.1e9, rel=0.5)
