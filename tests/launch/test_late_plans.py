"""The cart-pole, with its encoders and its two late, lossy links, across processes."""

from pathlib import Path

import numpy as np
import pytest
from support import ROOT

from lossyloop.launch import load_scenario, run
from lossyloop.study.sweeps.paths import blocks

CART_POLE = ROOT / "scenario/examples/cart-pole.toml"


@pytest.mark.slow
@pytest.mark.parametrize(
    "settings",
    [
        {},
        pytest.param({"actuator.timing": "tick", "actuator.idle": "hold"}, marks=pytest.mark.slow),
    ],
)
def test_four_processes_one_process_and_a_sweep_agree(settings):
    scenario = load_scenario(CART_POLE, {"run.steps": 200} | settings)
    four = run(scenario, out="four")
    run(scenario, out="one", in_process=True)
    assert Path("four/steps.csv").read_bytes() == Path("one/steps.csv").read_bytes()
    swept = np.concatenate([block[0] for block in blocks(scenario, [0, 1], np.zeros(2, bool))])
    assert swept[:, 0] == pytest.approx(four.states, abs=1e-9)


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_the_pole_stays_up_in_real_time_with_50_ms_each_way():
    result = run(
        load_scenario(CART_POLE, {"run.steps": 200, "actuator.timing": "ideal"}), realtime=True
    )
    assert result.summary["status"] == "completed"
    assert abs(result.states[:, 2]).max() < 0.3
    # No command can be in before its 30 ms on the link, and one step's end, are over.
    assert result.summary["realtime"]["latency_seconds"]["median"] > 0.039
