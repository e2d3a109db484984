"""The lower bound on the time-averaged cost, against its definition and against controllers."""

import numpy as np
import pytest
from scipy.linalg import expm, solve_continuous_are
from small_steps import SERVO
from support import BURSTY, loop_of, printed, sets, simulate

import lossyloop
from lossyloop.launch.streams import command_slots, sensor_slots
from lossyloop.study.analysis.lower_bound import lower_bound
from lossyloop.study.analysis.margins import exact_cost

MS = 1e-3
LOG = np.array([0.2, 3.4, 0.9, np.nan, 2.5, 0.1, np.nan, np.nan, 0.7, 1.6])


def integrator(**changes):
    """With free inputs, the bound is the mean age of the newest sample that can be acted on."""
    plant = {"continuous": True, "dt": 1, "A": 0, "B": 1, "u_max": np.inf}
    controller = {"kind": "lqr", "Q": 1, "R": 1e-12}
    return loop_of(SERVO, plant=plant, noise={"intensity": 1}, controller=controller, **changes)


def mean_age(arrivals):
    """From when each sample's command arrives, as (sample, path). The ends are left out."""
    samples = np.arange(len(arrivals))[:, None]
    waits = np.minimum.accumulate(arrivals[::-1])[::-1] - samples
    return waits[20:-100].mean() + 0.5


@pytest.mark.parametrize(
    "channel",
    [
        {"delivery": 0.7, "delay": 2.3, "jitter": 1.9},
        {"delivery": 0.9, "delay": 0.2, "jitter": 0.6, "reorder": 0.3},
        BURSTY | {"delay": 1.4, "jitter": 0.8},
        {"delivery": 0.8, "histogram": [[0.1, 5], [0.75, 2], [3.2, 1]]},
        {"delays": LOG},
        {"delays": LOG, "delivery": 0.8, "reorder": 0.2},
    ],
)
def test_the_bound_is_the_mean_age_on_any_link(channel):
    scenario = integrator(channel=channel, controller__compute_time=0.15, run__steps=1020)
    slots = command_slots(scenario.link, 0, range(100))
    delays = [
        np.where(s.carried, s.transit, np.inf) for _, s in zip(range(1120), slots, strict=False)
    ]
    arrivals = np.arange(1120)[:, None] + delays + 0.15
    assert lower_bound(scenario, 20) == pytest.approx(mean_age(arrivals), rel=0.01)


@pytest.mark.parametrize(
    ("sensed", "commanded", "least_share"),
    [
        ({"delivery": 0.7, "delay": 1.3}, {"delivery": 1, "delay": 0.4}, 0.99),
        ({"delay": 0.3, "jitter": 0.3}, {"delivery": 1, "delay": 0.4, "jitter": 0.2}, 0.98),
        ({"delay": 2, "jitter": 1.8}, {"delivery": 1, "delay": 0.4}, 0.99),
        ({"delays": LOG}, {"delivery": 1, "delay": 0.4}, 0.99),
        ({"delivery": 0.7, "delay": 2, "jitter": 1.8}, {"delivery": 0.5, "jitter": 1}, 0.5),
        ({"delays": LOG}, {"delays": LOG[::-1]}, 0.4),
    ],
)
def test_two_links_never_give_more_than_the_age_of_our_own_commands(sensed, commanded, least_share):
    scenario = integrator(channel=commanded, sensor__channel=sensed, run__steps=1020)
    links = zip(
        sensor_slots(scenario.wiring.sensors[0].link, 0, range(100)),
        command_slots(scenario.link, 0, range(100)),
        range(1120),
        strict=False,
    )
    arrivals = [
        np.where(s.carried & c.carried, k + s.transit + c.transit, np.inf) for s, c, k in links
    ]
    assert least_share < lower_bound(scenario, 20) / mean_age(np.array(arrivals)) < 1.01


def test_the_parts_of_the_bound_and_a_faster_rate():
    changes = {"channel": {"delivery": 0.8, "delay": 0.3}, "controller__compute_time": 0.1}
    found = lossyloop.check(integrator(sensor__covariance=1, **changes))
    error = (5**0.5 - 1) / 2
    parts = {"noise": 0, "sampling": 0.5, "sensing": error, "loss": 0.25, "delay": 0.4}
    assert found["cost_limit_parts"] == pytest.approx(parts, abs=1e-5)
    saved = {"sensing": error, "channel.loss": 0.25, "channel.delay": 0.3}
    saved |= {"controller.compute_time": 0.1, "all": error + 0.65}
    without = {name: found["cost_limit"] - each for name, each in saved.items()}
    assert found["cost_limit_without"] == pytest.approx(without, abs=1e-5)
    assert found["cost_limit_at_twice_the_rate"] == pytest.approx(
        0.25 + 0.5 + 0.125 + 0.4, abs=1e-5
    )
    for unknown in ({"channel": BURSTY}, {"channel": {"delays": LOG}}):
        assert lossyloop.check(integrator(**unknown))["cost_limit_at_twice_the_rate"] is None


def test_noise_that_is_given_per_step_is_seen_at_once():
    scenario = loop_of(integrator(channel={"delay": 0.3, "delivery": 1}), noise={"covariance": 2})
    found = lossyloop.check(scenario)
    assert found["cost_limit"] == pytest.approx(0.6, abs=1e-5)
    assert found["cost_limit_at_twice_the_rate"] is None


PLANTS = {  # A, B, the diagonal of Q, R and dt
    "unstable": ([[0, 1], [30, 0]], [0, 1], [1, 0], 1e-2, 0.1),
    "stiff": ([[-1e5, 1e5], [0, -0.1]], [0, 1], [1, 0], 1, 0.1),
    "badly scaled": ([[0, 1e6], [-4e-4, -1]], [0, 1e-5], [1e-6, 1e5], 1e-3, 0.03),
    "fast sampled": ([[0, 1], [2, -1]], [0, 1], [1, 1], 1, 1e-5),
    "cheap inputs": ([[0, 1], [0, 0]], [0, 1], [1, 0], 1e-14, 0.1),
}


def plant_loop(A, B, Q, R, dt, **changes):
    return loop_of(
        SERVO,
        plant={"continuous": True, "dt": dt, "A": A, "B": B, "u_max": np.inf},
        controller={"kind": "lqr", "Q": Q, "R": R},
        channel={"delivery": 1, "delay": 1.3 * dt},
        **changes,
    )


@pytest.mark.parametrize("name", PLANTS)
def test_awkward_plants_have_the_bound_of_its_definition(name):
    A, B, Q, R, dt = PLANTS[name]
    scenario, A, B = plant_loop(A, B, Q, R, dt), np.array(A, float), np.array(B, float)[:, None]
    P = solve_continuous_are(A, B, np.diag(Q), R)
    nodes, weights = np.polynomial.legendre.leggauss(30)
    bound = P[1, 1]
    # Noise of age a is unheard with the chance 1 up to 1.3 steps, which falls to 0 by 2.3.
    for first, last in [(0, 1e-3), (1e-3, 1.3), (1.3, 2.3)]:
        for age, weight in zip(first + (last - first) * (nodes + 1) / 2, weights, strict=True):
            rate = (B.T @ P @ expm(A * age * dt))[0, 1] ** 2 / R
            bound += rate * min(1, 2.3 - age) * weight * (last - first) / 2 * dt
    assert lower_bound(scenario) == pytest.approx(bound, rel=1e-6)
    assert lower_bound(scenario) < exact_cost(scenario) * (1 + 1e-6)


@pytest.mark.parametrize("pole", [-1, 0, 2])
def test_a_mode_that_the_cost_does_not_see_adds_nothing(pole):
    alone = plant_loop([[-1]], [1], [1], 0.1, 0.1, noise={"intensity": 1})
    beside = plant_loop([[-1, 0], [50, pole]], [1, 1], [1, 0], 0.1, 0.1, noise={"intensity": 1})
    assert lower_bound(beside) == pytest.approx(lower_bound(alone), rel=1e-9)


def test_two_trucks_may_drift_if_only_their_gap_costs():
    pair = plant_loop([[0, 0], [0, 0]], [1, -1], [[1, -1], [-1, 1]], 0.1, 0.1, noise__intensity=1)
    gap = plant_loop([[0]], [2], [1], 0.1, 0.1, noise__intensity=2)
    for changes in ({}, {"channel__delivery": 0.1}):
        bounds = [lower_bound(loop_of(each, **changes)) for each in (pair, gap)]
        assert bounds[0] == pytest.approx(bounds[1], rel=1e-9)


def test_a_mode_out_of_reach_is_infinite_only_if_noise_drives_it():
    def bound(intensity):
        plant = {"plant__A": [[-1, 0], [0, 0]], "plant__B": [1, 0], "plant__dt": 0.1}
        return lower_bound(loop_of(SERVO, controller__Q=1, noise__intensity=intensity, **plant))

    assert 0 < bound([1, 0]) < 0.5  # which the stable mode costs without control
    assert bound([1, 1e-6]) == np.inf


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"delivery": 0.8, "delay": 1.5 * MS, "jitter": 1.2 * MS}},
        {"channel": {"delays": LOG * MS}, "sensor__channel": {"delays": LOG[::-1] * MS}},
        {"channel": BURSTY | {"delay": 0.4 * MS}, "sensor": {"C": [1, 0], "covariance": 1e-8}},
    ],
)
def test_gentle_ppc_comes_near_the_bound_and_not_below(changes):
    controller = {"kind": "ppc", "Q": [1e4, 0], "R": 30}
    scenario = loop_of(SERVO, controller=controller, run__steps=500, **changes)
    costs = simulate(scenario, 200).costs[100:].mean(axis=0)
    bound = lower_bound(scenario, 100)
    assert bound - 3 * costs.std() / 200**0.5 < costs.mean() < 2 * bound


def test_check_says_what_the_cost_is_and_what_a_faster_rate_assumes(tmp_path):
    path = tmp_path / "servo.toml"
    path.write_text(loop_of(SERVO).to_toml())
    text = printed("check", path, *sets(channel__delay=0.3 * MS), "-v")
    for words in ("time average", "twice the rate", "same delay in seconds", "0.517508 ms"):
        assert words in text
    rounded = printed("check", path, *sets(channel__delay=0.3 * MS, actuator__timing="ideal"), "-v")
    assert '"exact"' in rounded
    assert "time average" not in rounded
