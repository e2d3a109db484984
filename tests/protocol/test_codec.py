"""The codec against the msgpack package, with which users write their own nodes."""

import math

import msgpack
import numpy as np
import pytest

from lossyloop.protocol.codec import OtherVersion, Rejected, command_size, decode, encode
from lossyloop.protocol.messages import Ack, Command, Empty, Hello, Report, State, Stop, Welcome

FRAMES = [
    (Hello(role="plant", key=bytes(32)), {"type": "hello", "role": "plant", "key": bytes(32)}),
    (Welcome(role="plant", dt=0.5), {"type": "welcome", "role": "plant", "dt": 0.5}),
    (State(step=2**40, x=[0.1, -0.0]), {"type": "state", "step": 2**40, "x": [0.1, -0.0]}),
    (
        Command(step=0, u=[1.0], offsets=[]),
        {"type": "command", "step": 0, "u": [1.0], "offsets": []},
    ),
    (Empty(step=3), {"type": "empty", "step": 3, "open": False}),
    (Ack(step=3, history=2**32 - 1), {"type": "ack", "step": 3, "history": 2**32 - 1}),
    (
        Report(step=1, u=[0.0], bytes=0),
        {"type": "report", "step": 1, "u": [0.0], "bytes": 0, "fell_back": False},
    ),
    (Stop(), {"type": "stop", "status": "completed", "reason": "", "dropped": {}, "late": 0}),
]
STATE = {"v": 1, "type": "state", "step": 0, "x": [1.0]}


@pytest.mark.parametrize(("message", "fields"), FRAMES)
def test_a_frame_holds_what_the_protocol_page_says(message, fields):
    theirs = msgpack.packb({"v": 1, **fields})
    assert msgpack.unpackb(encode(message)) == {"v": 1, **fields}
    assert decode(theirs) == message


def test_integers_short_floats_and_unknown_fields_are_accepted():
    fields = {"later": {"a": [None, b"b"]}, **STATE, "x": [1, 0.5]}
    message = decode(msgpack.packb(fields, use_single_float=True))
    assert message == State(step=0, x=[1.0, 0.5])
    assert type(message.x[0]) is float


@pytest.mark.parametrize(
    "change",
    [
        *({"x": [value]} for value in (math.nan, math.inf, -math.inf, True, "1", None)),
        *({"step": value} for value in (-1, 2**53, 1.0, True, None)),
        *({"v": value} for value in (2, 1.0, True, "1", None)),
        *({"type": value} for value in ("other", 1, None)),
    ],
    ids=str,
)
def test_a_wrong_value_is_rejected(change):
    with pytest.raises(Rejected):
        decode(msgpack.packb(STATE | change))


@pytest.mark.parametrize("missing", STATE)
def test_a_missing_field_is_rejected(missing):
    with pytest.raises(Rejected):
        decode(msgpack.packb({key: value for key, value in STATE.items() if key != missing}))


def test_a_hello_of_another_version_is_told_apart_whatever_its_fields():
    with pytest.raises(OtherVersion):
        decode(msgpack.packb({"v": 2, "type": "hello", "role": ["plant"]}))


def test_deep_nesting_is_rejected():
    with pytest.raises(Rejected):
        decode(b"\x85" + msgpack.packb(STATE)[1:] + b"\xa1z" + b"\x91" * 500_000 + b"\x00")


def test_a_damaged_frame_is_rejected_or_read_as_the_other_library_reads_it():
    rng, accepted = np.random.default_rng(0), 0
    for _ in range(20_000):
        frame = bytearray(encode(FRAMES[rng.integers(len(FRAMES))][0]))
        frame[rng.integers(len(frame))] = rng.integers(256)
        try:
            message = decode(bytes(frame))
        except Rejected:
            continue
        accepted += 1
        theirs = msgpack.unpackb(frame, unicode_errors="replace", strict_map_key=False)
        for name in theirs.keys() & set(message.__struct_fields__):
            ours = getattr(message, name)
            # A long integer in place of a float is rounded.
            assert ours == theirs[name] or np.array_equal(ours, np.array(theirs[name], float))
    assert 1000 < accepted < 10_000


def test_a_message_that_a_peer_would_drop_is_not_sent():
    with pytest.raises(ValueError, match=r"command.*cannot be sent"):
        encode(Command(step=0, u=[math.nan]))


@pytest.mark.parametrize("step", [0, 127, 128, 255, 256, 65_535, 65_536, 2**32])
def test_the_size_of_a_command_is_that_of_its_frame(step):
    fields = {"v": 1, "type": "command", "step": step, "u": [0.5] * 2, "offsets": [[0.5] * 2] * 3}
    assert command_size(step, 2, 3) == len(msgpack.packb(fields))
