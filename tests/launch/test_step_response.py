"""The IAE, the overshoot and the settling time, on responses that are known in closed form."""

import numpy as np
import pytest
from support import loop_of

import lossyloop


def loop(pole, setpoint, steps=200, **overrides):
    """Its error is multiplied by `pole` in each step."""
    tables = {
        "plant": {"A": 1, "B": 1, "dt": 0.5, "u_max": 1000},
        "noise": {"covariance": 0},
        "channel": {"delivery": 1},
        "reference": {"setpoint": setpoint, "time": "steps"},
        "controller": {"kind": "pid", "kp": 1 - pole},
        "run": {"steps": steps},
    }
    return loop_of(tables, **overrides)


def figures(scenario):
    summary = lossyloop.run(scenario, in_process=True).summary
    return [summary[key] for key in ("iae", "overshoot_percent", "settling_time")]


def test_each_step_counts_from_its_own_start_and_by_its_own_size():
    # The error is within 2% from the sixth sample on, since 0.5^6 < 0.02 < 0.5^5.
    found = figures(loop(-0.5, [[0, 0], [50, 100], [120, 99]]))
    assert found == pytest.approx([0.5 * 2 * 101, 50, 3])
    assert figures(loop(0.5, -4)) == pytest.approx([0.5 * 2 * 4, 0, 3])


def test_a_response_that_has_only_just_reached_the_band_has_not_settled():
    # 0.9^38 is the first power below 0.02.
    assert figures(loop(0.9, 1, steps=50))[2] == 19
    assert figures(loop(0.9, 1, steps=40))[2] is None
    assert figures(loop(0.9, [[0, 1], [20, 2]]))[2] is None
    assert figures(loop(-1, 1)) == [100, 100, None]


def test_a_ramp_is_one_step_from_its_end():
    ramp = [[step, step / 10] for step in range(11)]
    # It lags by nearly 0.2 as the ramp ends, and 0.2 / 2^4 is within 2% of 1.
    assert figures(loop(0.5, ramp))[1:] == pytest.approx([0, 2])


def test_without_a_step_there_are_no_figures():
    assert figures(loop(0.5, 0)) == figures(loop(0.5, [[0, 0], [500, 1]])) == [None] * 3


def test_a_sweep_has_them_whatever_its_warmup(tmp_path):
    vary = {"controller.kp": [1.5, 2, 3]}
    found = lossyloop.sweep(loop(0, 1), vary, paths=3, warmup=50, jobs=1, out=tmp_path / "sweep")
    settled, ringing, diverged = found.cells
    assert [settled["iae"], settled["overshoot_percent"]] == pytest.approx([1, 50])
    assert settled["settling_time"] == 3
    assert ringing["settling_time"] is diverged["settling_time"] is None


def test_one_signals_step_does_not_restart_anothers():
    plant = {"A": np.eye(2), "B": np.eye(2), "u_max": 1000}
    rows = [[0, 1, 0], [10, 1, 5]]
    assert figures(loop(0, rows, plant=plant, controller__kp=[0.1, 1.5]))[1:] == [50, 38]
