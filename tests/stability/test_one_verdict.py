"""Loops that look safer than they are, against poles and closed forms."""

import control
import numpy as np
import pytest
from linear_loops import changed
from plants import SERVO
from support import mentions

from lossyloop.reports.checks.text import check_facts
from lossyloop.reports.sweeps.tables import remarks
from lossyloop.study import budget, check, checking, sweep
from lossyloop.study.sweeps.rounding import fails_when_rounded_up

SCALAR = {
    "plant": {"A": 0.5, "B": 1, "dt": 1, "u_max": 100},
    "noise": {"covariance": 1},
    "channel": {"delivery": 1},
    "controller": {"K": 1.1},
}
BURSTY_JITTER = {"delay": 0.0006, "jitter": 0.00041, "delivery_good": 1, "delivery_bad": 0.8}
BURSTY_JITTER |= {"good_to_bad": 0.01, "bad_to_good": 0.5}
INTEGRATOR = {**SCALAR, "plant": SCALAR["plant"] | {"A": 1}, "controller": {"kind": "sparse"}}


def text_of(scenario):
    return " ".join(text for _, text in check_facts(checking.check(scenario)))


def growth_one_step_late(plant, K):
    late = np.block([[plant.A, plant.B], [-np.atleast_2d(K), np.zeros((1, 1))]])
    return abs(np.linalg.eigvals(late)).max() ** 2


@pytest.mark.parametrize(
    "timing",
    [
        {"channel__delay": 0.0009},
        {"channel__delay": 0.0005, "channel__jitter": 0.0004},
        {"sensor__channel__delay": 0.0009},
        {"channel__delays": [0.0008, 0.0009]},
    ],
)
def test_a_verdict_on_which_the_roundings_differ_is_withheld(timing):
    scenario = changed(SERVO, run__steps=50, **timing)
    found, growth = check(scenario), growth_one_step_late(scenario.plant, [150, 0.45])
    assert found["mean_square_growth"] < 1 < growth
    assert found["other_rounding"]["mean_square_growth"] == pytest.approx(growth)
    assert (found["stability"], found["mean_square_stable"]) == ("undecided", None)
    assert "so stable" not in text_of(scenario)
    assert f"{growth:.4g}" in scenario.warning
    swept = sweep(scenario, paths=2, jobs=1)
    assert (swept.cells[0]["reasons"], swept.cells[0]["doubts"][0]) == (
        found["reasons"],
        "undecided",
    )
    assert "unstable" in remarks(swept)[0]


def test_whole_steps_are_not_rounded_and_a_receiver_on_ticks_keeps_its_verdict():
    assert changed(SERVO, channel__delay=0.003).other_rounding is None
    ticking = changed(SERVO, channel__delay=0.0009, actuator__timing="tick")
    assert ticking.verdict.status == "unstable"
    assert changed(INTEGRATOR, channel__delay=0.9, actuator__timing="tick").verdict.guaranteed


def test_a_proof_must_hold_for_the_controller_as_designed():
    scenario = changed(INTEGRATOR, channel__delay=1.9)
    other = scenario.other_rounding
    assert (
        other.wiring.lead,
        other.wiring.actuators[0].link.longest_lag,
        other.link.longest_lag,
    ) == (1, 1, 2)
    assert not scenario.verdict.guaranteed
    assert "rounded up" in scenario.reasons[0]


@pytest.mark.parametrize("timing", [{"delays": [0.0009] * 49 + [0.0011]}, BURSTY_JITTER])
def test_without_exact_figures_a_sweep_simulates_the_other_rounding(timing):
    scenario = changed(SERVO, channel=timing, run__steps=200)
    assert scenario.verdict.mean_square_stable is None
    assert mentions(text_of(scenario), "rest on", "rounded down")
    assert "rounding" in sweep(scenario, paths=4, jobs=1).cells[0]["doubts"]
    gentle = changed(scenario, controller__K=[5, 0.05])
    assert growth_one_step_late(gentle.plant, [5, 0.05]) < 1
    assert not fails_when_rounded_up(gentle)


def test_a_loop_that_only_saturation_bounds_is_unstable():
    found = check(changed(SCALAR, channel__delay=1))
    assert found["mean_square_growth"] == pytest.approx(1.1)  # the product of the two poles
    assert (found["stability"], found["guaranteed"]) == ("unstable", False)
    assert "saturate" in found["reasons"][0]


@pytest.mark.parametrize(
    "changes",
    [
        {"channel__delay": 20, "channel__jitter": 10},
        {"channel": {"delays": [1, 2]}},
        {"controller": {"kind": "ppc"}, "truth__B": -1},
        {"controller": {"kind": "ppc", "assumes": {"delivery": 1}}, "channel__delay": 3},
    ],
)
def test_where_nothing_more_is_known_a_stable_plant_is_only_bounded(changes):
    found = check(changed(SCALAR, **changes))
    assert (found["stability"], found["guaranteed"]) == ("bounded", False)
    assert "only boundedness is known" in text_of(changed(SCALAR, **changes))


@pytest.mark.parametrize(("K", "b"), [(1.1, 1.5), (1.1, 0.5), (1.7, 0.5)])
def test_the_figures_are_those_of_the_true_plant(K, b):
    found, growth = check(changed(SCALAR, controller__K=K, truth__B=b)), (0.5 - b * K) ** 2
    assert found["mean_square_growth"] == pytest.approx(growth)
    assert found["guaranteed"] == (growth < 1)
    if growth < 1:
        assert found["predicted_cost"] == pytest.approx((1 + K**2) / (1 - growth))
        assert "is unstable" not in text_of(changed(SCALAR, controller__K=K, truth__B=b))


def test_the_delay_margin_is_that_of_the_gain_as_designed():
    scenario = changed(INTEGRATOR, controller={"kind": "lqr", "R": 30})
    K = control.dlqr(1, 1, 1, 30)[0].item()
    # x(t + 1) = x(t) - K x(t - d) is stable for K < 2 sin(pi / (4 d + 2)).
    margin = max(d for d in range(50) if 2 * np.sin(np.pi / (4 * d + 2)) > K)
    assert check(scenario)["delay_margin_steps"] == margin
    assert check(changed(scenario, channel__delay=0.9))["delay_margin_steps"] == margin - 1
    assert check(changed(scenario, actuator__expired="drop"))["delay_margin_steps"] == 0


def test_a_filter_that_ignores_its_sensor_voids_the_proof():
    quiet = changed(INTEGRATOR, noise__covariance=0, sensor__covariance=0.01)
    assert "never corrects" in quiet.reasons[0]
    assert "ignores the sensor" in quiet.warning
    assert not changed(quiet, noise__covariance=1e-6).warning
    assert "ignores the sensor" in changed(quiet, plant__A=0.9).warning


def test_the_assumed_link_must_have_the_real_delay():
    design = {"kind": "sparse", "lead": 3, "assumes": {"delivery": 1}}
    assert "another delay" in changed(INTEGRATOR, controller=design, channel__delay=3).reasons[0]


def test_a_pattern_is_no_slow_sensor():
    slow = changed(INTEGRATOR, sensor={"covariance": 1, "channel": {"pattern": "1000"}})
    assert "repeats the last" in slow.warning
    assert "repeats" not in changed(slow, sensor__channel={"delivery": 0.25}).warning


def test_the_mean_square_bound_is_never_below_the_mean_square():
    wild = changed(SCALAR, plant__A=1.5, plant__u_max=3, channel__delivery=0.8, run__steps=60)
    for cell in sweep(wild, {"run.seed": range(8)}, paths=6, jobs=1).cells:
        assert cell["mean_square_bound"] >= cell["mean_square_state"]


def scalar_cost(a, K, p):
    return (1 + p * K**2) / (1 - (1 - p) * a**2 - p * (a - K) ** 2)


@pytest.mark.parametrize("u_max", [np.inf, 1e9])
def test_a_budget_takes_the_exact_cost(u_max):
    scenario = changed(SCALAR, plant__A=1.2, plant__u_max=u_max, controller__K=0.5, run__steps=60)
    found = budget(scenario, max_cost=1000, paths=10, jobs=1)
    assert scalar_cost(1.2, 0.5, found["delivery"]) == pytest.approx(1000, rel=2e-3)
    assert found["delivery_low"] == found["delivery"]
    assert found["exact"] == (u_max == np.inf)


def test_a_budget_says_where_a_better_link_fails_again():
    scenario = changed(SCALAR, plant__u_max=np.inf, controller__K=1.7)
    found = budget(scenario, max_cost=20, paths=10, jobs=1)
    assert (found["delivery"], found["perfect_link_meets"]) == (0, False)
    assert scalar_cost(0.5, 1.7, found["delivery_upper"]) == pytest.approx(20, rel=1e-4)


@pytest.mark.parametrize("key", ["channel.delay", "sensor.channel.delay"])
def test_a_budget_for_delay_stops_where_the_loop_turns_unstable(key):
    scenario = changed(SCALAR, plant__A=1, controller__K=0.3, run__steps=30)
    longest = max(d for d in range(50) if 2 * np.sin(np.pi / (4 * d + 2)) > 0.3)
    assert budget(scenario, max_cost=1e6, key=key, paths=4, jobs=1)["delay"] == longest
