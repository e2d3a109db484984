"""What a sweep's report says first."""

import shutil
from pathlib import Path

import numpy as np
import pytest
from scipy import stats
from support import ROOT, mentions, paper, scenario_of

from lossyloop import ScenarioError
from lossyloop.reports.figures.style import WIDE
from lossyloop.reports.figures.sweep import finding_figure
from lossyloop.reports.sweeps.finding import finding, warning_text
from lossyloop.study import load_sweep, report, sweep
from lossyloop.study.estimates.statistics import Estimate
from lossyloop.study.sweeps.ranking import rank
from lossyloop.study.sweeps.results import Cell, SweepResult
from lossyloop.study.sweeps.store import Sweep


def said(result):
    result = result.result if isinstance(result, Sweep) else result
    return " ".join(finding(result, rank(result)))


def made_up(costs, key="channel.delivery"):
    """A stored sweep over delivery and horizon, from costs that are (delivery, horizon, path)."""
    links, horizons, paths = costs.shape
    vary = {key: list(range(links)), "controller.horizon": list(range(horizons))}
    Path("batches").mkdir(exist_ok=True)
    cells = []
    for index, place in enumerate(np.ndindex(links, horizons)):
        np.savez(f"batches/cell-{index}-paths-0-{paths}.npz", average_cost=costs[place])
        cell = Cell(
            settings=dict(zip(vary, place, strict=True)),
            metrics={"average_cost": Estimate(costs[place].mean(), stats.sem(costs[place]))},
            lower_bound=np.inf,
            **{"steps": 1, "paths": paths, "diverged": 0, "solver_fallbacks": 0},
            **{"guaranteed": True, "reasons": []},
        )
        cells.append(cell)
    return SweepResult("", vary, paths, 0, cells, [], np.empty(0), np.empty(0), Path())


def test_equal_rivals_are_seldom_told_apart():
    rng = np.random.default_rng(0)
    sweeps = (made_up(rng.normal(10, 1, (2, 4, 12))) for _ in range(100))
    false = sum(any(contest.beaten for contest in rank(each).contests) for each in sweeps)
    assert false <= 10  # 5% are allowed; more than 10 has a chance of 1%


@pytest.mark.parametrize("seed", range(8))
def test_two_rivals_are_ranked_as_by_a_paired_t_test(seed):
    rng = np.random.default_rng(seed)
    luck = rng.normal(100, 20, 15)
    costs = luck + rng.normal([[0], [0.8]], 1, (2, 15))
    is_clear = stats.ttest_rel(*costs).pvalue < 0.05
    assert ("tie" not in said(made_up(costs[None]))) == is_clear


def test_each_outcome_names_its_settings_and_its_gap():
    luck = np.random.default_rng(0).uniform(0.5, 1.5, 30)
    factors = np.array([[3, 1, 1.5], [3, 1, 1.2], [2, 1, 1]])
    result = made_up(factors[:, :, None] * luck)
    first, second = finding(result, rank(result))
    assert all(part in first for part in ("delivery 0 and 1", "of horizon 1", "2, is 20% to 50%"))
    assert all(part in second for part in ("delivery 2,", "tie between horizon 1 and 2"))
    shutil.rmtree("batches")  # with the standard errors alone, a gap of 20% is no longer clear
    assert said(result).startswith("At delivery 1 and 2, the least average cost is a tie")


def test_one_law_under_two_names_is_a_tie_and_is_ringed():
    scenario = scenario_of([[0.9]], [1], channel__delivery=1, plant__u_max=100, run__steps=30)
    result = sweep(scenario, {"controller.kind": ["lqr", "ppc"]}, paths=6, out="here", jobs=1)
    assert mentions(said(result), "tie", "lqr and ppc", "the same")
    axes = finding_figure(result.result, "controller.kind", rank(result.result), WIDE).axes[0]
    (rings,) = [line for line in axes.lines if line.get_label().startswith("least")]
    assert list(rings.get_ydata()) == [cell["average_cost"] for cell in result.cells]


def test_costs_under_different_weights_are_not_ranked():
    scenario = paper(controller__kind="lqr", run__steps=30)
    result = sweep(scenario, {"controller.Q": [0.01, 1]}, paths=10, out="here", jobs=1)
    cheap, dear = (cell["average_cost"] for cell in result.cells)
    assert cheap < dear
    assert mentions(said(result).partition(". ")[0], "least mean square state", "Q 1")
    assert "too short" in warning_text(result.result)


def test_a_leader_that_crosses_a_limit_is_said_to():
    scenario = paper(controller__kind="lqr", plant__x_max=8, run__steps=20)
    result = sweep(scenario, {"channel.delivery": [0, 1]}, paths=5, out="here", jobs=1)
    percent = result.cells[1]["limit_violation_percent"]
    assert percent > 0
    assert mentions(said(result), "over its limit", f" {percent:.2g}%")


def test_what_diverged_never_leads_and_one_path_ranks_nothing():
    scenario = scenario_of([[3]], [1], plant__u_max=100, controller__kind="lqr", run__steps=60)
    result = sweep(scenario, {"channel.delivery": [0, 1]}, paths=3, out="a", jobs=1)
    assert "is that of delivery 1." in said(result)
    assert said(result).endswith("Paths diverged with delivery 0.")
    result = sweep(paper(run__steps=9), {"controller.mu": [0, 900]}, paths=1, out="b", jobs=1)
    assert mentions(said(result), "cannot rank", "mu 0 and 900")


@pytest.mark.slow
def test_a_stored_format_1_sweep_opens_with_its_finding():
    shutil.copytree(ROOT / "tests/data/format-1/sweep", "old")
    (gap,) = load_sweep("old").differences
    assert abs(gap["average_cost"]) < gap["average_cost_stderr"]
    _, _, first, *_ = report("old").read_text().split("<body")[1].splitlines()
    assert mentions(first, "tie", "sparse and mpc")


@pytest.mark.parametrize(("gap", "is_a_tie"), [(0.2, False), (0, True)])
def test_the_best_pair_of_two_controller_keys_is_named_first(gap, is_a_tie):
    luck = np.random.default_rng(0).uniform(0.5, 1.5, 30)
    factors = np.array([[3, 1.0001 + gap, 1.5], [3, 2, 1.4], [2, 1.3, 1]])
    result = made_up(factors[:, :, None] * luck, "controller.lead")
    first = said(result).partition(". ")[0]
    assert "is that of lead 2 with horizon 2" in first
    assert ("tie with lead 0 with horizon 1" in first) == is_a_tie


def test_a_summary_with_a_damaged_cell_is_named():
    shutil.copytree(ROOT / "tests/data/format-1/sweep", "old")
    summary = Path("old/summary.json")
    summary.write_text(summary.read_text().replace('"diverged": 0', '"diverged": "none"'))
    with pytest.raises(ScenarioError, match=r"summary\.json is damaged"):
        report("old")
