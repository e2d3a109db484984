"""Every kind of controller with every feature of a loop: run alike by roles and by a sweep."""

import itertools
from pathlib import Path

import numpy as np
import pytest
from support import BURSTY, assert_sweep_equals_runs, simulate

from lossyloop import ScenarioError, check, load_scenario
from lossyloop.scenario.kinds.registry import KINDS

# A motor that turns freely, so that the drift constraint has something to do.
SERVO = {
    "plant": {
        "A": [[0, 1], [0, -2]],
        "B": [0, 8],
        "continuous": True,
        "dt": 0.1,
        "u_max": 1,
        "x0": [-1, 0],
        "states": ["angle [rad]", "speed [rad/s]"],
    },
    "noise": {"covariance": [1e-4, 1e-3]},
    "channel": {"delivery": 0.7},
    "controller": {"Q": [10, 0.1], "R": 0.1, "horizon": 5},
    "run": {"steps": 12, "seed": 3},
}


class Integrating:
    total = 0.0

    def control(self, now):
        error = now.target_state[0] - now.y[0]
        self.total += error
        return now.target_input + 1.5 * error + 0.05 * self.total


CODE = """
def derivative(x, u):
    return [x[1], 8 * u[0] - 2 * x[1] - x[1] ** 3]
"""
OWN_KEYS = {
    "linear": {"K": 1.5, "outputs": [1]},
    "pid": {"kp": 1.5, "ki": 0.5, "kd": 0.2, "outputs": [1]},
    "python": {"code": Integrating},
}
TO_HALF = {"track": "angle", "setpoint": 0.5}
THERE_AND_BACK = {"track": "angle", "setpoint": [[0, 0.5], [0.6, -1]], "time": "seconds"}
ENCODER = {"C": [[1, 0]], "covariance": 1e-4}
FEATURES = {
    "setpoint": {"reference": TO_HALF},
    "schedule": {"reference": THERE_AND_BACK},
    "preview": {"reference": THERE_AND_BACK | {"preview": True}},
    "offset_free": {"reference": TO_HALF | {"offset_free": True}, "noise.mean": [0, 0.1]},
    "load": {"noise.mean": [0, 0.1]},
    "intensity": {"noise.intensity": [0, 0.01]},
    "laplace": {"noise.kind": "laplace"},
    "operating point": {"plant.x_op": [2, 0], "plant.u_op": 0.3},
    "unequal bounds": {"plant.u_min": -0.2, "plant.u_max": 0.8},
    "one bound": {"plant.u_min": -0.2, "plant.u_max": np.inf},
    "no bound": {"plant.u_max": np.inf},
    "limits": {"plant.x_max": [np.inf, 1]},
    "hold": {"actuator.idle": "hold"},
    "sensor": {"sensor": ENCODER},
    "sensor link": {"sensor": ENCODER | {"channel": {"delivery": 0.7, "delay": 0.1}}},
    "bursts": {"channel": BURSTY},
    "trace": {"channel": {"pattern": "0110100"}},
    "lost ACKs": {"channel.ack_delivery": 0.5},
    "jitter": {"channel.delay": 0.15, "channel.jitter": 0.12, "channel.reorder": 0.2},
    "replayed delays": {"channel": {"delays": [0.01, 0.25, np.nan, 0.12, 0.03]}},
    "tick": {"channel.delay": 0.03, "actuator.timing": "tick"},
    "late dropped": {"channel.delay": 0.08, "channel.jitter": 0.05, "actuator.late": "drop"},
    "packet_share": {"controller.packet_share": 0.4},
    "true matrices": {"truth.B": [0, 6]},
    "true function": {"truth.code": "mine.py:derivative"},
}


def pairs():
    """The default suite takes each feature once, and the kinds in turn."""
    for (row, feature), (column, kind) in itertools.product(enumerate(FEATURES), enumerate(KINDS)):
        marks = [] if row % len(KINDS) == column else [pytest.mark.slow]
        yield pytest.param(kind, feature, marks=marks)


def servo(kind, overrides):
    controller = SERVO["controller"] | OWN_KEYS.get(kind, {}) | {"kind": kind}
    return load_scenario(SERVO | {"controller": controller}, overrides)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("kind", "feature"), list(pairs()))
def test_a_pair_runs_alike_or_is_refused_with_a_reason(kind, feature):
    Path("mine.py").write_text(CODE)
    if feature == "packet_share" and "ppc" not in kind:
        with pytest.raises(ScenarioError, match=f"packet_share .* the {kind} controller"):
            servo(kind, FEATURES[feature])
        return
    scenario = servo(kind, FEATURES[feature])
    assert_sweep_equals_runs(scenario, paths=2, tolerance=1e-6)
    assert check(scenario)["cost_limit"] > 0
    found = simulate(scenario, 2)
    assert found.live.all() and found.applied.any() and not found.fell_back.any()
    assert (scenario.plant.u_min <= found.applied).all()
    assert (found.applied <= scenario.plant.u_max).all()


def test_a_program_that_the_first_solver_cannot_set_up_goes_to_the_second():
    nothing_matters = {"channel.delivery": 0, "noise.covariance": 0}
    found = simulate(servo("spc", FEATURES["preview"] | nothing_matters), 1)
    assert found.live.all() and abs(found.commands).max() <= 1


@pytest.mark.parametrize("kind", KINDS)
def test_a_setpoint_with_room_is_a_shift(kind):
    about_zero = simulate(servo(kind, {"plant.u_max": 1e3, "plant.x0": [-1.5, 0]}), 2)
    shifted = simulate(servo(kind, {"plant.u_max": 1e3, "reference": TO_HALF}), 2)
    assert shifted.states - [0.5, 0] == pytest.approx(about_zero.states, abs=1e-7)
