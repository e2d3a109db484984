"""A run says first which limit it crossed, and when."""

import json
import re
from pathlib import Path

import numpy as np
import pytest
from browser import chromium
from support import ROOT, finish, loop_of, mentions, sets, slow, wait_for

import lossyloop
from lossyloop.launch import load_run, run
from lossyloop.reports.live.feed import Feed
from lossyloop.reports.live.server import LiveServer
from lossyloop.reports.live.window import WINDOW

FALLING = {"channel__delivery": 0.1, "run__seed": 4}


def drifting(start, rate, steps, **overrides):
    """No command arrives, so the level is start * rate ** step."""
    plant = {"A": [[0.5, 0], [0, rate]], "B": [1, 1], "u_max": 1, "x0": [0, start], "dt": 0.5}
    plant |= {"states": ["flow", "level [m]"], "x_max": [9, 3], "x_min": [-9, -2]}
    tables = {
        "plant": plant,
        "noise": {"covariance": 0},
        "channel": {"delivery": 1e-9},
        "controller": {"kind": "lqr"},
        "run": {"steps": steps},
    }
    return loop_of(tables, **overrides)


@pytest.mark.parametrize(
    ("start", "limit", "step"), [(1, 3, 12), (-1, -2, 8), (4, 3, 0)]
)  # 1.1 ** 12 is the first power over 3, and 1.1 ** 8 the first over 2
def test_the_summary_and_the_log_name_it(start, limit, step, caplog):
    expected = {"state": "level", "unit": "m", "limit": limit, "step": step, "seconds": step / 2}
    summary = run(drifting(start, 1.1, 20), out="here", in_process=True).summary
    assert (summary["status"], summary["first_crossing"]) == ("completed", expected)
    assert sum(f"its limit of {limit} m" in text for text in caplog.messages) == 1
    Path("here/summary.json").unlink()
    assert load_run("here").summary["first_crossing"] == expected


def test_a_run_within_its_limits_has_none():
    assert run(drifting(3, 1, 20), out="here", in_process=True).summary["first_crossing"] is None
    assert not Feed(Path("here")).news("", -1)["crossing"]


def test_a_page_that_opens_long_after_it_still_tells():
    run(drifting(4, 0.9, 5 * WINDOW), out="here", in_process=True)
    summary = json.loads(Path("here/summary.json").read_text())
    Path("here/summary.json").unlink()
    news = Feed(Path("here")).news("", -1)
    assert (news["status"], "step 0" in news["crossing"]) == ("running", True)
    del summary["first_crossing"], summary["softened_steps"]  # as an earlier release wrote it
    Path("here/summary.json").write_text(json.dumps(summary))
    assert Feed(Path("here")).news("", -1)["crossing"] == news["crossing"]


@pytest.mark.parametrize("mode", [["--in-process"], slow([]), slow(["--watch"])])
def test_the_terminal_tells_while_the_run_goes_on(spawn, mode):
    Path("s.toml").write_text(drifting(1, -1, 10**9, plant__x0=[0, 2.5]).to_toml())
    process = spawn("run", "s.toml", *mode)
    assert any(mentions(line, "level crossed", "-2 m", "0.5 s") for line in process.stderr)
    process.terminate()
    assert "level crossed" in process.stdout.readline()
    finish(process, 130)


@pytest.mark.slow
def test_a_fallen_pole_comes_first_everywhere(spawn):
    source = ROOT / "scenario/examples/cart-pole.toml"
    falling = sets(**FALLING, actuator__timing="ideal")  # with exact timing it also diverges
    process = spawn("run", source, *falling, "--no-report", "--out", "here")
    first_line = process.stdout.readline()
    finish(process)
    states = np.loadtxt("here/steps.csv", delimiter=",", skiprows=1, usecols=(1, 3))
    step, place = np.argwhere(abs(states) > [2, 0.5])[0]
    sentence = f"{('position', 'angle')[place]} crossed its limit of .* at {step * 0.02:g} s"
    assert re.search(sentence, first_line)
    page = lossyloop.report("here").read_text()
    assert re.search(f'</h1>\n<p class="bad">.*{sentence}', page)
    with LiveServer() as server, chromium() as browser:
        server.follow(Path("here"))
        browser.get(server.url)
        status = browser.find_element("id", "status")
        wait_for(lambda: "Completed" in status.text)
        assert re.search(sentence, browser.find_element("id", "answer").text)
        assert status.get_attribute("class") == "bad"
