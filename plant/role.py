"""The plant: it moves on each input, announces each state, and keeps the account of each step."""

import math
from collections import deque
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np
from msgspec.structs import replace

from lossyloop.plant.inputs import Columns, Pieces, is_whole, merged
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Readings
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Input, Measurement, Message, Report, State, Tick
from lossyloop.protocol.role import (
    DOWN,
    UP,
    Outgoing,
    actuator_at,
    require_length,
    require_step,
    side_of,
)

# Takes x(t) and the input of step t; gives x(t+1), w(t) and, under exact timing, the step's cost.
Dynamics = Callable[[Array, Input], tuple[Array, Array, float]]
# A sensor. Takes t and x(t); gives y(t), which is NaN between its samples, and its packets that
# reach the controller in step t.
Observe = Callable[[int, Array], tuple[Array, list[Readings]]]

REPORT_PATIENCE = 50  # steps for which a real-time record waits for the controller's report
_MOST_AHEAD = 10_000  # steps by which a controller on its own clock may lead a stalled plant
# From the last step's input, if any, and this one's: to one that keeps to the actuator's rate.
Limit = Callable[[Input | None, Input], Input]


class Drive(NamedTuple):
    """What the plant knows of an actuator."""

    columns: Columns
    first_input: Array
    limit: Limit | None = None


class Observation(NamedTuple):
    y: list[float]  # of all sensors
    sensed: list[bool]  # for each, whether a measurement reached the controller in this step


class Step(NamedTuple):
    x: list[float]
    w: list[float]
    input: Input  # the whole of it
    parts: list[Input]  # each actuator's
    report: Report | None  # None if the controller missed this step
    observation: Observation | None = None  # None without a sensor
    cost: float = math.nan  # under exact timing


def changes_of(applied: Input) -> list[tuple[float, list[float]]]:
    return [(0.0, applied.u), *(applied.changes or ())]


def pieces_of(applied: Input) -> Pieces:
    """On one path."""
    return [(np.array([time]), np.array([u])) for time, u in changes_of(applied)]


def with_pieces(applied: Input, pieces: Pieces) -> Input:
    """Of two pieces for the same moment, the later holds."""
    (_, first), *changes = {time.item(): u[0].tolist() for time, u in pieces}.items()
    return replace(applied, u=first, changes=changes or None)


def whole_input(parts: Sequence[Input], columns: Sequence[Columns]) -> Input:
    """All but its values are the first actuator's."""
    if is_whole(columns):
        return parts[0]
    return with_pieces(parts[0], merged([pieces_of(part) for part in parts], columns))


def linear_dynamics(model: LinearPlant, noise: Iterator[Array]) -> Dynamics:
    def evolve(state: Array, applied: Input) -> tuple[Array, Array, float]:
        w = next(noise)
        return model.predict(state, np.array(applied.u)) + w, w, math.nan

    return evolve


class Plant:
    """In lock step it moves by itself once a step's inputs and report are in.

    In real time its driver calls `advance` and `announce` by the clock.
    """

    def __init__(
        self,
        x0: Array,
        drives: Sequence[Drive],
        dynamics: Dynamics,
        *,
        steps: int,
        divergence: float,
        realtime: bool = False,
        sensors: Sequence[Observe] = (),
        shown: int | None = None,
    ) -> None:
        """Only the first `shown` states are recorded."""
        self.step = 0
        self.diverged = False
        self.inputs: list[Input | None] = [None] * len(drives)  # of this step, by actuator
        self._state = x0
        self._shown = slice(shown)
        self._x = list[float](x0[self._shown].tolist())
        self._drives = drives
        self._columns = [drive.columns for drive in drives]
        self._sizes = [len(drive.first_input) for drive in drives]
        self._size, self._actuators = sum(self._sizes), len(drives)
        self._dynamics = dynamics
        self._steps = steps
        self._divergence = divergence
        self._realtime = realtime
        self._reports: dict[int, Report] = {}
        self._next_report = 0
        self._inputs_ahead: dict[int, list[Input | None]] = {}
        self._unrecorded: deque[Step] = deque()
        self._sensors = sensors
        self._observation: Observation | None = None
        self._last_inputs = [deque[Input | None]([None], maxlen=2) for _ in drives]  # newest last

    @property
    def finished(self) -> bool:
        return self.diverged or self.step == self._steps

    @property
    def reported(self) -> bool:
        """Whether the controller has told what it did in this step."""
        return self._next_report > self.step

    def announce(self) -> list[Message]:
        """What the controller is sent as a step begins. Call it once a step."""
        if not self._sensors:
            return [State(step=self.step, x=self._x)]
        self._observation = Observation([], [])
        news: list[Message] = []
        for number, observe in enumerate(self._sensors):
            y, arrivals = observe(self.step, self._state)
            self._observation.y.extend(y.tolist())
            self._observation.sensed.append(bool(arrivals))
            for each in arrivals:
                news.append(Measurement(step=each.step, y=each.values[0].tolist(), sensor=number))
        return [*news, Tick(step=self.step)]

    @property
    def awaited(self) -> int:
        if not self.reported:
            return DOWN  # the report has the shorter way
        return side_of(UP, self.inputs.index(None))

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        latest = self.step + _MOST_AHEAD if self._realtime else self.step
        if side != DOWN and type(message) is Input:
            self._take_input(actuator_at(side), message, latest)
        elif side == DOWN and type(message) is Report and message.step <= latest:
            self._take_report(message)
        else:
            raise Rejected(f"the plant takes no {message.type} from that side now")
        if self._realtime or not all(self.inputs) or not self.reported:
            return []
        self.advance()
        return [] if self.finished else [Outgoing(DOWN, news) for news in self.announce()]

    def _take_input(self, actuator: int, applied: Input, latest: int) -> None:
        self._require_sound(actuator, applied)
        if self.step < applied.step <= latest:
            ahead = self._inputs_ahead.setdefault(applied.step, [None] * self._actuators)
            ahead[actuator] = applied
        elif self.inputs[actuator] is None:
            require_step(applied.step, self.step)
            self.inputs[actuator] = applied
        else:
            raise Rejected("the plant takes no input from that side now")

    def _take_report(self, report: Report) -> None:
        if self._realtime and report.step < self._next_report:
            return  # the record could not wait for it
        require_step(report.step, self._next_report, or_later=self._realtime)
        require_length(report.u, self._size)
        require_length(report.bytes_by_actuator, self._actuators)
        if report.estimate is not None:
            require_length(report.estimate, len(self._x))
        self._reports[report.step] = report
        self._next_report = report.step + 1

    def _require_sound(self, actuator: int, applied: Input) -> None:
        require_length(applied.u, self._sizes[actuator])
        earlier = 0.0
        for time, u in applied.changes or ():
            require_length(u, self._sizes[actuator])
            if time < earlier:
                raise Rejected("the changes of an input are not in the order of time")
            earlier = time

    def advance(self) -> None:
        """Move by one step, with no input from an actuator that has given none."""
        parts = []
        for actuator, last in enumerate(self._last_inputs):
            applied = self.inputs[actuator] or Input(
                step=self.step, u=[0.0] * self._sizes[actuator], source="zero", delivered=False
            )
            if limit := self._drives[actuator].limit:
                applied = limit(last[-1], applied)
                last.append(applied)
            parts.append(applied)
        whole = whole_input(parts, self._columns)
        self._state, w, cost = self._dynamics(self._state, self._until_next_sample(whole, parts))
        self._unrecorded.append(
            Step(self._x, w[self._shown].tolist(), whole, parts, None, self._observation, cost)
        )
        self._x = self._state[self._shown].tolist()
        self.step += 1
        self.inputs = self._inputs_ahead.pop(self.step, [None] * self._actuators)
        within_bounds = sum(map(abs, self._x)) <= self._divergence  # false for NaN too
        self.diverged = not within_bounds

    def _until_next_sample(self, whole: Input, parts: list[Input]) -> Input:
        """The input that moves the plant, given that of the actuators' step."""
        return whole

    def _may_change(self) -> bool:
        """Whether more is to be heard of the oldest unrecorded step's input."""
        return False

    def settled_steps(self, patience: int = REPORT_PATIENCE) -> Iterator[Step]:
        """Hand over the steps about which nothing more will be heard within `patience` steps."""
        while self._unrecorded:
            x, w, applied, parts, _, observation, cost = self._unrecorded[0]
            overdue = len(self._unrecorded) > patience
            if (applied.step >= self._next_report or self._may_change()) and not overdue:
                return
            self._unrecorded.popleft()
            self._next_report = max(self._next_report, applied.step + 1)
            report = self._reports.pop(applied.step, None)
            yield Step(x, w, applied, parts, report, observation, cost)
