"""Soft state limits, against a cvxpy program with hard ones, and against counted crossings."""

import control
import cvxpy as cp
import numpy as np
import pytest
from plants import CART_POLE_LOOP, MOTOR_LOOP
from support import BURSTY, KIND_NAMES, loop_of, simulate

import lossyloop
from lossyloop.controller.qp.limits.rows import capture_point

INF = np.inf
CALM = {"noise__covariance": 0, "channel__delivery": 1}
TO_ONE_METRE = {"reference": {"track": "position", "setpoint": 1}}


def hard_program(scenario):
    plant, problem = scenario.plant, scenario.problem
    start = cp.Parameter(4)
    x, u = cp.Variable((problem.horizon + 1, 4)), cp.Variable((problem.horizon, 1))
    limited = np.isfinite(plant.limits.upper)
    rules = [x[0] == start, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T, cp.abs(u) <= 10]
    rules.append(cp.abs(x[1:, limited]) <= plant.limits.upper[None, limited])
    errors = x - np.array([[1, 0, 0, 0]])
    cost = cp.sum_squares(errors[:-1] @ np.sqrt(problem.Q)) + cp.quad_form(errors[-1], problem.Qf)
    qp = cp.Problem(cp.Minimize(cost + 0.1 * cp.sum_squares(u)), rules)

    def first_input(state):
        start.value = state
        qp.solve(solver="CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11, tol_feas=1e-10)
        assert qp.status in ("optimal", "infeasible")
        return u.value[0, 0] if qp.status == "optimal" else None

    return first_input


@pytest.mark.parametrize("solver", ["auto", "piqp"])
@pytest.mark.parametrize("x_max", [[INF, INF, 0.1, INF], [2, INF, 0.05, 0.3]])
def test_limits_that_can_be_met_are_hard(x_max, solver):
    overrides = {"plant__x_max": x_max, "controller__solver": solver, "run__steps": 90}
    scenario = loop_of(CART_POLE_LOOP, **CALM, **TO_ONE_METRE, **overrides)
    found, first_input = simulate(scenario, 1), hard_program(scenario)
    expected = [first_input(state) for state in found.states[::3, 0]]
    feasible = [value is not None for value in expected]
    assert sum(feasible) >= 20
    expected = np.array(expected)[feasible].astype(float)
    assert found.applied[::3, 0, 0][feasible] == pytest.approx(expected, abs=1e-4)
    assert not found.fell_back.any()


@pytest.mark.parametrize(("limit", "tilt"), [(INF, 0.1674), (0.1, 0.1), (0.05, 0.05)])
def test_the_pole_tilts_as_far_as_allowed_and_the_cart_arrives(limit, tilt):
    scenario = loop_of(CART_POLE_LOOP, **CALM, **TO_ONE_METRE, plant__x_max=[INF, INF, limit, INF])
    run = lossyloop.run(scenario, in_process=True)
    assert abs(run.states[:, 2]).max() == pytest.approx(tilt, abs=5e-5)
    assert run.states[-1] == pytest.approx([1, 0, 0, 0], abs=0.01)
    assert run.summary["limit_violation_percent"] == (0 if limit < INF else None)


@pytest.mark.parametrize("kind", ["ppc", "sparse"])
@pytest.mark.parametrize("x0", [[0, 0, 0.3, 0], [2.5, 0, 0, 0], [-3, -0.5, 0.15, 0]])
def test_it_recovers_from_outside_the_limits(x0, kind):
    limited = {"plant__x0": x0, "plant__x_max": [2, INF, 0.1, INF], "controller__kind": kind}
    found = simulate(loop_of(CART_POLE_LOOP, **CALM, **limited, run__steps=400), 1)
    assert found.states[-1, 0] == pytest.approx(0, abs=0.05)
    assert not found.fell_back.any()


@pytest.mark.parametrize("x_max", [[1, INF, INF, INF], [INF, 0.4, INF, INF]])
def test_a_limit_on_the_cart_does_not_drop_the_pole(x_max):
    scenario = loop_of(CART_POLE_LOOP, **CALM, **TO_ONE_METRE, plant__x_max=x_max, run__steps=400)
    states = simulate(scenario, 1).states[:, 0]
    assert (abs(states) <= np.add(x_max, 1e-6)).all()
    assert states[-1] == pytest.approx([1, 0, 0, 0], abs=0.05)


def test_a_capture_point_is_the_discounted_mean_of_the_future():
    scenario = loop_of(CART_POLE_LOOP, **CALM, plant__x0=[0.3, -0.2, 0.05, 0.1])
    plant, states = scenario.plant, simulate(scenario, 1).states[:, 0]
    zero = max(control.ss(plant.A, plant.B, [[1, 0, 0, 0]], 0, True).zeros().real)
    mean = np.average(states[:, 0], weights=zero ** -np.arange(len(states)))
    position, _, angle, _ = np.eye(4)
    assert capture_point(plant.A, plant.B, position) @ plant.x0 == pytest.approx(mean)
    assert (capture_point(plant.A, plant.B, angle) == angle).all()


def crossings(scenario, paths):
    """Each path's share of steps outside the limits."""
    return scenario.plant.limits.crossed(simulate(scenario, paths).states).mean(axis=0)


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_binding_limit_is_crossed_no_more_often_than_stated(kind):
    pressed = {
        "plant__x_max": [INF, 10],
        "plant__x0": [0.9, 9],
        "reference": {"track": "speed", "setpoint": 1},
        "controller__kind": kind,
        "controller__horizon": 4,
        "run__steps": 150,
    }
    shares = crossings(loop_of(MOTOR_LOOP, **pressed), 8)
    assert shares.mean() <= 0.05 + 2 * shares.std() / 8**0.5
    assert crossings(loop_of(MOTOR_LOOP, **pressed, controller__limits="ignore"), 8).mean() > 0.3


@pytest.mark.parametrize("kind", ["ppc", "mpc"])
@pytest.mark.parametrize("x_max", [[INF, INF, 0.06, INF], [1, INF, INF, INF]])
def test_so_too_behind_a_late_link_with_a_sensor(kind, x_max):
    overrides = {
        "plant__x_max": x_max,
        "channel__delay": 0.04,
        "sensor": {"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "covariance": 1e-6},
        "controller__kind": kind,
        "run__steps": 200,
    }
    shares = crossings(loop_of(CART_POLE_LOOP, **TO_ONE_METRE, **overrides), 8)
    assert shares.mean() <= 0.05 + 2 * shares.std() / 8**0.5


@pytest.mark.parametrize("link", [{"delivery": 0.7}, BURSTY | {"delay": 0.05, "jitter": 0.02}])
def test_ages_are_those_that_a_run_records(link):
    unlimited = {"plant__u_max": INF, "controller__horizon": 60, "run__steps": 1500}
    rounded = {"channel": link, "controller__lead": 1, "actuator__timing": "ideal"}
    scenario = loop_of(MOTOR_LOOP, controller__kind="ppc", **rounded, **unlimited)
    ages = lossyloop.run(scenario, in_process=True).plan_age[20:].astype(int)
    shares = np.bincount(ages, minlength=12)[:12] / len(ages)
    assert shares == pytest.approx(scenario.link.age_chances[:12], abs=0.04)


@pytest.mark.parametrize(("x0", "setpoint"), [([0, 0], 150), ([100, 0.2], -50)])
def test_outages_that_no_plan_can_survive_do_not_drive_the_plant_away(x0, setpoint):
    """At the start, the setpoint's steady voltage alone would drive 7.8 A through the motor."""
    motor = {"continuous": True, "dt": 0.005, "A": [[-0.5, 250], [-5, -100]], "B": [0, 100]}
    tables = {
        "plant": motor | {"u_max": 24, "x_max": [200, 5], "x0": x0},
        "noise": {"covariance": [0.1, 0.002]},
        "channel": {"delivery": 0.7},
        "reference": {"track": [[1, 0]], "setpoint": setpoint},
        "controller": {"kind": "mpc", "horizon": 8, "Q": 0.01, "R": 0.1},
        "run": {"steps": 80},
    }
    result = lossyloop.run(tables, in_process=True)
    assert result.states[-20:, 0].mean() == pytest.approx(setpoint, abs=3)
    assert any("cannot keep x2" in note for note in result.scenario.notes)
    small_step = lossyloop.load_scenario(tables, {"reference.setpoint": x0[0] + 20})
    assert small_step.problem.margins.outage and not small_step.notes
