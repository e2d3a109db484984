"""When timing is exact without being asked for."""

import numpy as np
import pytest
from small_steps import SERVO
from support import loop_of

import lossyloop
from lossyloop.scenario.load import load_for_role

UNSTATED = SERVO | {"actuator": {"idle": "hold"}, "run": {"steps": 20}}
DISCRETE = {"A": 0.5 * np.eye(2), "continuous": False}


@pytest.mark.parametrize(
    ("changes", "timing"),
    [
        ({}, "ideal"),
        ({"channel__delay": 0.003, "channel__reorder": 0.1}, "ideal"),
        ({"channel__delay": 0.0006}, "exact"),
        ({"channel__delay": 0.002, "channel__jitter": 0.001}, "exact"),
        ({"channel__delays": [0.001, np.nan, 0.0015]}, "exact"),
        ({"sensor__channel__delay": 0.0002}, "exact"),
        ({"sensor__channel": {"delay": 0.0002, "timing": "tick"}}, "ideal"),
        ({"controller__compute_time": 0.0002}, "exact"),
        ({"channel__delay": 0.0006, "format": 2}, "ideal"),
        ({"channel__delay": 0.0006, "truth": DISCRETE}, "ideal"),
    ],
)
def test_it_is_where_a_continuous_plant_meets_a_part_of_a_step(changes, timing):
    scenario = loop_of(UNSTATED, **changes)
    assert scenario.table["actuator"]["timing"] == timing
    assert lossyloop.load_scenario(scenario.table).fingerprint == scenario.fingerprint


def test_a_study_has_one_timing_for_all_its_cells():
    lossyloop.sweep(UNSTATED, {"channel.delay": [0, 0.0005]}, paths=2, jobs=1, out="mixed")
    cells = [lossyloop.load_scenario(f"mixed/scenarios/cell-{cell}.toml") for cell in (0, 1)]
    assert [cell.table["actuator"]["timing"] for cell in cells] == ["exact", "exact"]


def test_nodes_that_do_not_read_a_discrete_truth_round_too():
    tables = UNSTATED | {"truth": DISCRETE, "channel": {"delivery": 1, "delay": 0.0006}}
    plant, actuator = (load_for_role(role, tables, {}) for role in ("plant", "actuator"))
    assert plant.shared_fingerprint == actuator.shared_fingerprint
