"""The live page, its server, and what they read from a run's folder."""

import json
import re
import shutil
import signal
import tomllib
from http.client import HTTPConnection
from pathlib import Path
from urllib.parse import urlsplit

import numpy as np
import psutil
import pytest
from browser import chromium
from support import ROOT, cli, example, finish, loop_of, nodes_of, paper, recorded, sets, wait_for

from lossyloop.actuator.buffer import IDLE, Buffer
from lossyloop.launch import run
from lossyloop.launch.loop import Ring
from lossyloop.reports.live.feed import Feed
from lossyloop.reports.live.server import LiveServer
from lossyloop.reports.live.window import WINDOW
from lossyloop.scenario.examples import example_text

NASTY = "<img src=x onerror=document.title='run'>"


def cart_pole(**overrides):
    return loop_of(tomllib.loads(example_text("cart-pole")), **overrides)


def address_of(process):
    for line in process.stderr:
        if found := re.search(r"http://\S+", line):
            return found[0]
    pytest.fail("it gave no address")


def get(url, path, method="GET", **headers):
    connection = HTTPConnection("127.0.0.1", urlsplit(url).port, timeout=30)
    connection.request(method, path, headers=headers)
    answer = connection.getresponse()
    return answer.status, answer.read().decode()


def test_the_feed_gives_each_whole_row_once():
    scenario = cart_pole(run__steps=40, reference__track=["position"], actuator__timing="ideal")
    result = run(scenario, out="a", in_process=True)
    content = Path("a/steps.csv").read_bytes()
    feed = Feed(Path("b"))
    assert feed.news("", -1)["status"] == "waiting"
    Path("b").mkdir()
    shutil.copy("a/scenario.toml", "b")
    name, rows = "", []
    for end in [*range(0, len(content), 97), len(content)]:
        Path("b/steps.csv").write_bytes(content[:end])
        news = feed.news(name, len(rows) - 1)
        name, rows = news["run"], rows + news["rows"]
        assert (news["status"], len(rows)) == ("running", max(content[:end].count(b"\n") - 1, 0))
    position = [result.states[:, 0], result.estimates[:, 0], result.reference[:, 0]]
    assert np.array_equal(np.array(rows)[:, 4:7].T, position)
    assert np.array_equal(np.array(rows)[:, -1], result.applied[:, 0])
    assert feed.news("", -1)["layout"]["panels"][0] == {
        "label": "position [m]",
        "limits": [-2, 2],
        "series": ["true", "estimate", "setpoint"],
    }


def test_the_feed_keeps_the_last_steps_of_the_newest_run():
    shutil.copytree(ROOT / "tests/data/format-1/run", "runs/old")
    feed = Feed(Path("runs"))
    old = feed.news("", -1)
    assert (old["status"], len(old["rows"])) == ("completed", recorded("runs/old"))
    result = run(paper(run__steps=2500, controller__kind="lqr"), out="runs/new", in_process=True)
    new = feed.news(old["run"], 299)
    assert "layout" in new
    assert [row[0] for row in new["rows"]] == list(range(2500 - WINDOW, 2500))
    assert [row[4] for row in new["rows"]] == list(result.states[-WINDOW:, 0])
    run(paper(run__steps=5), out="runs/new", in_process=True, overwrite=True)
    assert len(feed.news(new["run"], 2499)["rows"]) == 5


@pytest.mark.parametrize("kind", ["sparse", "mpc", "ppc", "guarded-ppc", "lqr"])
@pytest.mark.parametrize(
    "more",
    [
        {},
        {"controller__protocol": "tp1"},
        {"channel__delay": 0.25, "channel__jitter": 0.2},
        {"channel__delay": 0.05, "channel__jitter": 0.1, "actuator__late": "drop"},
        {"actuator__idle": "hold"},
    ],
)
def test_the_depth_is_that_of_the_actuators_own_buffer(kind, more, monkeypatch):
    scenario = paper(controller__kind=kind, plant__dt=0.1, run__steps=40, **more)
    apply, depths = Buffer.apply, []

    def noting(buffer, state, step):
        depths.append(sum(buffer.place(state, step + k).item() != IDLE for k in range(1, 50)))
        return apply(buffer, state, step)

    ring = Ring.of(scenario)
    with monkeypatch.context() as patch:
        patch.setattr(Buffer, "apply", noting)
        list(ring.steps())
    result = run(scenario, out="here", in_process=True)
    shown = np.array([row[3] for row in Feed(Path("here")).news("", -1)["rows"]], float)
    known = ~np.isnan(shown)
    assert np.array_equal(shown[known], np.array(depths)[known])
    ends_a_hold = ~result.commands.any(axis=1) & scenario.wiring.actuators[0].rules.holds
    assert (known | ends_a_hold).all()


@pytest.mark.parametrize("name", ["scenario.toml", "steps.csv", "summary.json"])
def test_a_damaged_file_is_named_once_and_not_quoted_to_the_page(name, caplog):
    run(paper(run__steps=5), out="here", in_process=True)
    with Path("here", name).open("a") as file:
        file.write("private words\n")
    feed = Feed(Path("here"))
    assert feed.news("", -1) == feed.news("", -1) == {"status": "unreadable", "folder": "here"}
    assert sum(name in message for message in caplog.messages) == 1


def test_watching_runs_no_code_of_the_folder():
    run(example("tanks", run__steps=2), out="here", in_process=True)
    assert Feed(Path("here")).news("", -1)["status"] == "completed"
    # This scenario has no A and B, so the usual way to load it would linearise its function.
    Path("here/scenario.toml").write_text(example_text("tanks"))
    code = (ROOT / "scenario/examples/tanks.py").read_text()
    Path("here/tanks.py").write_text(f"{code}\nopen({str(Path('ran').absolute())!r}, 'w').close()")
    assert Feed(Path("here")).news("", -1)["status"] == "unreadable"
    assert not Path("ran").exists()


def test_it_serves_its_page_and_no_file():
    run(paper(run__steps=5), out="here", in_process=True)
    before = {path: path.stat().st_mtime_ns for path in Path().rglob("*")}
    with LiveServer() as server:
        server.follow(Path("here"))
        url = server.url
        assert server.socket.getsockname()[0] == "127.0.0.1"
        assert len(json.loads(get(url, "/news")[1])["rows"]) == 5
        for path in ("/", "/page.js", "/page.css", "/report.css"):
            status, text = get(url, path)
            assert status == 200
            assert not re.search("https?:", text)
        for path in ("/steps.csv", "/here/steps.csv", "/../here/steps.csv", "/feed.py"):
            assert get(url, path)[0] == 404
        assert get(url, "/news?after=soon")[0] == 400
        assert get(url, "/news", "POST")[0] == 501
        assert get(url, "/news", Host="other.example")[0] == 403
        assert get(url, "/news", Host="localhost:8050")[0] == 200
    assert {path: path.stat().st_mtime_ns for path in Path().rglob("*")} == before


@pytest.mark.slow
def test_the_command_binds_what_it_is_told_and_names_what_is_wrong(spawn):
    watcher = spawn("watch", "later", "--host", "127.0.0.1")
    url = address_of(watcher)
    port = urlsplit(url).port
    listening = psutil.Process(watcher.pid).net_connections()
    assert [tuple(each.laddr) for each in listening] == [("127.0.0.1", port)]
    assert json.loads(get(url, "/news")[1])["status"] == "waiting"
    assert "--host or --port" in cli("watch", ".", "--port", port, status=2).stderr
    assert "a run's folder" in cli("watch", ROOT / "tests/data/format-1/sweep", status=2).stderr
    watcher.send_signal(signal.SIGTERM)
    finish(watcher)


@pytest.mark.slow
def test_chromium_follows_a_run_to_its_end_and_to_its_failure(spawn):
    def status():
        return browser.find_element("id", "status").text

    def steps_shown():
        found = re.search(r"([\d,]+) of", status())
        return int(found[1].replace(",", "")) if found else 0

    Path("named.toml").write_text(example_text("cart-pole").replace("speed", NASTY))
    with chromium() as browser:
        browser.get(address_of(spawn("watch", NASTY)))
        wait_for(lambda: status() == "Waiting for a run.")
        cli("run", "named.toml", "--watch", "--no-report", "--out", NASTY)
        wait_for(lambda: status() == "Completed: 500 of 500 steps.")
        text = browser.find_element("tag name", "body").text
        assert f"{NASTY} [m/s]" in text
        assert "Average cost" in text
        assert browser.title == NASTY
        assert not browser.find_elements("tag name", "img")
        drawn = browser.execute_script(
            "return [...document.querySelectorAll('canvas')].map(canvas => canvas.getContext('2d')"
            ".getImageData(0, 0, canvas.width, canvas.height).data.includes(0xB2))"
        )
        assert (
            drawn[:-1] == [True] * 9
        )  # our blue: 4 states, the input, its delay, buffer, 2 strips
        run("named.toml", out="alone", in_process=True)
        assert Path(NASTY, "steps.csv").read_bytes() == Path("alone/steps.csv").read_bytes()

        endless = sets(plant__dt=0.02, run__steps=10**6)
        live = spawn("run", *endless, "--realtime", "--watch", "--out", "live")
        browser.get(address_of(live))
        wait_for(steps_shown)
        written = recorded("live")
        wait_for(lambda: steps_shown() > written)
        assert status().startswith("Running")
        nodes_of(live)["plant"].kill()
        finish(live, status=1)
        reason = json.loads(Path("live/summary.json").read_text())["reason"]
        wait_for(lambda: status().startswith("Failed") and status().endswith(reason))
        assert steps_shown() == recorded("live")


@pytest.mark.slow
def test_chromium_holds_no_more_as_the_steps_go_on():
    run(paper(controller__kind="lqr", run__steps=WINDOW), out="source", in_process=True)
    header, *rows = Path("source/steps.csv").read_text().splitlines(keepends=True)
    Path("long").mkdir()
    Path("long/scenario.toml").write_text(paper(controller__kind="lqr", run__steps=10**5).to_toml())
    Path("long/steps.csv").write_text(header)

    def held_after(start, end):
        for first in range(start, end, WINDOW):
            with Path("long/steps.csv").open("a") as file:
                for step, row in enumerate(rows, first):
                    file.write(f"{step},{row.partition(',')[2]}")
            shown = f" {first + WINDOW:,} of"
            wait_for(lambda shown=shown: shown in browser.find_element("id", "status").text)
        browser.execute_cdp_cmd("HeapProfiler.collectGarbage", {})
        return browser.execute_script(
            "return [rows.length, painters.length, document.querySelectorAll('*').length]"
        ), browser.execute_cdp_cmd("Runtime.getHeapUsage", {})["usedSize"]

    with LiveServer() as server, chromium() as browser:
        server.follow(Path("long"))
        browser.get(server.url)
        early, early_bytes = held_after(0, 10 * WINDOW)
        late, late_bytes = held_after(10 * WINDOW, 30 * WINDOW)
    assert late == early
    assert late_bytes - early_bytes < 20 * WINDOW * 32  # a row that was kept would take over 72
