"""Scenarios with several links."""

import tomllib

import numpy as np
from scipy.linalg import block_diag

from lossyloop.scenario.examples import example_text
from lossyloop.scenario.load import load_scenario


def example(name, overrides=None):
    return load_scenario(tomllib.loads(example_text(name)), overrides)


def platoon(deliveries=(0.9, 0.6, 0.3), overrides=None):
    links = {f"actuators.truck{k}.channel.delivery": p for k, p in enumerate(deliveries, 1)}
    return example("platoon", links | (overrides or {}))


def side_by_side(tables, count):
    """So many copies of a loop with one input, each with its own actuator. Diagonals are lists."""
    plant, states = tables["plant"], len(np.atleast_2d(tables["plant"]["A"]))
    B = np.reshape(plant["B"], (states, 1))
    copies = plant | {"A": block_diag(*[plant["A"]] * count), "B": block_diag(*[B] * count)}
    copies |= {key: np.tile(plant[key], count) for key in ("x0", "x_max") if key in plant}
    noise = {key: np.tile(value, count) for key, value in tables["noise"].items()}
    return tables | {
        "plant": copies,
        "noise": noise,
        "actuators": {f"loop{k}": {"inputs": [k]} for k in range(1, count + 1)},
        "controller": tables["controller"] | {"Q": np.tile(tables["controller"]["Q"], count)},
    }


CART_POLE = {
    "plant": {
        "continuous": True,
        "dt": 0.02,
        "A": [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]],
        "B": [0, 1.8182, 0, 4.5455],
        "u_max": 10,
    },
    "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
    "channel": {"delivery": 0.9},
    "controller": {"kind": "ppc", "horizon": 20, "Q": [10, 1, 100, 1], "R": 0.1},
}
