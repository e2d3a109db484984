"""Sweeps: their statistics, and their independence of who computes them."""

import csv
import json
import signal
import sys
from pathlib import Path
from unittest.mock import patch

import loky
import numpy as np
import psutil
import pytest
from support import (
    BURSTY,
    KIND_NAMES,
    alive,
    cli,
    cli_json,
    finish,
    paper,
    path_by_path,
    scenario_of,
    sets,
    wait_for,
)

from lossyloop.launch import ScenarioError, load_scenario, run
from lossyloop.launch.record.metrics import METRICS
from lossyloop.study import load_sweep, sweep
from lossyloop.study.sweeps.paths import blocks

GRID = [
    "--vary",
    "controller.kind=sparse,ppc",
    "--vary",
    "channel.delivery=0.3,0.8",
    "--paths",
    450,
]
SWEEP = ["sweep", *GRID, "--no-report", *sets(run__steps=400)]


@pytest.mark.parametrize(
    "scenario",
    [
        *(paper(controller__kind=kind, run__seed=3) for kind in KIND_NAMES),
        paper(controller__mu=0, channel=BURSTY),
        paper(controller__solver="piqp"),
        paper(channel__ack_delivery=0.7),
        paper(plant__A=[[3]], plant__B=[1], plant__x0=50, controller__Qf=1),
    ],
)
def test_path_0_is_the_run(scenario):
    (cell,), summary = sweep(scenario, paths=1).cells, run(scenario, in_process=True).summary
    for name in (*METRICS, "solves"):
        assert cell[name] == pytest.approx(summary[name], rel=1e-9)
    assert (cell["diverged"], cell["average_cost_stderr"]) == (summary["diverged"], None)


@pytest.mark.parametrize("mu", [0, 1000])
def test_path_0_among_others_is_the_run(mu):
    scenario = paper(controller__mu=mu, noise__covariance=5)
    found = blocks(scenario, list(range(100)), np.zeros(100, bool))
    states = np.concatenate([block.states[:, 0] for block in found])
    assert states == pytest.approx(run(scenario, in_process=True).states, abs=1e-9)


@pytest.mark.parametrize(("acks", "paths"), [(1, 130), (0.8, 9)])
def test_statistics_against_numpy(acks, paths):
    kinds, warmup = ["sparse", "mpc"], 4
    scenario = paper(run__steps=12, plant__x0=0, channel__ack_delivery=acks)
    result = sweep(scenario, {"controller.kind": kinds}, paths=paths, warmup=warmup, jobs=1)
    costs = []
    for index, kind in enumerate(kinds):
        x, _, u, *_ = path_by_path(load_scenario(scenario, {"controller.kind": kind}), paths)
        squares = (x**2).sum(axis=2)
        costs.append((squares + 2 * u[:, :, 0] ** 2)[warmup:].mean(axis=0))
        assert result.mean_square[index] == pytest.approx(squares.mean(axis=1))
        assert result.mean_square_stderr[index] == pytest.approx(
            squares.std(axis=1, ddof=1) / paths**0.5
        )
        even, odd = squares[warmup:, ::2], squares[warmup:, 1::2]
        crossed = np.append(even[odd.mean(axis=1).argmax()], odd[even.mean(axis=1).argmax()])
        assert result.cells[index]["mean_square_bound"] == pytest.approx(crossed.mean())
        assert result.cells[index]["mean_square_bound_stderr"] == pytest.approx(
            crossed.std(ddof=1) / paths**0.5
        )
    for record, samples in zip(
        result.cells + result.differences, [*costs, costs[1] - costs[0]], strict=True
    ):
        assert record["average_cost"] == pytest.approx(samples.mean())
        assert record["average_cost_stderr"] == pytest.approx(samples.std(ddof=1) / paths**0.5)


def test_diverged_paths_are_counted_and_kept():
    scenario = scenario_of(
        [[1.5]], [1], noise__covariance=0.03, run__steps=80, controller__kind="mpc"
    )
    (cell,) = sweep(scenario, paths=60, jobs=1).cells
    assert 0 < cell["diverged"] < cell["paths"] == 60
    assert min(cell["average_cost"], cell["mean_square_bound"]) > 1e10


def test_the_command_and_its_files():
    arguments = ["sweep", "--vary", "controller.Q=1,[1,2,3]", "--paths", 3, "--no-report"]
    printed = cli_json(*arguments)
    (folder,) = Path("runs").iterdir()
    assert [cell["settings"] for cell in printed["cells"]] == [
        {"controller.Q": 1},
        {"controller.Q": [1, 2, 3]},
    ]
    assert load_sweep(folder).summary == printed
    with (folder / "sweep.csv").open() as file:
        rows = [row for row in csv.DictReader(file) if row["metric"] == "average_cost"]
    assert [float(row["value"]) for row in rows] == [
        cell["average_cost"] for cell in printed["cells"]
    ]
    assert "Paired differences" in cli(*arguments, "--verbose").stdout
    assert list(Path("runs").iterdir()) == [folder]


@pytest.mark.parametrize(
    ("vary", "says"),
    [
        ({"plant.dt": [1, 2]}, "does not sample them again"),
        ({"channel.kind": ["bernoulli"], "channel.delivery_good": [0, 1]}, "changes nothing"),
    ],
)
def test_a_key_that_changes_nothing_is_pointed_out(vary, says, caplog):
    sweep(paper(run__steps=3), vary, paths=1, jobs=1)
    assert says in caplog.text


def test_text_stays_text_in_the_csv():
    Path("=cmd.txt").write_text("1 0")
    sweep(paper(channel={"pattern": [1]}), {"channel.file": ["=cmd.txt"]}, paths=1, out="here")
    assert Path("here/sweep.csv").read_text().splitlines()[1].startswith("0,'=cmd.txt,")


@pytest.mark.parametrize(
    ("changes", "says"),
    [
        ({"scenario": paper(run__steps=9, run__seed=1)}, "another scenario"),
        ({"warmup": 2}, "another warm-up"),
        ({"warmup": 9}, "leaves none"),
        ({"vary": {"channel.delivery": [0.5, 5]}}, "probability"),
        ({"vary": {"channel.delivery": 0.5}}, "Give a list"),
        ({"out": "."}, "holds no sweep"),
    ],
)
def test_other_results_are_never_mixed_in(changes, says):
    call = {"scenario": paper(run__steps=9), "paths": 2, "out": "here"}
    before = sweep(**call).summary
    with pytest.raises(ScenarioError, match=says):
        sweep(**call | changes)
    assert load_sweep("here").summary == before


@pytest.fixture(scope="module")
def one_job(tmp_path_factory):
    folder = tmp_path_factory.mktemp("one-job")
    cli(*SWEEP, "--jobs", 1, "--out", folder)
    return numbers(folder)


def numbers(folder):
    return [
        (Path(folder) / name).read_text()
        for name in ("summary.json", "sweep.csv", "mean_square.csv")
    ]


def batches():
    return {path: path.stat().st_mtime_ns for path in Path().glob("here/batches/cell*")}


def workers_of(process):
    return [
        child
        for child in psutil.Process(process.pid).children()
        if "popen_loky" in " ".join(child.cmdline())
    ]


@pytest.mark.xdist_group("workers")
class TestNumbersDoNotDependOnTheWorkers:
    def test_a_job_for_each_core(self, monkeypatch):
        brief = ["sweep", *GRID, "--no-report", *sets(run__steps=40)]
        with patch("loky.ProcessPoolExecutor", wraps=loky.ProcessPoolExecutor) as pool:
            for cores in (1, 2):
                monkeypatch.setattr(loky, "cpu_count", lambda cores=cores: cores)
                cli(*brief, "--out", cores)
        assert [call.args for call in pool.call_args_list] == [(2,)]  # one core needs no worker
        assert numbers("2") == numbers("1")

    @pytest.mark.slow
    def test_a_killed_worker(self, one_job, spawn):
        process = spawn(*SWEEP, "--jobs", 2, "--out", "here")
        wait_for(batches)
        workers_of(process)[0].kill()
        assert "A worker died" in finish(process)
        assert numbers("here") == one_job

    @pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGINT])
    @pytest.mark.slow
    def test_a_resume(self, one_job, spawn, number):
        process = spawn(*SWEEP, "--jobs", 2, "--out", "here")
        wait_for(lambda: len(batches()) >= 3)
        children = psutil.Process(process.pid).children()
        process.send_signal(number)
        finish(process, 130 if number == signal.SIGINT else -number)
        wait_for(lambda: not any(map(alive, children)), 10)
        kept = batches()
        assert len(kept) < 20
        kept.popitem()[0].write_bytes(b"cut short")
        assert "Resuming" in cli(*SWEEP, "--out", "here").stderr
        assert numbers("here") == one_job
        assert kept.items() <= batches().items()

    @pytest.mark.slow
    def test_dask_with_a_killed_worker(self, one_job, spawn):
        Path("elsewhere").mkdir()
        quiet = {"program": (sys.executable, "-m", "dask"), "cwd": "elsewhere", "stderr": -3}
        local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
        spawn("scheduler", *local, "--port", 0, "--scheduler-file", "at.json", **quiet)
        found = Path("elsewhere/at.json")
        address = json.loads(
            wait_for(
                lambda: found.exists() and found.read_text().endswith("}") and found.read_text()
            )
        )["address"]
        workers = [
            spawn("worker", address, *local, "--nthreads", 1, "--no-nanny", **quiet)
            for _ in range(2)
        ]
        process = spawn(*SWEEP, "--scheduler", address, "--out", "here")
        wait_for(lambda: len(batches()) >= 6)
        workers[0].kill()
        finish(process)
        assert numbers("here") == one_job
