"""The limit's sums against term-by-term ones, on plants with nothing symmetric about them."""

import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import scenario_of

from lossyloop.channel.laws import bernoulli, gilbert_elliott
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import Regulator, lower_bound, tp1_lower_bound

A, B = np.array([[1.05, 0.4], [-0.1, 0.8]]), np.array([[0.2], [1.0]])
Q, R, W = np.array([[2, 0.3], [0.3, 1]]), 0.7, np.array([[0.5, -0.2], [-0.2, 0.3]])
P = solve_discrete_are(A, B, Q, R)
K = B.T @ P @ A / (R + B.T @ P @ B)
M = K.T @ (R + B.T @ P @ B) @ K


def loop(**overrides):
    usual = {"controller__Q": Q, "controller__R": R, "noise__covariance": W}
    return scenario_of(A, B, **usual | {"controller__kind": "mpc"} | overrides)


def scalar(a, b=1, **overrides):
    return scenario_of([[a]], [b], **{"noise__covariance": 1, "controller__Qf": 1} | overrides)


def test_a_bursty_link():
    law = gilbert_elliott(0.9, 0.2, 0.15, 0.3)
    total, belief, spread = np.trace(P @ W), law.stationary, W
    for _ in range(300):
        belief = (belief * (1 - law.delivery)) @ law.transition
        total += belief.sum() * np.trace(M @ spread)
        spread = A @ spread @ A.T
    assert Regulator(loop()).bound_on(law) == pytest.approx(total, rel=1e-11)


@pytest.mark.parametrize("unit", [1e-20, 1, 1e20])
@pytest.mark.parametrize("delivery", [1e-6, 1e-3, 0.5, 1])
def test_long_outages_in_any_units(delivery, unit):
    regulator, golden = Regulator(scalar(1, noise__covariance=unit)), (1 + 5**0.5) / 2
    expected = golden + (1 - delivery) / delivery
    assert regulator.bound_on(bernoulli(delivery)) / unit == pytest.approx(expected, rel=1e-8)


@pytest.mark.parametrize(
    ("link", "terms", "counted"),
    [
        ({"delivery": 1, "delay": 100}, 5, 5),
        ({"delivery": 1e-9}, 16, 16),
        ({"delivery": 1e-9}, 17, 32),
    ],
)
def test_a_sum_can_stop_after_so_many_terms(link, terms, counted):
    scenario = scalar(1, plant__dt=1, channel=link, controller__kind="lqr")
    found = Regulator(scenario).long_run_bound(Feedback.of(scenario), terms)
    assert found == pytest.approx((1 + 5**0.5) / 2 + counted)


def test_an_overflow_and_hopeless_losses_beside_a_replay_are_infinite():
    for link in ({"delivery": 1, "delay": 250}, {"delivery": 0.5, "delays": [0, 1]}):
        scenario = loop(
            plant__A=20 * A, plant__dt=1, channel=link, controller__kind="lqr", run__steps=5
        )
        assert lower_bound(scenario) == math.inf


def test_a_growing_mode_without_noise_adds_nothing():
    both = scenario_of(np.diag([1.2, 0.5]), np.eye(2), noise__covariance=[0, 1])
    expected = Regulator(scalar(0.5)).bound_on(bernoulli(0.2))
    assert Regulator(both).bound_on(bernoulli(0.2)) == pytest.approx(expected)


def test_noise_that_reaches_the_cost_only_down_a_long_chain():
    chain, ends = np.eye(40, k=-1), np.eye(40)
    scenario = scenario_of(
        chain, ends[-1], noise__covariance=ends[0], controller__Q=ends[-1],
        controller__kind="mpc", controller__horizon=1,
    )  # fmt: skip
    # The input can halve the noise's cost, if any of the last 39 packets arrived.
    assert Regulator(scenario).bound_on(bernoulli(0.02)) == pytest.approx(0.5 + 0.5 * 0.98**39)


@pytest.mark.parametrize("seed", range(12))
def test_a_trace_against_the_ideal_loops_covariance(seed):
    """The unheard part of the state is followed step by step. The rest costs x'Px, once heard."""
    rng = np.random.default_rng(seed)
    pattern = np.append(rng.random(rng.integers(1, 12)) < 0.35, True)
    pattern = np.roll(pattern, rng.integers(12))
    steps = int(rng.integers(1, 50))
    warmup = int(rng.integers(steps)) * (seed % 3 > 0)
    unheard, total = np.zeros((2, 2)), 0.0
    for step in range(steps):
        grown = A @ unheard @ A.T
        if step == warmup:
            total = np.trace(P @ grown)
        unheard = (grown + W) * (step > 0 and not pattern[step % len(pattern)])
        total += np.trace(P @ W) + np.trace(M @ unheard)
    total -= np.trace(P @ A @ unheard @ A.T)
    scenario = loop(channel={"pattern": pattern.astype(int)}, run__steps=steps)
    assert lower_bound(scenario, warmup) == pytest.approx(total / (steps - warmup))
    assert lower_bound(scenario) == lower_bound(scenario, 0)
    assert tp1_lower_bound(scenario) is None
    assert Regulator(scenario).bound(Feedback.of(scenario)) == lower_bound(scenario)


def test_traces_on_which_nothing_or_too_little_arrives():
    late = {"plant__dt": 1, "format": 1, "channel": {"pattern": "1", "delay": 2}}
    assert lower_bound(scalar(0.5, **late)) == pytest.approx(4 / 3)
    half_late = {"plant__dt": 1, "format": 1, "channel": {"pattern": "1", "reorder": 0.5}}
    assert lower_bound(scalar(1, **half_late)) == pytest.approx((1 + 5**0.5) / 2)
    outage = scalar(10, channel={"pattern": "0" * 200 + "1" * 100})
    assert lower_bound(outage) == math.inf
    assert lower_bound(outage, 250) == pytest.approx(lower_bound(scalar(10, channel__delivery=1)))


@pytest.mark.parametrize("delivery", [0.3, 0.9])
def test_tp1_against_its_riccati_equation(delivery):
    cost = Q
    for _ in range(2000):
        pull = B.T @ cost @ A
        cost = Q + A.T @ cost @ A - delivery * pull.T @ pull / (R + B.T @ cost @ B)
    found = tp1_lower_bound(loop(controller__protocol="tp1", channel__delivery=delivery))
    assert found == pytest.approx(np.trace(cost @ W), rel=1e-10)


@pytest.mark.parametrize("unit", [1e-20, 1e20])
def test_tp1_in_any_units_and_beyond_its_threshold(unit):
    regulator = Regulator(scalar(2, controller__Q=unit, controller__R=unit))
    # P = 1 + 4P - 0.8 * 4P^2 / (1 + P), so 0.2 P^2 - 4P - 1 = 0.
    assert regulator.tp1_bound(0.8) / unit == pytest.approx((4 + 16.8**0.5) / 0.4)
    assert regulator.tp1_bound(0.7) == regulator.tp1_bound(0) == math.inf
    assert Regulator(scalar(0.5)).tp1_bound(0) == pytest.approx(4 / 3)


@pytest.mark.parametrize(
    "other",
    [
        {"controller__protocol": "tp2"},
        {"controller__kind": "ppc"},
        {"controller__lead": 1},
        {"channel": {"pattern": "10"}},
    ],
)
def test_only_unbuffered_loops_on_independent_losses_have_a_tp1_limit(other):
    assert tp1_lower_bound(loop(**{"controller__protocol": "tp1"} | other)) is None


@pytest.mark.parametrize(("pole", "noise"), [(1, 0), (1, 2e-9), (1, 1e-3), (2, 1)])
def test_a_costly_mode_out_of_reach(pole, noise):
    options = {"controller__protocol": "tp1", "controller__kind": "mpc", "controller__Qf": 1}
    scenario = scenario_of(np.diag([pole, 0.9]), [0, 1], noise__covariance=[noise, 1], **options)
    found, alone = lower_bound(scenario), lower_bound(scalar(0.9, **options))
    if noise:
        assert found == tp1_lower_bound(scenario) == math.inf
    else:
        assert found == pytest.approx(alone, rel=1e-5)
        perfect = lower_bound(scalar(0.9, channel__delivery=1))
        assert tp1_lower_bound(scenario) == pytest.approx(perfect, rel=1e-5)
