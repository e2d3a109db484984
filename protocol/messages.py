"""The messages of docs/reference/wire.md. The codec checks their fields; making one does not."""

import sys
from typing import Annotated, Any, Literal, get_args

from msgspec import Meta, Struct, field

VERSION = 1
ACK_WINDOW = 32  # steps that one ACK reports on
KEY_BYTES = 32
LOST = -1  # in place of a datagram's delay

# The ring, in the direction of the commands. Each role's downstream peer is the next one.
ROLES = ("plant", "controller", "channel", "actuator")

Count = Annotated[int, Meta(ge=0, lt=2**53)]
Number = Annotated[float, Meta(ge=-sys.float_info.max, le=sys.float_info.max)]  # so finite
Duration = Annotated[float, Meta(ge=0, le=2**53)]
Share = Annotated[float, Meta(ge=0, le=1)]  # of a step
Vector = list[Number]
Text = Annotated[str, Meta(max_length=1000)]
Source = Literal["packet", "buffer", "zero", "rest", "hold"]
Status = Literal["completed", "failed", "interrupted"]
Transport = Literal["tcp", "udp"]
LinkName = Literal["measurements", "commands", "acks"]
LINKS: tuple[LinkName, ...] = get_args(LinkName)


def _stated(default: object) -> Any:
    """A default that is sent all the same. A field at a plain default is left out of its frame."""
    return field(default_factory=lambda: default)


class _Message(Struct, frozen=True, kw_only=True, omit_defaults=True, tag=str.lower):
    v: int = _stated(VERSION)

    @property
    def type(self) -> str:
        return str(self.__struct_config__.tag)


class ActuatorLink(Struct, frozen=True, omit_defaults=True):
    """One of several actuators. But for the first two, its fields are those of its own `Hello`."""

    name: Text
    inputs: list[Count]  # their places in the whole input vector, from 0
    u_max: Vector
    usable_lag: Count
    hold: bool
    applies_expired: bool
    u_min: Vector | None = None
    rest: Vector | None = None
    rate_max: Vector | None = None
    resolution: Vector | None = None


class SensorLink(Struct, frozen=True):
    name: Text
    outputs: Count
    period: Count  # in steps
    phase: Count  # the step of its first sample


class Hello(_Message, frozen=True):
    """Introduces a node, and asks for a `Welcome`."""

    role: Text
    scenario: Text | None = None
    run: Text | None = None
    realtime: bool | None = None
    steps: Count | None = None
    dt: Number | None = None
    x0: Vector | None = None
    u_max: Vector | None = None  # an open side is the largest finite number
    u_min: Vector | None = None  # if it is not -u_max
    rest: Vector | None = None  # the resting input until a command brings another
    features: list[Text] | None = None  # what this node can do beyond the bare protocol
    usable_lag: Count | None = None  # the actuator drops a command that is later than this
    hold: bool | None = None  # it repeats the last input when it has no other
    applies_expired: bool | None = None  # it applies a command that ran out on its way
    phase: Share | None = None  # under exact timing: from a sample to the actuator's step
    rate_max: Vector | None = None  # of each input, a second. No limit is the largest finite number
    resolution: Vector | None = None  # each input is a whole multiple of this, unless it is 0
    transport: Text | None = None
    # Only in a loop of several links:
    name: Text | None = None  # of the actuator at one end of this link
    # Its link has this in place of `scenario`, which an actuator that knows one link would refuse.
    loop: Text | None = None
    actuators: list[ActuatorLink] | None = None
    sensors: list[SensorLink] | None = None
    slots: Count | None = None  # the commands that a shared medium carries in a step
    # Only on a link with datagrams:
    token: Count | None = None  # random, and new for each process
    key: Annotated[bytes, Meta(min_length=KEY_BYTES, max_length=KEY_BYTES)] | None = None


class Welcome(Hello, frozen=True):
    """The answer, which has the same fields."""


class Refuse(_Message, frozen=True):
    reason: Text


class State(_Message, frozen=True):
    step: Count
    x: Vector


class Measurement(_Message, frozen=True):
    """The outputs at a sensor's last samples, oldest first and ending at `step`."""

    step: Count
    y: Annotated[list[Vector], Meta(min_length=1)]
    tick: Count | None = None  # in a datagram: the step that has begun
    sensor: Count = 0


class Tick(_Message, frozen=True):
    """With a sensor, it takes the place of the state: `step` has begun."""

    step: Count


class Command(_Message, frozen=True):
    """The input for `step`. `offsets`, if present, replace the buffer from the next step on."""

    step: Count
    u: Vector
    offsets: list[Vector] | None = None
    rest: Vector | None = None  # to apply in place of zero
    on_arrival: bool | None = None  # `u` is for whichever step it arrives in
    arrival: Share | None = None  # from the channel, under exact timing: when in its step it comes
    actuator: Count = 0  # as in `Empty` and `Ack`: only between the controller and the channel


class Empty(_Message, frozen=True):
    """A slot with no packet in it. `open` says that the link would have carried one."""

    step: Count
    open: bool = _stated(False)
    actuator: Count = 0


class Ack(_Message, frozen=True):
    """Bit i of `history` says whether the command of step - i was applied; 0 is a NACK."""

    step: Count
    history: Annotated[int, Meta(ge=0, lt=2**ACK_WINDOW)]
    # Entry i is the age of the newest plan taken in step - i, or -1 if none was.
    ages: list[Annotated[int, Meta(ge=-1, lt=2**53)]] | None = None
    actuator: Count = 0


class Input(_Message, frozen=True):
    step: Count
    u: Vector
    source: Source
    delivered: bool
    age: Count | None = None  # of the plan that `u` is from
    # Under exact timing `u` is the input as the step begins. Each change holds from its time on.
    changes: list[tuple[Share, Vector]] | None = None
    arrival: Share | None = None  # when the newest command took effect, if one did in this step
    # In real time: the commands that came since the last input, and the steps since their samples.
    delays: list[tuple[Count, Duration]] | None = None


class Deadline(_Message, frozen=True):
    """In real time, the plant's call for the input of a step whose time is up."""

    step: Count


class Report(_Message, frozen=True):
    """What the controller did in a step, for the record. `bytes` is 0 if it sent nothing."""

    step: Count
    u: Vector
    bytes: Count
    solve_seconds: Annotated[float, Meta(ge=0, le=sys.float_info.max)] | None = None
    fell_back: bool = _stated(False)
    estimate: Vector | None = None
    softened: bool | None = None  # whether the state limits were relaxed; None if there are none
    unmeasured: bool | None = None  # it caught up on a step whose measurement had not come
    sizes: list[Count] | None = None  # with several actuators, the part of `bytes` for each

    @property
    def bytes_by_actuator(self) -> list[int]:
        return self.sizes or [self.bytes]


class Traffic(_Message, frozen=True):
    """The delay of each datagram from number `first` on, in microseconds, for the record."""

    link: LinkName
    first: Count
    delays: list[Annotated[int, Meta(ge=LOST)]]
    silence: Number | None = None  # in the last part: the seconds since a datagram came


class Stop(_Message, frozen=True):
    """Ends the run. On its way round the ring it gathers each role's count of dropped messages."""

    status: Status = _stated("completed")
    reason: Text = _stated("")
    dropped: dict[Text, Count] = field(default_factory=lambda: {})  # stated too
    late: Count = _stated(0)


Message = (
    Hello
    | Welcome
    | Refuse
    | State
    | Measurement
    | Tick
    | Command
    | Empty
    | Ack
    | Input
    | Deadline
    | Report
    | Traffic
    | Stop
)
