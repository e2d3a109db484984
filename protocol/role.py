"""What a role is: messages in, messages out, with no socket, clock or file."""

from collections.abc import Sized
from typing import NamedTuple, Protocol, runtime_checkable

from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Command, Message

UP, DOWN = 0, 1  # a role's two sides: where its commands come from, and where they go


def side_of(direction: int, actuator: int) -> int:
    """The channel has a side DOWN, and the plant a side UP, for each actuator's number."""
    return direction + 2 * actuator


def direction_of(side: int) -> int:
    return side % 2


def actuator_at(side: int) -> int:
    return side // 2


class Outgoing(NamedTuple):
    side: int
    message: Message
    delay: float = 0.0  # seconds to hold it back, in real time


class Role(Protocol):
    @property
    def awaited(self) -> int:
        """In lock step, the side without whose next message it cannot go on."""

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        """React to a message, or raise Rejected and stay unchanged."""


@runtime_checkable
class Timer(Protocol):
    """A real-time role that also acts between messages."""

    @property
    def due(self) -> float:
        """When to wake it, by the clock that it was given."""

    def wake(self) -> list[Outgoing]: ...


def require_link(number: int, links: Sized) -> None:
    if number >= len(links):
        raise Rejected(f"there is no link {number}: they count from 0, and are {len(links)}")


def require_length(vector: Sized, length: int) -> None:
    if len(vector) != length:
        raise Rejected(f"a vector has {len(vector)} entries, not {length}")


def require_command(command: Command, inputs: int) -> None:
    require_length(command.u, inputs)
    for vector in command.offsets or ():
        require_length(vector, inputs)
    if command.rest is not None:
        require_length(command.rest, inputs)


def require_step(step: int, expected: int, *, or_later: bool = False) -> None:
    in_turn = step >= expected if or_later else step == expected
    if not in_turn:
        raise Rejected(f"step {step} is out of turn")
