"""`compare`, against sweeps on other seeds, exact figures, and loops whose fate is known."""

import json
import re
import shutil
import tomllib
from html import unescape

import msgspec
import numpy as np
import plants
import pytest
from support import ROOT, cli, loop_of

import lossyloop
from lossyloop.reports.comparisons import table
from lossyloop.reports.comparisons import verdict as wording
from lossyloop.scenario.errors import ScenarioError
from lossyloop.study.comparing.candidates import CandidateSet
from lossyloop.study.comparing.choice import Rules
from lossyloop.study.comparing.comparing import CompareStudy
from lossyloop.study.comparing.race import Race
from lossyloop.study.comparing.results import COMPARE_FOLDER, Comparison
from lossyloop.study.comparing.screening import screen
from lossyloop.study.comparing.spans import Span, first_span
from lossyloop.study.comparing.trials import Candidate, Trial, TrialRunner
from lossyloop.study.estimates.statistics import t_factor
from lossyloop.study.sweeps.workers import Workers

MOTOR = {
    "plant": {"continuous": True, "dt": 0.05, "A": [[0, 1], [0, -2]], "B": [0, 20], "u_max": 12},
    "noise": {"covariance": [0, 1e-3]},
    "sensor": {"C": [1, 0]},
    "channel": {"delivery": 0.8},
    "controller": {
        "kind": "pid",
        "kp": 1,
        "kd": 0.2,
        "filter_time": 0.025,
        "Q": [10, 0.1],
        "R": 0.1,
    },
}
RUNAWAY = {
    "plant": {"A": 1.5, "B": 1, "u_max": 100},
    "noise": {"covariance": 0.01},
    "channel": {"delivery": 0.95},
    "controller": {"kind": "linear", "K": 1.5},
}
SERVO = plants.SERVO | {
    "channel": {"delivery": 0.99, "delay": 0.0009},
    "controller": {"kind": "linear", "K": [150, 0.45]},
}
BRIEF = {"paths": 24, "steps": 120, "warmup": 40, "jobs": 1}


@pytest.fixture(scope="module")
def motor():
    return lossyloop.compare(MOTOR, **BRIEF)


def typed(found):
    return msgspec.convert(found, Comparison)


def said(found):
    return " ".join(wording.verdict(typed(found)))


def own_of(found):
    return next(each for each in found["candidates"] if each["own"])


def chosen_of(found):
    return next(each for each in found["candidates"] if each["recommended"])


@pytest.mark.slow
def test_the_users_cost_and_the_limit_are_those_of_check(motor):
    exact = lossyloop.check(MOTOR)
    own = own_of(motor)
    assert abs(own["average_cost"] - exact["predicted_cost"]) < 3 * own["average_cost_stderr"]
    assert motor["cost_limit"] == pytest.approx(exact["cost_limit"])
    assert own["excess_low"] > 0
    assert f"{own['average_cost']:.4g}" in said(motor)


@pytest.mark.slow
def test_on_a_fresh_seed_no_candidate_beats_the_choice(motor):
    def costs(settings):
        scenario = lossyloop.load_scenario(MOTOR, {**settings, "run.seed": 7, "run.steps": 120})
        return lossyloop.sweep(scenario, paths=24, warmup=40, jobs=1).cells[0]

    chosen = costs(motor["recommended"])
    rivals = [each for each in motor["candidates"] if each["paths"] == 24]
    assert len(rivals) >= 7
    for rival in rivals:
        # These share their luck, so even a small shortfall would be a real one.
        assert costs(rival["settings"])["average_cost"] > 0.99 * chosen["average_cost"]


def test_a_candidates_figures_are_those_of_its_sweep(motor):
    half = next(each for each in motor["candidates"] if "share 0.5" in each["name"])
    scenario = lossyloop.load_scenario(MOTOR, {**half["settings"], "run.steps": 120})
    (cell,) = lossyloop.sweep(scenario, paths=24, warmup=40, jobs=1).cells
    assert half["average_cost"] == pytest.approx(cell["average_cost"])
    assert half["packet_share"] == pytest.approx(cell["packets_sent"] / 80)
    assert half["bytes_per_step"] == pytest.approx(cell["bytes_sent"] / 80)


def test_the_table_to_paste_gives_the_recommended_controller(motor):
    pasted = MOTOR | tomllib.loads(motor["controller_table"])
    recommended = lossyloop.load_scenario(MOTOR, motor["recommended"])
    assert lossyloop.load_scenario(pasted).table == recommended.table
    assert "kp" not in pasted["controller"]


def test_the_users_settings_do_not_handicap_our_candidates():
    scenario = loop_of(None, controller__protocol="tp1", controller__drift="off")
    own, *ours = CandidateSet(scenario, 1.0).candidates
    assert own.scenario is scenario
    planners = [each.scenario for each in ours if each.name.startswith("guarded-ppc")]
    assert planners and not any(each.reasons for each in planners)
    assert {each.scenario.problem.mu for each in ours if each.name == "sparse (horizon 4)"} == {0}


def test_a_plan_of_one_candidate_outlasts_a_long_outage():
    pattern = "1" * 60 + "0" * 25
    scenario = loop_of(MOTOR | {"channel": {"kind": "trace", "pattern": pattern}})
    horizons = [each.scenario.problem.horizon for each in CandidateSet(scenario, 1.0).candidates]
    assert max(horizons) > 25


@pytest.mark.slow
def test_equal_controllers_are_called_a_tie_and_the_users_is_kept():
    perfect = loop_of(RUNAWAY, channel__delivery=1, controller__kind="lqr")
    found = lossyloop.compare(perfect, **BRIEF)
    assert found["recommended"] == {"controller.kind": "lqr"}
    assert "Keep" in said(found)
    assert "tie" in said(found)
    assert found["default_weights"] == ["Q", "R"]
    assert "controller.Q and controller.R" in said(found)
    for each in found["candidates"]:
        if each["kind"] == "ppc":
            assert each["tie"] == ("," not in each["name"])  # no share, and no other R


@pytest.mark.slow
def test_a_controller_that_diverged_is_never_chosen():
    found = lossyloop.compare(loop_of(RUNAWAY, controller__K=0.1), **BRIEF)
    assert own_of(found)["objection"] == "diverged"
    assert chosen_of(found)["diverged"] == 0
    assert own_of(found)["diverged"] == 24
    assert "24 of 24" in said(found)


@pytest.mark.slow
def test_a_law_that_grows_too_slowly_to_show_is_set_aside():
    slow = loop_of(RUNAWAY, plant__A=1.001, controller__K=0.0, controller__Q=1e-6)
    own = own_of(lossyloop.compare(slow, **BRIEF))
    assert (own["diverged"], own["objection"]) == (0, "unstable")


@pytest.mark.slow
def test_below_the_least_delivery_nothing_is_recommended():
    found = lossyloop.compare(loop_of(RUNAWAY, channel__delivery=0.5), **BRIEF)  # 1 - 1/1.5^2
    assert found["recommended"] is None
    assert found["cost_limit"] is None and "infinite" in said(found)


@pytest.mark.long
@pytest.mark.slow
def test_the_choice_keeps_to_the_share_of_packets():
    found = lossyloop.compare(MOTOR, max_packet_share=0.4, **BRIEF | {"steps": 240})
    assert found["recommended"]["controller.packet_share"] == 0.4
    assert chosen_of(found)["packet_share"] <= 0.42
    assert own_of(found)["objection"] == "packets"


@pytest.mark.long
@pytest.mark.slow
def test_a_cheap_controller_that_ignores_a_limit_is_set_aside():
    tables = {
        "plant": {"A": 0.9, "B": 1, "u_max": 5, "x_max": 0.3, "x_min": -5},
        "noise": {"covariance": 0.04},
        "channel": {"delivery": 1},
        "controller": {"kind": "lqr", "Q": 1, "R": 1},
    }
    found = lossyloop.compare(tables, **BRIEF)
    own, chosen = own_of(found), chosen_of(found)
    assert own["objection"] == "crossings" and own["excess"] < 0
    assert chosen["limit_violation_percent"] < 7 < own["limit_violation_percent"]


def test_a_slow_loop_gets_a_longer_run_and_a_task_keeps_its_own():
    slow = loop_of(RUNAWAY, plant__A=0.999, plant__x0=5, controller__K=0, controller__R=1e4)
    pole = 0.999 / (1 + lossyloop.check(slow)["cost_limit"] / 0.01 / 1e4)
    assert 25 * pole ** (2 * first_span(slow).warmup) < 1 < 25 * pole ** (2 * 100)
    quiet = first_span(loop_of(RUNAWAY, noise__covariance=0, plant__x0=1, run__steps=40))
    assert (quiet.steps, quiet.warmup, quiet.is_task) == (40, 0, True)


def test_shared_luck_narrows_the_interval_of_a_difference(motor):
    own = own_of(motor)
    stderr = (own["excess_high"] - own["excess"]) / t_factor(own["paths"])
    assert 0 < stderr < own["average_cost_stderr"] / chosen_of(motor)["average_cost"]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"max_packet_share": 50}, "max_packet_share is 50.*share"),
        ({"max_packet_share": True}, "max_packet_share is True"),
        ({"paths": 1}, "paths is 1.*4 or more"),
        ({"steps": 10, "warmup": 10}, "warmup=10 leaves none of 10 steps"),
    ],
)
def test_bad_options_are_refused(options, message):
    with pytest.raises(ScenarioError, match=message):
        lossyloop.compare(MOTOR, **options)


@pytest.mark.slow
def test_the_command_on_two_workers_gives_the_same_and_a_report(motor, tmp_path):
    source = tmp_path / "a&b.toml"
    source.write_text(lossyloop.load_scenario(MOTOR).to_toml())
    options = ("--paths", 24, "--steps", 120, "--warmup", 40, "--jobs", 2)
    printed = cli("compare", source, *options, "--out", tmp_path / "out").stdout
    stored = json.loads((tmp_path / "out/summary.json").read_text())
    assert table.rows(typed(stored)) == table.rows(typed(motor))
    assert printed.rstrip().endswith(stored["controller_table"])
    page = (tmp_path / "out/report.html").read_text()
    assert "a&amp;b.toml" in page and len(re.findall("<img", page)) == 1
    assert wording.verdict(typed(stored))[0] in unescape(page)
    refusal = cli("compare", source, "--out", tmp_path / "out", status=2).stderr
    assert "other options" in refusal


def test_a_stored_comparison_opens(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/compare", tmp_path / "compare")
    assert "Use guarded-ppc" in lossyloop.report(folder).read_text()


def test_the_study_of_a_stored_comparison_may_run_again_in_its_folder(tmp_path):
    folder = shutil.copytree(ROOT / "tests/data/format-2/compare", tmp_path / "compare")
    stored = json.loads((folder / "summary.json").read_text())
    study = CompareStudy(lossyloop.load_scenario(), None, 8, stored["steps"], stored["warmup"])
    COMPARE_FOLDER.claim_for(folder, study.scenario, study.fingerprint)
    assert study.fingerprint == "5d8a1ea8fb"


@pytest.mark.long
@pytest.mark.slow
def test_a_log_is_met_whole_or_the_steps_that_miss_it_are_named():
    delays = [0.01] * 400
    options = {"paths": 4, "steps": 20, "jobs": 1}
    found = lossyloop.compare(MOTOR | {"channel": {"delays": delays}}, **options)
    assert any("Only the first 20 of the 400" in note for note in found["notes"])
    assert not any("300" in note for note in found["notes"])
    assert first_span(loop_of(MOTOR | {"channel": {"delays": delays * 3}})).steps == 1300


def test_a_long_stall_on_an_unstable_plant_gets_a_design_of_its_own():
    stall = [0.0] * 30 + [0.7, 0.6, 0.5, 0.4, 0.3, 0.2, 0.1]
    scenario = loop_of(RUNAWAY | {"channel": {"delays": stall}}, plant__dt=0.1)
    (patient,) = [
        each for each in CandidateSet(scenario, 1.0).candidates if "for delay" in each.name
    ]
    assert patient.scenario.wiring.lead == 7


def test_a_log_in_the_key_for_seconds_is_pointed_to_the_right_key():
    with pytest.raises(ScenarioError, match="write delays, with an s"):
        lossyloop.load_scenario(MOTOR | {"channel": {"delay": "ping.log"}})


def dropped_gains(gains, span, **changes):
    """Of u = -K x on x' = 0.99 x + u + w, beside K = 0.6."""
    plain = loop_of(RUNAWAY, plant__A=0.99, channel__delivery=1, **changes)
    trials = {
        Trial(Candidate("", {}, lossyloop.load_scenario(plain, {"controller.K": K})), span): K
        for K in (0.6, *gains)
    }
    leader, *others = trials
    runner = TrialRunner(Workers(1, None), lambda done, total: None)
    runner.run({leader: 50}, "")
    return [trials[trial] for trial in screen(others, leader, runner)]


def test_only_a_candidate_that_is_far_dearer_is_dropped_early():
    def cost(K):
        return (1 + K**2) / (1 - (0.99 - K) ** 2)

    assert cost(0.62) < 1.01 * cost(0.6) < cost(1.0) < 2 * cost(0.6) < cost(1.95) / 10
    assert dropped_gains([0.62, 1.0, 1.95], Span(340, 100)) == [1.95]


@pytest.mark.parametrize("is_task", [False, True])
def test_a_dear_start_drops_no_candidate_that_is_as_good(is_task):
    assert dropped_gains([0.62], Span(300, 0, is_task), plant__x0=50) == []


@pytest.mark.parametrize(("most_share", "returns"), [(1.0, False), (0.5, True)])
def test_a_dropped_candidate_returns_if_the_leader_is_set_aside(most_share, returns):
    # The leader sends in every step, which the stricter rule forbids.
    thrifty = {"controller.kind": "ppc", "controller.packet_share": 0.5}
    own, span = loop_of(RUNAWAY, controller__kind="lqr"), Span(200, 40)
    leader = Trial(Candidate("leader", {}, own, is_own=True), span)
    dropped = Trial(Candidate("dropped", {}, lossyloop.load_scenario(own, thrifty)), Span(60, 40))
    runner = TrialRunner(Workers(1, None), lambda done, total: None)
    runner.run({leader: 8, dropped: 2}, "")
    dropped.dearer_than = 1.1 * leader.cost
    rules = Rules(most_share, 0.05)
    race = Race(rules, 8, runner)
    race.trials = [leader, dropped]
    race.finish()
    after = race.trials[1]
    assert after.candidate is dropped.candidate
    expected = (None, 8, span) if returns else ("hopeless", 2, dropped.span)
    assert (rules.objection(after), after.paths, after.span) == expected
    assert rules.eligible(race.trials) == [after if returns else leader]


@pytest.mark.long
@pytest.mark.slow
def test_a_slow_and_hopeless_candidate_is_listed_as_dropped(tmp_path):
    scenario = loop_of(MOTOR, plant__x_max=[3, np.inf], controller__R=1e-3)
    options = {"paths": 8, "steps": 60, "warmup": 10, "jobs": 1, "out": tmp_path}
    found = lossyloop.compare(scenario, **options)
    dropped = [each for each in found["candidates"] if each["objection"] == "hopeless"]
    assert dropped
    for each in dropped:
        whole = lossyloop.load_scenario(scenario, {**each["settings"], "run.steps": 60})
        (cell,) = lossyloop.sweep(whole, paths=2, warmup=10, jobs=1).cells
        assert cell["average_cost"] > 2 * chosen_of(found)["average_cost"]
    assert "dropped early" in lossyloop.report(tmp_path).read_text()


@pytest.mark.slow
def test_the_solver_of_a_short_trial_changes_no_cost():
    A = np.random.default_rng(1).normal(size=(16, 16))
    plant = {"A": 0.98 * A / abs(np.linalg.eigvals(A)).max(), "B": np.eye(16, 4), "u_max": 3}
    controller = {"kind": "sparse", "horizon": 4, "mu": 1}
    scenario = loop_of(RUNAWAY | {"plant": plant, "controller": controller})
    candidate, span = Candidate("", {}, scenario), Span(30, 10)
    usual, quick = Trial(candidate, span), Trial(candidate, span, "piqp")
    TrialRunner(Workers(1, None), lambda done, total: None).run({usual: 1, quick: 1}, "")
    assert (usual.scenario.problem.solver, quick.scenario.problem.solver) == ("auto", "piqp")
    assert quick.cost == pytest.approx(usual.cost, rel=1e-4)


def many_inputs(inputs):
    """An unstable plant, for which the longest of equal plans is the safest."""
    plant = {"A": 1.1, "B": [[1.0] * inputs], "u_max": 100}
    K = [[0.2 / inputs]] * inputs
    return RUNAWAY | {
        "plant": plant,
        "controller": {"kind": "linear", "K": K},
    }


@pytest.mark.long
@pytest.mark.slow
def test_a_tie_that_fits_a_datagram_is_preferred():
    found = lossyloop.compare(many_inputs(16), paths=4, steps=12, warmup=4, jobs=1)
    assert chosen_of(found)["bytes_per_step"] < 1100
    too_large = [each for each in found["candidates"] if each["bytes_per_step"] > 1200]
    assert any(each["tie"] for each in too_large)
    assert not any(each["fits_datagram"] for each in too_large)
    assert "over UDP" not in said(found)


def test_a_choice_that_outgrows_a_datagram_says_so_and_names_one_that_fits(motor):
    assert "over UDP" not in said(motor)
    candidates = [each | {"fits_datagram": each["kind"] == "lqr"} for each in motor["candidates"]]
    assert re.search("over UDP.* is lqr", said(motor | {"candidates": candidates}))


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("weights", [{}, {"Q": [22500, 0.2], "R": 1}])
def test_no_controller_is_commended_that_a_receiver_on_ticks_would_ruin(weights, tmp_path):
    tables = SERVO | {"controller": SERVO["controller"] | weights}
    found = lossyloop.compare(tables, paths=4, steps=60, warmup=20, jobs=1, out=tmp_path)
    own, chosen = own_of(found), chosen_of(found)
    assert (own["stability"], own["objection"], own["risk"]) == ("undecided", "timing", None)
    assert own["reasons"] == lossyloop.check(tables)["reasons"]
    assert own["reasons"][0] in said(found)
    assert own["reasons"][0] in unescape(lossyloop.report(tmp_path).read_text())
    # A whole step of delay, which no rounding changes, meets the controller as it was designed.
    assumed = {"controller.assumes.delay": 0, "controller.assumes.delivery": 0.99}
    late = assumed | found["recommended"] | {"channel.delay": 0.001, "run.steps": 60}
    scenario = lossyloop.load_scenario(tables, late)
    (cell,) = lossyloop.sweep(scenario, paths=4, warmup=20, jobs=1).cells
    assert not cell["diverged"]
    assert cell["average_cost"] < 3 * chosen["average_cost"] or "no candidate does" in said(found)
