"""The paper's figures."""

from pathlib import Path

import pytest
from msgspec.structs import replace
from support import cli, cli_json, paper

from lossyloop.reports.reproduction_text import observations
from lossyloop.study import load_sweep, sweep
from lossyloop.study.paper.reproduction import published


@pytest.mark.slow
@pytest.mark.parametrize("protocol", ["tp1", "tp2"])
def test_gilbert_elliott_costs_are_near_the_papers(protocol):
    link = {"delivery_good": 1, "delivery_bad": 0, "good_to_bad": 0.2, "bad_to_good": 0.9}
    scenario = paper(
        channel=link, noise__covariance=5, controller__mu=0, controller__protocol=protocol
    )
    result = sweep(
        scenario,
        {"controller.kind": ["sparse", "mpc"], "channel.delivery_good": [0.6, 1]},
        paths=400,
        jobs=1,
    )
    theirs = {
        (p.controller, p.p): p.published for p in published() if p.figure == f"bursty-{protocol}"
    }
    for cell in result.cells:
        assert cell["average_cost"] == pytest.approx(
            theirs[tuple(cell["settings"].values())], rel=0.1
        )
    assert [
        pair["average_cost"] > 3 * pair["average_cost_stderr"] for pair in result.differences
    ] == [True] * 2


def test_the_papers_own_values_bear_out_its_claims_and_reversed_ones_do_not():
    def held(sign):
        points = [replace(point, ours=sign * point.published, stderr=1) for point in published()]
        return {found["number"] for found in observations(points) if found["held"]}

    assert held(1) >= {4, 5}
    assert held(-1) == set()


@pytest.mark.slow
def test_the_command():
    found = cli_json("reproduce", "--paths", 3, "--out", "here")
    assert len(found["points"]) == 114
    assert all(point["stderr"] > 0 for point in found["points"] if point["figure"] == "bound")
    assert all(point["stderr"] >= 0 for point in found["points"])
    swept, first = load_sweep("here/sparsity"), found["points"][0]
    step = 50 + swept.mean_square[0, 50:].argmax()
    assert first["ours"] == swept.mean_square[0, step]
    assert first["stderr"] == swept.mean_square_stderr[0, step]
    assert "biased upward" in found["warnings"][0]
    assert "biased upward" in Path("here/report.html").read_text()
    assert [each["number"] for each in found["observations"]] == list(range(1, 8))
    assert len(list(Path("here/figures").glob("*.svg"))) == 7
    assert Path("here/report.html").read_text().count("<img") == 7
    assert "not held" in cli("reproduce", "--paths", 3, "--out", "here", "--no-report").stdout
