"""When the guard acts, the drift that it then gives, and the checks on a solver's answers."""

import copy
import itertools

import numpy as np
import pytest
from support import random_scenario, rotation, scenario_of, simulate

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.solving import planner as planner_module
from lossyloop.controller.solving.feasibility import FeasibilityCheck
from lossyloop.controller.stages.history import Acks
from lossyloop.launch import plan
from lossyloop.plant.sensor import Readings

P, ZETA, U_MAX = 0.6, 0.5, 2.0


def integrator(x0=0, **design):
    """With Q = 0 it spends the least input that meets the drift, and otherwise none."""
    usual = {"Q": 0, "horizon": 4, "interval": 2, "zeta": ZETA, "radius": 2, "epsilon": 0.5}
    return scenario_of([[1]], [1], plant__u_max=U_MAX, plant__x0=x0, controller=usual | design)


class Broken:
    accuracy = 1e-9

    def __init__(self, qp, _):
        self.size = qp.layout.size

    def solve(self, states, directions, required):
        return np.full((len(states), self.size), np.nan)


class Loop:
    """Paths of a packetised controller, with actuators that play the last plan to arrive."""

    def __init__(self, scenario, paths=1):
        self.plant, self.chain = scenario.plant, scenario.design.chain()
        self.state = self.chain.start(paths)
        self.held = np.zeros((paths, 20, self.plant.inputs))

    def fork(self):
        other = copy.copy(self)
        other.state, other.held = copy.deepcopy((self.state, self.held))
        return other

    def step(self, step, states, arrives):
        states, everywhere = np.array(states, float), np.ones(len(arrives), bool)
        self.chain.measure(self.state, 0, Readings(step, states[:, None]), everywhere)
        outcome = self.chain.step(self.state, step)
        self.decision = outcome.decision
        arrived = outcome.outgoing[0].sent & np.array(arrives, bool)
        self.chain.acknowledge(
            self.state, 0, Acks(step, np.where(arrived, step, -1)[:, None]), everywhere
        )
        for path in np.flatnonzero(arrived):
            length = outcome.outgoing[0].packets.offset_counts[path] + 1
            self.held[path] = 0
            self.held[path, :length] = outcome.outgoing[0].packets.values[path, :length]
        applied = self.held[:, 0]
        self.held = np.concatenate([self.held[:, 1:], 0 * self.held[:, :1]], axis=1)
        return states @ self.plant.A.T + applied @ self.plant.B.T

    def played_out(self, states, steps):
        for inputs in self.held.transpose(1, 0, 2)[:steps]:
            states = states @ self.plant.A.T + inputs @ self.plant.B.T
        return states


@pytest.mark.parametrize("x0", [-9, -2.51, -2.49, 0, 2.49, 2.51, 9])
@pytest.mark.parametrize("kind", ["spc", "guarded-ppc"])
def test_the_drift_starts_at_the_radius_plus_epsilon(kind, x0):
    eta = plan(integrator(x0, kind=kind, guard_radius=1, interval=1)).eta
    push = -ZETA * np.sign(x0) if abs(x0) > 2.5 else 0
    assert eta == pytest.approx([push, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(("x0", "push"), [(4.99, 0), (5, 0), (5.01, -ZETA), (-5.01, ZETA)])
def test_the_guard_starts_beyond_its_radius(x0, push):
    eta = plan(integrator(x0, kind="guarded-ppc", guard_radius=5, interval=1)).eta
    assert eta == pytest.approx([push, 0, 0, 0], abs=1e-6)


@pytest.mark.parametrize(
    ("x", "guarded"),
    [(-4, False), (4, False), (7, False), (10.9, False), (11.1, True), (-7, True)],
)
def test_the_guard_needs_both_the_state_and_the_committed_state_outside(x, guarded):
    """An old plan of full inputs has three steps left, so the committed state is x - 6."""
    loop = Loop(integrator(kind="guarded-ppc", guard_radius=5, Q=1))
    loop.step(0, [[0]], [False])
    loop.step(1, [[100]], [True])
    assert loop.held.sum() == pytest.approx(-3 * U_MAX)
    loop.step(2, [[x]], [False])
    assert np.all(loop.decision.solved)
    loop.step(3, [[x]], [False])
    assert np.all(loop.decision.solved) != guarded  # the guard solves once an interval


@pytest.mark.parametrize("solver_fails", [False, True])
@pytest.mark.parametrize("protocol", ["tp1", "tp2"])
@pytest.mark.parametrize("history", ["000", "100", "010", "001"])
def test_the_committed_state_moves_inward_by_the_margin(
    monkeypatch, history, protocol, solver_fails
):
    """Over all loss patterns. Without a solver, the move is the margin exactly."""
    design = {"kind": "guarded-ppc", "protocol": protocol, "horizon": 5, "interval": 3}
    design |= {"radius": 1, "guard_radius": 30}
    scenario = random_scenario(2, controller=design)
    problem, loop = scenario.problem, Loop(scenario)
    projection, back = problem.modes.projection, np.linalg.inv(problem.modes.A_o)
    for step, arrives in enumerate(history):
        loop.step(step, [[9, -6, 3]], [arrives == "1"])
    if solver_fails:
        monkeypatch.setattr(planner_module, "formulate", Broken)

    def committed(loop, x, elapsed):
        turn = np.linalg.matrix_power(back, 10 + elapsed)
        return turn @ projection @ loop.played_out(x, 10)[0]

    start = (np.linalg.pinv(projection) @ [300, -200])[None]
    before, after = committed(loop, start, 0), 0
    for pattern in itertools.product((False, True), repeat=3):
        branch, x = loop.fork(), start
        for step, arrives in enumerate(pattern, 3):
            x = branch.step(step, x, [arrives])
            if step == 3:
                assert branch.decision.fell_back.tolist() == [solver_fails]
        after += np.prod(np.where(pattern, P, 1 - P)) * committed(branch, x, 3)
    inward = -np.sign(before) * (after - before) / (P * problem.zeta)
    assert inward.min() > 1 - 1e-5
    if solver_fails:
        assert inward == pytest.approx(1)


@pytest.mark.parametrize("solver_fails", [False, True])
@pytest.mark.parametrize("first_step", [0, 1])
def test_paths_together_get_what_each_would_alone(monkeypatch, first_step, solver_fails):
    """Some are guarded and some free, and their old plans differ in length."""
    if solver_fails:
        monkeypatch.setattr(planner_module, "formulate", Broken)
    design = {"kind": "guarded-ppc", "horizon": 5, "interval": 3, "radius": 1, "guard_radius": 20}
    scenario, rng, paths = random_scenario(3, controller=design), np.random.default_rng(0), 5
    together, alone = Loop(scenario, paths), [Loop(scenario) for _ in range(paths)]
    for step in range(first_step, 12):
        states = rng.choice([2, 200], (paths, 1)) * rng.standard_normal((paths, 3))
        arrives = rng.random(paths) < 0.5
        moved, all_paths = together.step(step, states, arrives), together.decision
        for path, loop in enumerate(alone):
            assert loop.step(step, states[[path]], arrives[[path]])[0] == pytest.approx(moved[path])
            one = loop.decision
            assert one.offset_counts.tolist() == [all_paths.offset_counts[path]]
            assert one.solved.tolist() == [all_paths.solved[path]]
            assert all_paths.fell_back.dtype == bool
            assert all_paths.fell_back[path] == (solver_fails and one.solved[0])


@pytest.mark.parametrize("limit", [np.inf, 1.2])
def test_inside_the_ball_it_is_ppc_with_any_feature(limit):
    def commands(kind):
        design = {"kind": kind, "horizon": 6, "guard_radius": 1e3, "packet_share": 0.5}
        plant = {"plant__u_op": 0.5, "plant__x0": -3, "plant__x_max": limit, "plant__x_min": -9}
        loop = {"channel__delay": 1.5, "channel__jitter": 1.4, "reference__setpoint": 1.19}
        scenario = scenario_of(1, 1, plant__dt=1, controller=design, run__steps=15, **plant, **loop)
        return simulate(scenario, 3).commands

    assert commands("guarded-ppc") == pytest.approx(commands("ppc"), abs=1e-9)


def test_guarded_and_free_paths_use_all_the_room_about_a_resting_input():
    design = {"kind": "guarded-ppc", "guard_radius": 50, "radius": 1}
    loop = Loop(scenario_of(1, 1, plant__u_op=0.5, controller=design), paths=4)
    loop.step(0, [[100], [20], [-100], [-20]], [False] * 4)
    assert loop.decision.plans[:, 0, 0] == pytest.approx([-1.5, -1.5, 0.5, 0.5])
    assert loop.decision.urgent.tolist() == [True, False, True, False]
    assert loop.decision.departs.tolist() == [True, False, True, False]


def test_an_old_plan_that_would_overshoot_is_pushed_back():
    """The state is 4, but the committed state is -2."""
    loop = Loop(integrator(kind="guarded-ppc", guard_radius=1, radius=0.5, Q=1e-4))
    loop.step(0, [[0]], [False])
    loop.step(1, [[1e4]], [True])
    loop.step(2, [[4]], [True])
    assert loop.decision.urgent[0]
    assert loop.decision.plans.sum() > -3 * U_MAX + ZETA


@pytest.mark.parametrize(("horizon", "interval"), [(1, 1), (4, 2), (5, 3)])
def test_a_guarded_plan_outlasts_the_old_one_by_an_interval(horizon, interval):
    design = {"horizon": horizon, "interval": interval, "guard_radius": 50, "Q": 1}
    loop = Loop(integrator(kind="guarded-ppc", **design))
    for step in range(interval):
        loop.step(step, [[40]], [step == 0])
    loop.step(interval, [[100]], [False])
    assert loop.decision.offset_counts[0] + 1 == (horizon - interval) + interval


def test_a_guard_that_joins_late_keeps_to_the_intervals_and_shortens_its_plan_each_step():
    loop, counts = Loop(integrator(kind="guarded-ppc", guard_radius=5, interval=3)), []
    for step in range(1, 8):
        loop.step(step, [[50]], [False])
        counts.append(int(loop.decision.offset_counts[0]))
    assert counts == [2, 1, 2, 1, 0, 2, 1]


@pytest.mark.parametrize("solver_fails", [False, True])
@pytest.mark.parametrize(
    ("drift", "protocol", "memory"),
    [("applied", "tp1", 3), ("applied", "tp2", 3), ("applied", "tp2", 1), ("paper", "tp1", 3)],
)
def test_a_streamed_policy_with_nothing_to_gain_drifts_by_the_margin_exactly(
    monkeypatch, drift, protocol, memory, solver_fails
):
    if solver_fails:
        monkeypatch.setattr(planner_module, "formulate", Broken)
    A, B, x0 = rotation(0.8), np.array([[1.0, 0.2], [0.0, 0.5]]), np.array([50.0, -70.0])
    design = {"Q": 0, "horizon": 4, "interval": 3, "drift": drift, "protocol": protocol}
    design["memory"] = memory
    scenario = scenario_of(A, B, plant__x0=x0, plant__u_max=[2, 3], controller=design)
    policy, mean = plan(scenario), 0
    eta, gains = policy.eta.reshape(4, 2), policy.lambda_.reshape(4, 2, 3)
    for pattern in itertools.product((0, 1), repeat=3):
        x = x0
        for step, arrives in enumerate(pattern):
            buffered = protocol == "tp2" and any(pattern[:step])
            applied = eta[step] + gains[step] @ pattern if arrives else eta[step] * buffered
            x = A @ x + B @ applied
        mean += np.prod(np.where(pattern, P, 1 - P)) * x
    move = rotation(-3 * 0.8) @ mean - x0
    assert move == pytest.approx(-np.sign(x0) * P * scenario.problem.zeta, rel=1e-5)


@pytest.mark.parametrize(("zeta", "enforceable"), [(P * 1.01e-6, True), (P * 0.99e-6, False)])
def test_a_drift_is_judged_beside_what_the_inputs_do_to_one_component(zeta, enforceable):
    scenario = scenario_of(np.eye(2), np.eye(2), controller={"zeta": zeta, "interval": 1})
    assert QP(scenario.problem).drift.enforceable == enforceable


def inspected(horizon, offsets, direction, zeta=ZETA, gain=0.0):
    """Whether these first two offsets fail, and what is left of them. Shares of the bound."""
    qp = QP(integrator(horizon=horizon, zeta=zeta, protocol="tp1").problem)
    layout = qp.layout
    eta, lambda_ = np.zeros(horizon), np.zeros((horizon, horizon - 1))
    eta[:2], lambda_[1, 0] = offsets, gain
    z = np.array([layout.pack(eta, 0 * lambda_, lambda_), np.zeros(layout.size)])
    directions = np.array([[direction], [0.0]])
    with np.errstate(invalid="ignore"):
        failed = FeasibilityCheck(qp)(z, directions, qp.drift.margin, 1e-9)
    assert not failed[1]
    return failed[0], layout.unpack(z[0])[0][:2]


@pytest.mark.parametrize("horizon", [3, 20])  # a large program is checked in another way
@pytest.mark.parametrize("way", [-1, 1])
def test_a_solution_passes_only_within_the_bound_and_with_the_drift(horizon, way):
    enough = ZETA / U_MAX
    for offsets, gain, direction, fails in [
        ([enough, 0], 0, 1, False),
        ([enough * (1 - 1e-6), 0], 0, 1, False),
        ([enough * (1 - 1e-4), 0], 0, 1, True),
        ([enough, 0], 0, -1, True),
        ([-1, -1], 0, 0, False),
        ([1.0001, 0], 0, 0, True),
        ([0, 0.5], 0.5, 0, False),
        ([0, 0.5], 0.501, 0, True),
        ([0, 1], -2, 0, False),
        ([0, 1.001], -1, 0, True),
        ([np.nan, 0], 0, 0, True),
    ]:
        failed, _ = inspected(horizon, way * np.array(offsets), way * direction, gain=way * gain)
        assert failed == fails, (offsets, gain, direction)


@pytest.mark.parametrize("horizon", [3, 20])
def test_a_small_excess_over_the_bound_is_removed(horizon):
    failed, offsets = inspected(horizon, [1 + 1e-7, 0.5], 1)
    assert not failed
    assert offsets == pytest.approx([1, 0.5], abs=1e-12)


def test_a_faint_drift_is_held_to_its_margin_or_else_to_the_solvers_digits():
    for zeta, missed, fails in [(4.1e-6, 1e-9, True), (1e-6, 1e-9, False), (1e-6, 1e-7, True)]:
        assert inspected(3, [zeta / U_MAX - missed, 0], 1, zeta)[0] == fails
