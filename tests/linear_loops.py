"""Loops under the linear kinds, for the tests of those kinds and of their exact figures."""

import control
import numpy as np

from lossyloop.launch import load_scenario

POLE_ON_CART = {
    "plant": {
        "A": [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]],
        "B": [0, 1.8182, 0, 4.5455],
        "continuous": True,
        "dt": 0.02,
        "u_max": 10,
    },
    "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
    "channel": {"delivery": 0.8},
    "actuator": {"timing": "ideal"},
    "controller": {"kind": "lqr", "Q": [10, 1, 100, 1], "R": 0.1},
}


def changed(source, **overrides):
    return load_scenario(source, {key.replace("__", "."): each for key, each in overrides.items()})


def lqr_by_python_control(scenario):
    plant = scenario.plant
    return control.dlqr(plant.A, plant.B, scenario.weight("Q"), scenario.weight("R"))[0]


def random_link(rng, delay):
    if rng.random() < 0.5:
        return {"delivery": rng.uniform(0.6, 0.95), "delay": delay}
    return {
        "delivery_good": rng.uniform(0.85, 1),
        "delivery_bad": rng.uniform(0.2, 0.5),
        "good_to_bad": rng.uniform(0.05, 0.3),
        "bad_to_good": rng.uniform(0.3, 0.95),
        "delay": delay,
    }


def random_loop(seed, kind, states=3, radius=(0.8, 1.03)):
    """Tables with a random plant, links, sensor and `idle`, and inputs that never saturate.

    `kind` is "lqr", "pid", "gain" or "dynamic". The loop need not be stable.
    """
    rng = np.random.default_rng(seed)
    inputs = int(rng.integers(1, 3))
    A = rng.standard_normal((states, states))
    A *= rng.uniform(*radius) / abs(np.linalg.eigvals(A)).max()
    B, mix = rng.standard_normal((states, inputs)), rng.standard_normal((states, states))
    C = rng.standard_normal((2, states))
    K = control.dlqr(A, B, np.eye(states), 30 * states * np.eye(inputs))[0]
    sensor = {"C": C, "covariance": [0.5, 2], "channel": random_link(rng, rng.integers(3))}
    controller = {"kind": "linear", "R": 3}
    if kind == "lqr":
        controller["kind"] = "lqr"
        sensor["channel"] = {"delay": rng.integers(4)}
        if seed % 3 == 1:
            sensor = {"channel": random_link(rng, 3)}
    elif kind == "gain":
        controller["K"] = K
        sensor |= {"C": np.eye(states), "covariance": 1}
    elif kind == "dynamic":
        L = control.dlqr(A.T, C.T, np.eye(states), 10 * np.eye(2))[0].T
        model = {"A": A - B @ K - L @ C, "B": L, "C": K, "D": 0.002 * np.ones((inputs, 2))}
        controller["model"] = model | {"continuous": False}
    else:
        sensor |= {"C": np.linalg.pinv(np.linalg.solve(np.eye(states) - A, B)), "covariance": 1}
        controller |= {"kind": "pid", "kp": 0.02, "ki": 0.03, "kd": 0.01, "filter_time": 2}
    tables = {
        "plant": {"A": A, "B": B, "u_max": 1e6, "dt": 1, "continuous": False},
        "noise": {"covariance": mix @ mix.T},
        "channel": random_link(rng, rng.choice([0, 0.7, 1, 2.5, 3])),
        "sensor": sensor,
        "actuator": {"idle": rng.choice(["zero", "hold"]).item()},
        "controller": controller,
    }
    if kind in ("lqr", "gain") and seed % 3 == 2:
        del tables["sensor"]
    return tables
