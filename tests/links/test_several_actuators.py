"""The loop with several sensors and actuators, in a batch of paths."""

import numpy as np
import pytest
from scipy.linalg import expm
from several import CART_POLE, example, platoon, side_by_side

from lossyloop import load_scenario
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.study.risks.cloning import hides_state
from lossyloop.study.sweeps.paths import Batch, blocks, simulate


def cost(scenario, paths, warmup):
    return simulate(Batch(0, scenario.packed, 0, paths, warmup))["average_cost"].mean()


def first_steps(scenario, paths=3):
    return next(blocks(scenario, list(range(paths)), np.zeros(paths, bool)))


@pytest.mark.slow
@pytest.mark.parametrize(
    ("deliveries", "bound"),
    [((0.6, 0.6, 0.6), 0.551952), ((0.9, 0.6, 0.3), 0.594599), ((0.3, 0.6, 0.9), 0.667289)],
)
def test_ppc_is_near_the_lower_bound_of_the_platoon(deliveries, bound):
    found = cost(platoon(deliveries, {"run.steps": 700}), 200, 100)
    assert found == pytest.approx(bound, rel=0.03)


@pytest.mark.slow
def test_ppc_is_near_the_lower_bound_of_the_vehicle():
    found = cost(example("vehicle", {"run.steps": 4000}), 400, 1000)
    assert found == pytest.approx(0.530, rel=0.05)  # its standard error is 2%


@pytest.mark.slow
@pytest.mark.parametrize(
    ("slots", "schedule", "reached"),
    [
        (2, "round-robin", 0.524),
        (2, "priority", 0.487),
        (1, "round-robin", 0.652),
        (1, "priority", 0.542),
    ],
)
def test_the_platoon_on_a_medium(slots, schedule, reached):
    overrides = {"medium": {"slots": slots, "schedule": schedule}, "run.steps": 700}
    assert cost(platoon([0.9] * 3, overrides), 200, 100) == pytest.approx(reached, rel=0.03)


@pytest.mark.slow
def test_eight_cart_poles_on_one_slot():
    scenario = load_scenario(side_by_side(CART_POLE, 8), {"medium.slots": 1, "run.steps": 1200})
    assert 0.0321142 < cost(scenario, 50, 200) / 8 < 1.03 * 0.0385


@pytest.mark.parametrize("schedule", ["priority", "round-robin"])
@pytest.mark.parametrize(
    "keys",
    [
        {"controller.kind": "lqr"},
        {"controller": {"kind": "linear", "K": np.kron(np.eye(3), [-1, 2, 1])}},
        {"channel.delay": 0.13, "channel.jitter": 0.1, "channel.ack_delivery": 0.7},
    ],
)
def test_no_step_carries_more_commands_than_there_are_slots(schedule, keys):
    medium = {"medium": {"slots": 2, "schedule": schedule}, "run.steps": 40}
    sent = first_steps(example("platoon", medium | keys)).sizes > 0
    assert sent.sum(axis=2).max() == 2
    assert sent.any(axis=0).all()  # and none starves


def test_each_link_loses_its_own_share_independently():
    scenario = platoon(overrides={"controller.kind": "lqr", "run.steps": 100})
    arrived = first_steps(scenario, 100).applied[1:].reshape(-1, 3) != 0
    np.testing.assert_allclose(arrived.mean(axis=0), [0.9, 0.6, 0.3], atol=0.02)
    np.testing.assert_allclose(np.corrcoef(arrived.T), np.eye(3), atol=0.04)


def test_each_actuator_acts_the_moment_its_command_arrives():
    """Against exponentials over the three parts of a step, with the inputs in reverse order."""
    A, B = np.array([[0, 1], [-400.0, -3]]), np.array([[2.0, 0], [50, 900]])
    K, dt, delays = np.array([[1, 0.01], [0.2, 0.02]]), 0.01, [0.007, 0.002]
    scenario = load_scenario(
        {
            "plant": {"continuous": True, "dt": dt, "A": A, "B": B, "x0": [1, 0], "u_max": 1e3},
            "noise": {"covariance": 0},
            "actuator": {"idle": "hold"},
            "channel": {"delivery": 1},
            "actuators": {
                f"a{k}": {"inputs": [k], "channel": {"delay": delays[k - 1]}} for k in (2, 1)
            },
            "controller": {"kind": "linear", "K": K},
            "run": {"steps": 20},
        }
    )
    motion, z = np.block([[A, B], [np.zeros((2, 4))]]), np.array([1.0, 0, 0, 0])
    for found in first_steps(scenario, 1).states[:, 0]:
        np.testing.assert_allclose(found, z[:2], atol=1e-9)
        wanted = -K @ z[:2]
        z = expm(motion * delays[1]) @ z
        z[3] = wanted[1]
        z = expm(motion * (delays[0] - delays[1])) @ z
        z[2] = wanted[0]
        z = expm(motion * (dt - delays[0])) @ z


def test_a_law_holds_a_slow_sensors_sample_until_the_next():
    tables = {
        "plant": {"A": 0.9, "B": 1, "dt": 2, "u_max": 100},
        "noise": {"covariance": 1},
        "sensor": {"period": 8, "phase": 2},
        "channel": {"delivery": 1},
        "controller": {"kind": "linear", "K": 0.1},
        "run": {"steps": 21},
    }
    steps = first_steps(load_scenario(tables))
    np.testing.assert_allclose(steps.applied[1:], -0.1 * steps.states[1::4].repeat(4, axis=0))


def test_a_pattern_on_a_slow_sensors_link_is_by_packet():
    scenario = example("vehicle", {"sensors.gps.channel": {"pattern": "110"}})
    loop, draws = BatchLoop(scenario, 1), random_draws(scenario, [0])
    heard = []
    for step in range(61):
        drawn = next(draws)
        loop.advance(drawn)
        if drawn.sensors[1] and drawn.sensors[1].slot.carried.item():
            heard.append(step)
    assert heard == [0, 10, 30, 40, 60]


def test_all_the_state_of_several_links_is_declared():
    keys = {"medium.slots": 1, "channel.delay": 0.13, "controller.packet_share": 0.3}
    sensors = {"sensors.a.covariance": 0.1, "sensors.b": {"covariance": 0.01, "period": 0.3}}
    assert not hides_state(example("platoon", keys | sensors))


@pytest.mark.slow
def test_large_plans_that_are_simulated_together_cost_what_each_does_alone():
    keys = {"medium.slots": 1, "controller.horizon": 30, "plant.u_max": 0.5, "run.steps": 40}
    scenario = load_scenario(side_by_side(CART_POLE, 8), keys)
    together = simulate(Batch(0, scenario.packed, 0, 3, 0))
    alone = [simulate(Batch(0, scenario.packed, path, 1, 0)) for path in range(3)]
    assert together["max_abs_input"].max() == pytest.approx(0.5)
    costs = [each["average_cost"].item() for each in alone]
    np.testing.assert_allclose(together["average_cost"], costs, rtol=1e-5)
