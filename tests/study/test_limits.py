"""The least possible cost, and the link that a cost needs."""

import math

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import (
    BURSTY,
    KIND_NAMES,
    cli,
    cli_json,
    mentions,
    paper,
    random_scenario,
    rotation,
    scenario_of,
    sets,
)

from lossyloop.launch import ScenarioError, load_scenario
from lossyloop.reports.budgets.search import budget_record, budget_text
from lossyloop.study import budget, check, sweep
from lossyloop.study.budgets.search import search
from lossyloop.study.budgets.trials import Trials
from lossyloop.study.sweeps.workers import Workers

GOLDEN = (1 + 5**0.5) / 2  # P for an integrator with unit weights, where M is 1


@pytest.mark.parametrize(
    ("delivery", "limit", "tp1_limit"),
    [(0.1, 187.67, 473.79), (0.5, 67.67, 101.12), (0.9, 54.34, 58.12)],
)
def test_reference_limits(delivery, limit, tp1_limit):
    found = check(
        paper(noise__covariance=5, channel__delivery=delivery, controller__protocol="tp1")
    )
    assert (found["cost_limit"], found["tp1_cost_limit"]) == pytest.approx(
        (limit, tp1_limit), abs=0.005
    )


def test_on_a_perfect_link_it_is_the_lqr_cost():
    scenario = random_scenario(0, channel__delivery=1, controller__protocol="tp1")
    plant, problem, found = scenario.plant, scenario.problem, check(scenario)
    lqr = np.trace(
        solve_discrete_are(plant.A, plant.B, problem.Q, problem.R) @ scenario.noise.covariance
    )
    assert (found["cost_limit"], found["tp1_cost_limit"]) == pytest.approx((lqr, lqr))


@pytest.mark.parametrize("delivery", [0.7499, 0.75, 0.7501, 0.9])
def test_a_scalar_unstable_plant_has_a_closed_form_and_a_threshold(delivery):
    P, loss = 2 + 5**0.5, 1 - delivery
    expected = P + 4 * P**2 / (1 + P) * loss / (1 - 4 * loss) if 4 * loss < 1 else math.inf
    scenario = scenario_of([[2]], [1], noise__covariance=1, channel__delivery=delivery)
    assert check(scenario)["cost_limit"] == pytest.approx(expected)


def test_an_infinite_limit_is_said_in_words():
    assert cli_json("check", *sets(channel__delivery=0))["cost_limit"] is None
    assert "no controller can work" in cli("check", *sets(channel__delivery=0)).stdout


@pytest.mark.parametrize(("variance", "finite"), [(0, True), (1, False)])
def test_an_unreachable_oscillator_matters_only_if_noise_drives_it(variance, finite):
    A = np.block([[rotation(1), np.zeros((2, 1))], [0, 0, 0.5]])
    assert (
        math.isfinite(
            check(scenario_of(A, [0, 0, 1], noise__covariance=[variance, 0, 1]))["cost_limit"]
        )
        == finite
    )


def test_without_any_packet_a_stable_plant_costs_its_open_loop_variance():
    found = check(scenario_of([[0.9]], [1], noise__covariance=1, channel__delivery=0))
    assert found["cost_limit"] == pytest.approx(1 / (1 - 0.81))


@pytest.mark.parametrize("channel", [{"delivery": 0.4}, BURSTY, {"pattern": "1100010000"}])
def test_no_controller_beats_the_limit_and_an_unbounded_ppc_meets_it(channel):
    scenario = paper(channel=channel, noise__covariance=5, controller__mu=0, run__steps=450)
    for cell in sweep(scenario, {"controller.kind": list(KIND_NAMES)}, warmup=50, jobs=1).cells:
        assert cell["average_cost"] > cell["cost_limit"] - 3 * cell["average_cost_stderr"]
    ideal = {"controller": {"kind": "ppc", "horizon": 30, "R": 2}, "plant.u_max": 1e3}
    (cell,) = sweep(load_scenario(scenario, ideal), paths=300, warmup=50, jobs=1).cells
    assert cell["average_cost"] == pytest.approx(
        cell["cost_limit"], abs=3.5 * cell["average_cost_stderr"]
    )


@pytest.mark.slow
@pytest.mark.parametrize(("channel", "cost"), [({"delivery": 0.5}, 20), (BURSTY, 25)])
def test_a_budget_holds_on_fresh_seeds(channel, cost):
    scenario = paper(channel=channel, controller__kind="guarded-ppc", run__steps=150)
    found = budget(scenario, max_cost=cost, paths=200, warmup=30, jobs=1)
    assert 0 < found["limit_delivery"] < found["delivery_high"]
    assert (
        found["delivery_low"] < found["delivery"] < found["delivery_high"] < found["delivery"] + 0.1
    )
    links = [found["delivery"], found["delivery_low"] - 0.1, found["limit_delivery"]]
    fresh = load_scenario(scenario, {"run.seed": 99})
    there, poorer, least = sweep(fresh, {found["key"]: links}, paths=400, warmup=30, jobs=1).cells
    error = math.hypot(found["average_cost_stderr"], there["average_cost_stderr"])
    assert there["average_cost"] == pytest.approx(cost, abs=3 * error)
    assert poorer["average_cost"] > cost + 3 * poorer["average_cost_stderr"]
    assert least["cost_limit"] == pytest.approx(cost, rel=1e-4)


def test_a_budget_out_of_reach():
    arguments = ["budget", "--max-cost", 5, "--paths", 10, *sets(run__steps=30)]
    assert mentions(cli(*arguments).stdout, "perfect link", "not enough")
    found = cli_json(*arguments)
    assert (found["delivery"], found["limit_delivery"]) == (None, None)
    assert found["average_cost"] > 5
    with pytest.raises(ScenarioError, match="lossyloop fit"):
        budget(paper(channel={"pattern": [1]}), max_cost=50)


@pytest.mark.parametrize(
    ("pattern", "warmup", "limit"),
    [
        ("0" * 40 + "1" * 260, 50, GOLDEN),
        # Outages of 19 noises and of 20 add their triangular numbers. Part of the last is unpaid.
        ("0" * 20 + "1" * 260 + "0" * 20, 0, GOLDEN + (190 + 210 - 20 * GOLDEN) / 300),
    ],
    ids=["late start", "both ends"],
)
def test_a_traces_limit_is_the_ideal_cost_of_the_counted_steps(pattern, warmup, limit):
    scenario = scenario_of(
        [[1]], [1], plant__u_max=100, noise__covariance=1, channel={"pattern": pattern},
        controller__kind="ppc", controller__horizon=25,
    )  # fmt: skip
    (cell,) = sweep(scenario, paths=600, warmup=warmup, jobs=1).cells
    assert cell["cost_limit"] == pytest.approx(limit)
    assert cell["average_cost"] == pytest.approx(limit, abs=3 * cell["average_cost_stderr"])


def test_a_budget_knows_that_a_good_state_without_losses_is_no_perfect_link():
    link = {"delivery_good": 0.8, "delivery_bad": 0, "good_to_bad": 0.2, "bad_to_good": 0.9}
    scenario = paper(channel=link, noise__covariance=5, controller__kind="guarded-ppc")
    result = search(scenario, "channel.delivery", 55, Trials(100, 50, Workers(1, None)))
    found = budget_record(result)
    perfect = found["perfect_link"]
    assert found["delivery"] is None
    assert found["perfect_link_limit"] == pytest.approx(52.67, abs=0.01)
    assert perfect["average_cost"] == pytest.approx(52.67, abs=3 * perfect["average_cost_stderr"])
    text = " ".join(budget_text(result))
    assert "No value of channel.delivery_good" in text
    assert mentions(text, "perfect link", "52.67")
    assert "perfect link is not enough" not in text
