"""Delays in logs: what `fit` reads of them, and how a link replays them."""

import itertools
import math
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import assert_sweep_equals_runs, cli, cli_json, mentions, paper, scenario_of

from lossyloop.launch import ScenarioError, load_scenario, run
from lossyloop.launch.draws import link_slots
from lossyloop.readers.logs.measured import Trace
from lossyloop.reports.fits.text import fit_lines
from lossyloop.study import budget, check, fit, sweep
from lossyloop.study.analysis.fitting import fit_measured

NAN = math.nan
GOLDEN = (1 + 5**0.5) / 2  # P for an integrator with unit weights, where each step of age costs 1
MILLISECONDS = [20, 60, None, 140, 30]
ONE_WAY = [0.01, 0.03, NAN, 0.07, 0.015]
BURST = [0.005, 0.012, 0.065, 0.045, 0.035, NAN, NAN, 0.011, 0.09, 0.002, 0.025]


def integrator(**overrides):
    usual = {"plant__dt": 0.01, "plant__u_max": 1e3, "noise__covariance": 1}
    return scenario_of([[1]], [1], **usual | {"controller__kind": "ppc"} | overrides)


def logged(head, reply, loss, tail=""):
    """Packets are 0.1 s apart."""
    lines = [head] if head else []
    for number, time in enumerate(MILLISECONDS):
        sent = 1700000000 + number / 10
        arrived = sent + (time or 0) / 1000
        form = loss if time is None else reply
        lines.append(form.format(n=number, ms=time, sent=sent, arrived=arrived))
    Path("link.log").write_text("\n".join([*lines, tail]))
    return "link.log"


def replayed(**keys):
    return integrator(channel=keys).table["channel"]


PING = (
    "PING h (192.0.2.1): 56 data bytes",
    "[{arrived:.6f}] 64 bytes from h: icmp_seq={n} ttl=64 time={ms} ms",
    "Request timeout for icmp_seq {n}",
    "5 packets transmitted, 4 packets received, 20% packet loss",
)
FPING = ("", "[{arrived:.5f}] h : [{n}], 64 bytes, {ms} ms (1 avg)", "h : [{n}], timed out")


@pytest.mark.parametrize(
    ("log", "options", "period"),
    [
        (PING, {}, 0.1),
        (FPING, {}, 0.1),
        (("time (s),rtt_ms", "{sent},{ms}", "{sent},"), {}, 0.1),
        (("time (s),rtt_ms", "{sent},{ms}", "n/a,"), {}, 0.1),
        (("seq,time,rtt\n-,s,ms", "{n},{sent},{ms}", "{n},{sent},"), {}, 0.1),
        (("time (s),rtt_ms", "{sent} s,{ms}", "{sent} s,"), {}, 0.1),
        (("time (s),rtt_ms", "{sent} ms,{ms}", "{sent} ms,"), {}, None),
        (("seq,rtt_us\n-,ms", "{n},{ms}", "{n},timeout"), {"unit": "ms"}, None),
        (("time,delay(ms)", "{sent},{ms}", "{sent},nan"), {}, None),
        (("ok;RTT [us]", "1;{ms}000", "0;"), {}, None),
        (("seq,rtt", "{n},{ms}", "{n},timeout"), {"unit": "ms"}, None),
        (("", "{ms}", "nan"), {"unit": "ms"}, None),
        (("seq,lag_ms", "{n},{ms}", "{n},-1"), {"column": "lag_ms"}, None),
        (("seq,rtt_ms", "{n},{ms}", ""), {"column": "seq"}, None),
        (("rtt_ms", "{ms}", "nan"), {"period": 0.25}, 0.25),
    ],
)
def test_round_trips_are_halved(log, options, period):
    found = fit(logged(*log), **options)
    expected = {"median": 0.0225, "p90": 0.058, "p99": 0.0688, "max": 0.07}
    assert found["delay"] == pytest.approx(expected)
    assert (found["round_trips_halved"], found["period"]) == (True, period)
    table = replayed(**found["replay"])
    assert table["delays"] == pytest.approx(ONE_WAY, nan_ok=True)
    assert table.get("delays_period") == period


@pytest.mark.parametrize(
    ("name", "options", "longest"),
    [
        ("one_way_ms", {}, 0.14),
        ("uplink delay (ms)", {}, 0.14),
        ("owd_ms", {}, 0.14),
        ("delay_ms", {"one_way": True}, 0.14),
        ("uplink_rtt_ms", {}, 0.07),
        ("owd_ms", {"one_way": False}, 0.07),
    ],
)
def test_one_way_times_are_not(name, options, longest):
    found = fit(logged(f"seq,{name}", "{n},{ms}", "{n},"), **options)
    assert found["delay"]["max"] == longest
    assert np.nanmax(replayed(**found["replay"])["delays"]) == longest


def test_a_unit_is_never_guessed(caplog):
    log = logged("rtt", "{ms}", "nan")
    assert (fit(log)["delay"], fit(log)["delivered"]) == (None, 4)
    assert "unit of column 'rtt'" in caplog.text
    with pytest.raises(ScenarioError, match=r"link\.log.*unit.*--unit"):
        replayed(delays=log)
    with pytest.raises(ScenarioError, match="--unit"):
        fit(logged("", "{ms}", "nan"))
    for own_unit in (("rtt_ms", "{ms}", "nan"), PING):
        with pytest.raises(ScenarioError, match="Give no unit"):
            fit(logged(*own_unit), unit="s")


def test_what_fit_prints_can_be_pasted_anywhere():
    log = logged("sent_time(s) delay(ms) speed(m/s)", "{sent} {ms} 0.5", "{sent} nan 0.5")
    printed = cli("fit", log).stdout
    assert "median 22.5 ms" in printed
    assert mentions(printed, "round trips", "halved")
    Path("far").mkdir()
    plant = "[plant]\nA = 1\nB = 1\nu_max = 9\ndt = 0.02\n[noise]\ncovariance = 1\n"
    Path("far/mine.toml").write_text(plant + printed)
    scenario = load_scenario("far/mine.toml")
    assert mentions(scenario.warning, "fate", " 5 steps")
    assert "halved" in scenario.warning
    assert cli_json("fit", log, "--one-way")["delay"]["max"] == 0.14


def test_a_record_without_a_file_is_listed():
    delays = np.array([0.02, NAN, 0.04])
    trace = Trace(~np.isnan(delays), times=delays, one_way=True, period=0.02)
    pasted = tomllib.loads("\n".join(fit_lines(fit_measured(trace))))["channel"]
    assert replayed(**pasted)["delays"] == pytest.approx(delays, nan_ok=True)


def lags_met(scenario, steps):
    """None for a lost packet."""
    slots = itertools.islice(link_slots(scenario, [0]), steps)
    return [int(slot.lag[0]) if slot.carried[0] else None for slot in slots]


@pytest.mark.parametrize(
    ("changes", "lags", "note"),
    [
        ({}, [1, 3, None, 7, 1], ""),
        ({"actuator__timing": "tick"}, [1, 3, None, 7, 2], ""),
        ({"channel__delays_period": 0.0104}, [1, 3, None, 7, 1], ""),
        ({"channel__delays_period": 0.02}, [1, 1, 3, 3, None, None, 7, 7, 1, 1], "for 2 steps"),
        ({"channel__delays_period": 0.006}, [1, 3, 7], "one packet in 1.67"),
        ({"plant__dt": 2e-4}, [50, 150, None, None, 75], "count as lost: 1 of 5"),
    ],
)
def test_delays_are_replayed_in_order(changes, lags, note):
    scenario = integrator(channel={"delays": ONE_WAY}, **changes)
    assert lags_met(scenario, 60 * len(lags)) == 60 * lags
    assert note in " ".join(scenario.notes)
    assert bool(note) == bool(scenario.notes)


def test_a_loss_law_comes_on_top():
    scenario = integrator(channel={"delays": ONE_WAY, "delivery": 0.7})
    alone = lags_met(integrator(channel={"delivery": 0.7}), 200)
    recorded = 40 * [1, 3, None, 7, 1]
    both = [None if law is None else lag for law, lag in zip(alone, recorded, strict=True)]
    assert lags_met(scenario, 200) == both
    assert mentions(scenario.warning, "[channel]", "loses 30%")
    assert check(scenario)["mean_delivery"] == pytest.approx(0.56)


def test_a_constant_record_is_a_fixed_delay():
    listed, fixed = (
        sweep(integrator(channel=link, run__steps=60), paths=3, jobs=1).cells[0]
        for link in ({"delays": [0.025], "delivery": 0.7}, {"delay": 0.025, "delivery": 0.7})
    )
    assert listed["average_cost"] == fixed["average_cost"]


def test_an_override_takes_the_place_of_delay_and_jitter():
    scenario = integrator(channel={"delivery": 1, "delay": 0.2, "jitter": 0.1})
    assert lags_met(load_scenario(scenario, {"channel.delays": [0.03]}), 3) == [3, 3, 3]


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"delays": [0.1, -1]}, "-1 as entry 2"),
        ({"delays": [0.1, "lost"]}, "'lost' as entry 2"),
        ({"delays": []}, "a list of seconds"),
        ({"delays": 0.1}, "a list of seconds"),
        ({"delays": [0.1], "jitter": 0.1}, r"jitter is given beside channel\.delays"),
        ({"delays": [20], "delays_unit": "ms"}, "only for a log"),
        ({"delivery": 1, "delays_period": 1}, r"needs channel\.delays"),
        ({"delays": [0.1], "delays_period": 1e9}, "the limit is 10,000,000"),
        ({"delays": "absent.log"}, "cannot be read"),
        ({"delays": "bits.txt"}, "has no delay of any packet"),
    ],
)
def test_bad_delays_are_refused(keys, message):
    Path("bits.txt").write_text("1\n0\n1\n")
    with pytest.raises(ScenarioError, match=message):
        replayed(**keys)


def test_delays_need_dt_and_leave_no_delay_to_budget():
    with pytest.raises(ScenarioError, match=r"delays .*seconds.*plant\.dt"):
        scenario_of([[1]], [1], channel={"delays": [0.1]})
    with pytest.raises(ScenarioError, match="no one delay"):
        budget(integrator(channel={"delays": [0.1]}), max_cost=9, key="channel.delay")


def test_the_limit_follows_the_replayed_ages():
    scenario = integrator(channel={"delays": BURST}, run__steps=11 * 12)
    # By hand: packets 0, 1, 4, 7, 9 and 10 are the ones that are ever the newest.
    ages = [0, 1, 1, 2, 3, 4, 5, 3, 1, 0, 1]
    (cell,) = sweep(scenario, paths=200, warmup=22, jobs=1).cells
    assert cell["cost_limit"] == pytest.approx(GOLDEN + np.mean(ages))
    assert cell["average_cost"] > cell["cost_limit"] - 3 * cell["average_cost_stderr"]
    perfect = sweep(
        scenario, {"channel.delays": [[0.02], [0.02, NAN]]}, paths=200, warmup=22, jobs=1
    )
    for cell, age in zip(perfect.cells, (2, 2.5), strict=True):
        assert cell["cost_limit"] == pytest.approx(GOLDEN + age)
    prompt = perfect.cells[0]
    assert prompt["average_cost"] == pytest.approx(
        GOLDEN + 2, abs=3 * prompt["average_cost_stderr"]
    )


def test_the_default_plan_outlasts_a_recorded_outage():
    delays = 200 * [0.02] + 12 * [NAN]
    controller = integrator(channel={"delays": delays}).table["controller"]
    assert controller["lead"] == 2
    assert controller["horizon"] > 12


def test_the_default_plan_outlasts_a_stall_but_waits_for_no_straggler():
    def horizon(late):
        return integrator(channel={"delays": 99 * [0.02] + late}).table["controller"]["horizon"]

    assert horizon([2.4]) <= horizon([]) + 1
    assert horizon([steps / 100 for steps in range(22, 2, -1)]) == horizon([]) + 20


@pytest.mark.parametrize("kind", ["ppc", "sparse"])
def test_sweeps_and_roles_replay_alike(kind):
    scenario = paper(
        plant__dt=0.01,
        channel={"delays": BURST, "delivery": 0.9},
        sensor={"covariance": 1, "channel": {"delays": ONE_WAY}},
        controller__kind=kind,
        controller__assumes={"delays": BURST[:5]},
        run__steps=40,
    )
    assert_sweep_equals_runs(scenario, paths=2)


def test_a_run_keeps_its_delays():
    scenario = integrator(channel={"delays": logged(*PING)}, run__steps=60)
    first = run(scenario, out="first", in_process=True)
    Path("link.log").unlink()
    again = run("first/scenario.toml", out="again", in_process=True)
    assert load_scenario("first/scenario.toml").fingerprint == scenario.fingerprint
    assert again.summary["average_cost"] == first.summary["average_cost"]
    assert "delays" not in paper().table["channel"]


@pytest.mark.parametrize("link", ["channel", "sensor.channel"])
def test_a_trace_that_outlasts_the_run_is_noted_on_either_link(link):
    pattern = "1" * 40 + "0" * 10
    overrides = {f"{link}.kind": "trace", f"{link}.pattern": pattern, "run.steps": 40}
    (note,) = (note for note in load_scenario(None, overrides).notes if "50 packets" in note)
    assert "first 40" in note and ("sensor" in note) == ("sensor" in link)
