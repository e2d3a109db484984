"""Reports, as a browser sees them."""

import os
import subprocess
from html.parser import HTMLParser
from pathlib import Path

import numpy as np
import pytest
from support import cli, paper, tool

from lossyloop.launch import run
from lossyloop.launch.load import example_text
from lossyloop.study import report, sweep
from lossyloop.study.run_report import _gather

NASTY = "<script>document.title='$x^$'"


class Page(HTMLParser):
    def __init__(self, html):
        super().__init__()
        self.tags, self.addresses, self.text = [], [], ""
        self.feed(html)

    def handle_starttag(self, tag, attributes):
        self.tags.append(tag)
        self.addresses += [value for name, value in attributes if name in ("src", "href")]

    def handle_data(self, data):
        self.text += data


def in_chromium(path):
    flags = "--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking"
    flags += " --disable-component-update --disable-sync" + " --no-sandbox" * (os.geteuid() == 0)
    command = [
        tool("chromium"),
        *flags.split(),
        f"--user-data-dir={Path.cwd()}/profile",
        "--dump-dom",
    ]
    done = subprocess.run(
        [*command, path.absolute().as_uri()], capture_output=True, text=True, timeout=90
    )
    return Page(done.stdout)


@pytest.mark.parametrize(
    "command",
    [
        ["run"],
        [
            "sweep",
            "--paths",
            3,
            "--set",
            "channel.kind=trace",
            "--vary",
            f'channel.file="{NASTY}.txt",b.txt',
        ],
    ],
)
def test_a_report_opens_offline_and_names_stay_text(command):
    Path(f"{NASTY}.toml").write_text(example_text("paper"))
    for name in (NASTY, "b"):
        Path(f"{name}.txt").write_text("1 0 1")
    cli(*command, f"{NASTY}.toml", "--out", "here")
    page = in_chromium(Path("here/report.html"))
    assert f"of {NASTY}.toml" in page.text
    assert "guaranteed" in page.text
    assert "script" not in page.tags
    assert page.addresses
    assert all(address.startswith("data:image/png") for address in page.addresses)
    figures = [path.suffix for path in Path("here/figures").iterdir()]
    assert figures.count(".png") == figures.count(".svg") == len(page.addresses)


def test_each_step_has_one_fate():
    scenario = paper(channel={"pattern": "010"}, controller__mu=0, run__steps=3)
    assert _gather(run(scenario, out="here", in_process=True), Path("here")).fates.argmax(
        axis=1
    ).tolist() == [2, 0, 1]
    idle = run(paper(plant__x0=0, noise__covariance=0), out="idle", in_process=True)
    assert _gather(idle, Path("idle")).fates.sum(axis=0).tolist() == [0, 0, 0, 300]


def test_a_long_run_keeps_its_extremes_in_a_small_report():
    result = run(paper(run__steps=20_011), out="here", in_process=True)
    bins = _gather(result, Path("here"))
    assert len(bins.low) <= 1000
    assert np.array_equal(
        bins.high[:, :3], np.maximum.reduceat(result.states, bins.edges[:-1].astype(int))
    )
    assert report("here").stat().st_size < 10**6


@pytest.mark.parametrize("vary", [{}, {"channel.delivery": [0, 0.5], "run.steps": [5, 90]}])
def test_odd_sweeps_have_reports(vary):
    sweep(
        paper(plant__A=[[2]], plant__B=[1], plant__x0=1, controller__Qf=1),
        vary,
        paths=1,
        out="here",
        jobs=1,
    )
    text = Page(report("here").read_text()).text
    assert "no controller can work on this link" in text
    assert "diverged" in text
