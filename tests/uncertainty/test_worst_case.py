"""The studies give their worst case, against the closed forms of a scalar loop."""

from pathlib import Path

import control
import numpy as np
import pytest
from scipy.optimize import brentq
from scipy.stats import norm
from support import ROOT, cli, loop_of

from lossyloop.study import budget, check, load_sweep, risk, sweep

A, K, DELIVERY = 0.9, 0.5, 0.8
SCALAR = {
    "plant": {"A": A, "B": 1, "dt": 1, "u_max": float("inf")},
    "noise": {"covariance": 1},
    "channel": {"delivery": DELIVERY},
    "controller": {"kind": "linear", "K": K, "R": 0.1},
    "uncertainty": {"gain": 0.4},
}
GAINS = {"as modelled": 1, "gain -40%": 0.6, "gain +40%": 1.4}


def growth(gain, K=K, delivery=DELIVERY):
    return delivery * (A - gain * K) ** 2 + (1 - delivery) * A**2


def cost(gain, K=K, delivery=DELIVERY):
    return (1 + 0.1 * delivery * K**2) / (1 - growth(gain, K, delivery))


def test_check_gives_each_exact_figure_at_its_worst():
    found = check(loop_of(SCALAR, plant__A=1.1))
    assert found["worst_case"] == "gain -40%"
    worst = DELIVERY * (1.1 - 0.6 * K) ** 2 + (1 - DELIVERY) * 1.1**2
    assert found["mean_square_growth"] == pytest.approx(worst)
    expected = (1 + 0.1 * DELIVERY * K**2) / (1 - worst)
    assert found["worst_cost"] == found["predicted_cost"] == pytest.approx(expected)
    assert found["critical_delivery"] == pytest.approx(0.21 / (1.21 - 0.8**2), rel=1e-5)
    # x(t+1) = a x(t) - b x(t-2) is stable only if b > a - 1 and 1 - b^2 > a b.
    perfect = check(loop_of(SCALAR, channel__delivery=1))
    alone = check(loop_of(SCALAR, channel__delivery=1, uncertainty=None))
    assert 1 - K**2 > A * K and A * 0.7 > 1 - 0.7**2
    assert (alone["delay_margin_steps"], perfect["delay_margin_steps"]) == (2, 1)


def test_check_names_an_unstable_case_and_admits_what_it_cannot_tell():
    found = check(loop_of(SCALAR, controller__K=1.5, plant__u_max=100))
    assert (found["worst_case"], found["worst_cost"]) == ("gain +40%", float("inf"))
    assert not found["guaranteed"] and not found["mean_square_stable"]
    assert found["delay_margin_steps"] is found["gain_margin_upper"] is None
    planned = check(loop_of(SCALAR, controller__kind="ppc", plant__A=1.1))
    assert planned["worst_case"] is planned["worst_cost"] is None


def test_the_gain_margins_on_a_lossy_link():
    """The growth is 1 where (A - g K)^2 = (1 - (1 - p) A^2) / p."""
    reach = ((1 - (1 - DELIVERY) * 1.1**2) / DELIVERY) ** 0.5
    lower, upper = (1.1 - reach) / K, (1.1 + reach) / K
    for uncertainty, ends in (
        (None, (lower, upper)),
        ({"gain": 0.4}, (lower / 0.6, upper / 1.4)),
    ):
        found = check(loop_of(SCALAR, plant__A=1.1, uncertainty=uncertainty))
        margins = found["gain_margin_lower"], found["gain_margin_upper"]
        assert margins == pytest.approx(ends, rel=1e-5)
        assert found["gain_margin_at_least"] == []
    assert check(loop_of(SCALAR, uncertainty=None))["gain_margin_at_least"] == ["lower"]


@pytest.mark.filterwarnings("ignore:stability_margins")
@pytest.mark.parametrize("delay", [0, 1, 0.4])
def test_the_gain_margin_on_a_perfect_link_is_that_of_python_control(delay):
    dt, gain = 0.02, np.array([[4, 0.4]])
    plant = {"A": [[0, 1], [0, -2]], "B": [[0], [20]]}
    motor = control.ss(plant["A"], plant["B"], gain, 0)
    whole, late = motor.sample(dt), motor.sample(dt * (1 - delay) or 1e-12)
    # The last input acts until the new one arrives.
    A = np.block([[whole.A, whole.B - late.B], [np.zeros((1, 3))]])
    loop = control.ss(A, np.vstack([late.B, 1]), np.hstack([gain, [[0]]]), 0, dt)
    frequencies = np.linspace(1, np.pi / dt * 1.01, 4000)
    expected = control.stability_margins(control.frd(loop, frequencies))[0]
    tables = {
        "plant": plant | {"continuous": True, "dt": dt, "u_max": 12},
        "noise": {"covariance": 1e-3},
        "channel": {"delivery": 1, "delay": delay * dt},
        "controller": {"kind": "linear", "K": gain},
    }
    assert check(tables)["gain_margin_upper"] == pytest.approx(expected, rel=1e-3)


def test_a_sweep_gives_each_cell_its_own_worst_case_and_pairs_those():
    scenario, vary = loop_of(SCALAR), {"controller.K": [0.5, 1.1]}
    found = sweep(scenario, vary, paths=100, warmup=20, jobs=1, out="sweep")
    assert [cell["worst_case"] for cell in found.cells] == ["gain -40%", "gain +40%"]
    for cell, gain in zip(found.cells, vary["controller.K"], strict=True):
        for case in cell["cases"]:
            error = 4 * case["average_cost_stderr"]
            assert case["average_cost"] == pytest.approx(cost(GAINS[case["name"]], gain), abs=error)
        highest = max(case["average_cost"] for case in cell["cases"])
        assert cell["average_cost"] == cell["worst_cost"] == highest
    gap = found.cells[1]["worst_cost"] - found.cells[0]["worst_cost"]
    assert found.differences[0]["average_cost"] == pytest.approx(gap)
    assert load_sweep("sweep").result.cells[0].worst_case == "gain -40%"
    again = sweep(scenario, vary, paths=100, warmup=20, jobs=1, out="sweep")
    assert again.summary == found.summary


def test_a_limit_that_is_crossed_in_a_cheaper_case_is_not_hidden():
    plant = {"A": [[0.5, 0], [0, 0.5]], "B": [0, 0.01], "u_max": 1, "x_max": [3, float("inf")]}
    models = [{"A": [[0.8, 0], [0, 0.5]]}, {"A": [[0.5, 0], [0, 0.95]]}]
    scenario = loop_of(SCALAR, plant=plant, controller__K=[0, 0], uncertainty={"models": models})
    (cell,) = sweep(scenario, paths=50, warmup=50, jobs=1).cells
    assert cell["worst_case"] == "model 2"
    crossing = 200 * norm.sf(3 * (1 - 0.8**2) ** 0.5)
    assert cell["limit_violation_percent"] == pytest.approx(crossing, rel=0.2)


def test_one_unstable_case_takes_the_guarantee_away():
    bounded = {"plant__u_max": 100, "controller__K": 1.5}
    assert loop_of(SCALAR, uncertainty=None, **bounded).verdict.guaranteed
    (cell,) = sweep(loop_of(SCALAR, **bounded), paths=2, jobs=1).cells
    assert growth(1.4, 1.5) > 1
    assert (cell["stability"], cell["guaranteed"]) == ("unstable", False)
    assert cell["worst_case"] == "gain +40%"
    assert "gain +40%" in cell["reasons"][0]


@pytest.mark.slow
def test_a_budget_is_for_the_worst_case():
    found = budget(loop_of(SCALAR), max_cost=2, jobs=1)
    needed = brentq(lambda delivery: cost(0.6, delivery=delivery) - 2, 0.1, 1)
    assert found["delivery"] == pytest.approx(needed, abs=1e-4)
    assert found["worst_case"] == "gain -40%"
    assert found["worst_cost"] == pytest.approx(2, rel=1e-3)
    sampled = budget(loop_of(SCALAR, plant__u_max=100), max_cost=2, paths=20, jobs=1)
    assert (sampled["delivery"] > needed - 1e-4, sampled["worst_case"]) == (True, "gain -40%")


@pytest.mark.slow
def test_a_survival_time_and_a_link_are_those_of_the_worst_case():
    limited = {"plant__A": 1.1, "plant__x_max": 12, "controller__K": 1.1, "channel__delivery": 1}
    options = {"key": "outage", "chance": 0.1, "paths": 100, "jobs": 1}
    found = budget(loop_of(SCALAR, uncertainty={"models": [{"A": 1.4}]}, **limited), **options)
    alone = budget(loop_of(SCALAR, uncertainty=None, truth__A=1.4, **limited), **options)
    modelled = budget(loop_of(SCALAR, uncertainty=None, **limited), **options)
    assert found["worst_case"] == "model 1"
    assert found["survival_steps"] == alone["survival_steps"] < modelled["survival_steps"]
    link = budget(loop_of(SCALAR), key="link", max_cost=2, paths=20, jobs=1, out="link")
    assert link["worst_case"] == "gain -40%"
    assert cost(0.6, delivery=link["delivery"]) < 2
    cli("report", "link")
    assert "gain -40%" in Path("link/report.html").read_text()


@pytest.mark.slow
def test_an_uncertain_motor_ruins_ppc_and_not_the_pid():
    options = ("--vary", "controller.kind=pid,ppc", "--paths", 8, "--jobs", 1, "--out", "sweep")
    motor = ROOT / "tests/uncertainty/motor.toml"
    said = cli("sweep", motor, *options, "--set", "run.steps=500").stdout
    pid, ppc = load_sweep("sweep").cells
    assert pid["cases"][0]["average_cost"] == pytest.approx(0.00073, rel=0.25)
    assert pid["worst_cost"] < 0.002
    assert ppc["worst_cost"] > 1
    for text in (said, Path("sweep/report.html").read_text()):
        assert "no proof for what lies between" in text
        assert ppc["worst_case"] in text


@pytest.mark.long
@pytest.mark.slow
def test_risk_finds_the_one_bad_model_and_spares_the_other():
    """With A = K and no loss, x is white noise. A model with 0.7 more in A has the pole 0.7."""
    tables = {"plant__x_max": 4.5, "controller__K": A, "channel__delivery": 1}
    scenario = loop_of(SCALAR, uncertainty={"models": [{"A": 1.6}]}, **tables)
    found = risk(scenario, mission=10, paths=1024, steps=400, jobs=1, out="risk")
    assert found["worst_case"] == "model 1"
    # Crossings come in clusters, so there are somewhat fewer first ones.
    steps_between = 1 / (2 * norm.sf(4.5 * (1 - 0.7**2) ** 0.5))
    assert steps_between < found["mean_steps_to_failure"] < 1.5 * steps_between
    assert [case["screened"] for case in found["cases"]] == [True, False]
    cli("report", "risk")
    assert "model 1" in Path("risk/report.html").read_text()
