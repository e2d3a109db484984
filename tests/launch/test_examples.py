"""The programs in examples/, which know only the wire protocol."""

import json
import random
import subprocess
import sys
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest
import zmq
from msgspec.structs import replace
from support import ROOT, finish, recorded, require, sets, tool, wait_for

from lossyloop import export
from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.limiter import Limiter
from lossyloop.actuator.role import Actuator
from lossyloop.actuator.timed_role import TimedActuator
from lossyloop.launch import load_run, load_scenario, run
from lossyloop.protocol.codec import Rejected, decode, encode
from lossyloop.protocol.messages import Command, Deadline, Empty, Hello, Stop, Welcome
from lossyloop.protocol.role import DOWN, UP

EXAMPLES = ROOT / "scenario/examples"
RELEASE = ROOT / "tests/data/release-0.1"


def compiled(source, folder, *more):
    require(
        all(Path("/usr/include", name).exists() for name in ("zmq.h", "msgpack.h")),
        "libzmq3-dev and libmsgpack-dev",
    )
    program = folder / source.stem
    flags = ["-std=c11", "-Wall", "-Wextra", "-Werror", "-O2", "-lzmq", "-lmsgpackc", "-lm"]
    subprocess.run([tool("gcc"), source, *more, "-o", program, *flags], check=True)
    return program


@pytest.fixture(scope="module")
def c_actuator(tmp_path_factory):
    return compiled(ROOT / "examples/actuator.c", tmp_path_factory.mktemp("c"))


@pytest.fixture(scope="module")
def released_actuator(tmp_path_factory):
    return compiled(RELEASE / "actuator.c", tmp_path_factory.mktemp("c"))


def run_with(spawn, role, program, peers, *arguments):
    launcher = spawn("run", *arguments, "--external", role, "--out", "here", "--no-report")
    wait_for(Path("here/connect.json").exists)
    addresses = json.loads(Path("here/connect.json").read_text())
    finish(spawn(*(addresses[peer] for peer in peers), program=program))
    told = finish(launcher)
    assert all(addresses[peer] in told for peer in peers)
    return load_run("here")


@pytest.mark.slow
@pytest.mark.parametrize(
    "arguments",
    [
        [],
        sets(controller__protocol="tp1"),
        sets(controller__kind="guarded-ppc", plant__x0="[300,0,0]"),
        [EXAMPLES / "cart-pole.toml"],
        [EXAMPLES / "cart-pole.toml", *sets(actuator__timing="exact")],
        [EXAMPLES / "cart-pole.toml", *sets(actuator__rate_max=300, actuator__resolution=1)],
        [
            EXAMPLES / "building.toml",
            *sets(channel__duplicate=0.2, channel__reorder=0.2, channel__ack_delivery=0.7),
        ],
    ],
)
def test_the_c_actuator_gives_the_same_steps(spawn, c_actuator, arguments):
    theirs = run_with(spawn, "actuator", [c_actuator], ["channel", "plant"], *arguments)
    run(theirs.scenario, out="ours", in_process=True)
    assert Path("here/steps.csv").read_bytes() == Path("ours/steps.csv").read_bytes()
    assert theirs.summary["late_packets"] == load_run("ours").summary["late_packets"]


def c_controller(scenario):
    export(scenario, out="firmware", precision="double")
    more = ["-Ifirmware/include", *Path("firmware/src").glob("*.c")]
    return compiled(ROOT / "examples/controller.c", Path.cwd(), *more)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "settings"),
    [
        ("cart-pole", {"run.steps": 150}),
        ("platoon", {"run.steps": 60}),
    ],
)
def test_the_exported_controller_gives_the_same_steps(spawn, name, settings):
    program = c_controller(load_scenario(EXAMPLES / f"{name}.toml", settings))
    peers = ["plant", "channel"]
    theirs = run_with(spawn, "controller", [program], peers, "firmware/scenario.toml")
    ours = run(theirs.scenario, in_process=True)
    assert theirs.states == pytest.approx(ours.states, abs=1e-6)
    assert theirs.source.tolist() == ours.source.tolist()
    assert theirs.summary["bytes_sent"] == ours.summary["bytes_sent"]
    assert not any(theirs.summary["dropped_messages"].values())


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
def test_the_exported_controller_holds_a_plant_over_udp(spawn):
    plant = {"A": [[1.1]], "B": [1], "u_max": 50, "x0": [5], "dt": 0.02}
    tables = {"plant": plant, "noise": {"covariance": 1e-4}, "sensor": {"C": [[1]]}}
    tables |= {"channel": {"delivery": 0.9}, "controller": {"kind": "lqr"}, "run": {"steps": 60}}
    program = c_controller(tables)
    settings = ["firmware/scenario.toml", "--realtime", "--transport", "udp"]
    result = run_with(spawn, "controller", [program], ["plant", "channel"], *settings)
    assert abs(result.states[-1]).max() < 1
    assert result.summary["realtime"]["links"]["measurements"]["complete"]


@pytest.mark.slow
def test_a_released_actuator_is_one_of_several(spawn, released_actuator):
    arguments = [EXAMPLES / "platoon.toml", "--name", "truck2", *sets(run__steps=60)]
    theirs = run_with(spawn, "actuator", [released_actuator], ["channel", "plant"], *arguments)
    run(theirs.scenario, out="ours", in_process=True)
    assert Path("here/steps.csv").read_bytes() == Path("ours/steps.csv").read_bytes()
    assert theirs.summary["dropped_messages"]["actuator.truck2"] == 0


def random_traffic(rng, next_step):
    """A message for an actuator with two inputs, and the side that it comes from."""

    def vector():
        return [rng.uniform(-3, 3), rng.choice([0.0, rng.uniform(-3, 3)])]

    kind = rng.choice(["command"] * 3 + ["empty", "deadline"])
    if kind == "deadline":
        return DOWN, Deadline(step=next_step + rng.choice([0] * 8 + [2, 40]))
    step = max(next_step - rng.choice([0, 0, 1, 1, 2, 3, 5, 35, -1, -3]), 0)
    if kind == "empty":
        return UP, Empty(step=step, open=rng.random() < 0.5)
    return UP, Command(
        step=step,
        u=vector(),
        offsets=rng.choice([None, [vector() for _ in range(rng.randrange(5))]]),
        rest=rng.choice([None, None, [0.0, 0.0], vector()]),
        on_arrival=rng.choice([None, None, True]),
    )


@contextmanager
def linked(spawn, program, **rules):
    """Gives a function that sends a message to the program and to our actuator, and compares."""
    dropped, late = 0, 0
    with zmq.Context() as context:
        context.linger, context.rcvtimeo = 0, 20_000
        with context.socket(zmq.DEALER) as channel, context.socket(zmq.DEALER) as plant:
            links = {UP: channel, DOWN: plant}
            for link in links.values():
                link.bind("tcp://127.0.0.1:*")
            spawn(*(link.last_endpoint.decode() for link in links.values()), program=[program])

            def answer(side):
                while (message := decode(links[side].recv())).type == "hello":
                    pass
                return message

            def exchange(ours, side, message):
                nonlocal dropped, late
                # The welcome shows that all before it on that link has been handled.
                links[side].send(encode(message))
                links[side].send(encode(Hello(role="channel" if side == UP else "plant")))
                try:
                    replies = ours.handle(side, message)
                except Rejected:
                    replies, dropped = [], dropped + 1
                for reply in replies:
                    assert answer(reply.side) == reply.message
                assert answer(side).type == "welcome"
                late = ours.late
                return replies

            for role, link in (("channel", channel), ("plant", plant)):
                link.send(encode(Welcome(role=role, **rules)))
            yield exchange
            plant.send(encode(Stop()))
            stop = answer(DOWN)
    assert (stop.late, stop.dropped["actuator"]) == (late, dropped)
    assert late
    assert dropped


@pytest.mark.slow
@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("expired", [False, True])
@pytest.mark.parametrize(("usable_lag", "realtime"), [(0, False), (2, True), (10**9, True)])
def test_the_two_actuators_answer_any_traffic_alike(
    spawn, c_actuator, holds, expired, usable_lag, realtime
):
    lower, upper, rest = [0.5, -sys.float_info.max], [2.0, 1.0], [1.0, 0.0]
    bounds = np.array(lower), np.array(upper)
    ours = Actuator(
        ActuatorRules(*bounds, usable_lag, holds, np.array(rest), expired), realtime=realtime
    )
    rules = {"u_min": lower, "u_max": upper, "rest": rest, "usable_lag": usable_lag, "hold": holds}
    rng, next_step = random.Random(usable_lag), 0
    with linked(spawn, c_actuator, realtime=realtime, applies_expired=expired, **rules) as exchange:
        for _ in range(400):
            replies = exchange(ours, *random_traffic(rng, next_step))
            next_step = replies[-1].message.step + 1 if replies else next_step


@pytest.mark.slow
@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("expired", [False, True])
@pytest.mark.parametrize(("usable_lag", "on_arrival"), [(0, None), (2, True), (10**9, None)])
def test_the_two_actuators_time_any_traffic_alike(
    spawn, c_actuator, holds, expired, usable_lag, on_arrival
):
    bounds = np.array([0.5, -2]), np.array([2.0, 1.0])
    ours = TimedActuator(ActuatorRules(*bounds, usable_lag, holds, None, expired))
    rules = {"u_min": [0.5, -2], "u_max": [2, 1], "usable_lag": usable_lag, "hold": holds}
    rng, next_step, changes = random.Random(usable_lag), 0, 0
    with linked(spawn, c_actuator, phase=0.3, applies_expired=expired, **rules) as exchange:
        for _ in range(600):
            side, message = random_traffic(rng, next_step)
            if type(message) is Command:
                arrival = rng.choice([None, 0.5, rng.random(), rng.random()])
                message = replace(message, arrival=arrival, on_arrival=on_arrival, rest=None)
            if side == UP and (replies := exchange(ours, side, message)):
                next_step += 1
                changes += len(replies[DOWN].message.changes or ())
    assert changes > 5


@pytest.mark.slow
@pytest.mark.parametrize("holds", [False, True])
@pytest.mark.parametrize("exact", [False, True])
@pytest.mark.parametrize(
    ("rate_max", "resolution"), [([3.5, 7], [0.1, 0]), ([sys.float_info.max, 2], [0.3, 0.07])]
)
def test_no_traffic_makes_either_actuator_break_its_rate_or_resolution(
    spawn, c_actuator, holds, exact, rate_max, resolution
):
    lower, upper, most = np.array([0.45, -2]), np.array([2.0, 1.0]), 0.1 * np.array(rate_max)
    limiter = Limiter(lower, upper, most, np.array(resolution))
    our_rules = ActuatorRules(lower, upper, 3, holds, None, True, limiter)
    ours = TimedActuator(our_rules) if exact else Actuator(our_rules, realtime=True)
    rules = {"u_min": [0.45, -2], "u_max": [2, 1], "usable_lag": 3, "hold": holds, "dt": 0.1}
    rules |= {"rate_max": rate_max, "resolution": resolution, "applies_expired": True}
    rules |= {"phase": 0.3} if exact else {"realtime": True}
    rng, next_step, steps = random.Random(1), 0, [[our_rules.first_input]]
    with linked(spawn, c_actuator, **rules) as exchange:
        for _ in range(600):
            side, message = random_traffic(rng, next_step)
            if exact and type(message) is Command:
                arrival = rng.choice([None, 0.5, rng.random(), rng.random()])
                message = replace(message, arrival=arrival, on_arrival=None, rest=None)
            if side == DOWN and exact:
                continue
            replies = exchange(ours, side, message)
            for applied in [reply.message for reply in replies if reply.side == DOWN]:
                next_step = applied.step + 1
                steps.append([applied.u, *(u for _, u in applied.changes or ())])
    inputs, ends = np.vstack(steps), np.array([step[-1] for step in steps])
    assert ((lower <= inputs) & (inputs <= upper)).all()
    for series in (inputs, ends):
        changes = abs(np.diff(series, axis=0)).max(axis=0)
        assert (changes <= most + 1e-12).all()
        assert changes[1] > 0.6 * most[1]
    multiples = inputs[:, np.nonzero(resolution)[0]] / np.trim_zeros(resolution)
    assert multiples == pytest.approx(np.rint(multiples), abs=1e-9)


def assert_repeats_the_released_run(result):
    stored = load_run(RELEASE / "late-run")
    assert result.states == pytest.approx(stored.states, abs=1e-8)  # solvers differ by platform
    for name in ("sent", "delivered", "source"):
        assert getattr(result, name).tolist() == getattr(stored, name).tolist()
    assert result.summary["late_packets"] == stored.summary["late_packets"] > 0
    assert result.summary["bytes_sent"] == stored.summary["bytes_sent"]


def test_a_released_run_with_late_packets_repeats():
    assert_repeats_the_released_run(run(RELEASE / "late-run/scenario.toml", in_process=True))


@pytest.mark.slow
def test_the_released_actuator_runs_what_it_could(spawn, released_actuator):
    scenario = RELEASE / "late-run/scenario.toml"
    result = run_with(spawn, "actuator", [released_actuator], ["channel", "plant"], scenario)
    assert_repeats_the_released_run(result)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("feature", "settings"),
    [
        ("late-plans", sets(plant__dt=0.01, channel__delay=0.025)),
        ("exact-timing", [EXAMPLES / "cart-pole.toml", *sets(actuator__timing="exact")]),
        ("limiter", sets(actuator__resolution=0.1)),
        ("hold", sets(actuator__idle="hold")),
        ("bounds", sets(plant__u_min=-10)),
        ("datagrams", ["--realtime", "--transport", "udp", *sets(plant__dt=0.01)]),
    ],
)
def test_the_released_actuator_is_refused_by_feature(spawn, released_actuator, feature, settings):
    launcher = spawn("run", *settings, "--external", "actuator", "--out", "here")
    wait_for(Path("here/connect.json").exists)
    addresses = json.loads(Path("here/connect.json").read_text())
    actuator = spawn(addresses["channel"], addresses["plant"], program=[released_actuator])
    assert f"the feature {feature}" in finish(actuator, 1)
    launcher.terminate()  # unless the plant, which needs no such feature, has seen it leave
    assert f"the feature {feature}" in " ".join(launcher.communicate(timeout=30)[1].split())
    assert launcher.returncode != 0
    assert recorded("here") == 0


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_the_c_actuator_runs_in_real_time(spawn, c_actuator, transport):
    settings = sets(
        controller__kind="guarded-ppc", plant__x0="[100,0,0]", plant__dt=0.03, run__steps=80
    )
    settings += ["--realtime", "--transport", transport]
    result = run_with(spawn, "actuator", [c_actuator], ["channel", "plant"], *settings)
    if transport == "udp":
        for link in result.summary["realtime"]["links"].values():
            assert link["complete"]
            assert link["sent"] > 40
            assert link["delay_seconds"]["median"] < 0.03
    assert {"packet", "buffer"} <= set(result.source)
    assert abs(result.states[-1]).max() < 30


@pytest.mark.slow
@pytest.mark.parametrize("mode", [[], ["--realtime"]])
def test_the_death_of_an_external_actuator_fails_the_run(spawn, c_actuator, mode):
    settings = sets(plant__dt=0.02, run__steps=10**7)
    launcher = spawn("run", *mode, *settings, "--external", "actuator", "--out", "here")
    wait_for(Path("here/connect.json").exists)
    addresses = json.loads(Path("here/connect.json").read_text())
    actuator = spawn(addresses["channel"], addresses["plant"], program=[c_actuator])
    wait_for(lambda: recorded("here") > 5)
    actuator.kill()
    assert "connection to the actuator" in finish(launcher, 1, timeout=10)


@pytest.mark.slow
def test_an_external_node_gets_rounded_delays_unless_the_timing_is_stated(spawn, released_actuator):
    settings = [EXAMPLES / "quadruple-tank.toml", *sets(channel__delay=1, run__steps=20)]
    assert load_scenario(settings[0], {"channel.delay": 1}).is_exact
    result = run_with(spawn, "actuator", [released_actuator], ["channel", "plant"], *settings)
    assert (result.summary["status"], result.took_effect) == ("completed", None)


@pytest.mark.slow
def test_the_nonlinear_tank_settles_under_loss(spawn):
    program = [sys.executable, "-I", ROOT / "examples/tank.py"]
    result = run_with(spawn, "plant", program, ["plant"], EXAMPLES / "quadruple-tank.toml")
    assert result.delivered.mean() == pytest.approx(0.7, abs=0.08)
    assert abs(result.states[0]).max() == pytest.approx(4)
    assert abs(result.states[150:]).max() < 0.05
    # Far from the operating point the linear model errs; near it, it does not.
    assert abs(result.noise[:10]).max() > 1e-3 > 100 * abs(result.noise[150:]).max()


@pytest.mark.slow
def test_the_tank_follows_an_input_that_changes_within_a_step(spawn):
    """Near its operating point it is its model, which it would miss by far with rounded delays."""
    program = [sys.executable, "-I", ROOT / "examples/tank.py"]
    settings = sets(plant__x0="[0.01,0,0,0]", actuator__timing="exact", run__steps=30)
    settings += sets(channel__delay=1.3, channel__jitter=1, controller__kind="ppc")
    tank = run_with(spawn, "plant", program, ["plant"], EXAMPLES / "quadruple-tank.toml", *settings)
    model = run(load_scenario("here/scenario.toml", {"noise.covariance": 0}), in_process=True)
    assert np.nanstd(tank.took_effect) > 0.1
    assert tank.states == pytest.approx(model.states, abs=2e-5)
    assert abs(tank.noise).max() < 1e-5
    assert tank.summary["average_cost"] == pytest.approx(model.summary["average_cost"], rel=0.01)


@pytest.mark.slow
@pytest.mark.usefixtures("priority")
@pytest.mark.parametrize("transport", ["tcp", "udp"])
def test_the_c_actuator_times_commands_by_its_clock(spawn, c_actuator, transport):
    settings = [EXAMPLES / "cart-pole.toml", "--realtime", "--transport", transport]
    settings += sets(actuator__timing="exact", run__steps=100)
    real = run_with(spawn, "actuator", [c_actuator], ["channel", "plant"], *settings)
    simulated = run(real.scenario, in_process=True)
    delays = np.genfromtxt("here/delays.csv", delimiter=",", skip_header=1)[:, 1:].sum(axis=1)
    taken = np.flatnonzero(real.took_effect > real.scenario.link.phase * 0.02)
    ages = real.plan_age[taken].astype(int)
    assert ages * 0.02 + real.took_effect[taken] == pytest.approx(delays[taken - ages], abs=1e-5)
    assert np.nanmedian(delays) == pytest.approx(0.08, abs=0.015)
    assert real.summary["average_cost"] == pytest.approx(simulated.summary["average_cost"], rel=0.5)
    assert not any(real.summary["dropped_messages"].values())


def test_the_examples_import_nothing_of_ours():
    assert "import lossyloop" not in (text := (ROOT / "examples/tank.py").read_text())
    assert "from lossyloop" not in text
