"""When room runs out, the file is named and all that was written stays of use."""

import json
import os
import resource
import subprocess
from pathlib import Path

import numpy as np
import pytest
from support import LOSSYLOOP, cli, mentions, paper, recorded, require, sets, slow, tool

from lossyloop.launch import load_run, run


def with_files_of_at_most(size, *arguments):
    done = subprocess.run(
        [*LOSSYLOOP, *map(str, arguments), "--out", "here"],
        preexec_fn=lambda: resource.setrlimit(resource.RLIMIT_FSIZE, (size, size)),
        env=os.environ | {"PYTHONDONTWRITEBYTECODE": "1"},  # or Python would store cut modules
        capture_output=True,
        text=True,
        timeout=200,
    )
    assert done.returncode == 1, done.stderr
    assert "Errno" not in done.stderr
    assert "Traceback" not in done.stderr
    assert not list(Path("here").rglob(".*"))
    return done


def assert_kept_whole(folder, printed):
    kept, whole = load_run(folder), run(in_process=True)
    assert kept.summary == printed
    assert printed["status"] == "failed"
    assert "steps.csv cannot be written" in printed["reason"]
    assert 0 < printed["steps"] == recorded(folder) < 300
    assert Path(folder, "steps.csv").read_text().endswith("\n")
    assert np.array_equal(kept.states, whole.states[: printed["steps"]])
    assert printed["mean_square_state"] == pytest.approx((kept.states**2).sum(axis=1).mean())


@pytest.mark.parametrize("mode", [["--in-process"], slow([])])
def test_a_run_keeps_its_steps_and_gets_its_summary(mode):
    done = with_files_of_at_most(10_000, "run", *mode, "--json")
    assert_kept_whole("here", json.loads(done.stdout))
    assert mentions(done.stderr, "steps so far", "in here")


@pytest.mark.slow
def test_room_is_kept_for_the_summary_on_a_disk_that_is_really_full():
    require(os.geteuid() == 0, "root, for a mount namespace")
    Path("disk").mkdir()
    script = 'mount -t tmpfs -o size=32k none disk && { "$@"; cp -r disk/here here; }'
    command = [*LOSSYLOOP, "run", "--json", "--out", "disk/here"]
    done = subprocess.run(
        [tool("unshare"), "--mount", "sh", "-c", script, "sh", *command],
        capture_output=True,
        text=True,
    )
    assert "No space left" in done.stderr
    assert_kept_whole("here", json.loads(done.stdout))


@pytest.mark.slow
def test_the_result_is_printed_though_even_the_summary_has_no_room():
    size = len(paper().to_toml()) + 1
    done = with_files_of_at_most(size, "run", "--in-process", "--json")
    assert json.loads(done.stdout)["steps"] == recorded("here") > 0
    assert "steps.csv cannot be written" in done.stderr
    assert "summary.json cannot be written" in done.stderr


def test_a_run_that_cannot_start_leaves_its_folder_free():
    errors = with_files_of_at_most(100, "run", "--in-process").stderr
    assert "scenario.toml cannot be written" in errors
    assert not list(Path("here").iterdir())


@pytest.mark.slow
@pytest.mark.parametrize("command", [["run", "--in-process"], ["sweep", "--paths", 2, "--jobs", 1]])
def test_the_result_is_printed_if_only_the_report_fails(command):
    done = with_files_of_at_most(10_000, *command, "--json", *sets(run__steps=10))
    assert json.loads(done.stdout) == json.loads(Path("here/summary.json").read_text())
    assert ".png cannot be written" in done.stderr
    assert "lossyloop report here" in done.stderr


@pytest.mark.slow
def test_a_sweep_resumes_once_there_is_room():
    sweep = ["sweep", "--paths", 2, "--jobs", 1, "--no-report", "--vary", "run.steps=10,3000"]
    errors = with_files_of_at_most(10_000, *sweep).stderr
    assert "cannot be written" in errors
    assert "the same command resumes" in errors
    assert "Resuming" in cli(*sweep, "--out", "here").stderr
