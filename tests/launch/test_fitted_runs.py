"""`fit` on a run's folder, whose record of datagrams the test writes with known fates."""

import json
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli

from lossyloop.launch import ScenarioError, load_scenario, run
from lossyloop.launch.record.traffic import TrafficRecorder
from lossyloop.protocol.messages import LOST, Traffic
from lossyloop.study import fit

CART_POLE = ROOT / "scenario/examples/cart-pole.toml"
LINKS = {"measurements": (0.3, 8_000), "commands": (0.1, 30_000), "acks": (0.2, 1_000)}


def random_fates(count):
    """In microseconds, and unlike for each link."""
    rng = np.random.default_rng(0)
    return {
        link: np.where(rng.random(count) < loss, LOST, rng.integers(least, 2 * least, count))
        for link, (loss, least) in LINKS.items()
    }


def record(fates, silence=0.0, timing="ideal"):
    scenario = load_scenario(CART_POLE, {"run.steps": 20, "actuator.timing": timing})
    summary = run(scenario, out="here", in_process=True).summary
    recorder = TrafficRecorder(Path("here"), dt=0.02)
    for link, delays in fates.items():
        recorder.add(Traffic(link=link, first=7, delays=delays.tolist(), silence=silence))
    traffic = {"realtime": {"links": recorder.finish()}}
    Path("here/summary.json").write_text(json.dumps(summary | traffic))


def seconds(fates):
    return np.where(fates == LOST, np.nan, fates / 1e6)


@pytest.mark.slow
def test_each_link_has_its_own_losses_and_delays():
    record(fates := random_fates(2000))
    fitted = fit("here")
    for link, found in (("commands", fitted), ("measurements", fitted["sensor"])):
        assert found["channel"]["delivery"] == pytest.approx((fates[link] != LOST).mean())
        assert found["delay"]["median"] == pytest.approx(np.nanmedian(seconds(fates[link])))
        assert (found["round_trips_halved"], found["period"]) == (False, 0.02)
    assert fitted["channel"]["ack_delivery"] == pytest.approx((fates["acks"] != LOST).mean())
    assert fit("here/datagrams.csv", column="acks")["delivered"] == (fates["acks"] != LOST).sum()


def test_what_it_prints_replays_the_run_in_a_scenario():
    record(fates := random_fates(200))
    printed = tomllib.loads(cli("fit", "here").stdout)
    tables = {"channel": printed["channel"], "sensor.channel": printed["sensor"]["channel"]}
    stored = tomllib.loads(load_scenario(CART_POLE, tables).to_toml())
    for link, table in (
        ("commands", stored["channel"]),
        ("measurements", stored["sensor"]["channel"]),
    ):
        np.testing.assert_array_equal(table["delays"], seconds(fates[link]))
    assert stored["channel"]["ack_delivery"] == pytest.approx((fates["acks"] != LOST).mean())


@pytest.mark.parametrize(("microseconds", "lag"), [(3_000, 0), (12_000, 1), (30_000, 2)])
def test_a_replayed_measurement_is_used_when_a_node_would_use_it(microseconds, lag):
    record(dict.fromkeys(LINKS, np.full(20, microseconds)))
    fitted = fit("here")
    tables = {"channel": fitted["replay"], "sensor.channel": fitted["sensor"]["replay"]}
    scenario = load_scenario(CART_POLE, tables | {"run.steps": 20, "actuator.timing": "ideal"})
    result = run(scenario, in_process=True)
    assert result.sensed.argmax() == lag
    assert (result.source == "packet").argmax() == microseconds // 20_000
    assert (
        load_scenario(tomllib.loads(scenario.to_toml())).wiring.sensors[0].link.longest_lag == lag
    )


def test_a_run_that_was_timed_exactly_is_replayed_so():
    record(dict.fromkeys(LINKS, np.full(20, 12_000)), timing="exact")
    assert "timing" not in fit("here")["sensor"]["replay"]


@pytest.mark.parametrize(
    ("links", "count", "silence", "says"),
    [
        (["commands", "acks"], 20, 0.0, "No datagram of the measurements"),
        (LINKS, 20, 9.0, "only a part of the run"),
        (LINKS, 10, 0.0, "10 datagrams in 20 steps"),
    ],
)
def test_what_the_record_cannot_show_is_said(caplog, links, count, silence, says):
    record({link: random_fates(count)[link] for link in links}, silence)
    fit("here")
    assert says in caplog.text


@pytest.mark.parametrize(
    ("rows", "says"),
    [
        ("", "no datagram of the commands"),
        ("commands,0,-1\n", "'-1' on line 2, under delay_seconds"),
        ("commands,0.5,1\n", "'0.5' on line 2, under number"),
        ("commands,0,1\ncomands,1,1\n", "'comands' on line 3, under link"),
        ("commands,0,1\ncommands,1\n", "line 3"),
        ("commands,0,1\ncommands,1,\n", "line 3"),
    ],
)
def test_a_spoilt_record_is_refused(rows, says):
    record({})
    Path("here/datagrams.csv").write_text(f"link,number,delay_seconds\n{rows}")
    with pytest.raises(ScenarioError, match=f"datagrams.csv .*{says}"):
        fit("here")


def test_bad_usage():
    record(random_fates(20))
    with pytest.raises(ScenarioError, match=r"for a log.*folder"):
        fit("here", period=1.0)
    with pytest.raises(ScenarioError, match="measurements, commands, acks"):
        fit("here/datagrams.csv")
    run(load_scenario(CART_POLE, {"run.steps": 2}), out="here", in_process=True, overwrite=True)
    with pytest.raises(ScenarioError, match="--realtime --transport udp"):
        fit("here")
