"""`--overwrite` replaces a run, and nothing else."""

import shutil
from pathlib import Path

import pytest
from support import ROOT, cli, free_addresses, paper, recorded

from lossyloop.launch import ScenarioError, run

DATA = ROOT / "tests/data"


def contents():
    return {path: path.read_bytes() for path in Path("here").rglob("*") if path.is_file()}


def overwrite():
    run(paper(run__steps=3), out="here", in_process=True, overwrite=True)


def assert_refused():
    before = contents()
    with pytest.raises(ScenarioError, match="holds no run"):
        overwrite()
    assert contents() == before


@pytest.mark.parametrize(
    "study", ["format-1/sweep", "format-2/sweep", "format-2/compare", "risk-1"]
)
def test_a_study_is_left_alone(study):
    shutil.copytree(DATA / study, "here")
    assert_refused()


@pytest.mark.parametrize(
    "files",
    [
        {"scenario.toml": "# mine"},
        {"report.html": "<p>mine"},
        {"summary.json": '{"format": 1, "status": "fine"}'},
        {"summary.json": "[1]"},
        {"scenario.toml": "# mine", "steps.csv": "step,x1,x2\n0,1,2\n"},
        {"notes.txt": "mine"},
    ],
)
def test_the_users_own_files_are_left_alone(files):
    Path("here").mkdir()
    for name, text in files.items():
        Path("here", name).write_text(text)
    assert_refused()


@pytest.mark.parametrize("stored", ["format-1/run", "format-2/run", "release-0.1/late-run"])
@pytest.mark.parametrize("lost", [(), ("summary.json",), ("steps.csv",)])
def test_a_run_of_any_release_is_replaced_though_it_is_not_whole(stored, lost):
    shutil.copytree(DATA / stored, "here", ignore=lambda *_: lost)
    overwrite()
    assert recorded("here") == 3


def test_an_empty_folder_is_taken():
    Path("here").mkdir()
    Path("here/.gitkeep").touch()
    overwrite()
    assert recorded("here") == 3


def test_the_plants_node_refuses_before_it_waits_for_peers():
    shutil.copytree(DATA / "risk-1", "here")
    before, (bind, connect) = contents(), free_addresses(2)
    addresses = ("--bind", bind, "--connect", connect)
    done = cli("node", "plant", *addresses, "--out", "here", "--overwrite", status=2)
    assert "holds no run" in done.stderr
    assert contents() == before
