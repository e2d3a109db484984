"""Loops whose trajectories are stored in tests/data/regression.

After a change that is meant to alter them, store them again:

    uv run python tests/regression/stored_loops.py
"""

from pathlib import Path

import numpy as np

from lossyloop import load_scenario
from lossyloop.study.sweeps.paths import blocks

ROOT = Path(__file__).parents[2]
TRAJECTORIES = ROOT / "tests/data/regression/trajectories.npz"
PATHS, STEPS = 2, 60

OSCILLATOR = {
    "format": 2,
    "plant": {"A": [[0.8, -0.6], [0.6, 0.8]], "B": [1, 0.3], "dt": 1, "u_max": 1.5, "x0": [4, 0]},
    "noise": {"covariance": 0.2},
    "channel": {"delivery": 0.6},
}
BURSTY = {
    "kind": "gilbert-elliott",
    "delivery_good": 0.9,
    "delivery_bad": 0.1,
    "good_to_bad": 0.2,
    "bad_to_good": 0.3,
}
JITTERY = BURSTY | {"delay": 1.4, "jitter": 1, "reorder": 0.2, "duplicate": 0.2}
KINDS = {
    "sparse": {"mu": 1, "horizon": 3},
    "spc": {"horizon": 3, "protocol": "tp1"},
    "mpc": {"horizon": 3},
    "ppc": {"horizon": 5},
    "ppc-share": {"kind": "ppc", "horizon": 6, "packet_share": 0.4},
    "guarded-ppc": {"horizon": 4, "guard_radius": 2},
    "lqr": {},
    "pid": {"kp": 0.3, "ki": 0.05, "kd": 0.1, "outputs": [1]},
}
SURROUNDINGS = {
    "plain": {},
    "lost-acks": {"channel": BURSTY | {"ack_delivery": 0.5}, "actuator.idle": "hold"},
    "fixed-delay": {"channel.delay": 2, "sensor": {"C": [[1, 0]], "covariance": 0.1}},
    "jitter": {
        "channel": JITTERY | {"ack_delivery": 0.7},
        "sensor": {"C": [[1, 0]], "covariance": 0.1, "channel": JITTERY},
        "reference": {"setpoint": [[0, 0.02], [25, 0.05]], "time": "steps", "offset_free": True},
    },
    "replayed": {
        "channel": {"delivery": 0.8, "delays": [0.2, 1.5, np.nan, 2.5, 0.1]},
        "actuator.timing": "tick",
        "actuator.idle": "hold",
    },
    "dropped": {"channel.delay": 0.8, "channel.jitter": 0.5, "actuator.late": "drop"},
    "limits": {"plant.x_max": [6, 3.5], "plant.u_min": -1, "channel": JITTERY},
}
EXAMPLES = ("paper", "paper-bursty", "cart-pole", "masses", "dc-motor", "quadruple-tank", "tanks")
NAMES = [f"{kind}.{around}" for kind in KINDS for around in SURROUNDINGS] + list(EXAMPLES)


def scenario_named(name):
    if name in EXAMPLES:
        overrides = {"run.steps": STEPS, "format": 2}
        return load_scenario(ROOT / f"scenario/examples/{name}.toml", overrides)
    kind, around = name.split(".")
    tables = OSCILLATOR | {"controller": {"kind": kind} | KINDS[kind], "run": {"steps": STEPS}}
    return load_scenario(tables, SURROUNDINGS[around])


def trajectory(scenario):
    """(step, path, column): the states, the inputs applied, and the bytes sent."""
    (block,) = blocks(scenario, list(range(PATHS)), np.zeros(PATHS, bool))
    return np.concatenate([block.states, block.applied, block.sizes], axis=2)


if __name__ == "__main__":
    TRAJECTORIES.parent.mkdir(exist_ok=True)
    np.savez_compressed(TRAJECTORIES, **{name: trajectory(scenario_named(name)) for name in NAMES})
