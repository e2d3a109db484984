"""What differs on other systems, as far as Linux can stand in for them."""

import base64
import os
import subprocess
import sys
import tomllib
from pathlib import Path
from xml.etree import ElementTree

import pytest
from matplotlib.figure import Figure
from packaging.requirements import Requirement
from support import (
    LOSSYLOOP,
    ROOT,
    cli,
    finish,
    free_addresses,
    nodes_of,
    recorded,
    sets,
    wait_for,
)

from lossyloop.launch import load_run
from lossyloop.protocol.messages import ROLES
from lossyloop.reports.pages.page import Page
from lossyloop.reports.pages.rendering import write_page
from lossyloop.scenario.examples import example_text

# pyzmq on Windows, with Python's default event loop and without tornado.
WINDOWS_LOOP = """
import asyncio, sys, zmq.asyncio
asyncio.ProactorEventLoop = asyncio.SelectorEventLoop
zmq.asyncio._get_selector = zmq.asyncio._get_selector_windows
sys.modules["tornado.platform.asyncio"] = None
"""
NO_THREADS = """
import threading
def refuse(thread):
    raise RuntimeError("can't start new thread")
threading.Thread.start = refuse
"""
# The calls of Windows that watch a pipe, with its answer once the pipe has closed.
WINDOWS_PIPES = """
import select, sys, types
from lossyloop.launch.lifetime import await_closed_input
def peek(handle):
    print("peek", flush=True)
    if select.select([handle], [], [], 0)[0]:
        raise BrokenPipeError
sys.modules["_winapi"] = types.SimpleNamespace(PeekNamedPipe=peek)
sys.modules["msvcrt"] = types.SimpleNamespace(get_osfhandle=int)
sys.platform = "win32"
await_closed_input()
"""
# Coarser still than on Windows, and with a fine clock that starts anew in each process.
WINDOWS_CLOCKS = """
import time
fine, origin = time.perf_counter_ns, time.perf_counter_ns()
time.monotonic_ns = lambda: fine() // 10**9 * 10**9
time.monotonic = lambda: time.monotonic_ns() / 1e9
time.perf_counter_ns = lambda: fine() - origin
time.perf_counter = lambda: time.perf_counter_ns() / 1e9
"""


def lossyloop_after(preamble):
    return (sys.executable, "-P", "-c", f"{preamble}\nfrom lossyloop.cli import main; main()")


def keyed_node(role, addresses):
    index = ROLES.index(role)
    links = ["--bind", addresses[index], "--connect", addresses[(index + 1) % 4]]
    return ["node", role, *links, "--keys", "keys", "--out", "here", "--no-report"]


@pytest.mark.slow
def test_keys_work_with_the_event_loop_of_windows(spawn):
    cli("keys", "keys")
    addresses, program = free_addresses(4), lossyloop_after(WINDOWS_LOOP)
    for node in [spawn(*keyed_node(role, addresses), program=program) for role in ROLES]:
        finish(node, timeout=30)
    assert load_run("here").summary["status"] == "completed"


def test_a_node_whose_keys_cannot_be_checked_ends(spawn):
    cli("keys", "keys")
    node = spawn(*keyed_node("actuator", free_addresses(4)), program=lossyloop_after(NO_THREADS))
    assert "cannot check keys" in finish(node, 1, timeout=20)


@pytest.mark.slow
def test_no_thread_of_a_node_waits_in_a_read_of_its_input(spawn):
    launcher = spawn("run", "--out", "here", *sets(run__steps=10**7))
    wait_for(lambda: recorded("here") > 50)
    nodes = nodes_of(launcher)
    assert len(nodes) == 4
    for node in nodes.values():
        waits = [path.read_text() for path in Path(f"/proc/{node.pid}/task").glob("*/syscall")]
        assert waits
        # A call's number, then its arguments: descriptor 0, a buffer, and one byte.
        assert not [wait for wait in waits if wait.split()[1:4:2] == ["0x0", "0x1"]]


def test_on_windows_the_input_is_polled_until_it_closes(spawn):
    child = spawn(program=(sys.executable, "-P", "-c", WINDOWS_PIPES), stdin=subprocess.PIPE)
    assert [child.stdout.readline() for _ in range(3)] == ["peek\n"] * 3
    finish(child, timeout=10)
    child.stdin = None  # it is closed, and the fixture would flush it


@pytest.mark.slow
def test_a_real_time_controller_killed_while_starting_starts_again(spawn):
    settings = sets(plant__dt=0.02, run__steps=10)
    launcher = spawn("run", "--realtime", "--no-report", "--out", "here", *settings)
    wait_for(lambda: nodes_of(launcher).get("controller")).kill()
    assert "is starting again" in finish(launcher)


@pytest.mark.slow
def test_real_time_needs_no_fine_monotonic_clock_nor_a_shared_one(spawn):
    Path("sitecustomize.py").write_text(WINDOWS_CLOCKS)
    options = ["--realtime", "--transport", "udp", "--no-report", "--out", "here"]
    settings = sets(plant__dt=0.05, run__steps=40, channel__delivery=1, controller__mu=0)
    finish(spawn("run", *options, *settings, env=os.environ | {"PYTHONPATH": str(Path.cwd())}))
    summary = load_run("here").summary
    assert summary["wall_seconds"] == pytest.approx(2, abs=0.5)
    assert summary["realtime"]["overruns"] < 10
    for link in summary["realtime"]["links"].values():
        assert 1e-6 < link["delay_seconds"]["median"] < 0.025


@pytest.mark.slow
def test_a_parallel_sweep_needs_no_other_program(spawn):
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert "psutil" in {Requirement(each).name for each in project["dependencies"]}
    sweep = ["sweep", "--vary", "run.seed=1,2,3", "--paths", 2, "--jobs", 2, "--no-report"]
    finish(spawn(*sweep, env=os.environ | {"PATH": str(Path.cwd())}))


@pytest.mark.slow
@pytest.mark.parametrize(
    "command",
    [["run", "--in-process", "--no-report"], ["sweep", "--paths", "2", "--no-report"]],
)
def test_names_that_the_output_cannot_encode_are_escaped(command):
    Path("печь.toml").write_text(example_text("paper"))
    done = subprocess.run(
        [*LOSSYLOOP, *command, "печь.toml", "--out", "итог"],
        env=os.environ | {"PYTHONIOENCODING": "cp1252"},
        capture_output=True,
    )
    assert done.returncode == 0, done.stderr
    assert "итог".encode("cp1252", "backslashreplace") in done.stdout


def image_of(label):
    """The kind and the content of the page's image of a figure with this label."""

    def draw(width):
        figure = Figure()
        figure.subplots().plot([0, 1], label=label)
        figure.legend()
        return figure

    page = Page("Title", "Answer", good=True)
    page.figure("lines", "Lines", draw)
    write_page(page, Path())
    source = Path("report.html").read_text().split('src="data:image/')[1].split('"')[0]
    kind, content = source.split(";base64,")
    return kind, base64.b64decode(content)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["车间", "공장", "कारखाना", "车间<script>&", "车间\x07"])
def test_names_that_matplotlib_cannot_draw_reach_the_browser_as_text(name):
    kind, content = image_of(name)
    assert kind == "svg+xml"
    picture = ElementTree.fromstring(content)
    assert name.replace("\x07", "\N{REPLACEMENT CHARACTER}") in picture.itertext()
    assert not [element for element in picture.iter() if element.tag.endswith("script")]


def test_other_figures_stay_as_drawn():
    assert image_of("печь, Küche")[0] == "png"


def test_intel_macs_get_an_scs_that_has_a_wheel():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    (scs,) = (each for each in map(Requirement, project["dependencies"]) if each.name == "scs")
    assert list(scs.specifier.filter(["3.2.8", "3.2.9", "3.4.0"])) == ["3.2.8"]
    assert scs.marker.evaluate({"sys_platform": "darwin", "platform_machine": "x86_64"})
    assert not scs.marker.evaluate({"sys_platform": "darwin", "platform_machine": "arm64"})
