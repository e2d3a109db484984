"""The limit with a sensor and with delay, and what `check` and `budget` make of it."""

import itertools
import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import BURSTY, KIND_NAMES, cli, mentions, paper, scenario_of, sets

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.launch.draws import random_draws
from lossyloop.reports.budgets.search import budget_record, budget_text
from lossyloop.reports.checks.text import check_facts
from lossyloop.reports.sweeps.tables import remarks
from lossyloop.study import budget, check, checking, sweep
from lossyloop.study.analysis.bounds.ages import ReplayedAges
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import lower_bound
from lossyloop.study.budgets.search import search
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.sweeps.workers import Workers

GOLDEN = (1 + 5**0.5) / 2  # P for an integrator with unit weights, where M is 1
CART_POLE = {
    "plant": {
        "A": [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]],
        "B": [0, 1.8182, 0, 4.5455],
        "continuous": True,
        "dt": 0.02,
        "u_max": 10,
    },
    "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
    "channel": {"delivery": 0.8},
    "actuator": {"timing": "ideal"},
    "controller": {"kind": "ppc", "Q": [10, 1, 100, 1], "R": 0.1},
}
ENCODERS = {"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "covariance": 1e-6}
# The command link and the sensor's, with times in steps; then the paper's plant and the cart-pole.
REFERENCE = [
    ({"delivery": 0.5}, None, 67.6694, 0.0352290),
    ({"delivery": 0.7, "ack_delivery": 0.5}, None, 59.0980, 0.0331053),
    ({"delivery": 0.8}, {}, 61.7696, 0.0496773),
    ({"delivery": 0.8}, {"delivery": 0.7}, 70.4043, 0.0523461),
    ({"delivery": 0.8, "delay": 1.25}, None, 71.4194, 0.0355031),
    ({"delivery": 0.8, "delay": 3.25}, None, 101.419, 0.0429984),
    ({"delivery": 0.9, "delay": 2.5, "jitter": 1.5}, None, 82.8361, 0.0381792),
    (
        {"delivery": 0.8, "delay": 2.5, "jitter": 1, "ack_delivery": 0.8},
        {"delivery": 0.8, "delay": 1.5, "jitter": 1},
        110.339,
        0.0727095,
    ),
]


def cart_pole(**overrides):
    """With delays rounded down, as the reference limits have them."""
    chosen = {"actuator__timing": "ideal"} | overrides
    return load_scenario(CART_POLE, {k.replace("__", "."): v for k, v in chosen.items()})


def integrator(**overrides):
    """Each step of age costs 1."""
    usual = {"plant__dt": 1, "plant__u_max": 1e3, "noise__covariance": 1, "controller__kind": "ppc"}
    return scenario_of([[1]], [1], **usual | overrides)


def said(scenario):
    return "\n".join(f"{label}: {text}" for label, text in check_facts(checking.check(scenario)))


@pytest.mark.parametrize(("channel", "sensor_link", "of_paper", "of_cart_pole"), REFERENCE)
def test_reference_limits(channel, sensor_link, of_paper, of_cart_pole):
    def tables(dt, sensor):
        def timed(link):
            return {k: v * dt if k in ("delay", "jitter") else v for k, v in link.items()}

        if sensor_link is None:
            return {"channel": timed(channel)}
        return {"channel": timed(channel), "sensor": sensor | {"channel": timed(sensor_link)}}

    outputs = {"C": [[1, 0, 0], [0, 0, 1]], "covariance": 1}
    scenario = paper(plant__dt=1, noise__covariance=5, **tables(1, outputs))
    assert check(scenario)["cost_limit"] == pytest.approx(of_paper, rel=1e-5)
    found = check(cart_pole(**tables(0.02, ENCODERS)))
    assert found["cost_limit"] == pytest.approx(of_cart_pole, rel=1e-5)
    assert sum(found["cost_limit_parts"].values()) == pytest.approx(found["cost_limit"], rel=1e-12)


def sampled_ages(scenario, paths, steps):
    """(step, path), from the slots that a run meets."""
    drawn = list(itertools.islice(random_draws(scenario, range(paths)), steps))

    def newest(slots, usable_lag):
        origins = np.zeros((steps, paths), int)
        for step, slot in enumerate(slots):
            used = slot.carried & (slot.lag <= usable_lag) & (step + slot.lag < steps)
            origins[step + slot.lag[used], np.flatnonzero(used)] = step
        return np.maximum.accumulate(origins)

    origins = newest([each.slots[0] for each in drawn], scenario.link.usable_lag)
    if scenario.sensors:
        measured = newest([each.sensors[0].slot for each in drawn], math.inf)
        origins = np.take_along_axis(measured, origins, axis=0)
    return np.arange(steps)[:, None] - origins


def cost_by_age(scenario, oldest):
    """From SciPy's Riccati solutions."""
    A, B, W = scenario.plant.A, scenario.plant.B, scenario.noise.covariance
    R = scenario.weight("R")
    P = solve_discrete_are(A, B, scenario.weight("Q"), R)
    M = A.T @ P @ B @ np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)
    sensor = scenario.wiring.sensors[0].sensor
    C, V = sensor.C, sensor.covariance
    S = solve_discrete_are(A.T, C.T, W, V)
    S = S - S @ C.T @ np.linalg.solve(C @ S @ C.T + V, C @ S)
    costs = []
    for _ in range(oldest + 1):
        costs.append(np.trace(P @ W) + np.trace(M @ S))
        S = A @ S @ A.T + W
    return np.array(costs)


def spiral(**overrides):
    usual = {
        "plant__dt": 1,
        "noise__covariance": [[0.5, -0.2], [-0.2, 0.3]],
        "controller__kind": "ppc",
        "sensor": {"C": [[1, 0.5]], "covariance": 0.2},
    }
    return scenario_of([[1.02, 0.3], [-0.1, 0.97]], [0.2, 1], **usual | overrides)


JITTERY = BURSTY | {"delay": 2.2, "jitter": 1.9, "reorder": 0.3}
PATTERN = {"pattern": "1100010110111"}
DELAYS = {"delays": [0.5, 6.2, 4.1, 3, math.nan, 1, 9, 0, 2.5, 1]}


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": JITTERY, "sensor__channel": BURSTY | {"delay": 0.6, "jitter": 1}},
        {"channel": JITTERY, "sensor__channel": JITTERY, "actuator__timing": "tick"},
        {"channel": JITTERY, "actuator__late": "drop", "controller__lead": 2},
        {"channel": PATTERN | {"delay": 2, "jitter": 1.5}, "sensor__channel": JITTERY},
        {"channel": JITTERY, "sensor__channel": PATTERN | {"delay": 3}},
        {"channel": DELAYS | BURSTY | {"reorder": 0.3}, "sensor__channel": JITTERY},
        {"channel": DELAYS | PATTERN, "sensor__channel": DELAYS | {"delivery": 0.7}},
        {"channel": DELAYS | {"delivery": 0.8}, "actuator__late": "drop", "controller__lead": 3},
    ],
    ids=["both links", "tick", "drop", "trace", "sensor trace", "delays", "two", "late delays"],
)
def test_the_limit_agrees_with_sampled_ages(changes):
    scenario = spiral(run__steps=750, **changes)
    ages = sampled_ages(scenario, 150, 750)[100:]
    costs = cost_by_age(scenario, ages.max())[ages].mean(axis=0)
    stderr = costs.std(ddof=1) / len(costs) ** 0.5
    assert stderr < 0.01 * costs.mean()
    assert lower_bound(scenario, 100) == pytest.approx(costs.mean(), abs=3.5 * stderr)


def replayed_ages(scenario):
    return ReplayedAges(*Feedback.of(scenario).links.values(), scenario.steps)


@pytest.mark.parametrize(
    "changes",
    [
        {"channel": {"pattern": "100", "delay": 7}, "sensor__channel": DELAYS},
        {"channel": {"pattern": "10", "delay": 7}},
        {"channel": DELAYS | {"reorder": 0.5}},
        {"channel": {"delays": [0, 3], "delivery": 0.2}},
        {"channel": {"delivery": 0.3}, "sensor__channel": {"pattern": "100", "delay": 2}},
        {
            "channel": {"pattern": "110", "delay": 2, "reorder": 0.5},
            "actuator__late": "drop",
            "controller__lead": 2,
        },
    ],
)
def test_the_mean_age_at_each_step_of_a_replay(changes):
    scenario = spiral(run__steps=60, **changes)
    sampled, ages = sampled_ages(scenario, 300, 60), replayed_ages(scenario)
    stderr = sampled.std(axis=1) / 300**0.5
    agrees = abs(ages.mean_ages() - sampled.mean(axis=1)) <= 4 * stderr + 1e-9
    if stderr.any():
        agrees[6:30] = True  # chance losses have their long-run law from the second replay on
    assert agrees.all()
    assert ages.older_than([(0, 60)]).sum() == pytest.approx(ages.mean_ages().sum())


def test_an_outage_that_is_cut_short_still_counts():
    """Ages are followed for 5,000 steps. Most of these outages last longer."""
    ages = replayed_ages(spiral(channel={"delays": [0] * 5010, "delivery": 1e-4}, run__steps=5003))
    followed = np.minimum(np.arange(5003), 5000)
    assert ages.mean_ages() == pytest.approx(0.9999 * (1 - 0.9999**followed) / 1e-4)


def test_two_traces_meet_as_they_are_replayed():
    limits = []
    for pattern in ("1110000", "0001110"):
        link = {"pattern": pattern, "delay": 1}
        scenario = spiral(channel={"pattern": "0111000"}, sensor__channel=link, run__steps=730)
        ages = sampled_ages(scenario, 1, 730)[30:]
        limits.append(lower_bound(scenario, 30))
        assert limits[-1] == pytest.approx(cost_by_age(scenario, ages.max())[ages].mean())
    assert limits[1] > 1.2 * limits[0]


@pytest.mark.slow
def test_no_controller_beats_the_limit_on_bursty_late_links():
    scenario = paper(
        plant__dt=1,
        noise__covariance=5,
        channel=BURSTY | {"delay": 1.5, "jitter": 1},
        sensor={"C": [[1, 0, 0], [0, 0, 1]], "covariance": 1, "channel": BURSTY | {"delay": 1}},
        controller__mu=0,
        run__steps=300,
    )
    cells = sweep(scenario, {"controller.kind": KIND_NAMES}, paths=30, warmup=60, jobs=1).cells
    ideal = {"controller": {"kind": "ppc", "horizon": 30, "R": 2}, "plant.u_max": 1e3}
    (best,) = sweep(load_scenario(scenario, ideal), paths=100, warmup=60, jobs=1).cells
    for cell in [*cells, best]:
        assert cell["average_cost"] > cell["cost_limit"] - 3 * cell["average_cost_stderr"]
    assert best["average_cost"] < 1.15 * best["cost_limit"]


def test_the_parts_of_an_integrators_limit():
    sensor = {"covariance": 2, "channel": {"delivery": 0.8, "delay": 1}}
    scenario = integrator(channel={"delivery": 0.5, "delay": 3}, sensor=sensor)
    found = check(scenario)
    # The filter's error S solves S = 2 (S + 1) / (S + 3), so it is 1.
    parts = {"noise": GOLDEN, "sensing": 1, "loss": 1.25, "delay": 4}
    assert found["cost_limit_parts"] == pytest.approx(parts)
    gains = {key: found["cost_limit"] - each for key, each in found["cost_limit_without"].items()}
    assert gains == pytest.approx(
        {"sensing": 1, "channel.loss": 1, "channel.delay": 3, "all": 6.25}
        | {"sensor.channel.loss": 0.25, "sensor.channel.delay": 1}
    )
    assert mentions(said(scenario), "one change: 4.868", "delay of commands")
    assert "noise sets it" in said(integrator(channel__delivery=0.99))


def test_a_cart_pole_behind_25_ms():
    scenario = cart_pole(channel__delay=0.025)
    text = said(scenario)
    assert mentions(text, "80% of packets", "1 step after")
    assert "Lower bound on the cost: 0.0355\n" in text
    assert mentions(text, "ignores 0.25", "(5 ms)", "commands")
    assert f"the lower bound is {lower_bound(cart_pole(channel__delay=0.04)):.4g}." in text
    assert mentions(text, "Least delivery", "19.96%")
    assert check(scenario)["least_delivery"] == pytest.approx(0.199568, abs=1e-6)
    assert "ideal" not in said(cart_pole(channel__delay=0.06))
    assert "ideal" not in said(cart_pole(channel__delay=0.025, actuator__timing="tick"))
    assert check(paper())["least_delivery"] is None


def test_a_long_stall_is_pointed_out_on_an_unstable_plant():
    stall = [steps / 50 for steps in range(24, 0, -1)]
    link = {"delays": 30 * [0.01] + stall}
    scenario = cart_pole(channel=link)
    assert mentions(said(scenario), "[controller.assumes]", "delivery = 1 ", "delay = 0.48")
    advised = load_scenario(scenario, {"controller.assumes": {"delivery": 1, "delay": 0.48}})
    assert "stalls" not in said(advised) + said(integrator(channel=link))


@pytest.mark.parametrize("key", ["channel__delivery", "sensor__channel__delivery"])
def test_the_limit_ends_at_the_least_delivery(key):
    late = {"sensor": ENCODERS, "channel__delay": 0.05}
    assert math.isfinite(lower_bound(cart_pole(**late, **{key: 0.1996})))
    assert lower_bound(cart_pole(**late, **{key: 0.1995})) == math.inf


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"channel__delivery": 0.1}, "without the loss of commands"),
        ({"sensor__channel__delivery": 0.1}, "without the loss of measurements"),
        ({"channel__delay": 0.025, "actuator__late": "drop"}, "without the delay of commands"),
        ({"channel__delivery": 0.1, "sensor__channel__delivery": 0.1}, "no one change is enough"),
        ({"plant__B": [1, 0, 0, 0]}, "on any link"),
    ],
)
def test_an_infinite_limit_is_put_down_to_its_cause(changes, words):
    text = said(cart_pole(**changes))
    assert "Lower bound on the cost: infinite" in text
    assert words in text
    assert "%) with" not in text


def test_the_caveat_is_for_noise_that_a_nonlinear_filter_could_use():
    noisy = integrator(noise__kind="uniform", sensor__covariance=1, run__steps=10)
    assert "linear estimators only" in said(noisy)
    assert "linear estimators only" in " ".join(remarks(sweep(noisy, paths=2, jobs=1)))
    for changes in ({"noise.kind": "gaussian"}, {"sensor.covariance": 0}):
        assert check(load_scenario(noisy, changes))["cost_limit_caveat"] is None


@pytest.mark.parametrize(
    "changes", [{"channel__delay": 1}, {"sensor__covariance": 1}, {"actuator__idle": "hold"}]
)
def test_the_tp1_limit_is_only_for_the_papers_loop(changes):
    assert "tp1_cost_limit" not in check(paper(plant__dt=1, controller__protocol="tp1", **changes))


@pytest.mark.parametrize(
    ("scenario", "doubt"),
    [
        (lambda: integrator(sensor__covariance=1e6, run__steps=60), "short_run"),
        (lambda: integrator(channel__delay=100, run__steps=60), "short_run"),
        (lambda: cart_pole(sensor__channel__delivery=0.45, run__steps=20), "heavy_tails"),
        (lambda: cart_pole(sensor__channel__delivery=0.15, run__steps=20), "no_long_run"),
    ],
    ids=["slow filter", "long delay", "wild sensor link", "hopeless sensor link"],
)
def test_doubts_know_the_sensor_and_the_delay(scenario, doubt):
    (cell,) = sweep(scenario(), paths=2, warmup=10, jobs=1).cells
    assert doubt in cell["doubts"]


@pytest.mark.parametrize("key", ["channel.delay", "sensor.channel.delay"])
def test_a_budget_for_delay(key):
    scenario = integrator(channel__delivery=1, plant__dt=0.01, run__steps=120)
    result = search(scenario, key, GOLDEN + 3.5, Trials(150, 20, Workers(1, None)))
    found = budget_record(result)
    assert (found["key"], found["delay"], found["limit_delay"]) == (key, 0.03, 0.03)
    assert found["delay_low"] <= 0.03 == found["delay_high"]
    text = " ".join(budget_text(result))
    assert f"allows {key} = 0.03 s" in text
    assert f"no controller could meet it at {key} = 0.04 s or more" in text


@pytest.mark.slow
def test_a_budget_for_the_sensors_delivery():
    scenario = integrator(channel={"delivery": 1, "delay": 1}, run__steps=150)
    key = "sensor.channel.delivery"
    found = budget(scenario, max_cost=GOLDEN + 2, key=key, paths=100, warmup=30, jobs=1)
    assert found["limit_delivery"] == pytest.approx(0.5, abs=1e-5)
    assert 0.5 <= found["delivery"] < 0.55
    assert found["perfect_link_limit"] == pytest.approx(GOLDEN + 1)


def test_budgets_that_cannot_be_had():
    arguments = ["budget", "--max-cost", 5, "--paths", 4, *sets(run__steps=20, plant__dt=1)]
    printed = cli(*arguments, "--for", "channel.delay", "--jobs", 1).stdout
    assert mentions(printed, "No value of channel.delay", "at 0 ")
    with pytest.raises(ScenarioError, match=r"cannot search 'channel\.reorder'"):
        budget(integrator(), max_cost=5, key="channel.reorder")
    with pytest.raises(ScenarioError, match=r"needs plant\.dt"):
        budget(scenario_of([[1]], [1]), max_cost=5, key="channel.delay")
