"""`verify` on scalar loops whose answers are known."""

import json
from pathlib import Path

import numpy as np
import pytest
from scipy.stats import norm
from support import ROOT, cli, loop_of, slow

import lossyloop
from lossyloop import ScenarioError

A, K, DELIVERY = 0.8, 0.5, 0.7
LOOP = {
    "plant": {"A": A, "B": 1, "x0": 0, "dt": 1, "u_max": 4},
    "noise": {"covariance": 1},
    "channel": {"delivery": DELIVERY},
    "controller": {"kind": "linear", "K": K},
}


def variance(gain=1):
    return 1 / (1 - DELIVERY * (A - gain * K) ** 2 - (1 - DELIVERY) * A**2)


def cost(gain=1):
    return variance(gain) * (1 + DELIVERY * K**2)


def failure_chance(limit, steps):
    edges = np.linspace(-limit, limit, 402)
    x = (edges[1:] + edges[:-1])[:, None] / 2
    delivered, lost = (np.diff(norm.cdf(edges - pole * x)) for pole in (A - K, A))
    kernel = DELIVERY * delivered + (1 - DELIVERY) * lost
    return 1 - np.linalg.matrix_power(kernel, steps)[200].sum()


def verified(effort=4, **keys):
    return lossyloop.verify(loop_of(LOOP, **keys), effort=effort, jobs=1)


def only_requirement(**keys):
    (requirement,) = verified(**keys)["requirements"]
    return requirement


@pytest.mark.parametrize(("factor", "verdict"), [(1.05, "pass"), (0.95, "fail")])
@pytest.mark.parametrize(
    ("name", "truth", "keys"),
    [
        ("max_cost", cost(), {}),
        ("max_tracking_rms", variance() ** 0.5, {"reference__setpoint": 1}),
        ("max_packet_share", 0.5, {"controller": {"kind": "ppc", "packet_share": 0.5}}),
        slow("failure_chance", failure_chance(3.5, 99), {"plant__x_max": 3.5, "run__steps": 99}),
    ],
)
def test_it_decides_five_percent_either_side(name, truth, keys, factor, verdict):
    found = only_requirement(require={name: factor * truth}, **keys)
    assert found["verdict"] == verdict
    assert found["value"] == pytest.approx(truth, rel=0.05)
    assert found["margin"] == pytest.approx(1 - 1 / factor, abs=0.05)


def test_without_an_input_bound_the_cost_is_exact():
    found = only_requirement(require__max_cost=1.001 * cost(), plant__u_max=np.inf)
    assert (found["verdict"], found["cases"][0]["paths"]) == ("pass", 0)
    assert found["value"] == pytest.approx(cost())


def test_an_input_that_saturates_is_not_given_the_exact_cost():
    found = only_requirement(require__max_cost=1.05 * cost(), plant__u_max=0.05)
    assert found["verdict"] == "fail"


def test_the_worst_case_decides_and_is_named():
    keys = {"uncertainty__gain": 0.5, "plant__u_max": np.inf, "require__max_cost": 1.1 * cost()}
    found = only_requirement(**keys)
    assert found["value"] == pytest.approx(cost(gain=0.5))
    assert (found["verdict"], found["cases"][0]["verdict"]) == ("fail", "pass")
    assert "50%" in found["worst_case"]


def test_a_loop_at_its_rails_fails_whatever_it_costs():
    found = only_requirement(require__max_cost=1e6, controller__K=3)
    assert (found["verdict"], found["cases"][0]["doubts"]) == ("fail", ["unstable"])


def test_heavy_tails_never_give_a_pass():
    heavy = {"plant__A": 1.3, "plant__u_max": 1e3, "controller": {"kind": "ppc", "horizon": 8}}
    found = only_requirement(effort=1, require__max_cost=1e3, **heavy)
    assert (found["verdict"], found["high"]) == ("undecided", None)


def test_a_python_controller_has_its_failures_counted():
    Path("mine.py").write_text(
        f"class Mine:\n    def control(self, now):\n        return -{K} * now.y\n"
    )
    keys = {"controller": {"code": "mine.py:Mine"}, "plant__x_max": 2.5, "run__steps": 20}
    found = only_requirement(require__failure_chance=0.1, **keys)
    assert found["verdict"] == "fail"
    assert found["low"] < failure_chance(2.5, 20) < found["high"]


@pytest.mark.parametrize(("factor", "status"), [(1.1, 0), (0.9, 1), (1, 3)])
def test_the_status_the_first_line_and_the_page_give_one_verdict(factor, status):
    Path("<loop>.toml").write_text(loop_of(LOOP, require__max_cost=factor * cost()).to_toml())
    done = cli("verify", "<loop>.toml", "--effort", 1, "--out", "found", status=status)
    verdict = json.loads(Path("found/summary.json").read_text())["verdict"]
    assert verdict == {0: "pass", 1: "fail", 3: "undecided"}[status]
    assert f"<loop>.toml: {verdict}" in done.stdout.splitlines()[0]
    assert f"&lt;loop&gt;.toml: {verdict}" in Path("found/report.html").read_text()


def test_a_stored_verification_gets_its_report(tmp_path):
    for file in (ROOT / "tests/data/format-3/verify").iterdir():
        (tmp_path / file.name).write_bytes(file.read_bytes())
    assert "max_cost" in lossyloop.report(tmp_path).read_text()


@pytest.mark.parametrize(
    ("mission", "seconds"),
    [(90, 90), ("90 min", 5400), ("2 Days", 172_800), ("1 year", 31_557_600)],
)
def test_a_mission_is_seconds_or_has_a_unit(mission, seconds):
    assert loop_of(LOOP, require__mission=mission).table["require"]["mission"] == seconds


@pytest.mark.parametrize(
    ("keys", "words"),
    [
        ({}, r"\[require\] states nothing"),
        ({"require__failure_chance": 0.01}, "require.failure_chance .* plant.x_max"),
        ({"require__failure_chance": 0, "plant__x_max": 5}, "require.failure_chance .* is 0"),
        ({"require__max_tracking_rms": 1}, "require.max_tracking_rms .* reference.setpoint"),
        ({"require__mission": "3 m"}, "require.mission .* unit"),
        ({"require__mission": 0.5}, "require.mission .* one step"),
    ],
)
def test_what_cannot_be_judged_is_refused_by_name(keys, words):
    with pytest.raises(ScenarioError, match=words):
        verified(**keys)
