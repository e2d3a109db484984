"""Delay, duplicates, reordering and lost ACKs, in simulated time."""

from pathlib import Path

import numpy as np
import pytest
from support import KIND_NAMES, paper

from lossyloop.launch import run
from lossyloop.launch.loop import Ring

ROUGH = {
    "delivery": 0.8,
    "ack_delivery": 0.6,
    "delay": 0.6,
    "jitter": 0.6,
    "duplicate": 0.2,
    "reorder": 0.1,
}


def rough(**overrides):
    return paper(**{"format": 1, "plant__dt": 1, "channel": ROUGH, "controller__mu": 0} | overrides)


@pytest.mark.slow
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_a_rough_link_is_the_same_on_sockets_and_keeps_the_bound(kind):
    scenario = rough(controller__kind=kind, plant__u_max=4, plant__x0=[60, 0, 0])
    apart, together = run(scenario, out="apart"), run(scenario, out="together", in_process=True)
    assert Path("apart/steps.csv").read_bytes() == Path("together/steps.csv").read_bytes()
    assert apart.summary["late_packets"] == together.summary["late_packets"] > 0
    assert abs(apart.commands).max() <= 4
    assert abs(apart.states[200:]).max() < 30


def test_a_late_command_is_lost_and_never_applied():
    result = run(rough(run__steps=5000), in_process=True)
    on_time = 0.8 * (1 / 1.2) * 0.9
    assert result.delivered.mean() == pytest.approx(on_time, abs=0.025)
    assert result.scenario.problem.deliveries[0] == pytest.approx(on_time)
    arrived = result.source == "packet"
    assert (arrived == result.delivered & result.sent).all()
    assert (result.applied[arrived] == result.commands[arrived]).all()
    hopeless = run(rough(channel={"delivery": 1, "delay": 1.5}), in_process=True)
    assert not hopeless.applied.any()


def test_duplicates_and_short_delays_change_nothing():
    plain = run(paper(), in_process=True)
    doubled = run(paper(plant__dt=1, channel__duplicate=0.5, channel__delay=0.2), in_process=True)
    assert (plain.states == doubled.states).all()
    assert doubled.summary["dropped_messages"]["actuator"] > 10


@pytest.mark.parametrize("kind", ["sparse", "ppc"])
def test_a_later_ack_repairs_what_the_controller_knows(kind):
    ring = Ring.of(paper(controller__kind=kind, channel__ack_delivery=0.4))
    history, truth, lags = ring.roles[1].state.senders[0].history, [], []
    for now, step in enumerate(ring.steps()):
        truth.append(step.input.source == "packet")
        lags.append(now - history.settled)
        for known in range(max(now - 20, 0), min(history.settled, now) + 1):
            assert (history.origins.at(known)[0] == known) == truth[known]
    assert 3 < max(lags) < 20


def test_without_any_ack_offsets_keep_travelling():
    result = run(paper(controller__mu=0, channel__ack_delivery=0, run__steps=900), in_process=True)
    assert (
        result.summary["bytes_sent"]
        > 1.03 * run(paper(controller__mu=0, run__steps=900), in_process=True).summary["bytes_sent"]
    )
    assert np.mean(result.states**2) < 20
