"""The exported actuator against its twin in Python, and the bytes against their layout."""

import struct

import numpy as np
import pytest
from builds import loaded
from support import loop_of

from lossyloop.actuator.buffer import NO_OFFSETS, NO_PLAN, ActuatorRules, Buffer, Packets
from lossyloop.actuator.limiter import Limiter
from lossyloop.actuator.timed import Arrival, TimedBuffer

VALVES = {
    "plant": {"A": [[0.9, 0], [0.1, 0.8]], "B": [[1, 0], [0, 1]], "dt": 0.1}
    | {"u_min": [0.1, -1000.3], "u_max": [0.7, 1000.3]},
    "noise": {"covariance": 0.01},
    "sensor": {"C": [[1, 0], [0, 1]], "covariance": 0.01, "channel": {"delivery": 0.6}},
    "actuator": {"rate_max": [np.inf, 0.0123], "resolution": [0.1, 0]},
    "channel": {"delivery": 0.8},
    "controller": {"kind": "ppc", "horizon": 5},
}
ONE = np.array([True])
WRAP = 2**32
pytestmark = [pytest.mark.slow, pytest.mark.xdist_group("device")]


@pytest.fixture(scope="module")
def double(tmp_path_factory):
    return loaded(loop_of(VALVES), tmp_path_factory.mktemp("double"))


@pytest.fixture(scope="module")
def single(tmp_path_factory):
    return loaded(loop_of(VALVES), tmp_path_factory.mktemp("float"), "float")


def command_of(built, step, values, offsets=None, rest=None, on_arrival=False):
    fields = {"step": step % WRAP, "values": values, "on_arrival": on_arrival}
    fields |= {"offsets": len(values) - 1 if offsets is None else offsets}
    fields |= {"has_rest": True, "rest": rest} if rest else {}
    return built.ffi.new("ll_command *", fields)


def actuator_of(built, rules=None):
    actuator = built.ffi.new("ll_actuator *")
    built.lib.ll_actuator_init(actuator)
    if rules:
        limiter = rules.limiter
        vectors = {name: getattr(limiter, name) for name in ("lowest", "highest", "stride")}
        vectors |= {"resolution": limiter.resolution, "rest": rules.rest}
        switches = {name: getattr(rules, name) for name in ("holds", "applies_expired")}
        fields = {name: vector.tolist() for name, vector in vectors.items()} | switches
        fields |= {"inputs": 2, "usable_lag": rules.usable_lag}
        built.lib.ll_actuator_init_with(actuator, built.ffi.new("ll_actuator_rules *", fields))
    return actuator


def stepped(built, actuator, step):
    u, ack = built.ffi.new("ll_real[2]"), built.ffi.new("ll_ack *")
    built.lib.ll_actuator_step(actuator, step % WRAP, u, ack)
    return list(u), list(ack.ages)


def any_rules(rng):
    lower, upper = np.array([0.45, -2]), np.array([2.0, 1.0])
    limiter = Limiter(lower, upper, rng.choice([0.35, np.inf], 2), rng.choice([0, 0.07], 2))
    holds, expired = (rng.random(2) < 0.5).tolist()
    lag = int(rng.choice([0, 2, 10**9]))
    return ActuatorRules(lower, upper, lag, holds, np.array([1.0, 0.2]), expired, limiter)


def any_packets(built, rng, step, start, on_arrival):
    """Up to two, in the order of sending, each for Python and for C."""
    for lag in sorted(rng.choice([0, 1, 2, 3, 7], rng.integers(3), replace=False), reverse=True):
        count, values = int(rng.integers(NO_OFFSETS, 5)), rng.uniform(-3, 3, (5, 2))
        rest = rng.uniform(-3, 3, (1, 2)) if rng.random() < 0.3 else None
        if (sent := step - int(lag)) >= 0:
            rests = None if rest is None else rest[0].tolist()
            command = command_of(built, start + sent, values.tolist(), count, rests, on_arrival)
            yield Packets(sent, values[None], np.array([count]), rest, on_arrival), command


@pytest.mark.parametrize("seed", range(16))
def test_the_actuator_follows_its_twin_as_the_count_wraps(double, seed):
    rng, start = np.random.default_rng(seed), WRAP - 60
    buffer = Buffer(any_rules(rng))
    state, actuator = buffer.start(1), actuator_of(double, buffer.rules)
    for step in range(150):
        age = NO_PLAN
        for packets, command in any_packets(double, rng, step, start, seed % 4 == 0):
            double.lib.ll_actuator_receive(actuator, command)
            age = step - packets.step if buffer.receive(state, step, packets, ONE) else age
        u, ages = stepped(double, actuator, start + step)
        assert (u, ages[0]) == (buffer.apply(state, step)[0].tolist(), age)


@pytest.mark.parametrize("seed", range(16))
def test_so_it_does_under_exact_timing(double, seed):
    rng, start, (ffi, lib, *_) = np.random.default_rng(seed), WRAP - 60, double
    timed = TimedBuffer(Buffer(any_rules(rng)))
    state, actuator = timed.start(1), actuator_of(double, timed.buffer.rules)
    u, ack, changes = ffi.new("ll_real[2]"), ffi.new("ll_ack *"), 0
    for step in range(150):
        sent = [(rng.random(), *each) for each in any_packets(double, rng, step, start, seed < 4)]
        ours, expiry = {0.0: stepped(double, actuator, start + step)[0]}, actuator.expires_at
        for time, _, command in [*sorted(sent), (1, None, None)]:
            if lib.ll_actuator_update(actuator, time, u):
                ours[expiry] = list(u)
            if command and lib.ll_actuator_receive_at(actuator, command, time, u):
                ours[time] = list(u)
        arrivals = [Arrival(packets, ONE, np.array([time])) for time, packets, _ in sent]
        pieces, (counted,) = timed.play(state, step, arrivals)
        assert ours == {time.item(): values[0].tolist() for time, values in pieces}
        lib.ll_actuator_ack(actuator, ack)
        assert ack.ages[0] == (NO_PLAN if counted == NO_PLAN else step - counted)
        changes += len(ours) - 1
    assert changes > 5


def test_a_plan_waits_for_its_step_and_never_comes_round_again(double):
    lower, upper = np.full(2, -9.0), np.full(2, 9.0)
    limiter = Limiter(lower, upper, np.full(2, np.inf), np.zeros(2))
    actuator = actuator_of(
        double, ActuatorRules(lower, upper, 9, rest=np.zeros(2), limiter=limiter)
    )

    def applied(step, *commands):
        for sent, values in commands:
            plan = [[value, 0] for value in values]
            double.lib.ll_actuator_receive(actuator, command_of(double, sent, plan))
        return stepped(double, actuator, step)[0][0]

    assert applied(0) == 0
    assert applied(1, (20, [8]), (2, [1, 2, 3]), (10**6, [8])) == 0
    assert [applied(2), applied(3, (3, [np.nan])), applied(3)] == [1, 2, 2]
    assert [applied(step) for step in (2**31 - 5, WRAP - 9, WRAP + 3, WRAP + 4)] == [0] * 4
    assert applied(WRAP + 5, (5, [4])) == 4
    assert applied(1) == 0  # the clock was reset
    assert applied(2, (2, [5])) == 5


def test_in_float_no_rounding_takes_an_input_past_its_limits(single):
    assert float(np.float32(0.1)) > 0.1 and float(np.float32(-1000.3)) != -1000.3
    assert any("rate_max" in warning for warning in single.record["warnings"])
    for sign in (1, -1):
        actuator, inputs = actuator_of(single), []
        actuator.input[1] = actuator.before_step[1] = actuator.before_change[1] = sign * 1000.2
        for step in range(120):
            command = command_of(single, step, [[sign * 3e38] * 2])
            single.lib.ll_actuator_receive(actuator, command)
            inputs.append(stepped(single, actuator, step)[0])
        opening, force = np.transpose(inputs)
        assert ((opening >= 0.1) & (opening <= 0.7)).all()
        assert opening[-1] == pytest.approx(0.7 if sign > 0 else 0.1)
        assert 1000.299 < abs(force).max() <= 1000.3
        assert 0.9 * 0.00123 < abs(np.diff(force)).max() <= 0.00123


def packed(built, kind, message):
    room = built.ffi.new("uint8_t[400]")
    size = getattr(built.lib, f"ll_pack_{kind}")(message, room, 400)
    assert size == 0 or getattr(built.lib, f"ll_pack_{kind}")(message, room, size - 1) == 0
    return bytes(room)[:size]


def unpacked(built, kind, packet, now):
    message = built.ffi.new(f"ll_{kind} *")
    is_taken = getattr(built.lib, f"ll_unpack_{kind}")(message, packet, len(packet), now % WRAP)
    return message if is_taken else None


def header(number, step):
    return struct.pack("<I", number | step % 2**24 << 8)


def messages(built, step):
    """Each with its bytes, as the README describes them."""
    ffi, real = built.ffi, "d" if built.sizes["LL_DOUBLE"] else "f"

    def reals(*values):
        return struct.pack(f"<{len(values)}{real}", *values)

    def ack(*ages):
        return ffi.new("ll_ack *", {"step": step, "ages": [*ages, *[-1] * (32 - len(ages))]})

    plan = command_of(built, step, [[1, 2], [3, 4]], rest=[5, 6])
    yield "command", plan, header(11, step) + b"\1" + reals(1, 2, 3, 4, 5, 6)
    yield (
        "command",
        command_of(built, step, [[1, 2]], -1, None, True),
        header(12, step) + reals(1, 2),
    )
    yield "ack", ack(0, -1, 0), header(1, step) + b"\5\0\0\0"
    yield "ack", ack(-1, 300, 0), header(2, step) + b"\6\0\0\0" + bytes([128 + 44, 2, 0])
    samples = ffi.new("ll_measurement *")
    built.lib.ll_measurement_init(samples, 0)
    for back in (5, 4, 1):  # a gap
        built.lib.ll_measurement_add(samples, (step - back) % WRAP, [back, 7])
    assert packed(built, "measurement", samples) == header(3, step - 1) + reals(1, 7)
    built.lib.ll_measurement_add(samples, step, [8, 9])
    yield "measurement", samples, header(4, step) + b"\2" + reals(8, 9, 1, 7)


@pytest.mark.parametrize("step", [0, 2**24 - 1, WRAP - 2])
def test_the_bytes_follow_their_layout_and_bad_ones_are_refused(single, double, step):
    for built in (single, double):
        oldest = built.sizes["LL_OLDEST_PACKET"]
        for kind, message, packet in messages(built, step):
            assert packed(built, kind, message) == packet
            for lag in (-32, 0, 3, oldest):
                again = unpacked(built, kind, packet + bytes(lag == 3), step + lag)
                assert (again.step, packed(built, kind, again)) == (step, packet)
            bad = [packet[:size] for size in range(len(packet))]
            bad.append(bytes([packet[0] + 16]) + packet[1:])  # of a link that there is not
            bad += [packet[:-2] + b"\xff\x7f"] * (kind != "ack")  # not a number
            assert not any(unpacked(built, kind, each, step) for each in bad)
            assert not any(unpacked(built, kind, packet, step + lag) for lag in (-33, oldest + 1))


def test_the_stated_sizes_are_those_of_the_largest_messages(single):
    sizes, stated = single.sizes, single.record["bytes"]
    plan = command_of(single, 0, [[1, 2]] * sizes["LL_PLAN_LENGTH"], rest=[1, 2])
    samples = single.ffi.new("ll_measurement *", {"samples": sizes["LL_REPEATS"]})
    largest = {"command": plan, "measurement": samples, "ack": single.ffi.new("ll_ack *")}
    for kind, message in largest.items():
        assert len(packed(single, kind, message)) == stated[kind]
