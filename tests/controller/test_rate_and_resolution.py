"""actuator.rate_max and actuator.resolution: the rule, the input history, the QP and the PID."""

import cvxpy as cp
import numpy as np
import pytest
from support import assert_sweep_equals_runs, loop_of, simulate, slow

import lossyloop
from lossyloop.launch import run
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.launch.roles import make_plant
from lossyloop.protocol.messages import Input
from lossyloop.protocol.role import UP
from lossyloop.scenario.errors import ScenarioError

INF, DT = float("inf"), 0.05
# A mass on a weak spring, and a second input that drags it.
MASS = {
    "plant": {
        "A": [[0, 1], [-0.5, -0.2]],
        "B": [[0, 0.1], [1, 0]],
        "continuous": True,
        "dt": DT,
        "u_max": [4, 2],
        "x0": [1, 0],
    },
    "noise": {"covariance": 1e-4},
    "channel": {"delivery": 0.8},
    "actuator": {"rate_max": [6, 10]},
    "controller": {"kind": "ppc", "Q": [10, 1], "R": 0.1},
    "run": {"steps": 60},
}
MOST = DT * np.array([6, 10])
CALM = {"noise__covariance": 0, "channel__delivery": 1}
ROUNDED = {"actuator__resolution": [0.07, 0.2]}
TO_TWO = {"reference": {"track": [[1, 0]], "setpoint": 2}}
JITTER = {"channel__delay": 0.06, "channel__jitter": 0.04}
KINDS = ["ppc", "guarded-ppc", "mpc", "spc", "sparse", "lqr"]


def changes(inputs):
    """Of each input, from zero at the start."""
    return abs(np.diff(inputs, axis=0, prepend=0))


def optimal_first_input(scenario, state, before):
    plant, problem, target = scenario.plant, scenario.problem, scenario.target_at(0)
    x, u = cp.Variable((problem.horizon + 1, 2)), cp.Variable((problem.horizon, 2))
    rules = [x[0] == state, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T]
    rules += [cp.abs(u) <= plant.u_max[None], cp.abs(u[0] - before) <= MOST]
    rules.append(cp.abs(u[1:] - u[:-1]) <= MOST[None])
    if plant.limits:
        rules.append(cp.abs(x[1:, 1]) <= plant.limits.upper[1])
    errors = x - target.state[None]
    cost = cp.sum_squares(errors[:-1] @ np.sqrt(problem.Q)) + cp.quad_form(errors[-1], problem.Qf)
    qp = cp.Problem(cp.Minimize(cost + 0.1 * cp.sum_squares(u - target.input[None])), rules)
    qp.solve("CLARABEL", tol_gap_rel=1e-11, tol_gap_abs=1e-11, tol_feas=1e-10)
    assert qp.status == "optimal"
    return u.value[0]


@pytest.mark.parametrize(
    "overrides",
    [
        {},
        {"plant__x_max": [INF, 0.6], **TO_TWO},
        slow({"controller__solver": "piqp", "plant__x_max": [INF, 0.6]}),
        slow({"channel__delay": 2 * DT, **TO_TWO}),
        slow({"controller__kind": "mpc", "controller__interval": 1}),
    ],
)
def test_the_first_input_is_that_of_cvxpy(overrides):
    scenario = loop_of(MASS, **CALM, **overrides)
    found, lead = simulate(scenario, 1), scenario.wiring.lead
    states, applied = found.states[:, 0], found.applied[:, 0]
    before = np.vstack([scenario.wiring.actuators[0].rules.first_input, applied])
    steps = range(lead, 40, 3)
    expected = [optimal_first_input(scenario, states[step], before[step]) for step in steps]
    assert applied[steps] == pytest.approx(np.array(expected), abs=1e-5)
    assert found.commands[: 60 - lead, 0] == pytest.approx(applied[lead:], abs=1e-6)
    assert np.isclose(abs(np.diff(applied, axis=0)), MOST).sum() >= 5
    if scenario.plant.limits:
        assert abs(states[:, 1]).max() == pytest.approx(0.6, abs=1e-5)
    assert not found.fell_back.any()


@pytest.mark.parametrize("kind", ["spc", "sparse"])
def test_a_policy_with_feedback_plans_within_the_rate(kind):
    keys = {"controller__kind": kind, "controller__horizon": 4, "controller__mu": 0.01}
    policy, fell_back = loop_of(MASS, **keys).design.first_policy()
    assert not fell_back
    for inputs in (policy.eta, policy.eta + policy.lambda_.sum(axis=1)):
        assert (changes(inputs.reshape(4, 2)) <= MOST + 1e-6).all()
    assert abs(policy.eta[0]) == pytest.approx(MOST[0], abs=1e-6)


def test_a_rate_that_never_binds_changes_nothing():
    free, loose = (
        simulate(loop_of(MASS, actuator__rate_max=rate, controller__horizon=6), 3)
        for rate in (INF, 1e4)
    )
    assert loose.applied == pytest.approx(free.applied, abs=1e-6)


@pytest.mark.parametrize(
    ("kind", "overrides"),
    [
        ("ppc", JITTER),
        ("lqr", {"channel__ack_delivery": 0.7, "actuator__idle": "hold"}),
        *(slow(kind, {"channel__ack_delivery": 0.7}) for kind in KINDS[:-1]),
        slow("lqr", {**JITTER, "actuator__timing": "tick", "sensor": {"C": [[1, 0]]}}),
        slow("ppc", {**JITTER, "controller__packet_share": 0.3}),
    ],
)
def test_a_sweep_keeps_to_both_and_equals_the_roles(kind, overrides):
    short = {"controller__kind": kind, "controller__horizon": 5, "run__steps": 30}
    scenario = loop_of(MASS, **ROUNDED, **short, **overrides)
    assert_sweep_equals_runs(scenario, paths=2, tolerance=1e-6)
    applied = simulate(scenario, 2).applied
    assert changes(applied).max(axis=(0, 1)) == pytest.approx([0.28, 0.4])
    assert applied / [0.07, 0.2] == pytest.approx(np.rint(applied / [0.07, 0.2]), abs=1e-9)


@pytest.mark.slow
def test_four_processes_and_a_stored_scenario_give_the_same_run():
    scenario = loop_of(MASS, **ROUNDED, **JITTER, actuator__rate_max=[6, INF])
    apart = run(scenario, out="apart")
    together = run("apart/scenario.toml", in_process=True)
    assert apart.states == pytest.approx(together.states, abs=1e-9)
    assert apart.states[:60] == pytest.approx(simulate(scenario, 1).states[:, 0], abs=1e-7)


@pytest.mark.parametrize(
    "link",
    [
        {"channel__ack_delivery": 0.6},
        {**JITTER, "actuator__timing": "tick", "channel__reorder": 0.2},
        {"channel__delay": 0.07, "actuator__idle": "hold"},
    ],
)
def test_the_input_history_is_exact_once_acknowledged(link):
    scenario = loop_of(MASS, **ROUNDED, **link, controller__kind="lqr")
    loop, draws, applied = BatchLoop(scenario, 3), random_draws(scenario, range(3)), []
    for _ in range(250):
        _, outcome, actuated = loop.advance(next(draws))
        applied.append(actuated.applied)
        end = outcome.outgoing[0].heard.settled + 1
        first = max(end - 4, 0)
        if first < end:
            known = outcome.outgoing[0].history.expected_inputs(
                outcome.outgoing[0].heard, first, end
            )
            assert known == pytest.approx(np.stack(applied[first:end], axis=1), abs=1e-12)
    assert end > 230


def test_a_filter_without_noise_stays_exact():
    sensor = {"C": [[1, 0]], "covariance": 0, "first_estimate": [1, 0]}
    result = run(loop_of(MASS, **ROUNDED, noise__covariance=0, sensor=sensor), in_process=True)
    assert result.estimates == pytest.approx(result.states[:60], abs=1e-10)


@pytest.mark.parametrize("overrides", [{}, JITTER])
def test_a_plant_that_misses_an_input_in_real_time_keeps_to_the_rate(overrides):
    plant = make_plant(loop_of(MASS, **overrides), realtime=True)
    for step in range(8):
        if step not in (3, 4):
            u = (MOST * (step + 1)).tolist()
            plant.handle(UP, Input(step=step, u=u, source="packet", delivered=True))
        plant.advance()
    applied = [step.input.u for step in plant.settled_steps(patience=0)]
    expected = np.minimum(np.outer([1, 2, 3, 2, 1, 2, 3, 4], MOST), [4, 2])
    assert applied == pytest.approx(expected)


LAG = {
    "plant": {"A": 0.9, "B": 0.1, "dt": 0.1, "u_max": 3, "x0": 0.5},
    "noise": {"covariance": 0},
    "channel": {"delivery": 1},
    "reference": {"setpoint": [[0, 1], [40, -2]], "time": "steps"},
    "controller": {"kind": "pid", "kp": 2, "ki": 3, "feedforward": False},
    "run": {"steps": 160},
}


def plain_pid(most, resolution, kd, on_measurement):
    x, applied, integral, last, inputs = 0.5, 1.0, 0.0, -0.5 if on_measurement else 0.0, []
    for step in range(160):
        error = (1 if step < 40 else -2) - x
        signal = -x if on_measurement else error
        wanted = 2 * error + integral + 3 * 0.05 * error + kd * (signal - last) / 0.1
        reached = np.clip(wanted, max(applied - most, -3), min(applied + most, 3))
        if (wanted - reached) * error <= 0:
            integral += 3 * 0.1 * error
        applied = round(reached / resolution) * resolution if resolution else reached
        x, last = 0.9 * x + 0.1 * applied, signal
        inputs.append(applied)
    return inputs


@pytest.mark.parametrize("derivative", ["error", "measurement"])
@pytest.mark.parametrize(("most", "resolution"), [(INF, 0), (0.13, 0), (0.25, 0.125), (INF, 0.375)])
def test_a_pid_equals_a_plain_loop(most, resolution, derivative):
    actuator = {"rate_max": most / 0.1, "resolution": resolution}
    keys = {"kd": 0.11, "filter_time": 0, "derivative": derivative}
    scenario = loop_of(LAG, actuator=actuator, controller=LAG["controller"] | keys)
    expected = plain_pid(most, resolution, 0.11, derivative == "measurement")
    assert simulate(scenario, 1).applied.ravel() == pytest.approx(expected, abs=1e-9)


def test_a_derivative_on_the_measurement_gives_no_kick():
    def commands(derivative):
        law = {"kind": "pid", "kd": 0.2, "feedforward": False, "derivative": derivative}
        sensor = {"C": 1, "covariance": 0, "first_estimate": 0, "channel": {"delay": 0.2}}
        return simulate(loop_of(LAG, plant__A=1, controller=law, sensor=sensor), 1).commands

    assert abs(commands("error")[40]) > 1
    assert abs(commands("measurement")).max() < 1e-12


def test_a_limit_cycle_is_not_called_safe():
    keys = {"controller__anti_windup": False, "controller__ki": 30, "run__steps": 600}
    free, limited = (loop_of(LAG, actuator__rate_max=rate, **keys) for rate in (INF, 2))
    assert np.ptp(simulate(free, 1).states[-100:]) < 1e-6
    assert np.ptp(simulate(limited, 1).states[-100:]) > 1
    assert free.verdict.guaranteed
    assert limited.verdict.status == "bounded"
    assert "limit cycle" in limited.reasons[0]
    notes = " ".join(lossyloop.check(limited)["notes"])
    assert "exact figures leave out actuator.rate_max" in notes


@pytest.mark.parametrize("key", ["rate_max", "resolution"])
def test_either_ends_the_guarantee_of_the_drift(key):
    tables = {"plant": {"A": 1, "B": 1, "u_max": 1, "dt": 1}, "noise": {"covariance": 0.01}}
    tables["channel"] = {"delivery": 0.8}
    assert loop_of(tables).verdict.guaranteed
    verdict = loop_of(tables, actuator={key: 0.1}).verdict
    assert verdict.status == "unproved"
    assert f"actuator.{key}" in verdict.reasons[-1]


@pytest.mark.long
@pytest.mark.slow
def test_risk_agrees_with_sampling_where_the_rate_limit_causes_the_failures():
    tables = {
        "plant": {"A": 1, "B": 0.1, "dt": 0.1, "u_max": 20, "x_max": 1},
        "noise": {"covariance": 0.01},
        "channel": {"delivery": 0.9},
        "actuator": {"rate_max": 2, "idle": "hold"},
        "controller": {"kind": "linear", "K": 4},
        "run": {"steps": 300},
    }
    assert abs(simulate(loop_of(tables, actuator__rate_max=INF), 500).states).max() < 1
    failed = (abs(simulate(loop_of(tables), 10_000).states) > 1).any(axis=0).mean()
    found = lossyloop.risk(loop_of(tables), mission=30, paths=1024, steps=300, jobs=1)
    assert failed > 0.01
    assert failed / 4 < found["failure_probability_low"] < failed
    assert failed < found["failure_probability_high"] < 4 * failed


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        ({"actuator__rate_max": 0}, r"rate_max.*above 0"),
        ({"actuator__rate_max": [1, 2, 3]}, r"rate_max.*2 entries"),
        ({"actuator__resolution": -1}, r"resolution.*above 0"),
        ({"actuator__resolution": [0.31, 0]}, r"resolution.*input 1.*never move"),
        ({"actuator": {"resolution": [0, 2.5]}}, r"resolution.*input 2.*two multiples"),
        ({"plant": {"A": 1, "B": 1, "u_max": 1}, "actuator__rate_max": 1}, r"rate_max.*plant\.dt"),
    ],
)
def test_what_cannot_work_is_refused_by_name(overrides, words):
    with pytest.raises(ScenarioError, match=words):
        loop_of(MASS, **overrides)
