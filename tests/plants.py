"""Plants unlike the paper's: textbook ones in SI units, and random ones."""

import numpy as np
from scipy.linalg import block_diag, expm

CART_POLE = {
    "A": [[0, 1, 0, 0], [0, 0, -0.94, 0], [0, 0, 0, 1], [0, 0, 20.6, 0]],
    "B": [0, 0.996, 0, -1.92],
    "continuous": True,
    "dt": 0.02,
    "u_max": 10,
    "x0": [0.1, 0, 0, 0],
}


def _textbook(A, B, dt, u_max, x0, covariance):
    plant = {"A": A, "B": B, "continuous": True, "dt": dt, "u_max": u_max, "x0": x0}
    return {"plant": plant, "noise": {"covariance": covariance}, "channel": {"delivery": 0.9}}


TEXTBOOK = {
    "dc motor": _textbook(
        [[0, 1, 0], [0, -10, 1], [0, -0.02, -2]], [0, 0, 2], 0.01, 24, [1, 0, 0], 1e-6
    ),
    "servo valve": _textbook(
        [[0, 1, 0], [0, 0, 1], [0, -9e4, -120]], [0, 0, 9e4], 1e-3, 0.5, [0.05, 0, 0], 1e-9
    ),
    "mass and spring": _textbook([[0, 1], [-100, 0]], [0, 1], 0.01, 5, [0.1, 0], [0, 1e-5]),
    "mass and spring at 1 kHz": _textbook([[0, 1], [-4, 0]], [0, 0.5], 1e-3, 20, [0.5, 0], 1e-8),
    "weakly driven pendulum": _textbook([[0, 1], [-9.81, 0]], [0, 4], 0.02, 0.02, [0.3, 0], 1e-7),
    "two masses": _textbook(
        [[0, 0, 1, 0], [0, 0, 0, 1], [-2, 1, 0, 0], [1, -2, 0, 0]],
        [0, 0, 1, 0],
        0.05,
        5,
        [0.2, 0, 0, 0],
        [0, 0, 1e-5, 1e-5],
    ),
    "insulated heater": _textbook(
        [[-0.02, 0.02], [0.002, -0.002]], [5e-3, 0], 1, 500, [-20, -20], 1e-3
    ),
    "room": _textbook([[-2.78e-4]], [2.78e-5], 60, 2000, [-5], 1e-3),
    "tank": _textbook([[0]], [2], 0.1, 0.01, [0.5], 1e-7),
    "coupled tanks": _textbook(
        [[-0.05, 0.05], [0.05, -0.05]], [4, 0], 0.5, 0.005, [0.2, 0.1], 1e-6
    ),
    "LC filter": _textbook([[0, 1e3], [-1e3, 0]], [0, 1e3], 1e-4, 48, [12, 0], 1e-4),
    "ship's heading": _textbook([[0, 1], [0, -0.1]], [0, 0.01], 0.5, 0.6, [0.5, 0], [0, 1e-8]),
}


def random_plant(rng, stability):
    """A and B in even units, sampled at a step from 1e-4 to 1 of the plant's own time."""
    blocks = []
    for first in (True, *[False] * rng.integers(0, 2)):
        growth = {"stable": -1, "marginal": 0, "unstable": 1}[stability if first else "stable"]
        rate, turn = growth * rng.uniform(0.1, 1), rng.uniform(0.3, 2)
        blocks.append([[rate]] if rng.random() < 0.5 else [[rate, turn], [-turn, rate]])
    modal = block_diag(*blocks)
    states, inputs = len(modal), rng.integers(1, 3)
    skew = np.linalg.qr(rng.standard_normal((states, states)))[0] * rng.uniform(0.5, 2, states)
    generator = np.zeros((states + inputs,) * 2)
    generator[:states] = np.c_[
        skew @ modal @ np.linalg.inv(skew), rng.standard_normal((states, inputs))
    ]
    flow = expm(generator * 10 ** rng.uniform(-4, 0))
    return flow[:states, :states], flow[:states, states:]


def random_units(rng, count):
    return 10 ** rng.uniform(-3, 3, count)


CART_POLE_LOOP = {
    "plant": {
        "A": [[0, 1, 0, 0], [0, -0.1818, 2.6727, 0], [0, 0, 0, 1], [0, -0.4545, 31.1818, 0]],
        "B": [0, 1.8182, 0, 4.5455],
        "continuous": True,
        "dt": 0.02,
        "u_max": 10,
        "states": ["position [m]", "speed [m/s]", "angle [rad]", "rate [rad/s]"],
    },
    "noise": {"covariance": [1e-6, 1e-4, 1e-6, 1e-4]},
    "channel": {"delivery": 0.7},
    "controller": {"kind": "ppc", "horizon": 20, "Q": [10, 1, 100, 1], "R": 0.1},
}
MOTOR_LOOP = {
    "plant": {
        "A": [[-10, 1], [-0.02, -2]],
        "B": [0, 2],
        "continuous": True,
        "dt": 0.01,
        "u_max": 24,
        "states": ["speed [rad/s]", "current [A]"],
        "inputs": ["voltage [V]"],
    },
    "noise": {"covariance": [1e-6, 1e-3]},
    "channel": {"delivery": 0.7},
    "controller": {"Q": [100, 0.1], "R": 0.01},
}


SERVO = {
    "plant": {
        "continuous": True,
        "dt": 0.001,
        "A": [[0, 1], [0, -10]],
        "B": [0, 2000],
        "u_max": 24,
    },
    "noise": {"intensity": [0, 1]},
    "channel": {"delivery": 1},
    "controller": {"K": [150, 0.45]},
    "actuator": {"timing": "ideal"},
}
