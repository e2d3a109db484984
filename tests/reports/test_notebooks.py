"""Results in a notebook: their tables and figures, and that they are still plain mappings."""

import copy
import json
import pickle
import subprocess
import sys
from html import unescape
from pathlib import Path

import nbformat
import numpy as np
import pandas as pd
import pytest
from matplotlib import pyplot
from nbclient import NotebookClient
from support import ROOT, loop_of, paper, slow, tool

import lossyloop

LOOP = {
    "plant": {"A": [[1.1]], "B": [1], "dt": 0.1, "u_max": 5, "x_max": 2.5},
    "noise": {"covariance": 0.3},
    "channel": {"delivery": 0.7},
    "controller": {"kind": "lqr"},
    "require": {"max_cost": 5},
    "run": {"steps": 30},
}


def fit_of(text):
    Path("log.csv").write_text(text)
    return lossyloop.fit("log.csv")


STUDIES = {
    "check": lambda: lossyloop.check(LOOP),
    "fit": lambda: fit_of("rtt_ms\n" + "20\nnan\nnan\n30\n25\nnan\n" * 9),
    "fit without loss": lambda: fit_of("ok\n" + "1\n" * 20),
    "budget": lambda: lossyloop.budget(LOOP, max_cost=1.5, paths=4, jobs=1),
    "budget in vain": lambda: lossyloop.budget(LOOP, max_cost=0.01, paths=4, jobs=1),
    "outage": lambda: lossyloop.budget(LOOP, key="outage", chance=0.5, paths=20, jobs=1),
    "risk": lambda: lossyloop.risk(LOOP, paths=1024, steps=100, jobs=1),
    "verify": lambda: lossyloop.verify(LOOP, jobs=1),
    "export": lambda: lossyloop.export(LOOP, out="firmware"),
}


@pytest.fixture(autouse=True)
def no_windows():
    pyplot.switch_backend("agg")
    yield
    pyplot.close("all")


@pytest.mark.parametrize("study", ["check", *map(slow, list(STUDIES)[1:])])
def test_a_study_is_still_a_mapping_and_shows_its_table_and_figure(study):
    found = STUDIES[study]()
    assert isinstance(found, dict)
    assert json.loads(json.dumps(found)) == found == copy.deepcopy(found) == dict(found)
    assert repr(found) == repr(dict(found))
    restored = pickle.loads(pickle.dumps(found))
    assert restored == found
    html = restored._repr_html_()
    assert "<table>" in html
    assert '<img alt="' in html
    assert len(restored.to_pandas()) == 1


def test_a_run_without_a_folder_has_its_figure_and_the_columns_of_its_file():
    scenario = loop_of(LOOP, sensor__covariance=0.1, plant__states=["<b>$tilt$ [deg]"])
    found = lossyloop.run(scenario, in_process=True)
    lossyloop.run(scenario, out="here", in_process=True)
    stored = pd.read_csv("here/steps.csv")
    pd.testing.assert_frame_equal(found.to_pandas(), stored, check_dtype=False)
    figure = found.plot()
    assert figure is pyplot.gcf()
    assert figure.axes[0].get_title("left") == "<b>$tilt$ [deg]"
    assert np.array_equal(figure.axes[0].lines[0].get_ydata(), found.states[:, 0])
    assert isinstance(lossyloop.load_run("here"), lossyloop.Run)
    assert "<b>" not in found._repr_html_()


@pytest.mark.slow
def test_a_sweep_without_a_folder_is_ranked_path_by_path_all_the_same():
    scenario, vary = paper(controller__kind="lqr", run__steps=20), {"channel.delivery": [0.8, 1]}
    found = lossyloop.sweep(scenario, vary, paths=30, jobs=1)
    lossyloop.sweep(scenario, vary, paths=30, out="here", jobs=1)
    assert unescape(found._repr_html_()) == unescape(lossyloop.load_sweep("here")._repr_html_())
    table = found.to_pandas()
    assert list(table["channel.delivery"]) == [0.8, 1]
    assert list(table["average_cost"]) == [cell["average_cost"] for cell in found.cells]
    assert "doubts" in table


def test_the_outages_that_a_fit_draws_are_those_of_the_log():
    found = fit_of("ok\n" + "\n".join("1011001000110" + "1" * 87))
    measured, independent, _ = found.plot().axes[0].lines
    assert measured.get_xydata().tolist() == [[1, 4], [2, 2], [3, 1]]
    assert independent.get_ydata() == pytest.approx(100 * 0.93 * 0.07 ** np.arange(1, 5))


def test_without_pandas_the_message_says_what_to_install(monkeypatch):
    monkeypatch.setitem(sys.modules, "pandas", None)
    with pytest.raises(ImportError, match="pip install pandas"):
        lossyloop.check(LOOP).to_pandas()


@pytest.mark.slow
def test_a_result_loads_neither_matplotlib_nor_pandas_until_it_is_shown():
    script = (
        f"import sys, lossyloop as l; l.check({LOOP}); l.compare, l.risk, l.verify, l.budget, "
        "l.fit, l.sweep, l.run, l.reproduce; assert not {'matplotlib', 'pandas'} & set(sys.modules)"
    )
    subprocess.run([sys.executable, "-P", "-c", script], check=True)


@pytest.mark.slow
def test_the_example_notebook_runs_from_a_model_to_c():
    notebook = nbformat.read(ROOT / "examples/from-model-to-c.ipynb", as_version=4)
    cells = [cell for cell in notebook.cells if cell.cell_type == "code"]
    assert not any(cell.outputs for cell in cells)
    NotebookClient(notebook, timeout=300).execute()
    shown = [
        each.data for cell in notebook.cells for each in cell.get("outputs", ()) if "data" in each
    ]
    pages = [each["text/html"] for each in shown if "<img" in each.get("text/html", "")]
    assert len(pages) == 5
    assert any("pass" in page for page in pages)
    assert sum("image/png" in each for each in shown) == 1  # of the one call of plot()
    sources = list(map(str, Path("firmware/src").glob("*.c")))
    subprocess.run([tool("gcc"), "-fsyntax-only", "-Ifirmware/include", *sources], check=True)
    assert json.loads(Path("firmware/design.json").read_text())["controller"]
