"""The record of a run has each of several links by name."""

import csv
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, paper

from lossyloop import load_run, run
from lossyloop.launch.record.delays import DelayRecorder
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.protocol.messages import Report
from lossyloop.readers.logs.traces import read_log
from lossyloop.readers.text import BadFile
from lossyloop.reports.run_text import run_facts

SAMPLE = ROOT / "tests/data/several-links/run"


@pytest.fixture(scope="module")
def stored():
    return load_run(SAMPLE)


def test_a_stored_run_repeats(stored):
    again = run(stored.scenario, in_process=True)
    assert stored.sent.shape == stored.took_effect.shape == stored.sensed.shape == (40, 2)
    for name in ("states", "outputs", "plan_age", "took_effect"):
        np.testing.assert_allclose(getattr(again, name), getattr(stored, name), atol=1e-7)
    for key in ("actuators", "sensors"):
        assert again.summary[key] == stored.summary[key]


def test_the_summary_counts_each_links_columns():
    summary = run(SAMPLE / "scenario.toml", out="here", in_process=True).summary
    rows = list(csv.DictReader(Path("here/steps.csv").read_text().splitlines()))

    def count(column, value):
        return sum(row[column] == value for row in rows)

    assert list(summary["actuators"]) == ["pump", "heater"]
    for name, link in summary["actuators"].items():
        assert link["packets_sent"] == count(f"sent.{name}", "1")
        assert link["delivered_steps"] == count(f"delivered.{name}", "1")
        assert link["sources"]["buffer"] == count(f"source.{name}", "buffer") > 0
    for key in ("packets_sent", "bytes_sent", "late_packets"):
        assert summary[key] == sum(link[key] for link in summary["actuators"].values())
    assert summary["sensors"]["probe"] == {
        "samples": len(rows) - count("y2", "nan"),
        "sensed_steps": count("sensed.probe", "1"),
    }
    assert summary["sensors"]["probe"]["samples"] == 10


def test_a_killed_run_is_summed_up_from_its_steps_and_can_be_replaced(stored):
    folder = Path(shutil.copytree(SAMPLE, "here"))
    (folder / "summary.json").unlink()
    rebuilt, unknown = load_run(folder).summary, {"bytes_sent": None, "late_packets": None}
    assert rebuilt["packets_sent"] == stored.summary["packets_sent"]
    assert rebuilt["sensors"] == stored.summary["sensors"]
    assert rebuilt["actuators"]["pump"] == stored.summary["actuators"]["pump"] | unknown
    result = run(paper(run__steps=3), out=folder, overwrite=True, in_process=True)
    assert not {"actuators", "sensors"} & result.summary.keys()


def test_the_text_names_each_link(stored):
    text = str(run_facts(stored.summary, stored.scenario))
    assert all(name in text for name in ("pump", "heater", "gauge", "probe"))


def test_each_links_delays_are_recorded_for_a_replay():
    recorder = DelayRecorder(Path(), 0.001, ["pump", "heater"], has_sensor_link=False)
    for step in range(3):
        recorder.sampled(step, step)
        recorder.sent(step, step)
        sizes = [50, 0 if step == 1 else 50]
        recorder.reported(Report(step=step, u=[0, 0], bytes=sum(sizes), sizes=sizes), step)
        recorder.arrived(0, step, 0.011 + 0.01 * step)
    recorder.arrived(1, 0, 0.051)
    recorder.finish()
    pump, heater = (
        read_log(Path("delays.csv"), f"{name}.command_one_way_s") for name in ("pump", "heater")
    )
    assert pump.one_way
    assert pump.known_times == pytest.approx([0.01, 0.02, 0.03])
    assert heater.pattern.tolist() == [True, True, False]  # a silence is no loss


def test_a_record_of_datagrams_is_read_by_link():
    path = Path("datagrams.csv")
    path.write_text("link,number,delay_seconds\nacks.a,0,0.5\nacks.b,0,0.25\nacks.a,1,nan\n")
    assert read_log(path, "acks.a").pattern.tolist() == [True, False]
    assert read_log(path, "acks.b").known_times.tolist() == [0.25]
    path.write_text("link,number,delay_seconds\n,0,0.5\n,1,0.5\n")
    with pytest.raises(BadFile, match="nothing under link"):
        read_log(path, "acks.a")


@pytest.mark.parametrize(("name", "is_within"), [("pump", False), ("heater", True)])
def test_a_real_delay_is_judged_by_its_own_link(stored, name, is_within):
    links = {"pump": {}, "heater": {}} | {name: {"latency_seconds": {"max": 1.0}}}
    reasons = run_verdict(stored.scenario, {"realtime": {"actuators": links}}).reasons
    assert ("longer than modelled" in str(reasons)) != is_within
