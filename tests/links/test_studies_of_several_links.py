"""`sweep`, `budget`, `compare` and `verify` with several links."""

import numpy as np
import pytest
from several import platoon, side_by_side

from lossyloop import ScenarioError, budget, compare, load_scenario, sweep, verify

pytestmark = pytest.mark.slow

# Dead-beat, so that a loop with delivery p has E[x^2] = 1 / (1 - (1 - p) a^2), with a = 0.9.
SCALAR = {
    "plant": {"A": 0.9, "B": 1, "u_max": 1e3, "dt": 0.1},
    "noise": {"covariance": [1]},
    "channel": {"delivery": 0.5},
    "controller": {"kind": "linear", "K": 0.9 * np.eye(2), "Q": [1], "R": 1e-9},
    "run": {"steps": 300},
}
QUICK = {"paths": 100, "warmup": 30, "jobs": 1}


def two_loops(overrides=None):
    return load_scenario(side_by_side(SCALAR, 2), overrides)


def cost_at(*deliveries):
    return sum(1 / (1 - (1 - p) * 0.81) for p in deliveries)


def test_a_sweep_varies_one_link():
    key = "actuators.loop2.channel.delivery"
    cells = sweep(two_loops(), vary={key: [0.3, 1]}, **QUICK).cells
    costs = [cell["average_cost"] for cell in cells]
    assert costs == pytest.approx([cost_at(0.5, 0.3), cost_at(0.5, 1)], rel=0.04)


def test_a_budget_searches_one_link_or_all_that_inherit():
    key = "actuators.loop2.channel.delivery"
    alone = budget(two_loops(), max_cost=cost_at(0.5, 0.25), key=key, **QUICK)
    assert alone["delivery"] == pytest.approx(0.25, abs=0.03)
    both = budget(two_loops(), max_cost=cost_at(0.3, 0.3), **QUICK)
    assert both["delivery"] == pytest.approx(0.3, abs=0.03)
    assert both["links"] == ["actuators.loop1.channel", "actuators.loop2.channel"]
    with pytest.raises(ScenarioError, match=r"actuators\.loop1\.channel"):
        budget(two_loops(), max_cost=3, key="actuators.loop3.channel.delivery")


@pytest.mark.parametrize(("max_cost", "slots"), [(0.6, 1), (0.51, 2), (0.4, None)])
def test_the_fewest_slots_for_the_platoon(max_cost, slots):
    """One slot costs 0.54, two 0.487, and no controller less than 0.476."""
    scenario = platoon([0.9] * 3, {"run.steps": 400})
    found = budget(scenario, max_cost=max_cost, key="medium.slots", paths=100, warmup=100, jobs=1)
    assert found["slots"] == slots


def test_verify_counts_the_packet_share_of_each_link():
    medium = {"medium": {"slots": 1, "schedule": "round-robin"}}
    for share, verdict in ((0.55, "pass"), (0.45, "fail")):
        scenario = two_loops(medium | {"require.max_packet_share": share})
        assert verify(scenario, jobs=1)["verdict"] == verdict


def test_the_survival_time_is_that_of_the_worst_outage():
    """One input cancels what the other does to x1, so only the loss of one alone moves it."""
    B = [[1, -1], [0, 1]]
    tables = {
        "plant": {"A": 0.5 * np.eye(2), "B": B, "u_max": 50, "x_max": [0.5, np.inf]},
        "noise": {"covariance": [1e-6, 1]},
        "channel": {"delivery": 1},
        "actuators": {"a": {"inputs": 1}, "b": {"inputs": 2}},
        "controller": {"kind": "lqr", "R": 1e-6},
    }
    found = budget(tables, key="outage", jobs=1)
    assert found["survival_steps"] == 0
    assert found["worst_outage"] in ("commands to a", "commands to b")


@pytest.mark.long
def test_compare_chooses_for_several_links():
    """The user's gain is far below dead-beat, which the choice should match."""
    found = compare(two_loops({"controller.K": 0.1 * np.eye(2)}), paths=16, steps=200, jobs=1)
    choice = found["candidates"][0]
    assert not choice["own"] and choice["packet_share"] <= 1
    assert choice["average_cost"] < 1.1 * cost_at(0.5, 0.5)
