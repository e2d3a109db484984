"""A budget goes by [require]."""

import numpy as np
import pytest
from scipy.stats import norm
from support import loop_of

from lossyloop.launch import ScenarioError
from lossyloop.study import budget

A, LIMIT, MISSION = 1.5, 4.5, 20
# A command that arrives leaves x at its noise, and a lost one multiplies it by A.
DEADBEAT = {
    "plant": {"A": A, "B": 1, "dt": 1, "u_max": float("inf"), "x_max": LIMIT},
    "noise": {"covariance": 1},
    "channel": {"delivery": 0.9},
    "controller": {"kind": "linear", "K": A, "R": 1e-9},
    "require": {"max_cost": 2},
}


def chance_of_failure(delivery):
    """From x = 0, by carrying the density of the paths that are left over a grid."""
    x, width = np.linspace(-LIMIT, LIMIT, 601, retstep=True)
    x = (x[1:] + x[:-1]) / 2
    kernel = delivery * norm.pdf(x)[:, None] + (1 - delivery) * norm.pdf(x[:, None] - A * x)
    left = np.linalg.matrix_power(kernel * width, MISSION - 1) @ norm.pdf(x)
    return 1 - left.sum() * width


def test_the_cost_defaults_to_that_of_require():
    """The cost is 1 / (1 - (1 - delivery) A^2)."""
    assert budget(DEADBEAT, jobs=1)["delivery"] == pytest.approx(1 - 0.5 / A**2, abs=1e-4)
    assert budget(DEADBEAT, max_cost=4, jobs=1)["max_cost"] == 4
    with pytest.raises(ScenarioError, match=r"require\.max_cost"):
        budget(loop_of(DEADBEAT, require={"max_packet_share": 1}), key="link")


@pytest.mark.long
@pytest.mark.slow
def test_a_chance_of_failure_asks_for_a_better_link_than_the_cost():
    options = {"key": "link", "chance": 0.1, "paths": 50, "jobs": 1}
    required = {"require__failure_chance": 0.05, "require__mission": MISSION}
    by_cost = budget(DEADBEAT, **options)
    found = budget(loop_of(DEADBEAT, **required), **options)
    assert (by_cost["also_meets"], found["also_meets"]) == ({}, {"failure_chance": 0.05})
    assert found["latency"] == 0
    assert chance_of_failure(found["delivery"]) < 0.05 < chance_of_failure(by_cost["delivery"])
    assert chance_of_failure(1 - 4 * (1 - found["delivery"])) > 0.05


def test_a_requirement_that_no_link_meets_is_named():
    with pytest.raises(ScenarioError, match=r"require\.max_packet_share .*perfect"):
        budget(loop_of(DEADBEAT, require__max_packet_share=0.5), key="link", paths=20, jobs=1)
