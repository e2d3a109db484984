"""A stated interval covers the truth, or comes with a warning; an ordinary run gets none."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
from support import BURSTY, ROOT, cli, mentions, paper, scenario_of

from lossyloop.launch import load_scenario
from lossyloop.study import budget, load_sweep, report, sweep
from lossyloop.study.estimates.statistics import t_factor


def scalar(a, delivery, **overrides):
    """A controller that meets the limit, so that the long-run cost is known."""
    ideal = {
        "plant__u_max": 1e6,
        "noise__covariance": 1,
        "channel__delivery": delivery,
        "controller__kind": "ppc",
        "controller__horizon": 20,
    }
    return scenario_of([[a]], [1], **ideal | overrides)


def room():
    """Its time constant is 3,600 steps."""
    return scenario_of(
        [[-2.7778e-4]], [2.7778e-5], plant__continuous=True, plant__dt=1, plant__u_max=2000,
        noise__covariance=1e-4, channel__delivery=0.9, controller__kind="ppc",
    )  # fmt: skip


def doubts(scenario, **options):
    (cell,) = sweep(scenario, **{"warmup": 50, "jobs": 1} | options).cells
    return cell["doubts"]


def coverage(records, name, truth, paths):
    return np.mean(
        [abs(each[name] - truth) <= t_factor(paths) * each[f"{name}_stderr"] for each in records]
    )


@pytest.mark.slow
def test_intervals_of_three_paths_cover_means_and_differences():
    """On a perfect link x(t+1) = (a - k) x + w, and a horizon of 1 has k = a Qf / (1 + Qf)."""
    scenario = scalar(0.5, 1, controller__horizon=1, run__steps=45)
    vary = {"controller.Qf": [0.25, 4], "run.seed": range(100)}
    result = sweep(scenario, vary, paths=3, warmup=5, jobs=1)
    weak, strong = (k**2 / (1 - (0.5 - k) ** 2) for k in (0.1, 0.4))
    assert 0.88 <= coverage(result.cells[:100], "actuator_energy", weak, 3) <= 0.99
    assert 0.88 <= coverage(result.differences, "actuator_energy", strong - weak, 3) <= 0.99
    assert all("rough_bound" in cell["doubts"] for cell in result.cells)


def test_the_bound_of_an_open_loop_is_its_variance():
    scenario = scalar(0.5, 0, controller__horizon=1, run__steps=60)
    cells = sweep(scenario, {"run.seed": range(60)}, warmup=10, jobs=1).cells
    assert np.mean([cell["mean_square_bound"] for cell in cells]) == pytest.approx(4 / 3, abs=0.08)
    assert coverage(cells, "mean_square_bound", 4 / 3, 100) >= 0.85
    # The variance of x^2 is twice its mean squared.
    assert np.mean([cell["mean_square_bound_stderr"] for cell in cells]) == pytest.approx(
        4 / 3 * (2 / 100) ** 0.5, rel=0.1
    )
    assert sum(bool(cell["doubts"]) for cell in cells) <= 3


@pytest.mark.parametrize(
    ("scenario", "warmup", "bound"),
    [
        (scalar(0.5, 0, plant__x0=2), 1, 2),
        # The gain is all but deadbeat, so one loss leaves two noises in the state.
        (scalar(1, 1, channel={"pattern": "1" * 150 + "0" + "1" * 149}, controller__R=1e-6), 9, 2),
    ],
)
def test_a_peak_of_one_step_is_found(scenario, warmup, bound):
    brief = load_scenario(scenario, {"controller.horizon": 1})
    cells = sweep(brief, {"run.seed": range(10)}, warmup=warmup, jobs=1).cells
    assert np.mean([cell["mean_square_bound"] for cell in cells]) == pytest.approx(bound, abs=0.27)


@pytest.mark.parametrize(
    "scenario",
    [
        paper(),
        paper(controller__kind="guarded-ppc", channel=BURSTY),
        paper(controller__kind="mpc", channel={"pattern": "1100010"}),
        scalar(1.2, 0.9),
    ],
)
def test_an_ordinary_run_gets_no_warning(scenario, caplog):
    result = sweep(scenario, warmup=50, jobs=1)
    assert (result.cells[0]["doubts"], result.summary["warnings"]) == ([], [])
    assert "too short" not in caplog.text


def test_a_counted_transient_is_a_note(caplog):
    assert doubts(paper(), warmup=0) == ["transient"]
    assert not caplog.text
    assert doubts(paper(), warmup=2)[0] == "short_run"


@pytest.mark.parametrize(
    ("scenario", "paths"),
    [
        (room(), 2),  # only the model can tell
        (scalar(1, 1, plant__u_max=0.3, plant__x0=100), 30),  # the bound slows the return
        (scalar(1, 0.003, controller__horizon=2), 100),  # outages outlast the run
        (scenario_of(np.diag([0.5, 0.9995]), [1, 0], controller__Q=[1, 0]), 100),  # costs nothing
    ],
)
def test_a_short_run_is_pointed_out(scenario, paths):
    assert "short_run" in doubts(scenario, paths=paths)


@pytest.mark.parametrize(
    "scenario",
    [
        scalar(1.5, 0.6),
        scalar(
            1, 1, channel=BURSTY | {"delivery_bad": 0, "good_to_bad": 1e-5, "bad_to_good": 5e-3}
        ),
    ],
)
def test_heavy_tails_are_pointed_out(scenario):
    assert "heavy_tails" in doubts(scenario)


def test_tails_that_a_weak_gain_makes_are_seen_in_the_samples():
    """The link alone would be tame, but the closed loop's fourth moment is infinite."""
    scenario = scalar(1.5, 0.92, controller__horizon=1, controller__Qf=0.6)
    cells = sweep(scenario, {"run.seed": range(10)}, warmup=100, jobs=1).cells
    assert sum("heavy_tails" in cell["doubts"] for cell in cells) >= 7


def test_a_difference_that_few_paths_make_is_doubted():
    """A second step of the plan matters only after a loss, which few paths have."""
    scenario = scalar(1, 0.999, run__steps=40)
    result = sweep(scenario, {"controller.horizon": [1, 2]}, warmup=9, jobs=1)
    assert result.differences[0]["doubts"] == ["rare_differences"]
    assert mentions(result.summary["warnings"][-1], "few paths", "difference")


@pytest.mark.slow
@pytest.mark.parametrize(
    ("scenario", "says"), [(room(), "too short"), (scalar(1.5, 0.6), "cannot be trusted")]
)
def test_a_warning_reaches_the_log_the_terminal_the_json_and_the_report(scenario, says, caplog):
    sweep(scenario, paths=30, warmup=50, jobs=1)
    assert says in caplog.text
    Path("s.toml").write_text(scenario.to_toml())
    done = cli("sweep", "s.toml", "--paths", 30, "--warmup", 50, "--out", "here", "--json")
    assert says in done.stderr
    assert says in json.loads(done.stdout)["warnings"][0]
    assert says in Path("here/report.html").read_text()


def test_a_short_run_does_not_make_a_budget_look_met(caplog):
    found = budget(room(), max_cost=0.05, paths=20, warmup=50, jobs=1)
    assert found["average_cost"] < 0.05
    assert [found[key] for key in ("delivery", "delivery_low", "delivery_high")] == [None] * 3
    assert found["perfect_link_limit"] == pytest.approx(0.1796, abs=1e-4)
    assert "short_run" in found["doubts"]
    assert caplog.text.count("too short") == 1
    Path("s.toml").write_text(room().to_toml())
    printed = cli("budget", "s.toml", "--max-cost", 0.05, "--warmup", 50, "--paths", 20).stdout
    assert mentions(printed, "No link suffices", "perfect link", "0.1796")
    assert "too short" in printed


@pytest.mark.slow
def test_a_budgets_interval_is_where_students_t_meets_the_target():
    scenario = scalar(1, 0.5, controller__horizon=1, controller__Qf=0.1, run__steps=100)
    found = budget(scenario, max_cost=9, paths=12, warmup=10, jobs=1)
    step = 1 / 1024
    links = [found["delivery_low"], found["delivery_low"] + step]
    links += [found["delivery_high"] - step, found["delivery_high"]]
    cells = sweep(scenario, {"channel.delivery": links}, paths=12, warmup=10, jobs=1).cells
    met = [
        cell["average_cost"] + side * 2.201 * cell["average_cost_stderr"] <= 9
        for cell, side in zip(cells, (-1, -1, 1, 1), strict=True)
    ]
    assert met == [False, True, False, True]


@pytest.mark.slow
def test_a_sweep_of_the_first_release_reports_resumes_and_grows():
    shutil.copytree(ROOT / "tests/data/format-1/sweep", "old")
    stored = load_sweep("old")
    assert "An earlier release" in report("old").read_text()
    batches = {path: path.read_bytes() for path in Path("old/batches").iterdir()}
    call = (paper(run__steps=6), stored.summary["vary"])
    for old, new in zip(stored.cells, sweep(*call, paths=3, out="old").cells, strict=True):
        numbers = {key: value for key, value in old.items() if isinstance(value, float)}
        assert {key: new[key] for key in numbers} == pytest.approx(numbers)
        assert new.keys() >= old.keys()
        assert "biased_bound" in new["doubts"]
    assert {path: path.read_bytes() for path in batches} == batches
    assert sweep(*call, paths=9, out="old", jobs=1).cells == sweep(*call, paths=9, jobs=1).cells
