"""Datagrams between two network namespaces of the test's own, on a wire that loses and delays."""

import os
import time
from pathlib import Path

import numpy as np
import pytest
from sites import Sites, cart_pole
from support import finish, mentions, paper, recorded, require, wait_for

from lossyloop.launch import load_run, load_scenario, run
from lossyloop.launch.nodes.standalone import make_keys
from lossyloop.protocol.ring import Layout
from lossyloop.study import fit

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("priority")]


@pytest.fixture(autouse=True)
def keys(own_folder):
    require(os.geteuid() == 0, "root, for network namespaces")
    make_keys(Path("keys"), Layout())


def await_start():
    wait_for(Path("here/steps.csv").exists)


def settled_cost(result):
    """Without the start, which a real controller learns of only when a measurement comes."""
    return (result.states**2 @ [10, 1, 100, 1] + 0.1 * result.applied[:, 0] ** 2)[150:].mean()


# Were the longest delay to end with a step, the machine's speed would decide the steps missed.
@pytest.mark.parametrize(("percent", "delay_ms"), [(20, None), (5, "28+5")])
def test_the_cart_pole_does_as_its_simulation(spawn, percent, delay_ms):
    link = {"delivery": 1 - percent / 100} | ({"delay": 0.028, "jitter": 0.005} if delay_ms else {})
    with Sites(spawn, delay_ms) as sites:
        nodes = sites.start(cart_pole(400, link, simulated=False))
        await_start()
        sites.drop(percent)
        for node in nodes.values():
            finish(node)
    real = load_run("here")
    assert abs(real.states[:, 2]).max() < 0.2
    for name in ("measurements", "commands", "acks"):
        seen = real.summary["realtime"]["links"][name]
        if seen["complete"]:
            assert seen["lost"] / seen["sent"] == pytest.approx(percent / 100, abs=0.09)
            assert seen["delay_seconds"]["median"] == pytest.approx(link.get("delay", 0), abs=0.006)
    # The noise is the same. The losses are not, and 400 steps are few, so the margins are wide.
    simulated = run(cart_pole(400, link, simulated=True), in_process=True)
    missed = [(each.source != "packet").mean() for each in (real, simulated)]
    assert missed[0] == pytest.approx(missed[1], abs=0.1)
    assert settled_cost(real) == pytest.approx(settled_cost(simulated), rel=0.4)
    fitted = fit("here")
    links = {"channel": fitted["replay"], "sensor.channel": fitted["sensor"]["replay"]}
    replayed = run(load_scenario(real.scenario, links), in_process=True)
    assert settled_cost(real) == pytest.approx(settled_cost(replayed), rel=0.15)


def test_after_a_cut_the_loop_carries_on_at_once(spawn):
    keys = {"plant__dt": 0.02, "channel__delivery": 1, "controller__kind": "ppc"}
    with Sites(spawn) as sites:
        nodes = sites.start(paper(run__steps=220, **keys))
        wait_for(lambda: recorded("here") > 20)
        sites.drop(100)
        start = time.monotonic()
        time.sleep(2)
        sites.drop(0)
        cut_steps = (time.monotonic() - start) / 0.02
        for node in nodes.values():
            finish(node)
    result = load_run("here")
    arrivals = np.flatnonzero(result.source == "packet")
    longest = np.diff(arrivals).argmax()
    assert arrivals[longest + 1] - arrivals[longest] == pytest.approx(cut_steps, abs=8)
    assert (result.source[arrivals[longest + 1] :] == "packet").mean() > 0.9
    assert result.summary["late_packets"] < 5
    outage = result.summary["realtime"]["links"]["measurements"]["longest_outage"]
    assert outage == pytest.approx(cut_steps, abs=8)


def test_a_firewall_against_udp_is_named_before_the_start(spawn):
    with Sites(spawn) as sites:
        sites.drop(100, only="udp dport 5704")
        nodes = sites.start(paper(plant__dt=0.02), "--timeout", 3)
        assert mentions(finish(nodes["channel"], 1), "UDP", "both ways", "tcp://10.78.0.1:5704")
    assert not Path("here").exists()
