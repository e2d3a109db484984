"""guarded-ppc: as cheap as ppc inside its ball, and inward outside it."""

import copy
import itertools

import numpy as np
import pytest
from support import paper, random_scenario

from lossyloop.actuator.buffer import Buffer
from lossyloop.controller.stages.history import Acks
from lossyloop.launch import load_scenario, run
from lossyloop.plant.sensor import Readings
from lossyloop.study import sweep

YES = np.array([True])
GUARDED = {"kind": "guarded-ppc", "horizon": 12, "R": 2}


@pytest.mark.parametrize(("delivery", "paths"), [(0.1, 400), (0.5, 100), (0.9, 100)])
def test_within_3_percent_of_the_limit(delivery, paths):
    scenario = paper(
        controller=GUARDED, noise__covariance=5, channel__delivery=delivery, run__steps=1100
    )
    (cell,) = sweep(scenario, paths=paths, warmup=100).cells
    assert cell["guaranteed"]
    assert cell["average_cost"] == pytest.approx(cell["cost_limit"], rel=0.03)


def test_within_5_percent_of_ppc_where_a_tight_bound_makes_the_guard_act():
    controller = GUARDED | {"radius": "zeta", "guard_radius": 14}
    scenario = paper(controller=controller, noise__covariance=5, plant__u_max=4, run__steps=600)
    kinds = {"controller.kind": ["ppc", "guarded-ppc"]}
    plain, guarded = sweep(scenario, kinds, paths=30, warmup=100).cells
    assert guarded["solves"] < plain["solves"]  # the guard solves once an interval
    assert guarded["average_cost"] == pytest.approx(plain["average_cost"], rel=0.05)


def test_inside_the_ball_it_is_ppc_with_the_riccati_cost():
    guarded = run(
        paper(controller__kind="guarded-ppc", controller__guard_radius=1e3), in_process=True
    )
    plain = run(paper(controller__kind="ppc", controller__Qf="riccati"), in_process=True)
    assert np.array_equal(guarded.applied, plain.applied)


def test_it_stays_bounded_where_ppc_does_nothing():
    scenario = paper(controller={"Q": 0, "Qf": 0}, noise__covariance=5, run__steps=3000)
    result = sweep(scenario, {"controller.kind": ["ppc", "guarded-ppc"]}, paths=30)
    plain, guarded = result.mean_square
    assert result.cells[0]["max_abs_input"] == 0
    assert plain[-1] > 25_000
    assert guarded[2000:].mean() < 1.15 * guarded[1000:2000].mean() < plain[-1] / 8


def play(scenario, chain, controller, stored, x, first, pattern):
    buffer = Buffer(scenario.wiring.actuators[0].rules)
    for step, arrives in enumerate(pattern, first):
        chain.measure(controller, 0, Readings(step, x[None, None]), YES)
        outcome = chain.step(controller, step)
        taken = buffer.receive(
            stored, step, outcome.outgoing[0].packets, outcome.outgoing[0].sent & bool(arrives)
        )
        chain.acknowledge(controller, 0, Acks(step, np.where(taken, step, -1)[:, None]), YES)
        x = scenario.plant.predict(x, buffer.apply(stored, step)[0])
    return x


def committed(scenario, stored, x, step):
    """x_o after the buffer has played out, turned back to this step."""
    modes, buffer, ahead = scenario.problem.modes, Buffer(scenario.wiring.actuators[0].rules), 20
    for later in range(step, step + ahead):
        x = scenario.plant.predict(x, buffer.apply(stored, later)[0])
    return np.linalg.matrix_power(modes.A_o.T, ahead) @ modes.projection @ x


@pytest.mark.parametrize("history", ["000", "100", "001"])
@pytest.mark.parametrize(
    "base",
    [
        paper(controller__Q=0, channel__delivery=0.3),
        paper(controller__horizon=8),
        random_scenario(1),
    ],
)
def test_the_expected_drift_is_inward_whatever_old_plan_is_playing(base, history):
    """The old plan is made at an unrelated state, so it may well push the wrong way."""
    scenario = load_scenario(base, {"controller.kind": "guarded-ppc"})
    problem, rng = scenario.problem, np.random.default_rng(0)
    p, turn = problem.deliveries[0], np.linalg.matrix_power(problem.modes.A_o.T, 3)
    for _ in range(6):
        chain = scenario.design.chain()
        control, buffer = chain.start(1), Buffer(scenario.wiring.actuators[0].rules).start(1)
        play(scenario, chain, control, buffer, 15 * rng.standard_normal(3), 0, map(int, history))
        x = rng.standard_normal(3)
        x *= 20 * problem.guard_radius / np.linalg.norm(problem.modes.projection @ x)
        before, after = committed(scenario, buffer, x, 3), 0.0
        for pattern in itertools.product((0, 1), repeat=3):
            branch, held = copy.deepcopy((control, buffer))
            end = play(scenario, chain, branch, held, x, 3, pattern)
            after += (
                p ** sum(pattern)
                * (1 - p) ** (3 - sum(pattern))
                * turn
                @ committed(scenario, held, end, 6)
            )
        constrained = abs(before) >= problem.radius + problem.epsilon
        assert (np.sign(before) * (after - before))[constrained].max() <= -p * problem.zeta * (
            1 - 1e-5
        )
