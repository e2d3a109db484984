"""What `compare` tunes and how it weighs the other cases, against closed forms and fresh seeds."""

import math
import shutil
import tomllib

import msgspec
import numpy as np
import pytest
from support import ROOT, cli, loop_of

import lossyloop
from lossyloop.reports.comparisons import verdict as wording
from lossyloop.scenario.uncertainty.cases import cases_of
from lossyloop.study.comparing import families
from lossyloop.study.comparing.candidates import CandidateSet
from lossyloop.study.comparing.cases import other_cases
from lossyloop.study.comparing.choice import Rules, choose
from lossyloop.study.comparing.pasting import tables_to_paste
from lossyloop.study.comparing.race import Race
from lossyloop.study.comparing.results import Comparison
from lossyloop.study.comparing.spans import Span
from lossyloop.study.comparing.trials import Candidate, Trial, TrialRunner
from lossyloop.study.comparing.tuning import Search
from lossyloop.study.sweeps.paths import Batch, simulate
from lossyloop.study.sweeps.ranking import rank
from lossyloop.study.sweeps.workers import Workers

SCALAR = {
    "plant": {"A": 0.9, "B": 1, "u_max": 1000},
    "noise": {"covariance": 1},
    "channel": {"delivery": 1},
    "controller": {"kind": "linear", "K": 0.05, "R": 0.01},
}
MOTOR = {
    "plant": {"continuous": True, "dt": 0.02, "A": [[0, 1], [0, -2]], "B": [0, 20], "u_max": 12},
    "noise": {"covariance": [0, 1e-3]},
    "sensor": {"C": [1, 0]},
    "channel": {"delivery": 0.8, "delay": 0.02},
    "controller": {"kind": "pid", "kp": 4, "ki": 2, "kd": 0.4, "Q": [10, 0], "R": 1e-4},
}
LOADED = MOTOR | {"noise": MOTOR["noise"] | {"mean": [0, 0.1]}}
PROCESS = {
    "plant": {"num": [2], "den": [20, 1], "dead_time": 6, "dt": 2, "u_max": 10},
    "noise": {"covariance": 0},
    "channel": {"delivery": 0.8},
    "actuator": {"idle": "hold"},
    "reference": {"setpoint": 1},
    "controller": {"kind": "pid", "kp": 0.2, "ki": 0.005, "feedforward": False, "R": 0.1},
    "run": {"steps": 60},
}


def runner():
    return TrialRunner(Workers(1, None), lambda done, total: None)


def retuned(scenario, span):
    family = families.own_gains(scenario)
    return family.settings(Search(scenario, family, span, 16, runner()).run().best)


def scalar_cost(K, gain=1.0, R=3):
    pole = 0.9 - gain * K
    return (1 + R * K**2) / (1 - pole**2) if abs(pole) < 1 else math.inf


def fresh_cost(scenario, warmup=0):
    return simulate(Batch(0, scenario.packed, 1000, 32, warmup))["average_cost"].mean()


def raced(gains, **changes):
    """Of u = -K x on the scalar plant. The first is the user's."""
    candidates = [
        Candidate(str(K), {}, loop_of(SCALAR, controller__K=K, **changes), is_own=gains[0] == K)
        for K in gains
    ]
    rules = Rules(1.0, 0.05)
    race = Race(rules, 32, runner())
    race.start(candidates, Span(150, 30), may_lengthen=False)
    race.finish()
    objections = {float(each.candidate.name): rules.objection(each) for each in race.trials}
    eligible = rules.eligible(race.trials)
    return float(choose(eligible).candidate.name) if eligible else None, objections


@pytest.mark.parametrize("error", [0, 0.8])
def test_a_retuned_gain_has_the_least_cost_of_the_closed_form(error):
    def cost(K):
        return max(scalar_cost(K, gain) for gain in (1 - error, 1, 1 + error))

    scenario = loop_of(SCALAR, controller__K=1.5, controller__R=3, uncertainty__gain=error)
    K = retuned(scenario, Span(300, 100))["controller.K"][0][0]
    assert cost(K) < 1.04 * min(map(cost, np.linspace(0, 2, 2001)))


@pytest.mark.slow
def test_a_retuned_pi_is_as_good_as_the_best_of_a_grid():
    def cost(settings):
        return fresh_cost(lossyloop.load_scenario(PROCESS, settings))

    grid = [
        {"controller.kp": kp, "controller.ki": ki}
        for kp in np.geomspace(0.4, 1.6, 7)
        for ki in np.geomspace(0.015, 0.06, 6)
    ]
    found = retuned(lossyloop.load_scenario(PROCESS), Span(60, 0, is_task=True))
    assert cost(found) < 1.05 * min(map(cost, grid)) < 0.7 * cost({})


def test_the_usual_cases_have_more_delay_only_where_the_link_has_some():
    assert list(other_cases(loop_of(SCALAR))) == ["gain -20%", "gain +20%"]
    assert "gain +20%, delay +0.02 s" in other_cases(loop_of(MOTOR))


def test_with_uncertainty_the_worst_case_chooses():
    assert scalar_cost(0.36) < scalar_cost(0.1) and scalar_cost(0.36, 0.1) > scalar_cost(0.1, 0.1)
    chosen, objections = raced([0.7, 0.36, 0.1, 1.2], controller__R=3, uncertainty__gain=0.9)
    assert (chosen, objections[0.36], objections[1.2]) == (0.1, None, "fragile")


def test_if_every_candidate_fails_in_a_stated_case_none_is_chosen():
    assert raced([1.2, 1.3], uncertainty__gain=0.9)[0] is None


def test_without_uncertainty_a_gain_that_one_more_step_ruins_is_passed_over():
    # With two steps of delay, x' = x + u is stable only below K = 0.618.
    delayed = {"plant__A": 1, "plant__dt": 1, "channel__delay": 1}
    chosen, objections = raced([0.51, 0.3, 0.45], **delayed)
    assert (chosen, objections[0.45]) == (0.3, "fragile")


def test_one_that_is_cheaper_as_modelled_but_dearer_at_worst_than_yours_is_passed_over():
    delayed = {"plant__A": 1, "plant__dt": 1, "channel__delay": 1}
    assert raced([0.22, 0.36], **delayed) == (0.22, {0.22: None, 0.36: "less_robust"})


@pytest.mark.parametrize(
    ("controller", "integrates"),
    [
        ({"kind": "pid", "kp": 1, "ki": 1, "anti_windup": False}, True),
        ({"kind": "pid", "kp": 1, "kd": 0.1}, False),
        ({"kind": "linear", "model": {"num": [1, 1], "den": [1, 0], "continuous": True}}, True),
        ({"kind": "linear", "model": {"num": [1, 1], "den": [1, 5], "continuous": True}}, False),
    ],
)
def test_ours_have_integral_action_if_yours_has(controller, integrates):
    _, *ours = CandidateSet(loop_of(MOTOR | {"controller": controller}), 1.0).candidates
    has_it = {
        bool(each.scenario.reference and each.scenario.reference.offset_free) for each in ours
    }
    assert has_it == {integrates}


@pytest.mark.parametrize(
    "tables",
    [MOTOR, PROCESS, MOTOR | {"cost": {"R": 0.3}}, LOADED],
)
def test_the_pasted_tables_give_the_loop_that_was_tried_and_judge_it_as_before(tables):
    scenario = lossyloop.load_scenario(tables)

    def tuner(family):
        point = (1.0,) * len(family.bounds)
        return families.Tuning(point, point, 0.0)

    own, *others = CandidateSet(scenario, 1.0, tuner).candidates
    assert others[0].scenario.controller.R.square == pytest.approx(10 * scenario.weight("R"))
    for each in (own, others[0], others[-1]):
        pasted = lossyloop.load_scenario(tables | tomllib.loads(tables_to_paste(each)))
        assert pasted.table == each.scenario.table
        for key in "QR":
            np.testing.assert_array_equal(pasted.weight(key), scenario.weight(key))


@pytest.mark.long
@pytest.mark.slow
def test_the_choice_for_a_fragile_motor_beats_its_pid_in_each_case_on_a_fresh_seed():
    tables = MOTOR | {"uncertainty": {"gain": 0.2, "delay": 0.02}}
    found = lossyloop.compare(tables, paths=8, steps=100, warmup=40, jobs=1)
    chosen = found["candidates"][0]
    assert {"cost.Q", "cost.R"} <= set(found["recommended"]) or chosen["retuned"]

    def costs(settings):
        scenario = lossyloop.load_scenario(tables, settings | {"run.steps": 400})
        return np.array([fresh_cost(case.scenario, 100) for case in cases_of(scenario)])

    ours = costs(found["recommended"])
    assert (ours < costs({})).all()
    assert ours.max() == pytest.approx(chosen["worst_cost"], rel=0.5)
    assert "delay +0.02 s" in chosen["worst_case"]
    said = " ".join(wording.verdict(msgspec.convert(found, Comparison)))
    assert "has a price" in said and "no proof" in said


@pytest.mark.slow
def test_the_command_shows_rows_as_they_come_and_then_the_answer_first(tmp_path):
    source = tmp_path / "scalar.toml"
    source.write_text(loop_of(SCALAR).to_toml())
    done = cli("compare", source, "--paths", 4, "--steps", 30, "--jobs", 1, "--no-report", "-v")
    assert "your linear" in done.stderr and "lqr" in done.stderr
    assert done.stdout.startswith(("Use ", "Retune "))


def test_a_stored_comparison_with_worst_cases_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/compare-2", tmp_path / "compare")
    assert "[uncertainty]" in lossyloop.report(folder).read_text()


@pytest.mark.parametrize(
    ("cost", "metric"),
    [({"R": 0.01}, "average_cost"), ({"Q": 1}, "mean_square_state"), (None, "mean_square_state")],
)
def test_a_sweep_ranks_design_weights_by_cost_if_others_judge(cost, metric, tmp_path):
    scenario = loop_of(SCALAR | {"controller": {"kind": "lqr"}, "cost": cost}, run__steps=10)
    found = lossyloop.sweep(scenario, {"controller.R": [1, 2]}, paths=2, jobs=1, out=tmp_path)
    assert rank(found.result).metric == metric


@pytest.mark.parametrize(("limit", "is_lost"), [(1, True), (50, False)])
def test_a_case_gives_up_on_an_unstable_plant_far_beyond_its_limits(limit, is_lost):
    # The RMS of the state is about 5, far short of divergence.
    scenario = loop_of(SCALAR, plant__A=1.01, plant__x_max=limit, controller__K=0.03)
    trial = Trial(Candidate("", {}, scenario), Span(100, 20))
    case = trial.cases["gain +20%"]
    runner().run({trial: 2, case: 2}, "")
    assert (trial.is_lost, case.is_lost) == (False, is_lost)
