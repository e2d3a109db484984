"""The verdict, and the drift that it promises, by enumerating loss patterns."""

import itertools
import re

import numpy as np
import pytest
from plants import TEXTBOOK, random_plant, random_units
from scipy.linalg import block_diag
from support import BURSTY, cli, paper, scenario_of

from lossyloop.launch import load_scenario, plan
from lossyloop.study import check, sweep

TWO_MASSES = [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, 0, 0], [1, -2, 0, 0]], [0, 0, 1, 0]


def sampled(A, B, dt, **overrides):
    return scenario_of(A, B, plant__continuous=True, plant__dt=dt, **overrides)


@pytest.mark.parametrize("dt", [1e-4, 1e-3, 1])
@pytest.mark.parametrize("pole", [-1e-6, -2.78e-4, -0.1])
@pytest.mark.parametrize("coordinates", ["own", "mixed", "micrometres"])
def test_a_free_mass_beside_a_slow_pole_is_not_guaranteed(dt, pole, coordinates):
    T = {
        "own": np.eye(3),
        "mixed": np.random.default_rng(0).standard_normal((3, 3)),
        "micrometres": np.diag([1, 1e6, 1]),
    }[coordinates]
    A = T @ [[0, 1, 0], [0, 0, 0], [0, 0, pole]] @ np.linalg.inv(T)
    for B in (T @ [0, 1, 0], T):
        assert "Jordan block" in " ".join(check(sampled(A, B, dt))["reasons"])


def test_slow_growth_is_not_taken_for_rounding():
    assert "radius 1 + 5e-09 exceeds" in check(sampled([[5e-5]], [1], 1e-4))["reasons"][0]
    assert check(sampled([[-5e-5]], [1], 1e-4))["guaranteed"]
    typed = [[0.6, -0.800000001], [0.800000001, 0.6]]
    assert "more digits" in check(scenario_of(typed, [0, 1]))["reasons"][0]


@pytest.mark.parametrize("frequency", [1, 3e3])
@pytest.mark.parametrize("unit", [1e-6, 1, 1e6])
def test_an_oscillator_is_guaranteed_in_any_units(frequency, unit):
    A = [[0, unit], [-(frequency**2) / unit, 0]]
    assert check(sampled(A, [0, 1], 1e-4))["reasons"] == []


def test_a_drift_too_faint_to_enforce_is_no_guarantee():
    (reason,) = check(sampled(*TWO_MASSES, 1e-3, controller__Q=0))["reasons"]
    assert re.search(r"zeta = 1.1e-13, is too faint.*plant.dt", reason)
    (reason,) = check(sampled(*TWO_MASSES, 0.01, controller__interval=4))["reasons"]
    mend = int(re.search(r"set controller.interval = (\d+)", reason)[1])
    assert check(sampled(*TWO_MASSES, 0.01, controller__interval=mend))["guaranteed"]
    assert "raise controller.zeta" in check(paper(controller__zeta=1e-7))["reasons"][0]


def test_the_default_interval_grows_until_the_drift_can_be_enforced():
    found = check(sampled(*TWO_MASSES, 0.02))
    assert found["guaranteed"]
    assert found["reachability_index"] == 4 < found["interval"] < found["horizon"]
    short = check(sampled(*TWO_MASSES, 0.02, controller__horizon=5))
    assert (short["interval"], short["guaranteed"]) == (4, False)


def expected_move(scenario, x):
    """Of x_o over an interval from an empty buffer, seen from the frame that turns with it."""
    problem, policy = scenario.problem, plan(load_scenario(scenario, {"plant.x0": x}))
    plant, n, p = problem.plant, problem.interval, problem.deliveries[0]
    eta = policy.eta.reshape(-1, plant.inputs)
    gains = policy.lambda_.reshape(len(eta), plant.inputs, -1)
    buffered = problem.protocol == "tp2" or scenario.kind.packetised
    mean = np.zeros(plant.states)
    for step in range(n):
        # Independent losses: the command's mean if it arrives, else the offset if an earlier did.
        applied = p * (eta[step] + p * gains[step].sum(axis=1))
        applied += buffered * (1 - p) * (1 - (1 - p) ** step) * eta[step]
        mean = plant.A @ mean + plant.B @ applied
    modes = problem.modes
    return np.linalg.matrix_power(np.linalg.inv(modes.A_o), n) @ modes.projection @ mean


@pytest.mark.slow
def test_wherever_it_says_guaranteed_the_drift_is_inward_by_the_stated_margin():
    cases, guaranteed = list(itertools.product(["sparse", "spc", "guarded-ppc"], range(20))), 0
    for seed, (kind, _) in enumerate(cases):
        rng = np.random.default_rng(seed)
        (A, B), (second, more) = (random_plant(rng, "marginal") for _ in range(2))
        if seed % 3 == 0 and len(second) <= 2:
            A, B = block_diag(A, second), np.r_[B[:, :1], more[:, :1]]
        s = random_units(rng, len(A))
        scenario = scenario_of(
            s[:, None] * A / s,
            s[:, None] * B,
            plant__continuous=False,
            noise__covariance=1e-4 * s**2,
            channel__delivery=rng.uniform(0.2, 1),
            controller={"kind": kind, "Q": 0, "memory": 2, "mu": rng.choice([0, 1])},
            controller__protocol=rng.choice(["tp1", "tp2"]),
        )
        found, modes = check(scenario), scenario.problem.modes
        if not found["guaranteed"]:
            continue
        guaranteed += 1
        turned = modes.projection @ scenario.plant.A @ np.linalg.pinv(modes.projection)
        assert np.linalg.svd(turned, compute_uv=False) == pytest.approx(1, abs=1e-9)
        far = rng.choice([-10, 10], len(modes.A_o)) * (found["guard_radius"] or found["radius"])
        move = expected_move(scenario, np.linalg.pinv(modes.projection) @ far)
        assert (np.sign(far) * move).max() <= -found["drift_margin"] * (1 - 1e-5), seed
    assert guaranteed > 0.7 * len(cases)


@pytest.mark.parametrize(
    ("changes", "cause"),
    [
        ({"controller__drift": "paper"}, "constrains the command"),
        ({"controller__drift": "paper", "controller__protocol": "tp1"}, None),
        ({"controller__drift": "paper", "channel__delivery": 1}, None),
        ({"controller__drift": "paper", "controller__kind": "guarded-ppc"}, None),
        ({"channel": {"pattern": "110"}}, "recorded trace"),
        ({"channel": {"pattern": "111"}}, None),
        ({"channel": BURSTY}, "are bursty"),
        ({"channel": BURSTY | {"good_to_bad": 0.7}}, None),
        ({"channel__delay": 0.49}, "rounded up"),
        ({"channel__delay": 0.5}, "ACKs"),
        ({"channel__delay": 0.3, "channel__jitter": 0.25}, "ACKs"),
        ({"channel__reorder": 0.01, "format": 1}, "ACKs"),
        ({"channel__reorder": 0.01}, "not fixed"),
        ({"channel__duplicate": 0.5}, None),
        ({"controller__assumes": {"delivery": 0.5}}, None),
        ({"controller__assumes": {"delivery": 0.501}}, "assumes"),
        ({"controller__assumes": BURSTY, "channel__delivery": 0.58}, "assumes"),
    ],
)
def test_each_assumption_is_checked(changes, cause):
    reasons = check(paper(plant__dt=1, **changes))["reasons"]
    assert [cause in reason for reason in reasons] == ([True] if cause else [])


def test_check_prints_the_radii_and_says_when_they_are_huge():
    shown = cli("check", "--set", "controller.kind=guarded-ppc", "--verbose").stdout
    assert "radius 4.3409, epsilon 0.02, guard_radius 25.775" in shown
    assert "means little" not in shown
    for changes, name in [
        ({"controller__radius": 1e4}, "radius, 1e+04"),
        ({"controller__guard_radius": 1e4, "controller__kind": "guarded-ppc"}, "guard_radius"),
        ({"controller__zeta": 1e-3}, "outweighs the noise"),
    ]:
        found = check(paper(**changes))
        assert found["guaranteed"]
        assert "means little" in found["notes"][0]
        assert name in found["notes"][0]


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", TEXTBOOK)
def test_the_default_drift_costs_textbook_plants_nothing(name):
    def cost(changes, warmup):
        scenario = load_scenario(TEXTBOOK[name], {"run.steps": 600} | changes)
        (cell,) = sweep(scenario, paths=2, warmup=warmup, jobs=1).cells
        assert cell["guaranteed"] or "off" in changes.values() or "ppc" in changes.values()
        return cell["average_cost"]

    for start, warmup in (({}, 0), ({"plant.x0": 0}, 200)):
        plain, guarded = (
            cost(start | {"controller.kind": kind}, warmup) for kind in ("ppc", "guarded-ppc")
        )
        assert guarded == pytest.approx(plain, rel=0.1)
        free = cost(start | {"controller.drift": "off"}, warmup)
        assert cost(start, warmup) == pytest.approx(free, rel=0.1)


def test_the_dc_motor_costs_what_lqr_does():
    scenario = load_scenario(TEXTBOOK["dc motor"], {"run.steps": 1000})
    cells = sweep(scenario, {"controller.kind": ["sparse", "guarded-ppc"]}, jobs=1).cells
    assert [cell["average_cost"] for cell in cells] == pytest.approx([1.09, 1.10], abs=0.015)


@pytest.mark.parametrize("lazy", [{"controller.Q": 0}, {"controller.mu": 1e6}])
def test_where_the_controller_would_not_act_the_drift_takes_over_at_once(lazy):
    found = check(load_scenario(TEXTBOOK["dc motor"], lazy))
    assert found["radius"] == found["zeta"]
