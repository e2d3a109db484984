"""`lossyloop risk`: its output, its folder, its workers, and what it refuses."""

import hashlib
import json
import os
import pty
import shutil
import subprocess
import sys
from contextlib import suppress
from pathlib import Path

import pytest
from failing_loops import SMALL, scalar
from support import ROOT, cli, cli_json, free_addresses, paper

from lossyloop import ScenarioError, report, risk
from lossyloop.study.folder import as_record
from lossyloop.study.risks.store import load_risk

STORED = ROOT / "tests/data/risk-1"
BRIEF = ("risk", STORED / "scenario.toml", "--paths", 1024, "--steps", 130, "--mission", 60)


@pytest.mark.slow
def test_a_terminal_shows_progress_and_the_workers_change_no_number(spawn):
    ours, theirs = pty.openpty()
    process = spawn(*BRIEF, "--jobs", 2, "--out", "here", stderr=theirs, env=_terminal())
    os.close(theirs)
    shown = b""
    with suppress(OSError), open(ours, "rb", buffering=0) as terminal:
        while chunk := terminal.read(4096):
            shown += chunk
    printed = process.communicate(timeout=90)[0]
    assert process.returncode == 0
    assert b"Replicas" in shown
    assert b"0/8" in shown
    assert "within 60 s" in printed
    assert "tilt passes" in printed
    assert "How it fails" in Path("here/report.html").read_text()
    _, summary, trace = load_risk(Path("here"))
    assert as_record(summary) == risk(str(STORED / "scenario.toml"), mission=60, steps=130, **SMALL)
    assert (abs(trace.states[:-1]) <= 10).all()
    assert abs(trace.states[-1, 0]) > 10
    # A trace is one path, though it is traced through clones.
    played = -1.2 * trace.states[:-1] * ~trace.missed
    assert trace.applied == pytest.approx(played.clip(-6, 6))
    with pytest.raises(ScenarioError, match="another scenario"):
        risk(scalar(0.7, 10), out="here", **SMALL)


def _terminal():
    return os.environ | {"TERM": "xterm", "COLUMNS": "100"}


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers(spawn):
    (address,) = free_addresses(1)
    dask = {"program": (sys.executable, "-m", "dask"), "stderr": subprocess.DEVNULL}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    spawn("scheduler", *local, "--port", address.rpartition(":")[2], **dask)
    spawn("worker", address, *local, "--nthreads", 1, "--no-nanny", **dask)
    found = cli_json(*BRIEF, "--scheduler", address, "--no-report")
    assert found == risk(str(STORED / "scenario.toml"), mission=60, steps=130, **SMALL)


def test_a_stored_risk_opens():
    shutil.copytree(STORED, "old")
    page = report("old").read_text()
    assert "2.27 hours (2.19 hours to 2.36 hours)" in page
    assert "5 commands" in page


@pytest.mark.slow
def test_the_study_of_a_stored_risk_may_run_again_in_its_folder():
    folder = shutil.copytree(STORED, Path("old"))
    before = load_risk(folder)
    found = risk(before.scenario, mission=60, steps=200, out=folder, **SMALL)
    assert as_record(load_risk(folder).summary) == found
    assert found["mean_steps_to_failure"] == pytest.approx(81_860, rel=0.2)


@pytest.mark.parametrize(
    ("name", "change", "message"),
    [
        ("summary.json", {"paths": "many"}, "summary.json is damaged"),
        ("summary.json", {"typical_failure": {"state": "tilt"}}, "summary.json is damaged"),
        ("summary.json", {"mean_steps_to_failure": float("nan")}, "summary.json is damaged"),
        ("summary.json", {"format": 2}, "needs a newer lossyloop"),
        ("failure.json", {"states": [[0.0]]}, "failure.json is damaged"),
    ],
)
def test_a_damaged_risk_is_named(name, change, message):
    path = shutil.copytree(STORED, Path("old")) / name
    path.write_text(json.dumps(json.loads(path.read_text()) | change))
    with pytest.raises(ScenarioError, match=message):
        report("old")


def test_it_asks_for_limits_and_leaves_no_folder():
    assert "Give plant.x_max" in cli("risk", status=2).stderr
    assert not Path("runs").exists()


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"mission": 0.5}, "no less than one step"),
        ({"mission": float("nan")}, "finite number of seconds"),
        ({"paths": 10}, "1024 or more"),
        ({"steps": 150.5}, "whole number"),
        ({"nearness": "angle"}, "forecast or margin"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(ScenarioError, match=message):
        risk(scalar(0.8, 10), **options)


def test_scenarios_that_have_no_answer():
    with pytest.raises(ScenarioError, match="failed before it starts"):
        risk(scalar(0.8, 10, plant__x0=11))
    with pytest.raises(ScenarioError, match="no sample time"):
        risk(paper(plant__x_max=100), mission=10)


def test_what_remembers_more_than_the_state_cannot_be_split():
    Path("rig.fmu").write_bytes(b"never opened")
    names = {"states": ["x"], "inputs": ["u"]}
    truth = {"fmu": "rig.fmu", "sha256": hashlib.sha256(b"never opened").hexdigest(), **names}
    with pytest.raises(ScenarioError, match="as truth"):
        risk(scalar(0.8, 10, truth=truth))
    Path("mine.py").write_text("class Mine:\n    def control(self, now):\n        return 0\n")
    with pytest.raises(ScenarioError, match="cannot copy what controller"):
        risk(scalar(0.8, 10, controller={"code": "mine.py:Mine"}))
