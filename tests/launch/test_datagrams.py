"""The transport "udp" on loopback: sealing, the record, the controller's clock and bad input."""

import random
import socket
import time
from contextlib import closing
from pathlib import Path

import numpy as np
import pytest
from support import (
    ROOT,
    finish,
    free_addresses,
    mentions,
    nodes_of,
    paper,
    recorded,
    scenario_of,
    sets,
    wait_for,
)

from lossyloop.launch import ScenarioError, load_run, load_scenario, run
from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.nodes.pacer import Pacer
from lossyloop.launch.nodes.packing import Bundler, require_fit
from lossyloop.launch.nodes.scenario_node import ScenarioNode
from lossyloop.launch.nodes.serve import pass_on
from lossyloop.launch.nodes.standalone import load_keys, make_keys
from lossyloop.launch.record.traffic import TrafficRecorder
from lossyloop.launch.roles import make_plant, make_role
from lossyloop.protocol.arrivals import Arrivals, Transits
from lossyloop.protocol.codec import encode
from lossyloop.protocol.datagrams import MAX_DATAGRAM_BYTES, Cipher, DatagramLink
from lossyloop.protocol.link import Endpoint
from lossyloop.protocol.messages import LOST, ROLES, Ack, Command, Empty, Hello, Stop, Tick, Traffic
from lossyloop.protocol.ring import ACTUATOR, CHANNEL, Layout
from lossyloop.protocol.role import DOWN, UP

CART_POLE = ROOT / "scenario/examples/cart-pole.toml"
UDP = ["--realtime", "--transport", "udp"]


def introduced(*ends):
    for end, peer in (ends, ends[::-1]):
        end.meet(peer.token, peer.key)
    return ends


def sealed_pair():
    return introduced(*(DatagramLink(role, 0.02, sealed=True) for role in ("channel", "actuator")))


def test_only_a_fresh_datagram_of_the_peer_is_taken():
    command = Command(step=0, u=[1.0])
    frame = encode(command)
    channel, actuator = sealed_pair()
    with closing(actuator), socket.socket(type=socket.SOCK_DGRAM) as wire:
        actuator.bind("tcp://127.0.0.1:0")

        def is_taken(datagram):
            wire.sendto(datagram, actuator.socket.getsockname())
            received = wait_for(lambda: any(got := actuator.receive()) and got)
            return received == ([command], [])

        first, second, third, fourth = (channel.pack(frame) for _ in range(4))
        assert b"command" not in first
        for place in range(len(second)):
            assert not is_taken(second[:place] + bytes([second[place] ^ 1]) + second[place + 1 :])
        assert is_taken(second)
        assert is_taken(first)  # overtaken, but new
        assert not is_taken(first)
        assert not is_taken(actuator.pack(frame))  # its own, sent back
        assert not is_taken(channel.pack(encode(Hello(role="channel"))))
        for _ in range(1000):
            much_later = channel.pack(frame)
        wire.sendto(much_later, actuator.socket.getsockname())
        assert wait_for(lambda: actuator.receive()[0])[0] == command
        assert not is_taken(third)  # the window has moved on

    # The same channel, with the same key, meets an actuator that has restarted.
    _, restarted = introduced(channel, DatagramLink("actuator", 0.02, sealed=True))
    with closing(actuator := restarted), socket.socket(type=socket.SOCK_DGRAM) as wire:
        actuator.bind("tcp://127.0.0.1:0")
        assert not is_taken(fourth)
        assert is_taken(channel.pack(frame))


def test_the_record_tells_each_fate_however_they_arrive():
    rng = np.random.default_rng(0)
    fates = np.where(rng.random(3000) < 0.3, LOST, rng.integers(1, 20_000, 3000))
    fates[1000:1700] = LOST
    fates[[0, -1]] = 0
    arrivals, recorder = Arrivals("commands"), TrafficRecorder(Path(), dt=0.02)
    arrivals.start_record(0)
    numbers = np.flatnonzero(fates != LOST)
    for number in sorted(numbers.tolist(), key=lambda number: 1000 * number + fates[number]):
        if part := arrivals.add(number, int(fates[number])):
            recorder.add(part)
    recorder.add(arrivals.finish(silence=0.0))
    links = recorder.finish()
    written = np.loadtxt("datagrams.csv", delimiter=",", skiprows=1, usecols=2)
    assert np.array_equal(written, np.where(fates == LOST, np.nan, fates / 1e6), equal_nan=True)
    commands = links["commands"]
    assert (commands["sent"], commands["lost"]) == (3000, 3000 - len(numbers))
    assert commands["slow"] == (fates > 10_000).sum()
    assert commands["longest_outage"] == np.diff(numbers).max() - 1
    assert commands["delay_seconds"]["median"] == pytest.approx(np.nanmedian(written), rel=0.02)
    assert (commands["complete"], links["acks"]["complete"]) == (True, False)


@pytest.mark.parametrize(("dt", "jitter"), [(0.001, 0.05), (0.02, 0.2), (1.0, 0.0), (0.1, 2.0)])
def test_the_record_keeps_up_and_calls_no_late_datagram_lost(dt, jitter):
    rng = np.random.default_rng(1)
    delays = np.where(rng.random(2000) < 0.2, np.nan, rng.uniform(jitter / 2, jitter, 2000))
    delays[0] = jitter / 2
    came = dt * np.arange(2000) + delays
    waiting = sorted(np.flatnonzero(np.isfinite(came)).tolist(), key=lambda number: -came[number])
    arrivals, fates = Arrivals("acks"), []
    arrivals.start_record(0)
    for now in np.arange(0, np.nanmax(came), 0.05):
        parts = []
        while waiting and came[waiting[-1]] <= now:
            number = waiting.pop()
            parts.append(arrivals.add(number, round(1e6 * delays[number])))
        for part in filter(None, [*parts, arrivals.due(now)]):
            assert part.first == len(fates)
            fates += part.delays
        overdue = np.flatnonzero(came < now - max(1, 2.5 * jitter))
        assert len(fates) > overdue.max(initial=-1)
    assert np.array_equal(np.array(fates) == LOST, np.isnan(delays[: len(fates)]))


@pytest.mark.slow
@pytest.mark.parametrize("dt", [0.02, 0.25])
def test_a_killed_plant_leaves_all_but_the_last_second_of_its_datagrams(spawn, dt):
    launcher = spawn("run", *UDP, *sets(plant__dt=dt, run__steps=10**5), "--out", "here")
    wait_for(lambda: recorded("here") > 2.5 / dt)
    nodes_of(launcher)["plant"].kill()
    finish(launcher, 1)
    links = np.loadtxt("here/datagrams.csv", str, delimiter=",", skiprows=1, usecols=0)
    for link in ("measurements", "commands", "acks"):
        assert (links == link).sum() >= recorded("here") - 1 / dt


@pytest.mark.parametrize(("second", "silence"), [(3, 0.0), (2, None), (2, 5.0)])
def test_a_record_with_a_gap_or_without_its_end_says_so(second, silence):
    recorder = TrafficRecorder(Path(), dt=0.02)
    recorder.add(Traffic(link="acks", first=0, delays=[5, 5]))
    recorder.add(Traffic(link="acks", first=second, delays=[5], silence=silence))
    assert not recorder.finish()["acks"]["complete"]


def test_delays_are_one_way_though_the_clocks_differ_and_drift():
    rng = np.random.default_rng(0)
    here, there, errors = Transits(), Transits(), []

    def their_clock(now):
        return round(now * (1 + 5e-5)) - 10**12

    for now in range(0, 600 * 10**6, 50_000):
        out, back = rng.integers(20_000, 40_000), rng.integers(20_000, 90_000)
        there.note(now, their_clock(now + back), here.least)
        errors.append(here.note(their_clock(now), now + out, there.least) - out)
    assert np.quantile(np.abs(errors[200:]), 0.99) < 1500


def starts_of_steps(delays):
    """When a pacer starts each step, in steps after the plant does. NaN is a lost tick."""
    arrivals = sorted((step + delay, step) for step, delay in enumerate(delays) if delay >= 0)
    pacer, starts = Pacer(1.0, len(delays)), np.full(len(delays), np.nan)
    while arrivals or pacer.due < np.inf:
        now, inbox, sent_at = pacer.due, [], 0
        if arrivals and arrivals[0][0] < now:
            now, sent_at = arrivals.pop(0)
            inbox = [(UP, Tick(step=sent_at))]
        for _, tick in pacer.pace(inbox, now, sent_at):
            assert np.isnan(starts[tick.step])
            starts[tick.step] = now - tick.step
    return starts


def test_the_controller_keeps_the_plants_time():
    rng = np.random.default_rng(0)
    lost = (rng.random(300) < 0.3) & (np.arange(300) > 0)
    near = starts_of_steps(np.where(lost, np.nan, 0.05))
    assert near == pytest.approx(np.where(lost, 0.3, 0.05))
    far = starts_of_steps(np.where(lost, np.nan, rng.uniform(1, 2, 300)))
    assert far[2:] == pytest.approx(0, abs=1e-9)
    # It does not go on for ever without its plant.
    alone = starts_of_steps([0.05] + [np.nan] * 99)
    assert np.isfinite(alone).tolist() == [True] * 33 + [False] * 67


def test_a_plant_that_has_stalled_uses_what_came_meanwhile():
    scenario = paper(plant__dt=0.02)
    plant = make_plant(scenario, realtime=True)
    actuator = make_role(ACTUATOR, scenario, realtime=True)
    for step in (1, 0, 2):
        for side, message, _ in actuator.handle(UP, Command(step=step, u=[step + 1.0])):
            if side == DOWN:
                plant.handle(UP, message)
    for _ in range(4):
        plant.advance()
    assert [step.input.u for step in plant.settled_steps(0)] == [[1], [2], [3], [0]]


@pytest.mark.parametrize("outputs", [2, 40])
def test_a_measurement_repeats_as_many_as_fit(outputs):
    sensor = {"sensor__C": np.ones((outputs, 1)), "sensor__covariance": 1}
    scenario = scenario_of([[0.5]], [[1]], controller__kind="ppc", **sensor)
    plant, bundler, measured = make_plant(scenario, realtime=True), Bundler(scenario), []
    for step in range(40):
        news = plant.announce()
        measured.append(news[0].y[-1])
        (bundle,) = bundler.bundle(news)
        assert (bundle.step, bundle.tick) == (step, step)
        assert bundle.y == measured[-16 if outputs == 2 else -3 :]
        plant.advance()
    assert len(sealed_pair()[0].pack(encode(bundle))) <= MAX_DATAGRAM_BYTES


def test_a_plan_that_is_too_large_is_refused_with_the_mend():
    def with_horizon(horizon):
        keys = {"plant__dt": 0.02, "controller__kind": "ppc", "controller__horizon": horizon}
        return scenario_of(0.5 * np.eye(4), np.eye(4), **keys)

    with pytest.raises(ScenarioError, match=r"takes [\d,]+ bytes.*by 11 steps.*controller.horizon"):
        run(with_horizon(40), realtime=True, transport="udp", out="here")
    assert not Path("here").exists()
    require_fit(with_horizon(29))
    with pytest.raises(ScenarioError, match="by 1 step,"):
        require_fit(with_horizon(30))


def test_datagrams_need_real_time():
    with pytest.raises(ScenarioError, match="transport='udp' needs realtime=True"):
        run(transport="udp")
    with pytest.raises(ScenarioError, match='"tcp" or "udp"'):
        run(paper(plant__dt=0.02), realtime=True, transport="quic")


@pytest.fixture
def node(spawn):
    def start(role, *more):
        place = ROLES.index(role)
        addresses = [
            "--bind",
            start.addresses[place],
            "--connect",
            start.addresses[(place + 1) % 4],
        ]
        return spawn("node", role, *addresses, "--out", "here", "--no-report", *more)

    start.addresses = free_addresses(4)
    return start


@pytest.mark.slow
def test_nodes_on_different_transports_are_refused(node):
    node("actuator", *UDP, *sets(plant__dt=0.02))
    errors = finish(node("channel", "--realtime", *sets(plant__dt=0.02)), 2)
    assert "the same --transport" in errors


def test_a_taken_udp_port(node):
    with socket.socket(type=socket.SOCK_DGRAM) as holder:
        holder.bind(("127.0.0.1", Endpoint(node.addresses[3], True).port))
        errors = finish(node("actuator", *UDP, *sets(plant__dt=0.02)), 2)
    assert mentions(errors, "Cannot bind", "UDP", node.addresses[3])


@pytest.mark.slow
def test_without_keys_no_udp_port_is_bound_beyond_loopback(spawn):
    settings = [*UDP, *sets(plant__dt=0.02, run__steps=10**5)]
    assert "--insecure" in finish(spawn("node", "actuator", *settings, "--bind", "0.0.0.0:5704"), 2)
    launcher = spawn("run", *settings, "--out", "here")
    wait_for(lambda: recorded("here") > 0)
    for each in nodes_of(launcher).values():
        assert [udp.laddr.ip for udp in each.net_connections("udp")] == ["127.0.0.1"]


def bad_datagrams(link, genuine, step, rng):
    """Each would move the plant, if it were taken."""
    frame = encode(Command(step=step, u=[15.0], on_arrival=True))
    fresh = link.pack(frame)
    header, place = fresh[:16], rng.randrange(len(fresh))
    yield rng.randbytes(rng.randrange(200))
    yield fresh[:place]
    yield fresh[:place] + bytes([fresh[place] ^ rng.randrange(1, 256)]) + fresh[place + 1 :]
    yield header + bytes(16) + frame
    yield header + Cipher(rng.randbytes(32)).seal(header, bytes(16) + frame)
    yield rng.choice(genuine)
    yield link.pack(frame[:-1])
    yield sealed_pair()[0].pack(frame)  # as of an earlier run


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_bad_datagrams_are_counted_and_never_move_the_plant(node):
    """The test plays the channel, which passes on one command and nothing else."""
    make_keys(Path("keys"), Layout())
    settings = {"plant__dt": 0.02, "run__steps": 250}
    scenario, rng = paper(**settings), random.Random(0)
    others = [
        node(role, *UDP, "--keys", "keys", *sets(**settings)) for role in ROLES if role != "channel"
    ]
    keys = load_keys(Layout(), CHANNEL, Path("keys"), None, 0)
    actuator = ("127.0.0.1", Endpoint(node.addresses[3], True).port)
    genuine, slipped = [], 0
    with ScenarioNode(scenario, NodeSettings(CHANNEL, True, 30, None, keys, "udp")) as channel:
        station = channel.station
        station.open(UP, Endpoint(node.addresses[2], bind=True))
        station.open(DOWN, Endpoint(node.addresses[3], bind=False))
        station.join(30)
        wire = station.datagrams[DOWN].socket
        while type(message := station.receive(30)[1]) is not Stop:
            if type(message) is Ack and slipped < 10_000:
                genuine.append(station.datagrams[DOWN].pack(encode(Empty(step=message.step))))
                wire.sendto(genuine[-1], actuator)
                for _ in range(10):
                    for datagram in bad_datagrams(
                        station.datagrams[DOWN], genuine, message.step + 1, rng
                    ):
                        wire.sendto(datagram, actuator)
                        slipped += 1
                    time.sleep(0.001)  # so as not to overflow the actuator's socket
            elif type(message) is Ack and message.step >= 225:
                station.send(DOWN, Command(step=message.step + 1, u=[1.0], on_arrival=True))
        pass_on(station, make_role(CHANNEL, scenario), message)
    for other in others:
        finish(other)
    result = load_run("here")
    assert slipped >= 10_000
    assert not result.applied[:225].any()
    assert set(result.applied[225:, 0]) == {0, 1}
    assert result.summary["dropped_messages"]["actuator"] == slipped


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_a_restarted_controller_or_channel_gets_datagrams_again(spawn):
    settings = sets(plant__dt=0.02, run__steps=10**5, channel__delivery=1, controller__kind="ppc")
    settings += sets(sensor__covariance=1)
    launcher = spawn("run", *UDP, *settings, "--out", "here")

    def await_control():
        start = recorded("here")
        rows = Path("here/steps.csv").read_text
        wait_for(lambda: "".join(rows().splitlines()[start + 100 :]).count("packet") > 10)

    wait_for(lambda: recorded("here") > 0)
    for role in ("controller", "channel"):
        nodes_of(launcher)[role].kill()
        await_control()
    launcher.terminate()
    assert finish(launcher, 130).count("is starting again") == 2
    assert not load_run("here").summary["realtime"]["links"]["commands"]["complete"]


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_simulated_links_act_over_datagrams_as_in_lock_step():
    scenario = load_scenario(CART_POLE, {"run.steps": 100, "actuator.timing": "ideal"})
    real = run(scenario, realtime=True, transport="udp")
    assert abs(real.states[:, 2]).max() < 0.3
    assert 0.4 < (real.source == "packet").mean() < 0.8
    links = real.summary["realtime"]["links"]
    assert [(link["lost"], link["complete"]) for link in links.values()] == [(0, True)] * 3
    assert links["measurements"]["sent"] == pytest.approx(100, abs=3)
