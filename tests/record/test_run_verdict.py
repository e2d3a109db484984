"""A run's summary, terminal and pages give the verdict of `check`."""

from pathlib import Path

import pytest
from support import cli, loop_of, mentions, paper, slow

import lossyloop
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.reports.live.feed import Feed

# The closed loop's pole is 0.5 - 2 = -1.5, and only the input's bound holds it.
AT_THE_RAILS = {
    "plant": {"A": [[0.5]], "B": [1], "u_max": 1, "x0": [0.1]},
    "noise": {"covariance": 0.01},
    "channel": {"delivery": 1},
    "controller": {"kind": "linear", "K": [[2]]},
    "run": {"steps": 20},
}


@pytest.mark.parametrize("mode", [["--in-process", "--no-report"], slow([])])
def test_an_unstable_loop_is_called_so_everywhere(mode):
    Path("s.toml").write_text(loop_of(AT_THE_RAILS).to_toml())
    done = cli("run", "s.toml", "--out", "here", *mode)
    summary, checked = lossyloop.load_run("here").summary, lossyloop.check("s.toml")
    assert (summary["stability"], summary["guaranteed"]) == ("unstable", False)
    assert summary["reasons"] == checked["reasons"]
    texts = [done.stdout, done.stderr, dict(Feed(Path("here")).news("", -1)["facts"])["Stability"]]
    texts += [page.read_text() for page in Path("here").glob("report.html")]
    for text in texts:
        assert mentions(" ".join(text.split()), "unstable in mean square", "growth 2.25")


@pytest.mark.parametrize(
    ("summary", "word"),
    [
        ({"realtime": {"overruns": 2}}, "overruns"),
        ({"realtime": {"links": {"acks": {"lost": 1, "slow": 0}}}}, "network"),
        ({"external": "plant"}, "your own"),
        ({"diverged": True}, "diverged"),
    ],
)
def test_a_run_that_is_not_the_scenarios_has_no_guarantee(summary, word):
    scenario = paper()
    assert run_verdict(scenario, {}).guaranteed
    verdict = run_verdict(scenario, summary)
    assert not verdict.guaranteed
    assert word in verdict.reasons[0]
