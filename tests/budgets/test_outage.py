"""The survival time, against closed forms."""

import numpy as np
import pytest
from scipy.stats import norm
from support import cli, loop_of, slow

import lossyloop
from lossyloop.scenario.errors import ScenarioError

TILT = {
    "plant": {"A": 1.2, "B": 1, "dt": 0.1, "u_max": 6, "x_max": 10},
    "noise": {"covariance": 1},
    "channel": {"delivery": 0.8},
    "controller": {"kind": "linear", "K": 1.2},
}


def survival(chance=None, **overrides):
    return lossyloop.budget(loop_of(TILT, **overrides), key="outage", chance=chance)


def crossing_chance(open_loop_steps):
    """At the last of them, from a deadbeat loop."""
    return 2 * norm.sf(10 / np.sqrt(sum(1.44**k for k in range(open_loop_steps + 1))))


@pytest.mark.parametrize("delivery", [slow(0.8), 1])
def test_the_tilt_bears_four_lost_commands(delivery):
    found = survival(channel__delivery=delivery)
    assert (found["survival_steps"], found["survival_seconds"]) == (4, 0.4)
    for key, lost in (("at_survival", 4), ("one_step_longer", 5)):
        assert found[key]["chance_low"] < crossing_chance(lost) < found[key]["chance_high"]
    assert found["at_survival"]["chance_high"] <= 0.01


@pytest.mark.slow
@pytest.mark.parametrize(("chance", "steps"), [(0.1, 6), (0.002, 3)])
def test_other_chances(chance, steps):
    assert crossing_chance(steps) < chance < crossing_chance(steps + 1)
    assert survival(chance, channel__delivery=1)["survival_steps"] == steps


@pytest.mark.long
@pytest.mark.slow
def test_a_limit_that_is_crossed_in_the_recovery_counts():
    """Beyond a tilt of 10 no input brings it back, though the limit is at 1,000."""
    weak = {"plant__u_max": 2, "plant__x_max": 1000, "channel__delivery": 1}
    found = survival(0.1, **weak)
    assert found["survival_steps"] == 6


@pytest.mark.slow
def test_a_plan_plays_on_and_then_nothing_is_known():
    """No plan can answer the noise, so a predictive controller bears what the deadbeat law does."""
    planner = {"kind": "ppc", "R": 1e-6, "horizon": 3, "limits": "ignore"}
    assert survival(0.1, controller=planner, channel__delivery=1)["survival_steps"] == 6


@pytest.mark.slow
def test_a_rounded_delay_counts_as_the_longer():
    gentle = {"controller__K": 0.4, "plant__x_max": 20, "plant__u_max": 100, "channel__delivery": 1}
    none, part, whole = (
        survival(0.1, channel__delay=delay, **gentle)["survival_steps"] for delay in (0, 0.05, 0.1)
    )
    assert part == whole < none


def test_a_loop_that_fails_with_no_outage_has_none():
    assert survival(plant__x_max=2)["survival_steps"] is None


@pytest.mark.slow
def test_a_stable_plant_may_bear_every_outage():
    found = survival(0.1, plant__A=0.5, controller__K=0.5, plant__dt=None)
    assert (found["survival_steps"], found["survival_seconds"]) == (1024, None)
    assert found["one_step_longer"] is None


@pytest.mark.parametrize("chance", [0, 1, 1e-9, float("nan"), "1%"])
def test_a_wrong_chance(chance):
    with pytest.raises(ScenarioError, match=r"chance is .* below 1"):
        survival(chance)


def test_it_needs_limits():
    assert "plant.x_max" in cli("budget", "--for", "outage", status=2).stderr
