"""A Dask scheduler that goes away in the middle of a sweep."""

import os
import signal
import subprocess
import sys
from pathlib import Path

import pytest
from support import cli, finish, free_addresses, sets, wait_for

from lossyloop.study.sweeps.workers import Workers

SWEEP = ["sweep", "--vary", "run.seed=" + ",".join(map(str, range(30))), "--paths", 10]
SWEEP += ["--no-report", "--out", "here", *sets(run__steps=200)]


def batches():
    return {path: path.stat().st_mtime_ns for path in Path().glob("here/batches/cell*")}


@pytest.mark.parametrize("number", [signal.SIGKILL, signal.SIGTERM])
@pytest.mark.slow
def test_a_lost_scheduler_takes_one_line_and_no_finished_work(spawn, number):
    (address,) = free_addresses(1)
    dask = {"program": (sys.executable, "-m", "dask"), "stderr": subprocess.DEVNULL}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    scheduler = spawn("scheduler", *local, "--port", address.rpartition(":")[2], **dask)
    spawn("worker", address, *local, "--nthreads", 1, "--no-nanny", **dask)
    process = spawn(*SWEEP, "--scheduler", address)
    wait_for(batches)
    scheduler.send_signal(number)
    lines = finish(process, 1).splitlines()
    asides = ("Waiting for workers", "Warning", "Working")
    (line,) = (line for line in lines if not line.startswith(asides))
    assert f"scheduler at {address} was lost" in line
    assert "release" not in line
    kept = batches()
    assert "Resuming" in cli(*SWEEP, "--jobs", 1).stderr
    assert kept.items() < batches().items()


@pytest.mark.slow
def test_a_worker_that_dies_of_its_work_is_named_as_the_cause(spawn):
    (address,) = free_addresses(1)
    dask = {"program": (sys.executable, "-m", "dask"), "stderr": subprocess.DEVNULL}
    dask["env"] = os.environ | {"DASK_DISTRIBUTED__SCHEDULER__ALLOWED_FAILURES": "0"}
    local = ("--host", "127.0.0.1", "--no-dashboard", "--dashboard-address", "127.0.0.1:0")
    spawn("scheduler", *local, "--port", address.rpartition(":")[2], **dask)
    spawn("worker", address, *local, "--nthreads", 1, "--no-nanny", **dask)
    with Workers(None, address) as workers, pytest.raises(ConnectionError) as caught:
        list(workers.map(signal.raise_signal, [signal.SIGKILL]))
    assert "KilledWorker" in str(caught.value)
    assert "memory" in str(caught.value)
    assert "release" not in str(caught.value)
