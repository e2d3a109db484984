"""Messages to msgpack frames and back."""

from functools import cache

from msgspec import DecodeError, Struct, msgpack

from lossyloop.protocol.messages import VERSION, Command, Message

MAX_FRAME_BYTES = 2**20


class _Envelope(Struct):
    """What a frame of any version has."""

    v: int
    type: str = ""


_pack = msgpack.Encoder(enc_hook=float).encode  # the hook is for NumPy's floats
_open_envelope = msgpack.Decoder(_Envelope).decode
_unpack = msgpack.Decoder(Message).decode
_UNREADABLE = (DecodeError, UnicodeDecodeError, RecursionError)


class Rejected(Exception):
    """A peer's message that is dropped and counted. It never stops a node."""


class Malformed(Rejected):
    """One that breaks the encoding, whenever it comes."""


class Repeated(Rejected):
    """A second copy, which a link may well make. It is no sign of a fault."""


class OtherVersion(Rejected):
    """A hello in a version of the protocol that this node does not speak."""


def encode(message: Message) -> bytes:
    frame = _pack(message)
    try:
        _unpack(frame)
    except DecodeError as error:
        # The peer would drop it, and in lock step wait for ever.
        raise ValueError(f"a {message.type} message cannot be sent: {error}") from None
    return frame


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_FRAME_BYTES:
        raise Malformed(f"it has {len(frame):,} bytes, but may have {MAX_FRAME_BYTES:,}")
    try:
        envelope = _open_envelope(frame)
        if envelope.v != VERSION:
            kind = OtherVersion if envelope.type == "hello" else Malformed
            raise kind(f"protocol version {envelope.v} is not version {VERSION}")
        message: Message = _unpack(frame)
    except _UNREADABLE as error:
        raise Malformed(f"it is malformed: {error}") from error
    return message


def command_size(
    step: int, inputs: int, offsets: int, rest: bool = False, on_arrival: bool = False
) -> int:
    """The bytes of a command's frame. A negative count of offsets means that it has none."""
    return _command_size(step.bit_length(), inputs, offsets, rest, on_arrival)


@cache
def _command_size(step_bits: int, inputs: int, offsets: int, rest: bool, on_arrival: bool) -> int:
    u = [0.0] * inputs
    command = Command(
        step=2**step_bits - 1,
        u=u,
        offsets=None if offsets < 0 else [u] * offsets,
        rest=u if rest else None,
        on_arrival=on_arrival or None,
    )
    return len(encode(command))
