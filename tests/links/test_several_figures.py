"""Verdicts and exact figures on several links, against closed forms and the simulator."""

import math

import numpy as np
import pytest
from linear_loops import changed
from support import BURSTY

from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.study import check
from lossyloop.study.analysis.lower_bound import lower_bound
from lossyloop.study.analysis.margins import exact_cost

# Two masses on springs, each with a force of its own.
MASSES = {
    "plant": {
        "continuous": True,
        "dt": 0.1,
        "A": [[0, 1, 0, 0], [-3, -1.5, 2, 0], [0, 0, 0, 1], [2, 0, -3, -1.5]],
        "B": [[0, 0], [1, 0], [0, 0], [0, 2]],
        "u_max": 1e6,
    },
    "noise": {"intensity": [0, 1, 0, 2]},
    "channel": {"delivery": 0.8},
    "controller": {"kind": "lqr", "Q": [10, 1, 10, 1], "R": 0.3},
}
PID = {"kind": "pid", "kp": [2, 1.5], "ki": [1, 1], "kd": [0.4, 0.3], "Q": [10, 1, 10, 1], "R": 0.3}
GAIN = {"kind": "linear", "K": [[3, 2, 1, 0], [0, 1, 2, 1.5]], "Q": [10, 1, 10, 1], "R": 0.3}


def actuators(first=None, second=None, **keys):
    return {
        "a": {"inputs": [1], "channel": first or {}, **keys},
        "b": {"inputs": [2], "channel": second or {}},
    }


def sensors(slow=None, fast=None, period=0.3):
    slow = {"delivery": 1} | (slow or {})
    return {
        "slow": {"C": [1, 0, 0, 0], "covariance": 0.02, "period": period, "channel": slow}
        | {"phase": 0.1},
        "fast": {"C": [0, 0, 1, 0], "covariance": 0.01, "channel": {"delivery": 1} | (fast or {})},
    }


def sampled_cost(scenario, paths=200, warmup=80, steps=380):
    loop, total = BatchLoop(scenario, paths), np.zeros(paths)
    Q, R = scenario.weight("Q"), scenario.weight("R")
    for step, draws in zip(range(steps), random_draws(scenario, range(paths)), strict=False):
        x, _, actuated = loop.advance(draws)
        if step >= warmup:
            u, costs = actuated.applied, actuated.costs
            total += np.vecdot(x @ Q, x) + np.vecdot(u @ R, u) if costs is None else costs
    total /= steps - warmup
    return total.mean(), total.std() / math.sqrt(paths)


TURNS = {"slots": 1, "schedule": "round-robin"}
LOOPS = {
    "pid, lossy and late sensors": {
        "controller": PID,
        "sensors": sensors({"delivery": 0.6, "delay": 0.2}, {"delivery": 0.7}),
    },
    "pid, a bursty sensor with jitter, exact timing": {
        "controller": PID,
        "sensors": sensors(BURSTY | {"delay": 0.12, "jitter": 0.1}),
        "channel": {"delivery": 0.8, "delay": 0.05, "jitter": 0.02},
    },
    "pid, turns and a pattern": {
        "controller": PID,
        "sensors": sensors(period=0.2)
        | {"fast": sensors()["fast"] | {"channel": {"pattern": "110"}}},
        "actuators": actuators({"delay": 0.1}, idle="hold"),
        "medium": TURNS,
    },
    "a gain, unequal delays": {
        "controller": GAIN,
        "actuators": actuators({"delay": 0.2}, {"delay": 0.1, "jitter": 0.1}, idle="hold"),
        "actuator": {"timing": "tick"},
    },
    "a gain, unequal delays within a step": {
        "controller": GAIN,
        "actuators": actuators({"delay": 0.23}, {"delay": 0.06, "delivery": 0.5}, idle="hold"),
    },
    "lqr, turns": {"actuators": actuators(idle="hold"), "medium": TURNS},
    "lqr, delay": {
        "actuators": actuators({"delivery": 0.5}, idle="hold"),
        "channel": {"delivery": 0.8, "delay": 0.2},
    },
    "lqr, periodic gains": {
        "sensors": sensors({"delay": 0.4}, {"delay": 0.1}),
        "actuators": actuators({"delivery": 0.5}),
    },
    "lqr, periodic gains, exact timing": {
        "sensors": sensors({"delay": 0.04}),
        "actuators": actuators({"delivery": 0.5}),
        "channel": {"delivery": 0.8, "delay": 0.02},
    },
}


@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_the_exact_cost_is_that_of_the_simulator(name):
    scenario = changed(MASSES | LOOPS[name])
    (sampled, error), cost = sampled_cost(scenario), exact_cost(scenario)
    assert abs(sampled - cost) < 4 * error < 0.1 * cost


def test_without_losses_lqr_on_periodic_gains_meets_the_lower_bound():
    tables = {"sensors": sensors({"delay": 0.4}, {"delay": 0.1}), "actuators": actuators()}
    scenario = changed(MASSES | tables, channel={"delivery": 1, "delay": 0.2})
    assert exact_cost(scenario) == pytest.approx(lower_bound(scenario), rel=1e-6)


def slow_integrator(gain, delivery=1.0):
    return changed(
        {
            "plant": {"A": 1, "B": 1, "u_max": 1e6, "dt": 1},
            "noise": {"covariance": 1},
            "channel": {"delivery": 1},
            "sensor": {"period": 4, "channel": {"delivery": delivery}},
            "controller": {"K": gain},
        }
    )


def test_a_gain_on_a_slow_sensor_has_its_closed_form():
    """From one sample to the next, x becomes (1 - 4 K) x."""
    found = check(slow_integrator(0.1))
    at_samples = 4 / (1 - 0.6**2)
    squares = [(1 - 0.1 * age) ** 2 * at_samples + age for age in range(4)]
    assert found["predicted_cost"] == pytest.approx(np.mean(squares) + 0.01 * at_samples)
    assert found["mean_square_growth"] == pytest.approx(0.6 ** (2 / 4))
    assert found["gain_margin_upper"] == pytest.approx(5, rel=1e-5)
    assert slow_integrator(0.51).verdict.status == "unstable"


def test_lost_samples_can_upset_a_gain_that_is_stable_without_them():
    """Over n periods x becomes (1 - 4 K n) x, and n is geometric."""
    delivery = 0.5
    edge = 2 * delivery / (2 - delivery) / 4
    assert slow_integrator(0.99 * edge, delivery).verdict.mean_square_stable
    assert slow_integrator(1.01 * edge, delivery).verdict.status == "unstable"


def test_each_link_has_its_own_critical_delivery():
    tables = {
        "plant": {"A": [[1.5, 0], [0, 1.2]], "B": np.eye(2), "u_max": 1e6, "dt": 1},
        "noise": {"covariance": 1},
        "channel": {"delivery": 0.8},
        "actuators": actuators(),
        "controller": {"K": [[1.5, 0], [0, 1.2]]},
    }
    found = check(changed(tables))
    lowest = {key: each["lower"] for key, each in found["critical_deliveries"].items()}
    assert lowest == pytest.approx(
        {"actuators.a.channel.delivery": 1 - 1.5**-2, "actuators.b.channel.delivery": 1 - 1.2**-2},
        abs=1e-5,
    )
    assert found["critical_delivery"] is found["least_delivery"] is None
    assert changed(tables, medium=TURNS).verdict.status == "unstable"


@pytest.mark.parametrize(
    ("tables", "words"),
    [
        ({"actuators": actuators(), "medium": {"slots": 1, "schedule": "priority"}}, "priority"),
        ({"sensors": sensors({"delivery": 0.5})}, "which samples are lost"),
        ({"actuators": actuators({"delay": 0.2})}, "delays differ"),
    ],
)
def test_without_an_exact_figure_the_verdict_says_why(tables, words):
    verdict = changed(MASSES | tables, plant__u_max=5).verdict
    assert (verdict.status, verdict.mean_square_stable) == ("bounded", None)
    assert words in verdict.reasons[0]
