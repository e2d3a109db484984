"""The messages of docs/protocol.md."""

from typing import Annotated, Literal, get_args

from pydantic import BaseModel, ConfigDict, Field

VERSION = 1
ACK_WINDOW = 32  # steps that one ACK reports on
KEY_BYTES = 32
LOST = -1  # in place of a datagram's delay

# The ring, in the direction of the commands. Each role's downstream peer is the next one.
ROLES = ("plant", "controller", "channel", "actuator")

Count = Annotated[int, Field(ge=0, lt=2**53)]
Text = Annotated[str, Field(max_length=1000)]
Source = Literal["packet", "buffer", "zero", "rest", "hold"]
Status = Literal["completed", "failed", "interrupted"]
Transport = Literal["tcp", "udp"]
LinkName = Literal["measurements", "commands", "acks"]
LINKS: tuple[LinkName, ...] = get_args(LinkName)


class _Message(BaseModel):
    model_config = ConfigDict(strict=True, frozen=True, allow_inf_nan=False)


class Hello(_Message):
    """Introduces a node. A `hello` asks for a `welcome`, which has the same fields."""

    type: Literal["hello", "welcome"] = "hello"
    role: Text
    scenario: Text | None = None
    run: Text | None = None
    realtime: bool | None = None
    steps: Count | None = None
    dt: float | None = None
    x0: list[float] | None = None
    u_max: list[float] | None = None  # an open side is the largest finite number
    u_min: list[float] | None = None  # if it is not -u_max
    rest: list[float] | None = None  # the resting input until a command brings another
    features: list[Text] | None = None  # what this node can do beyond the bare protocol
    usable_lag: Count | None = None  # the actuator drops a command that is later than this
    hold: bool | None = None  # it repeats the last input when it has no other
    transport: Text | None = None
    # Only on a link with datagrams:
    token: Count | None = None  # random, and new for each process
    key: Annotated[bytes, Field(min_length=KEY_BYTES, max_length=KEY_BYTES)] | None = None


class Refuse(_Message):
    type: Literal["refuse"] = "refuse"
    reason: Text


class State(_Message):
    type: Literal["state"] = "state"
    step: Count
    x: list[float]


class Measurement(_Message):
    """The outputs of the last steps, oldest first and ending at `step`."""

    type: Literal["measurement"] = "measurement"
    step: Count
    y: Annotated[list[list[float]], Field(min_length=1)]
    tick: Count | None = None  # in a datagram: the step that has begun


class Tick(_Message):
    """With a sensor, it takes the place of the state: `step` has begun."""

    type: Literal["tick"] = "tick"
    step: Count


class Command(_Message):
    """The input for `step`. `offsets`, if present, replace the buffer from the next step on."""

    type: Literal["command"] = "command"
    step: Count
    u: list[float]
    offsets: list[list[float]] | None = None
    rest: list[float] | None = None  # to apply in place of zero
    on_arrival: bool | None = None  # `u` is for whichever step it arrives in


class Empty(_Message):
    """A slot with no packet in it. `open` says that the link would have carried one."""

    type: Literal["empty"] = "empty"
    step: Count
    open: bool = False


class Ack(_Message):
    """Bit i of `history` says whether the command of step - i was applied; 0 is a NACK."""

    type: Literal["ack"] = "ack"
    step: Count
    history: Annotated[int, Field(ge=0, lt=2**ACK_WINDOW)]
    # Entry i is the age of the newest plan taken in step - i, or -1 if none was.
    ages: list[Annotated[int, Field(ge=-1, lt=2**53)]] | None = None


class Input(_Message):
    type: Literal["input"] = "input"
    step: Count
    u: list[float]
    source: Source
    delivered: bool
    age: Count | None = None  # of the plan that `u` is from


class Deadline(_Message):
    """In real time, the plant's call for the input of a step whose time is up."""

    type: Literal["deadline"] = "deadline"
    step: Count


class Report(_Message):
    """What the controller did in a step, for the record. `bytes` is 0 if it sent nothing."""

    type: Literal["report"] = "report"
    step: Count
    u: list[float]
    bytes: Count
    solve_seconds: Annotated[float, Field(ge=0)] | None = None
    fell_back: bool = False
    estimate: list[float] | None = None


class Traffic(_Message):
    """The delay of each datagram from number `first` on, in microseconds, for the record."""

    type: Literal["traffic"] = "traffic"
    link: LinkName
    first: Count
    delays: list[Annotated[int, Field(ge=LOST)]]
    silence: float | None = None  # in the last part: the seconds since a datagram came


class Stop(_Message):
    """Ends the run. On its way round the ring it gathers each role's count of dropped messages."""

    type: Literal["stop"] = "stop"
    status: Status = "completed"
    reason: Text = ""
    dropped: dict[Text, Count] = Field(default_factory=dict)
    late: Count = 0


Message = (
    Hello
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
