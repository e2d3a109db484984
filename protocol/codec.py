"""Messages to msgpack frames and back."""

from functools import cache
from typing import Annotated

import msgpack
from pydantic import Field, TypeAdapter, ValidationError

from lossyloop.protocol.messages import VERSION, Command, Message

MAX_FRAME_BYTES = 2**20

_pack = msgpack.Packer().pack
_validate = TypeAdapter(Annotated[Message, Field(discriminator="type")]).validator.validate_python


class Rejected(Exception):
    """A peer's message that is dropped and counted. It never stops a node."""


class OtherVersion(Rejected):
    """A hello in a version of the protocol that this node does not speak."""


def encode(message: Message) -> bytes:
    fields = {"v": VERSION, **message.__dict__}
    if None in fields.values():
        fields = {name: value for name, value in fields.items() if value is not None}
    frame: bytes = _pack(fields)
    return frame


def decode(frame: bytes) -> Message:
    if len(frame) > MAX_FRAME_BYTES:
        raise Rejected("oversized frame")
    try:
        fields = msgpack.unpackb(frame)
    except (ValueError, TypeError) as error:
        raise Rejected("not msgpack") from error
    if type(fields) is not dict or type(fields.get("v")) is not int:
        raise Rejected("not a map with a version")
    if fields["v"] != VERSION:
        kind = OtherVersion if fields.get("type") == "hello" else Rejected
        raise kind(f"protocol version {fields['v']} is not version {VERSION}")
    try:
        message: Message = _validate(fields)
    except ValidationError as error:
        raise Rejected("malformed message") from error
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
