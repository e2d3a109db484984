"""Exact timing by the clock: on an ideal one it is the simulation, and on a real one near it."""

import heapq
import itertools
import math
import time

import numpy as np
import pytest
from small_steps import SERVO
from support import example, loop_of

import lossyloop
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.launch.roles import layout_of, make_plant, make_role
from lossyloop.launch.streams import sensor_slots
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Tick
from lossyloop.protocol.ring import ACTUATOR, far_side
from lossyloop.protocol.role import DOWN, UP, Timer, side_of

DT = SERVO["plant"]["dt"]


def run_on_an_ideal_clock(scenario, monkeypatch):
    """The real-time roles, where nothing takes time but what they hold back. Ties fall late."""
    now, events, order, dt = 0.0, [], itertools.count(), scenario.plant.dt
    monkeypatch.setattr(time, "perf_counter", lambda: now)
    plant = make_plant(scenario, realtime=True)
    layout, trigger = layout_of(scenario), scenario.wiring.trigger
    roles = [plant, *(make_role(node, scenario, realtime=True) for node in layout.nodes[1:])]
    timers = [place for place, role in enumerate(roles) if isinstance(role, Timer)]
    slots = sensor_slots(scenario.wiring.sensors[trigger].link, scenario.seed, [0], trigger)

    def send(place, replies):
        node = layout.nodes[place]
        for side, message, delay in replies:
            to = layout.nodes.index(layout.neighbours(node)[side]), far_side(node, side)
            heapq.heappush(events, (now + delay * (1 + 1e-9), next(order), *to, message))

    def tick(step):
        send(0, [(side_of(UP, node.number), Tick(step=step), 0) for node in layout.actuators])

    def run_until(end):
        nonlocal now
        while True:
            due, woken = min((roles[place].due + 1e-9 * dt, place) for place in timers)
            first = events[0][0] if events else math.inf
            if min(due, first) > end:
                now = end
                return
            now = max(now, min(due, first))
            if due < first:
                send(woken, roles[woken].wake())
                continue
            *_, place, side, message = heapq.heappop(events)
            try:
                send(place, roles[place].handle(side, message))
            except Rejected as rejection:
                assert "repeated" in str(rejection)

    steps = []
    tick(0)
    while not plant.finished:
        *measurements, _ = plant.announce()
        transit = next(slots).transit.item() * dt
        send(0, [(DOWN, each, transit * (each.sensor == trigger)) for each in measurements])
        run_until((plant.step + 1) * dt)
        tick(plant.step + 1)
        run_until(now)
        plant.advance()
        steps += plant.settled_steps()
    return [*steps, *plant.settled_steps(patience=0)]


def link(delay, jitter=0, delivery=1):
    return {"delivery": delivery, "delay": delay * DT, "jitter": jitter * DT}


PID = {"kind": "pid", "kp": 20, "ki": 500, "kd": 0.1}
PPC = {"kind": "ppc", "Q": [1e4, 0], "R": 1e-3}


@pytest.mark.parametrize("idle", ["hold", "zero"])
@pytest.mark.parametrize(
    ("controller", "sensed", "commanded"),
    [
        (PID, link(0.2, 0.2), link(0.3, 0.25)),
        (PID, link(1.2, 1.1, 0.8), link(1.3, 1.2, 0.8) | {"duplicate": 0.2}),
        (PPC, link(0.2), link(0.3)),
        (PPC, link(0.7, 0, 0.8), link(1.45)),
        (PPC, link(0.2), link(0.55, 0, 0.8)),
        (PPC, link(0.2), link(0.3, 0, 0.8)),
    ],
)
def test_on_an_ideal_clock_it_is_the_simulation(monkeypatch, idle, controller, sensed, commanded):
    scenario = loop_of(
        SERVO,
        plant__x0=[0.01, 0],
        sensor={"C": [1, 0], "covariance": 1e-10, "channel": sensed},
        channel=commanded,
        controller=controller | {"compute_time": 0.1 * DT},
        actuator__idle=idle,
        run__steps=60,
    )
    simulated = lossyloop.run(scenario, in_process=True)
    steps = run_on_an_ideal_clock(scenario, monkeypatch)
    np.testing.assert_allclose([step.x for step in steps], simulated.states, rtol=1e-5, atol=1e-7)
    cost = np.mean([step.cost for step in steps])
    assert cost == pytest.approx(simulated.summary["average_cost"], rel=1e-5)
    arrivals = np.array([step.input.arrival for step in steps], float) + scenario.link.phase
    np.testing.assert_allclose(arrivals[:-1], simulated.took_effect[:-1] / DT, atol=1e-6)


def test_several_links_on_an_ideal_clock_are_the_simulation(monkeypatch):
    def radio(delay, delivery):
        return {"delay": delay, "delivery": delivery}

    changes = {
        "actuator.timing": "exact",
        "actuators.truck1.channel": radio(0.02, 0.9),
        "actuators.truck2.channel": radio(0.035, 0.7),
        "actuators.truck3.channel": radio(0.045, 1),
        "sensors.gps": {"C": np.eye(9)[::3], "covariance": 0.01, "period": 0.3},
        "sensors.radar": {"C": np.eye(9)[1::3], "covariance": 0.01},
        "sensors.radar.channel": radio(0.01, 1) | {"timing": "exact"},
        "run.steps": 40,
    }
    scenario = example("platoon", **changes)
    simulated = lossyloop.run(scenario, in_process=True)
    steps = run_on_an_ideal_clock(scenario, monkeypatch)
    np.testing.assert_allclose([step.x for step in steps], simulated.states, rtol=1e-5, atol=1e-7)


def test_an_actuator_joins_a_run_that_is_under_way():
    actuator = make_role(ACTUATOR, loop_of(SERVO, channel__delay=0.3 * DT), realtime=True)
    replies = [each for step in (50_000, 50_001) for each in actuator.handle(DOWN, Tick(step=step))]
    assert [(each.message.type, each.message.step) for each in replies] == [
        ("ack", 50_000),
        ("input", 50_000),
    ]


@pytest.mark.parametrize(("longest", "is_within"), [(0.29e-3, True), (0.4e-3, False)])
def test_a_delay_beyond_the_models_withdraws_the_verdict(longest, is_within):
    scenario = loop_of(SERVO, channel__delay=0.3e-3)
    verdict = run_verdict(scenario, {"realtime": {"latency_seconds": {"max": longest}}})
    assert (verdict == scenario.verdict) == is_within
    assert ("0.1 ms longer" in str(verdict.reasons)) != is_within


def replay(run, **changes):
    delays = {"delays": str(run.folder.absolute() / "delays.csv")}
    changes["channel"] = delays | {"column": "command_one_way_s"}
    if run.scenario.sensors:
        changes["sensor.channel"] = delays | {"column": "sensor_one_way_s"}
    return lossyloop.run(lossyloop.load_scenario(run.scenario, changes), in_process=True)


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_the_cart_pole_over_udp_costs_what_its_recorded_delays_do():
    half_step = {"delivery": 1, "delay": 0.01}
    scenario = example(
        "cart-pole", actuator__timing="exact", channel=half_step, sensor__channel=half_step
    )
    real = lossyloop.run(scenario, out="real", realtime=True, transport="udp")
    assert 0.02 < real.summary["realtime"]["latency_seconds"]["median"] < 0.035
    cost = replay(real).summary["average_cost"]
    assert real.summary["average_cost"] == pytest.approx(cost, rel=0.1)


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
@pytest.mark.parametrize("sensor", [None, {"channel": {"delivery": 0.8, "delay": 0.02}}])
def test_a_gain_over_tcp_repeats_from_its_recorded_delays(sensor):
    """It knows nothing of the link, so the delays are all that the two runs must share."""
    scenario = loop_of(
        SERVO,
        plant__dt=0.03,
        plant__x0=[1, 0],
        sensor=sensor,
        channel={"delivery": 0.8, "delay": 0.03, "jitter": 0.025},
        controller__K=[0.02, 0.001],
        controller__compute_time=0.005,
        run__steps=60,
    )
    real = lossyloop.run(scenario, out="real", realtime=True)
    np.testing.assert_allclose(replay(real).states, real.states, atol=1e-3)
    assert not any(real.summary["dropped_messages"].values())
