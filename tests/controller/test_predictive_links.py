"""The predictive kinds in closed loop, with several actuators, slow sensors and a medium."""

import itertools

import numpy as np
import pytest
from support import KIND_NAMES, loop_of, random_scenario, simulate, slow

from lossyloop.launch import load_scenario, plan

ROUND_ROBIN = {"slots": 1, "schedule": "round-robin"}
TANKS = {
    "plant": {
        "A": 0.98 * np.eye(3),
        "B": 0.5 * np.eye(3),
        "u_max": 5,
        "states": ["a", "b", "c"],
        "continuous": False,
        "dt": 1,
    },
    "noise": {"covariance": 1e-3},
    "channel": {"delivery": 0.9},
    "actuators": {name: {"inputs": [number]} for number, name in enumerate("abc", 1)},
    "controller": {"R": 0.1, "horizon": 10},
    "run": {"steps": 230},
}
PRESSED = {"plant__x_max": [1, 1, 1], "reference": {"track": list("abc"), "setpoint": [1, 1, 1]}}
SENSORS = {
    "quick": {"outputs": ["a", "b"], "covariance": 1e-4},
    "slow": {"outputs": ["c"], "covariance": 1e-3, "period": 8, "channel": {"delivery": 0.6}},
}


@pytest.mark.parametrize("protocol", ["tp1", "tp2"])
def test_each_actuator_applies_the_policy_on_every_links_losses(protocol):
    losses = np.array([[0, 1, 0, 1, 0, 1, 0, 0, 1, 1, 1, 1], [1, 0, 1, 1, 1, 0, 0, 1, 0, 0, 0, 1]])
    scenario = random_scenario(
        1,
        actuators={
            name: {"inputs": [number], "channel": {"pattern": pattern.tolist()}}
            for name, number, pattern in zip(("one", "two"), (1, 2), losses, strict=True)
        },
        controller__assumes={"delivery": 0.5},
        controller__protocol=protocol,
        run__steps=13,
    )
    found, plant = simulate(scenario, 1), scenario.plant
    states, applied = found.states[:, 0], found.applied[:, 0]
    noise = states[1:] - states[:-1] @ plant.A.T - applied[:-1] @ plant.B.T
    across_links = 0.0
    for first in range(0, 12, 3):
        policy = plan(load_scenario(scenario, {"plant.x0": states[first]}))
        nu, e = losses[:, first : first + 3].T, np.tanh(noise[first : first + 3] / 2)
        commands = policy.eta + policy.theta @ e.ravel() + policy.lambda_ @ nu.ravel()
        stored = policy.eta[:6].reshape(3, 2) * (nu.cumsum(axis=0) > 0) * (protocol == "tp2")
        expected = np.where(nu, commands[:6].reshape(3, 2), stored)
        assert applied[first : first + 3] == pytest.approx(expected, abs=1e-7)
        across_links += abs(policy.lambda_[2:6:2, 1::2]).max()
    assert across_links > 0.01  # one input answers the other's losses


@pytest.mark.parametrize("kind", KIND_NAMES)
def test_independent_loops_move_as_each_would_alone(kind):
    """Under TP1. Under TP2, sparse can use any link's nu to set a command off from its offset."""
    patterns, x0 = ["0110100", "1001", "001"], [3, -2, 1]
    chosen = {
        "noise__covariance": 0,
        "controller": {"kind": kind, "horizon": 4, "interval": 2, "assumes": {"delivery": 0.6}},
        "controller__protocol": "tp1",
        "plant__u_max": 1,
        "run__steps": 12,
    }
    links = {
        f"actuators__{n}__channel": {"pattern": p} for n, p in zip("abc", patterns, strict=True)
    }
    together = simulate(loop_of(TANKS, plant__x0=x0, **chosen, **links), 1).applied
    for number, pattern in enumerate(patterns):
        plant = {"A": 0.98, "B": 0.5, "x0": x0[number], "continuous": False}
        alone = simulate(loop_of({"plant": plant}, channel={"pattern": pattern}, **chosen), 1)
        assert together[..., number] == pytest.approx(alone.applied[..., 0], abs=1e-6)


def assert_crossed_as_stated(scenario, paths=6):
    """No more often than 5% of the steps, and not by keeping needlessly far away."""
    shares = (simulate(scenario, paths).states[30:] > 1).mean(axis=0)
    assert (shares.mean(axis=0) <= 0.05 + 2 * shares.std(axis=0) / paths**0.5).all()
    assert shares.mean(axis=0).max() > 0.002


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"actuators__c__channel__delivery": 0.3},
        {"actuators__c__channel": {"delay": 2, "delivery": 0.7}},
        {"medium": ROUND_ROBIN},
        {"medium__slots": 1, "controller__Q": [100, 100, 0.01]},
        {"sensors": SENSORS},
        {"sensors": SENSORS, "medium": ROUND_ROBIN, "controller__kind": "mpc"},
    ],
    ids=["poor link", "late link", "round robin", "low priority", "slow sensor", "streamed"],
)
def test_a_binding_limit_is_crossed_no_more_often_than_stated(changes):
    assert_crossed_as_stated(loop_of(TANKS, **PRESSED, **{"controller__kind": "ppc"} | changes))


@pytest.mark.parametrize("kind", ["ppc", slow("mpc")])
def test_so_too_where_one_input_must_cancel_another(kind):
    plant = {"A": 0.98 * np.eye(2), "B": [[0.5, 0.5], [0.5, 0]], "states": ["a", "b"]}
    tables = TANKS | {
        "plant": TANKS["plant"] | plant | {"x_max": [1, np.inf]},
        "noise": {"covariance": [1e-4, 1e-2]},
        "reference": {"track": ["a", "b"], "setpoint": [1, 0]},
        "actuators": {"a": {"inputs": [1]}, "b": {"inputs": [2]}},
    }
    assert_crossed_as_stated(loop_of(tables, channel__delivery=0.6, controller__kind=kind), 4)


def test_a_link_that_cannot_move_a_state_does_not_widen_its_back_off():
    back_offs = [
        loop_of(TANKS, **PRESSED, actuators__c__channel__delivery=p).problem.margins.back_off[0]
        for p in (0.9, 0.3)
    ]
    assert back_offs[1][:2] == pytest.approx(back_offs[0][:2], rel=0.01)
    assert back_offs[1][2] > 1.5 * back_offs[0][2]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "medium"), list(itertools.product(KIND_NAMES, [ROUND_ROBIN, {"slots": 1}]))
)
def test_every_kind_holds_integrators_with_a_slow_sensor_a_delay_and_one_slot(kind, medium):
    scenario = loop_of(
        TANKS,
        plant__A=np.eye(3),
        plant__x0=[4, -4, 4],
        sensors=SENSORS,
        medium=medium,
        actuators__b__channel__delay=1,
        controller={"kind": kind, "R": 0.1},
        run__steps=120,
    )
    found = simulate(scenario, 4)
    assert (found.states[60:] ** 2).mean() < 0.03  # a random walk from 0 would have 0.09
    assert np.count_nonzero(found.sizes, axis=2).max() == 1
    assert not found.fell_back.any()
