"""The QP with a loss indicator for each link, against every pattern of losses."""

import itertools
from dataclasses import replace

import numpy as np
import pytest
from support import random_scenario, rotation, scenario_of, slow

from lossyloop.channel.laws import bernoulli, gilbert_elliott
from lossyloop.controller.problem import ActuatorLink
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.stabilised import StabilisedCost
from lossyloop.controller.solving.planner import Planner

BURSTS = gilbert_elliott(0.9, 0.1, 0.2, 0.3)
LAWS = {
    "unequal": (bernoulli(0.3), bernoulli(0.8)),
    "bursty": (BURSTS, bernoulli(0.6)),
    "one sure": (bernoulli(1), BURSTS),
    "one dead": (bernoulli(0.7), bernoulli(0)),
}


def on_links(problem, laws, inputs=([1], [0]), **changes):
    links = tuple(ActuatorLink(np.array(own), law) for own, law in zip(inputs, laws, strict=True))
    return replace(problem, links=links, **changes)


def three_inputs(**overrides):
    """The first link drives inputs 1 and 3."""
    B = [[1, 0.3, -0.4], [0.2, -1, 0.7]]
    chosen = {"plant__u_max": [1, 2, 3], "plant__x0": [0.7, -0.4], "controller__horizon": 3}
    return scenario_of(rotation(0.8), B, **chosen | overrides).problem, ([0, 2], [1])


def chance(law, arrivals):
    belief = law.stationary
    for arrived in arrivals:
        belief = (belief * (law.delivery if arrived else 1 - law.delivery)) @ law.transition
    return belief.sum()


def patterns(problem):
    """Each is (step, link), and comes with its chance."""
    for bits in itertools.product((0, 1), repeat=problem.horizon * len(problem.links)):
        nu = np.reshape(bits, (problem.horizon, -1))
        yield nu, np.prod([chance(link.losses, nu[:, n]) for n, link in enumerate(problem.links)])


def applied(problem, policy, nu, noise):
    """(sample, step, input), for noises that are (sample, step, state)."""
    fed_back = np.tanh(noise[:, :-1] / 2).reshape(len(noise), -1) @ policy.theta.T
    commands = policy.eta + policy.lambda_ @ nu[:-1].ravel() + fed_back
    inputs = commands.reshape(len(noise), problem.horizon, -1)
    offsets = policy.eta.reshape(problem.horizon, -1)
    for step, (n, link) in itertools.product(range(problem.interval), enumerate(problem.links)):
        if not nu[step, n]:
            is_loaded = problem.protocol == "tp2" and nu[:step, n].any()
            inputs[:, step, link.inputs] = offsets[step, link.inputs] * is_loaded
    return inputs


def costs_over_all_losses(problem, policy, noise):
    plant, total = problem.plant, 0.0
    for nu, weight in patterns(problem):
        x, cost = np.tile(plant.x0, (len(noise), 1)), 0.0
        for step, u in enumerate(applied(problem, policy, nu, noise).swapaxes(0, 1)):
            cost += np.vecdot(x @ problem.Q, x) + np.vecdot(u @ problem.R, u)
            x = x @ plant.A.T + u @ plant.B.T + noise[:, step]
        total += weight * (cost + np.vecdot(x @ problem.Qf, x))
    return total


def random_policy(problem):
    qp = QP(problem)
    z = np.random.default_rng(1).standard_normal(qp.layout.size)
    return qp.policy(z / qp.peaks(z)[qp.row], problem.plant.x0)


@pytest.mark.parametrize("laws", LAWS)
@pytest.mark.parametrize(("protocol", "interval"), [("tp1", 3), ("tp2", 2), ("tp2", 3)])
def test_the_expected_cost_without_noise(laws, protocol, interval):
    problem, inputs = three_inputs(noise__covariance=0)
    problem = on_links(problem, LAWS[laws], inputs, protocol=protocol, interval=interval)
    policy = random_policy(problem)
    assert policy.lambda_.shape == (9, 4) and policy.lambda_.any()
    (cost,) = costs_over_all_losses(problem, policy, np.zeros((1, 3, 2)))
    assert policy.expected_cost == pytest.approx(cost, rel=1e-10)


def test_the_expected_cost_with_noise():
    problem, inputs = three_inputs(noise__covariance=[[1, 0.4], [0.4, 2]], controller__interval=3)
    problem = on_links(problem, LAWS["bursty"], inputs)
    policy, rng = random_policy(problem), np.random.default_rng(0)
    noise = rng.multivariate_normal([0, 0], problem.noise.covariance, (10_000, 3))
    costs = costs_over_all_losses(problem, policy, noise)
    error = costs.std() / np.sqrt(len(costs))
    assert error < 0.01 * policy.expected_cost
    assert policy.expected_cost == pytest.approx(costs.mean(), abs=4 * error)


@pytest.mark.parametrize("laws", LAWS)
@pytest.mark.parametrize(
    "changes", [{}, {"dropout_feedback": False}, {"memory": 0}, {"mu": 1.0}, {"interval": 2}]
)
def test_stabilised_variables_give_the_same_cost(laws, changes):
    problem, inputs = three_inputs(controller__interval=1)
    qp = QP(on_links(problem, LAWS[laws], inputs, **changes))
    cost, x = StabilisedCost(qp), problem.plant.x0
    v = np.random.default_rng(0).standard_normal(qp.layout.size)
    z = cost.gain @ x + cost.rest + cost.directions[0] @ v
    assert cost(v, x) == pytest.approx(qp.cost(z, x), rel=1e-9)


@pytest.mark.parametrize("mu", [0.0, 3.0])
@pytest.mark.parametrize("laws", ["unequal", slow("bursty"), slow("one sure"), slow("one dead")])
def test_every_solver_finds_the_optimum_of_the_theorem(laws, mu):
    problem = on_links(random_scenario(2).problem, LAWS[laws], mu=mu, radius=1.0)
    objectives = []
    for solver in ("clarabel", "daqp", "piqp", "admm"):
        policy, fell_back = Planner(QP(replace(problem, solver=solver))).policy(problem.plant.x0)
        assert not fell_back
        objectives.append(policy.objective)
    assert objectives == pytest.approx([objectives[0]] * 4, rel=1e-5)


@pytest.mark.parametrize("laws", LAWS)
@pytest.mark.parametrize("protocol", ["tp1", "tp2"])
def test_the_drift_is_that_of_the_applied_input_and_always_feasible(laws, protocol):
    problem, inputs = three_inputs(controller__interval=2)
    problem = on_links(problem, LAWS[laws], inputs, protocol=protocol)
    problem = replace(problem, zeta=problem.modes.zeta_max(2))
    qp, plant, modes = QP(problem), problem.plant, problem.modes
    assert problem.deliveries.min() < problem.drift_delivery < problem.deliveries.max()

    def mean_move(z):
        policy, still = qp.policy(z, plant.x0), np.zeros((1, 3, 2))
        u = sum(weight * applied(problem, policy, nu, still)[0] for nu, weight in patterns(problem))
        move = plant.A @ plant.B @ u[0] + plant.B @ u[1]
        return modes.A_o.T @ modes.A_o.T @ modes.projection @ move

    margin = problem.drift_delivery * problem.zeta
    for corner in ([1, 1], [1, -1]):
        z = qp.drift.backup @ corner
        assert qp.peaks(z).max() <= 1 + 1e-12
        assert mean_move(z) == pytest.approx(margin * np.array(corner))
    z = np.random.default_rng(0).standard_normal(qp.layout.size)
    z /= qp.peaks(z)[qp.row]
    assert mean_move(z) == pytest.approx(qp.drift.rows @ z * margin / qp.drift.margin)


@pytest.mark.parametrize(
    ("deliveries", "effective"), [((0.9, 0.01), 0.9), ((0.2, 0.9), 0.2), ((0, 0.9), 0)]
)
def test_a_link_that_moves_only_a_stable_mode_does_not_weaken_the_drift(deliveries, effective):
    problem = scenario_of(np.diag([1, 0.5]), np.eye(2)).problem
    problem = on_links(problem, map(bernoulli, deliveries), ([0], [1]))
    assert problem.drift_delivery == pytest.approx(effective)
    assert problem.has_drift == (effective > 0)
