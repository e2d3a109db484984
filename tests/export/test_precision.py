"""The warnings about float, each against the compiled controller."""

import numpy as np
import pytest
from builds import loaded
from chain_cases import ENCODER, MOTOR, case
from compiled_loops import CompiledChain, path_of
from support import loop_of

import lossyloop

pytestmark = pytest.mark.slow

# A mass on a long rail, held to a tenth of a millimetre.
RAIL = {
    "format": 3,
    "plant": {"continuous": True, "dt": 0.01, "A": [[0, 1], [0, -0.2]], "B": [0, 0.5], "u_max": 40},
    "noise": {"intensity": [0, 1e-6]},
    "sensor": {"C": [[1, 0]], "covariance": 1e-10},
    "channel": {"delivery": 0.9, "delay": 0.014},
    "controller": {"kind": "lqr", "Q": [1e6, 0], "R": 1},
}
# A room that is sampled far faster than it moves.
ROOM = {
    "format": 3,
    "plant": {"continuous": True, "dt": 0.001, "A": [[-1e-3]], "B": [[1e-3]], "u_max": 100},
    "noise": {"intensity": 1e-6},
    "channel": {"delivery": 0.9},
}
# Two lags at 1 kHz, whose filter takes a second to settle.
FURNACE = {
    "format": 3,
    "plant": {"continuous": True, "dt": 0.001, "A": [[-0.5, 0.5], [0, -2]], "B": [0, 2]}
    | {"u_max": 2000},
    "noise": {"covariance": [1e-8, 1e-7]},
    "sensor": {"C": [[1, 0]], "covariance": 1e-4},
    "channel": {"delivery": 0.9},
    "controller": {"kind": "lqr", "Q": [100, 0], "R": 1},
}
# A stage at 10 kHz, held to a nanometre at a centimetre from its origin.
STAGE = {
    "format": 3,
    "plant": {"continuous": True, "dt": 1e-4, "A": [[0, 1], [0, -1]], "B": [0, 0.1]}
    | {"u_max": 500, "x0": [0.01, 0]},
    "noise": {"covariance": [0, 1e-13]},
    "sensor": {"C": [[1, 0]], "covariance": 1e-18},
    "reference": {"setpoint": 0.01},
    "channel": {"delivery": 0.9},
    "controller": {"kind": "lqr", "Q": [1e14, 0], "R": 1},
}


def warnings_and_change_of_cost(scenario, folder, steps=300):
    build = loaded(scenario, folder, "float")
    exported = path_of(scenario, steps, CompiledChain(scenario, build))
    return build.record["warnings"], exported.cost / path_of(scenario, steps).cost - 1


@pytest.mark.parametrize(("position", "is_spoilt"), [(3, False), (3000, True)])
def test_it_warns_of_a_setpoint_whose_size_swamps_the_noise(tmp_path, position, is_spoilt):
    scenario = loop_of(RAIL, plant__x0=[position, 0], reference__setpoint=position)
    warnings, change = warnings_and_change_of_cost(scenario, tmp_path)
    assert (abs(change) > 0.01) == is_spoilt
    assert any("cost" in warning for warning in warnings) == is_spoilt


def test_an_estimate_keeps_changes_below_its_last_digit(tmp_path):
    scenario = loop_of(FURNACE, plant__x0=[900, 900], reference__setpoint=900)
    warnings, change = warnings_and_change_of_cost(scenario, tmp_path, steps=3000)
    assert abs(change) < 0.01
    assert not warnings


def test_it_warns_of_a_rise_that_a_short_run_would_hide(tmp_path):
    warnings, change = warnings_and_change_of_cost(loop_of(STAGE), tmp_path, steps=2000)
    assert change > 0.01
    assert any("cost" in warning for warning in warnings)


def test_a_long_move_does_not_hide_the_setpoint_at_its_end(tmp_path):
    schedule = {"reference__time": "seconds", "reference__setpoint": [[0, 0], [60, 3000]]}
    assert lossyloop.export(loop_of(RAIL, **schedule), out=tmp_path, precision="float")["warnings"]


def test_double_needs_no_warning(tmp_path):
    scenario = loop_of(RAIL, plant__x_op=[3000, 0])
    assert not lossyloop.export(scenario, out=tmp_path / "a", precision="double")["warnings"]
    assert lossyloop.export(scenario, out=tmp_path / "b", precision="float")["warnings"]


@pytest.mark.parametrize("name", ["ppc, share", "pid, limiter"])
def test_triggers_and_quantisers_raise_no_false_alarm(tmp_path, name):
    warnings, change = warnings_and_change_of_cost(case(name), tmp_path, steps=200)
    assert not warnings
    assert abs(change) < 0.01


def test_it_warns_of_a_law_whose_poles_rounding_moves(tmp_path):
    den = np.poly([0.999, 0.998, 0.997])
    model = {"num": [float(den.sum())], "den": den.tolist(), "continuous": False}
    scenario = loop_of(MOTOR, **ENCODER, controller={"kind": "linear", "model": model})
    warnings = lossyloop.export(scenario, out=tmp_path, precision="float")["warnings"]
    assert any("frequency response" in warning for warning in warnings)


def test_an_integral_keeps_increments_below_its_last_digit(tmp_path):
    scenario = loop_of(ROOM, controller={"kind": "pid", "kp": 0, "ki": 1e-3})
    ffi, lib, _, record = loaded(scenario, tmp_path, "float")
    controller, command = ffi.new("ll_controller *"), ffi.new("ll_command *")
    lib.ll_controller_init(controller)
    errors = [5e7] + [0.1] * 5000  # to 50, where float's last digit is 4e-6, and on by 1e-7 a step
    for step, error in enumerate(errors):
        lib.ll_controller_measure(controller, step, [-error])
        assert lib.ll_controller_step(controller, step, command)
    assert command.values[0][0] == pytest.approx(50 + 5e-4, abs=1e-5)
    assert not record["warnings"]
