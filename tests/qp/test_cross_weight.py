"""A step that costs x'Qx + 2 x'Nu + u'Ru, against SciPy, sampling, and cvxpy on the states."""

from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import random_scenario

from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.problem import nominal
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.riccati import riccati
from lossyloop.controller.solving.planner import Planner
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import SteadyState

INF = np.inf
ROOT = np.random.default_rng(0).standard_normal((5, 5))  # a step costs |(x, u) @ ROOT|^2
WEIGHT = ROOT @ ROOT.T
Q, N, R = WEIGHT[:3, :3], WEIGHT[:3, 3:], WEIGHT[3:, 3:]
SOLVERS = ["daqp", "piqp", "admm", "clarabel"]
UNSTABLE = {"plant__A": [[1.5, 1, 0], [0, 1.3, 1], [0, 0, 0.5]], "controller__interval": 1}


def problem_of(**overrides):
    problem = random_scenario(1, **overrides).problem
    Qf = riccati(problem.plant.A, problem.plant.B, Q, R, N)
    return replace(problem, Q=Q, R=R, N=N, Qf=Qf)


@pytest.mark.parametrize("changes", [{}, UNSTABLE | {"controller__horizon": 20}])
@pytest.mark.parametrize("solver", SOLVERS)
def test_without_constraints_the_plan_is_that_of_lqr(solver, changes):
    problem = nominal(problem_of(controller__solver=solver, **changes))
    A, B, x = problem.plant.A, problem.plant.B, np.array([0.02, -0.01, 0.03])
    P = solve_discrete_are(A, B, Q, R, s=N)
    K = np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A + N.T)
    policy, _ = Planner(QP(problem)).policy(x)
    assert regulator_gain(problem) == pytest.approx(K)
    assert policy.eta[:2] == pytest.approx(-K @ x, rel=1e-4)
    assert policy.expected_cost == pytest.approx(x @ P @ x, rel=1e-5)


def test_the_expected_cost_is_the_sampled_one():
    problem = problem_of(controller__protocol="tp1", plant__B=0.1 * np.eye(3, 2))
    rng, paths = np.random.default_rng(0), 200_000
    problem = replace(problem, Qf=0 * Q)  # whose spread would hide the cross weight
    qp, plant = QP(problem), problem.plant
    z = rng.standard_normal(qp.layout.size)
    policy = qp.policy(z / qp.peaks(z)[qp.row], np.array([0.5, -0.5, 0.2]))
    w = rng.multivariate_normal(np.zeros(3), problem.noise.covariance, (paths, 4))
    nu = rng.random((paths, 4)) < 0.6
    commands = policy.eta + np.tanh(w[:, :3] / 2).reshape(paths, -1) @ policy.theta.T
    commands += nu[:, :3] @ policy.lambda_.T
    nu[:, problem.interval :] = True  # as those steps are costed
    x, costs, cross = np.tile([0.5, -0.5, 0.2], (paths, 1)), 0, 0
    for step in range(4):
        u = commands[:, 2 * step : 2 * step + 2] * nu[:, step, None]
        costs += ((np.hstack([x, u]) @ ROOT) ** 2).sum(axis=1)
        cross += 2 * np.vecdot(x @ N, u).mean()
        x = x @ plant.A.T + u @ plant.B.T + w[:, step]
    costs += np.vecdot(x @ problem.Qf, x)
    error = costs.std() / paths**0.5
    assert abs(cross) > 12 * error
    assert costs.mean() == pytest.approx(policy.expected_cost, abs=4 * error)


@pytest.mark.parametrize("mu", [0, 3])
def test_all_solvers_agree_on_a_policy_with_gains(mu):
    problems = [problem_of(controller__solver=solver, controller__mu=mu) for solver in SOLVERS]
    found = [Planner(QP(each)).policy(np.array([2.0, -3, 1]))[0].objective for each in problems]
    assert found == pytest.approx([found[0]] * len(SOLVERS), rel=2e-6)


@pytest.mark.parametrize("changes", [{}, UNSTABLE, UNSTABLE | {"controller__memory": 0}])
def test_stabilised_variables_give_the_plain_cost(changes):
    qp, rng = QP(problem_of(**changes)), np.random.default_rng(0)
    cost, x, v = StabilisedCost(qp), rng.standard_normal(3), rng.standard_normal(qp.layout.size)
    z = cost.gain @ x + cost.rest + cost.directions[0] @ v
    assert cost(v, x) == pytest.approx(qp.cost(z, x), rel=1e-9)


@pytest.mark.parametrize("previewed", [0, 1])
@pytest.mark.parametrize("solver", ["daqp", "piqp"])
def test_limits_and_a_preview_give_the_plan_of_cvxpy(solver, previewed):
    calm = {"noise__covariance": 0, "channel__delivery": 1, "plant__x0": [0, 0, 0]}
    limited = {"plant__x_max": [INF, 0.1, INF], "plant__u_max": [1, 2], "controller__kind": "ppc"}
    problem = nominal(problem_of(controller__solver=solver, **calm, **limited))
    plant, x0 = problem.plant, np.array([0.6, 0, -0.4])
    ahead = previewed * np.random.default_rng(1).standard_normal((5, 5))

    x, u = cp.Variable((5, 3)), cp.Variable((4, 2))
    cost = cp.sum_squares((cp.hstack([x[:-1], u]) - ahead[:-1]) @ ROOT)
    cost += cp.sum_squares((x[-1] - ahead[-1, :3]) @ np.linalg.cholesky(problem.Qf))
    rules = [x[0] == x0, x[1:] == x[:-1] @ plant.A.T + u @ plant.B.T, cp.abs(x[1:, 1]) <= 0.1]
    cp.Problem(cp.Minimize(cost), [*rules, cp.abs(u) <= plant.u_max[None]]).solve("CLARABEL")

    coming = SteadyState(ahead[:, :3], ahead[:, 3:]) if previewed else None
    target = Target(np.zeros((1, 3)), np.zeros((1, 2)), coming)
    policy, _ = Planner(QP(problem)).policy(x0, target)
    assert abs(x.value[:, 1]).max() == pytest.approx(0.1, abs=1e-5)
    assert policy.eta == pytest.approx(u.value.ravel(), abs=1e-4)
