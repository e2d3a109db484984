"""[cost] judges, and the controller's weights only tune."""

import numpy as np
import pytest
from scipy.linalg import solve_discrete_are
from support import scenario_of

import lossyloop

A, W = 1.1, 0.01


def scalar_lqr(**keys):
    loop = {"plant__u_max": np.inf, "channel__delivery": 1, "controller__kind": "lqr"}
    return scenario_of(A, 1, **loop, **keys)


def test_a_controller_is_judged_by_weights_that_it_was_not_designed_for():
    scenario = scalar_lqr(cost={"Q": 3, "R": 0.5}, controller__R=20)
    P = solve_discrete_are(A, 1, 3, 20).item()  # its Q is that of [cost]
    K = P * A / (20 + P)
    found = lossyloop.check(scenario)
    assert found["predicted_cost"] == pytest.approx((3 + 0.5 * K**2) * W / (1 - (A - K) ** 2))
    assert found["cost_limit"] == pytest.approx(solve_discrete_are(A, 1, 3, 0.5).item() * W)
    run = lossyloop.run(scenario, in_process=True)
    assert run.applied == pytest.approx(-K * run.states)
    costs = 3 * run.states**2 + 0.5 * run.applied**2
    assert run.summary["average_cost"] == pytest.approx(costs.mean())
    assert lossyloop.load_scenario(scenario.table).table == scenario.table


def test_a_weight_that_it_leaves_out_is_the_controllers():
    both = lossyloop.check(scalar_lqr(cost={"Q": 3}, controller__R=20))
    assert both["cost_limit"] == pytest.approx(solve_discrete_are(A, 1, 3, 20).item() * W)


def test_a_bad_weight_is_refused_under_its_own_name():
    with pytest.raises(lossyloop.ScenarioError, match=r"cost\.R"):
        scalar_lqr(cost={"R": -1})
