"""A page says which scenario, links and overrides it is about, and repeats the warnings."""

import json
import shutil
from html import unescape
from pathlib import Path

import numpy as np
import pytest
from pages import panels_and_text, text_of
from support import ROOT, example, mentions, paper

import lossyloop
from lossyloop.reports.figures.style import WIDE, our_style
from lossyloop.reports.live.feed import Feed
from lossyloop.reports.pages.compare_page import compare_page
from lossyloop.reports.pages.subject import Subject
from lossyloop.study.comparing.results import COMPARE_FOLDER, Comparison


def test_a_run_keeps_its_overrides_and_the_notes_on_its_log(caplog):
    Path("rtt.csv").write_text("rtt_ms\n" + "20\nnan\n30\n" * 9)
    changes = {"channel__delays": "rtt.csv", "plant__x0": np.array([1, 2, 3]), "run__steps": 5}
    lossyloop.run(paper(plant__dt=0.1, **changes), out="here", in_process=True)
    text = unescape(panels_and_text("here")[1])
    assert mentions(text, 'channel.delays = "rtt.csv"', "plant.x0 = [1, 2, 3]", "run.steps = 5")
    assert mentions(text, "Command link", "delays of 27 packets")
    assert len(caplog.messages) > 1
    assert all(warning in text for warning in caplog.messages)
    layout = Feed(Path("here")).news("", -1)["layout"]
    assert "run.steps = 5" in dict(layout["about"])["Overrides"]
    assert layout["warnings"]

    lossyloop.run(paper(run__steps=5).table, out="here", in_process=True, overwrite=True)
    assert "Overrides" not in panels_and_text("here")[1]


def test_a_sweep_gives_no_value_for_a_key_that_it_varies(caplog):
    scenario = paper(controller__kind="lqr", channel__ack_delivery=0.9, run__steps=5)
    vary = {"channel.delivery": [0.25, 1], "plant.dt": [1, 2]}
    found = lossyloop.sweep(scenario, vary, paths=2, out="here", jobs=1)
    facts, notes = Subject.of_sweep(found.result)
    assert dict(facts)["Command link"] == "ack_delivery 0.9, delivery varied"
    assert "delivery =" not in dict(facts)["Overrides"].replace("ack_delivery", "")
    assert notes == [each for each in caplog.messages if "plant.dt" in each] != []


def test_links_are_named_and_those_alike_share_a_line():
    facts = Subject.of(example("platoon", actuators__truck3__channel__delivery=0.9)).facts
    links = [text for name, text in facts if name == "Command link"]
    assert links == ["truck1 and truck3: delivery 0.9", "truck2: delivery 0.6"]


@pytest.mark.parametrize("content", ["{", '{"format": 1, "overrides": [1]}', '{"format": 99}'])
def test_a_damaged_record_of_the_overrides_is_named(content):
    shutil.copytree(ROOT / "tests/data/link-1", "old")
    Path("old/provenance.json").write_text(content)
    with pytest.raises(lossyloop.ScenarioError, match=r"provenance\.json"):
        lossyloop.report("old")


def test_a_stored_record_of_the_overrides_opens():
    facts, notes = Subject.stored("loop.toml", ROOT / "tests/data/provenance-1")
    assert mentions(dict(facts)["Overrides"], "channel.pattern", "run.steps = 2")
    assert mentions(notes[0], "first 2", "3 packets")


def test_two_days_are_drawn_in_hours_with_names_and_the_target():
    lossyloop.run(example("building", controller__kind="lqr"), out="here", in_process=True)
    panels, _ = panels_and_text("here")
    hall = panels["hall [K]"]
    assert (hall.get_xlim()[1], hall.figure.axes[-1].get_xlabel()) == (48, "Time [h]")
    assert {line.get_label(): line.get_ydata()[0] for line in hall.lines} == {
        "true": -4,
        "target": 0,
    }


@pytest.mark.parametrize("sample", ["compare-2", "format-2/compare"])
def test_the_chart_of_a_comparison_has_the_rows_and_costs_of_its_table(sample):
    folder = ROOT / "tests/data" / sample
    page = compare_page(COMPARE_FOLDER.load_summary(folder, Comparison), Subject.stored("", folder))
    with our_style():
        (axes,) = page.pictures[0].draw(WIDE).axes
    dots = [line for line in axes.lines if line.get_marker() in tuple("Dosv")]
    drawn = {line.get_ydata()[0]: line.get_xdata()[0] for line in dots}
    candidates = json.loads((folder / "summary.json").read_text())["candidates"]
    assert len(drawn) > len(candidates) / 2
    assert drawn == {row: candidates[row]["average_cost"] for row in drawn}
    for label, candidate in zip(axes.get_yticklabels(), candidates, strict=True):
        assert candidate["name"] in label.get_text().replace("\n", " ")
    assert "Command link" in text_of(page)
