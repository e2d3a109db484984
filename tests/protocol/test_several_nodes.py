"""Several actuators and sensors as roles, messages and processes."""

import json
import signal
from pathlib import Path

import numpy as np
import pytest
from msgspec.structs import replace
from several import example, platoon
from support import (
    ROOT,
    alive,
    assert_sweep_equals_runs,
    cli,
    finish,
    free_addresses,
    mentions,
    nodes_of,
    recorded,
    sets,
    slow,
    wait_for,
)

from lossyloop import load_run, load_scenario, run
from lossyloop.launch.nodes.greetings import peers_of
from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.nodes.packing import Bundler
from lossyloop.launch.nodes.standalone import endpoints
from lossyloop.launch.roles import layout_of, make_plant, make_role
from lossyloop.protocol.codec import Rejected, encode
from lossyloop.protocol.handshake import mismatch
from lossyloop.protocol.messages import Ack, Command, Empty, Hello, Input, Report
from lossyloop.protocol.ring import ACTUATOR, CHANNEL, CONTROLLER, PLANT, NodeId, far_side
from lossyloop.protocol.role import DOWN, UP, direction_of, side_of

PLATOON = ROOT / "scenario/examples/platoon.toml"
TRUCKS = ("truck1", "truck2", "truck3")
TRUCK2 = NodeId("actuator", "truck2", 1)
SENSORS = {
    "sensors.radar": {"C": np.eye(9)[1::3], "covariance": 0.01},
    "sensors.radar.channel": {"delivery": 0.8, "delay": 0.1, "timing": "tick"},
    "sensors.gps": {"C": np.eye(9)[::3], "covariance": 0.01, "period": 0.3, "phase": 0.1},
    "sensors.gps.channel": {"delivery": 0.7, "delay": 0.3, "jitter": 0.25, "timing": "tick"},
}
DELAYS = {
    "actuators.truck1.channel": {"delivery": 0.9, "delay": 0.04, "ack_delivery": 0.7},
    "actuators.truck2.channel": {"delivery": 0.7, "delay": 0.17, "jitter": 0.12, "duplicate": 0.2},
    "actuators.truck2.idle": "hold",
    "actuators.truck3.rate_max": 2,
}
EVERYTHING = SENSORS | DELAYS | {"medium.slots": 2, "actuator.timing": "exact"}
SHUFFLED = {"actuators": {"outer": {"inputs": [3, 1]}, "middle": {"inputs": [2]}}}


@pytest.mark.parametrize(
    "changes",
    [
        {"medium": {"slots": 1, "schedule": "round-robin"}},
        SHUFFLED | {"plant.u_max": [0.1, 0.2, 0.3]},
        slow(SENSORS | DELAYS | {"actuator.timing": "ideal"}),
        slow(EVERYTHING),
    ],
)
def test_the_roles_agree_with_a_sweep(changes):
    assert_sweep_equals_runs(example("platoon", changes | {"run.steps": 30}), paths=2)


def test_each_link_replays_its_own_log():
    logs = {"truck1": [1, 0, 0], "truck3": [0, 1, 1, 1]}
    changes = {"run.steps": 24, "actuators.truck2.channel.delivery": 1}
    for name, log in logs.items():
        Path(f"{name}.csv").write_text("delivered\n" + "".join(f"{each}\n" for each in log * 30))
        changes[f"actuators.{name}.channel"] = {"file": str(Path(f"{name}.csv").absolute())}
    delivered = run(example("platoon", changes), in_process=True).delivered
    assert delivered.sum(axis=0).tolist() == [8, 24, 18]


def test_an_actuator_gets_the_frames_of_a_loop_with_one_link():
    channel = make_role(CHANNEL, platoon((1, 1, 1)))
    (command,) = channel.handle(UP, Command(step=0, u=[1.0], actuator=1))
    assert command.side == side_of(DOWN, 1)
    assert encode(command.message) == encode(Command(step=0, u=[1.0]))
    (ack,) = channel.handle(command.side, Ack(step=0, history=1, actuator=2))
    assert (ack.side, ack.message.actuator) == (UP, 1)


def test_a_message_for_no_link_or_of_the_whole_vector_is_dropped():
    scenario = platoon()
    whole, stray = Command(step=0, u=[1.0] * 3), Empty(step=0, actuator=3)
    for role, side, message in [
        (make_role(CHANNEL, scenario), UP, whole),
        (make_role(CHANNEL, scenario), UP, stray),
        (make_role(CONTROLLER, scenario), DOWN, Ack(step=0, history=0, actuator=3)),
        (make_plant(scenario), UP, Input(step=0, u=whole.u, source="packet", delivered=True)),
        (make_plant(scenario), DOWN, Report(step=0, u=whole.u, bytes=9)),
    ]:
        with pytest.raises(Rejected):
            role.handle(side, message)


def test_the_medium_carries_no_more_than_its_slots_whatever_it_is_sent():
    channel = make_role(CHANNEL, platoon((1, 1, 1), {"medium.slots": 2}))
    for step in range(2):
        commands = [Command(step=step, u=[1.0], actuator=number) for number in range(3)]
        carried = [channel.handle(UP, command)[0].message.type for command in commands]
        assert carried == ["command", "command", "empty"]


def test_each_sensor_has_its_own_datagram_and_the_last_starts_the_step():
    scenario = example("vehicle", {"sensors.gps.channel.delivery": 1})
    plant, bundler = make_plant(scenario, realtime=True), Bundler(scenario)
    for step in range(21):
        found = [(each.sensor, len(each.y), each.tick) for each in bundler.bundle(plant.announce())]
        repeats = min(step + 1, 16)
        assert found == ([(0, repeats, step)] if step % 10 else [(0, repeats, None), (1, 1, step)])
        plant.advance()


def verdicts(scenario, node, theirs):
    """What each neighbour of `node` says to that hello."""
    found = []
    for side, peer in layout_of(scenario).neighbours(node).items():
        expected = peers_of(scenario, NodeSettings(peer, False, 1))[far_side(node, side)]
        found.append(mismatch(expected, theirs, "here"))
    return found


def hello_of(scenario, node):
    return peers_of(scenario, NodeSettings(node, False, 1))[UP].greeting


def test_an_actuator_is_told_of_its_own_inputs_alone():
    scenario = example("platoon", SHUFFLED | {"plant.u_max": [1, 2, 3], "plant.u_min": [-1, 0, -3]})
    outer = peers_of(scenario, NodeSettings(PLANT, False, 1))[UP]
    middle = layout_of(scenario).actuators[1]
    assert (outer.greeting.u_max, outer.greeting.u_min, outer.needs) == ([3, 1], None, [])
    assert outer.greeting.scenario is None  # which a released node would compare with its own
    assert hello_of(scenario, middle).u_min == [0]
    assert all("bounds" in each for each in verdicts(scenario, middle, Hello(role="actuator")))


def test_an_actuator_at_the_wrong_address_or_of_another_scenario_is_refused():
    scenario, truck3 = platoon(), NodeId("actuator", "truck3", 2)
    assert verdicts(scenario, TRUCK2, hello_of(scenario, TRUCK2)) == [None, None]
    for reason in verdicts(scenario, TRUCK2, hello_of(scenario, truck3)):
        assert mentions(reason, "truck2", "truck3")
    for reason in verdicts(scenario, TRUCK2, hello_of(platoon((0.9, 0.6, 0.4)), TRUCK2)):
        assert "the same file" in reason


@pytest.mark.parametrize(
    ("changes", "fault"),
    [({}, None), ({"plant.u_max": 4}, "u_max"), ({"actuator.idle": "hold"}, "hold")],
)
def test_an_actuator_with_a_scenario_of_its_own_must_be_alike(changes, fault):
    tables = {"plant": {"A": 0.5, "B": 1, "u_max": 3}, "noise": {"covariance": 1}}
    own = load_scenario(tables | {"channel": {"delivery": 1}}, changes)
    for reason in verdicts(platoon(), TRUCK2, hello_of(own, ACTUATOR)):
        assert mentions(reason, fault, "truck2") if fault else reason is None
    expected = peers_of(own, NodeSettings(ACTUATOR, False, 1))[UP]
    theirs = peers_of(platoon(), NodeSettings(CHANNEL, False, 1))[side_of(DOWN, 1)].greeting
    assert mismatch(expected, theirs, "here") is None


@pytest.mark.parametrize(
    ("name", "node", "feature"),
    [
        ("platoon", CONTROLLER, "actuators"),
        ("platoon", CHANNEL, "actuators"),
        ("vehicle", CONTROLLER, "sensors"),
    ],
)
def test_a_node_that_knows_one_link_is_refused_by_the_feature(name, node, feature):
    scenario = example(name)
    ours = hello_of(scenario, node)
    theirs = replace(ours, features=[each for each in ours.features if each != feature])
    assert all(f"feature {feature}," in reason for reason in verdicts(scenario, node, theirs))


def test_the_order_of_the_links_is_in_the_fingerprint():
    """It decides their random draws."""
    backwards = {"actuators": dict(reversed(SHUFFLED["actuators"].items()))}
    assert example("platoon", SHUFFLED).fingerprint != example("platoon", backwards).fingerprint


def test_the_usual_addresses_join_the_ring():
    layout = layout_of(platoon())
    found = {node: endpoints(layout, node, (), (), protected=False) for node in layout.nodes}
    bound = [each.address for own in found.values() for each in own.values() if each.bind]
    assert len(set(bound)) == len(bound) == 8
    for node, own in found.items():
        for side, peer in layout.neighbours(node).items():
            assert own[side].address == found[peer][far_side(node, side)].address
            assert own[side].bind == (direction_of(side) == UP)


@pytest.mark.parametrize(
    ("arguments", "words"),
    [
        (["node", "actuator", PLATOON], ["--name", "truck1, truck2, truck3"]),
        (["node", "actuator", PLATOON, "--name", "lorry"], ["lorry", "truck1"]),
        (["node", "actuator", "--name", "lorry"], ["lorry", "one actuator"]),
        (["node", "channel", PLATOON, "--name", "truck1"], ["--name", "channel"]),
        (["node", "plant", PLATOON, "--bind", "127.0.0.1:5700"], ["truck1=127.0.0.1:5700"]),
        (["node", "plant", PLATOON, "--bind", "truck3=0.0.0.0:5700"], ["--keys"]),
        (["node", "channel", PLATOON, "--connect", "van=127.0.0.1:5700"], ["van", "truck1"]),
        (["run", PLATOON, "--external", "plant", "--name", "truck1"], ["--external actuator"]),
    ],
)
def test_a_wrong_name_is_refused(arguments, words):
    errors = cli(*arguments, status=2).stderr
    assert all(word in errors for word in words)


@pytest.mark.slow
def test_six_processes_agree_with_one_until_an_actuator_is_killed(spawn):
    scenario = example("platoon", EVERYTHING | {"run.steps": 10**6})
    Path("scenario.toml").write_text(scenario.to_toml())
    launcher = spawn("run", "scenario.toml", "--out", "here")
    wait_for(lambda: recorded("here") > 40)
    nodes = nodes_of(launcher)
    assert sorted(nodes) == sorted(node.key for node in layout_of(scenario).nodes)
    assert len(nodes) == 6
    nodes["actuator.truck2"].kill()
    assert "The actuator truck2 was killed" in finish(launcher, 1)
    wait_for(lambda: not any(map(alive, nodes.values())), 5)
    assert load_run("here").summary["steps"] == recorded("here")
    run(load_scenario("scenario.toml", {"run.steps": 40}), out="one", in_process=True)
    assert Path("here/steps.csv").read_text().startswith(Path("one/steps.csv").read_text())


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_over_udp_an_actuator_is_killed_and_restarted_while_the_others_play_on(spawn):
    cli("keys", "keys", PLATOON)
    addresses = free_addresses(8)
    controller, channel = addresses[:2]
    own, plant = (dict(zip(TRUCKS, each, strict=True)) for each in (addresses[2:5], addresses[5:]))
    options = [PLATOON, "--realtime", "--transport", "udp", "--keys", "keys", "--no-report"]
    options += ["--out", "here", *sets(run__steps=10**4, channel__delivery=1)]
    options += sets(actuators__truck1__channel__delivery=1, actuators__truck3__channel__delivery=1)

    def by_name(flag, addresses):
        return [f"{flag}={name}={address}" for name, address in addresses.items()]

    def truck(name):
        ends = ["--bind", own[name], "--connect", plant[name]]
        return spawn("node", "actuator", *options, "--name", name, *ends)

    def has_played(first, actuator):
        sources = load_run("here").source[first:, actuator]
        return np.count_nonzero(sources == "packet") >= 5

    nodes = {name: truck(name) for name in TRUCKS}
    spawn("node", "controller", *options, "--bind", controller, "--connect", channel)
    spawn("node", "channel", *options, "--bind", channel, *by_name("--connect", own))
    recorder = spawn("node", "plant", *options, *by_name("--bind", plant), "--connect", controller)
    wait_for(lambda: recorded("here") > 10)
    nodes["truck2"].kill()
    nodes["truck2"].wait()
    before, killed = Path("here/steps.csv").read_text(), recorded("here") + 2
    wait_for(lambda: recorded("here") > killed + 10)
    nodes["truck2"], restarted = truck("truck2"), recorded("here")
    while not has_played(restarted, 1):
        steps = recorded("here")
        assert steps < restarted + 600
        wait_for(lambda: recorded("here") > steps + 5)  # noqa: B023
    recorder.send_signal(signal.SIGINT)
    finish(recorder, 130)
    result = load_run("here")
    assert Path("here/steps.csv").read_text().startswith(before)
    assert len(result.states) == result.summary["steps"]
    assert not result.applied[killed:restarted, 1].any()
    assert ((result.source[killed:restarted, ::2] == "packet").mean(axis=0) >= 0.5).all()
    timing = result.summary["realtime"]
    assert timing["actuators"]["truck2"]["missed_inputs"] >= restarted - killed
    assert timing["links"]["commands.truck3"]["sent"] > restarted / 2
    fitted = cli("fit", "here/datagrams.csv", "--column", "acks.truck1", "--json")
    assert json.loads(fitted.stdout)["channel"]["delivery"] > 0.9
    assert "commands.truck2" in cli("fit", "here", status=2).stderr
