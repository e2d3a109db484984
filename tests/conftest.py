import gc
import os
import signal
import subprocess
from contextlib import suppress

import psutil
import pytest
from hypothesis import settings
from support import LOSSYLOOP

# These are for the processes that start from here, pytest's workers among them.
os.environ.setdefault("OPENBLAS_NUM_THREADS", "1")  # idle BLAS threads spin on the other's core
os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # or each would compile the sources anew
os.environ["LOKY_MAX_CPU_COUNT"] = "1"  # a test that wants workers asks for them, with `jobs`

settings.register_profile("seeded", derandomize=True, deadline=None, database=None, max_examples=40)
settings.load_profile("seeded")


def pytest_collection_finish():
    gc.freeze()  # or each full collection would walk through all that the tests import


@pytest.fixture(autouse=True)
def own_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


@pytest.fixture
def spawn():
    """Starts processes, by default `lossyloop`, and kills whatever is left of them afterwards."""
    started = []

    def start(*arguments, program=LOSSYLOOP, **options):
        process = subprocess.Popen(
            [*program, *map(str, arguments)],
            **{"stdout": subprocess.PIPE, "stderr": subprocess.PIPE, "text": True} | options,
            start_new_session=True,
            preexec_fn=lambda: signal.signal(signal.SIGINT, signal.SIG_DFL),
        )
        started.append(process)
        return process

    yield start
    for process in started:
        if process.poll() is None:
            with suppress(psutil.Error):
                for child in psutil.Process(process.pid).children(recursive=True):
                    child.kill()
            os.killpg(process.pid, signal.SIGKILL)
        process.communicate()


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """These tests take turns: nodes that start with priority would stall another test's loop.

    Those with the image are among them, so that it is built once.
    """
    for item in items:
        if {"priority", "image"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("in-turn"))


@pytest.fixture
def priority():
    """Where it may, the test and all that it starts go before the machine's other work."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    yield
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
