"""The samples with scenarios of formats 2 and 3 open whole, and their scenarios repeat them."""

import shutil

import numpy as np
import pytest
from support import ROOT

import lossyloop


@pytest.fixture(params=["format-2", "format-3"])
def samples(request):
    return ROOT / "tests/data" / request.param


def test_a_stored_run_repeats(samples):
    stored = lossyloop.load_run(samples / "run")
    again = lossyloop.run(stored.scenario, in_process=True)
    assert len(stored.states) == 40
    np.testing.assert_allclose(again.states, stored.states, atol=1e-7)
    np.testing.assert_array_equal(again.sent, stored.sent)


def test_a_stored_sweep_repeats_from_its_scenario(samples):
    stored = lossyloop.load_sweep(samples / "sweep")
    scenario = lossyloop.load_scenario(samples / "scenario.toml", {"run.steps": 20})
    again = lossyloop.sweep(scenario, stored.summary["vary"], paths=3, jobs=1)
    costs = [[cell["average_cost"] for cell in each.cells] for each in (stored, again)]
    assert costs[0] == pytest.approx(costs[1], rel=1e-6)
    np.testing.assert_allclose(again.mean_square, stored.mean_square, rtol=1e-6)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "words"), [("run", "angle"), ("sweep", "lqr")])
def test_a_stored_folder_gets_its_report(samples, name, words):
    folder = shutil.copytree(samples / name, name)
    assert words in lossyloop.report(folder).read_text()
