"""The plant: it moves on each input, announces each state, and keeps the account of each step."""

import math
from collections import deque
from collections.abc import Callable, Iterator
from typing import NamedTuple

import numpy as np

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Readings
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Input, Measurement, Message, Report, State, Tick
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_length, require_step

# Takes x(t) and the input of step t; gives x(t+1), w(t) and, under exact timing, the step's cost.
Dynamics = Callable[[Array, Input], tuple[Array, Array, float]]
# Takes t and x(t); gives y(t), and the measurement packets that reach the controller in step t.
Observe = Callable[[int, Array], tuple[Array, list[Readings]]]

REPORT_PATIENCE = 50  # steps for which a real-time record waits for the controller's report
_MOST_AHEAD = 10_000  # steps by which a controller on its own clock may lead a stalled plant
# From the last step's input, if any, and this one's: to one that keeps to the actuator's rate.
Limit = Callable[[Input | None, Input], Input]


class Observation(NamedTuple):
    y: list[float]
    sensed: bool  # whether a measurement reached the controller in this step


class Step(NamedTuple):
    x: list[float]
    w: list[float]
    input: Input
    report: Report | None  # None if the controller missed this step
    observation: Observation | None = None  # None without a sensor
    cost: float = math.nan  # under exact timing


def linear_dynamics(model: LinearPlant, noise: Iterator[Array]) -> Dynamics:
    def evolve(state: Array, applied: Input) -> tuple[Array, Array, float]:
        w = next(noise)
        return model.predict(state, np.array(applied.u)) + w, w, math.nan

    return evolve


class Plant:
    """In lock step it moves by itself once a step's input and report are in.

    In real time its driver calls `advance` and `announce` by the clock.
    """

    def __init__(
        self,
        x0: Array,
        inputs: int,
        dynamics: Dynamics,
        *,
        steps: int,
        divergence: float,
        realtime: bool = False,
        observe: Observe | None = None,
        shown: int | None = None,
        limit: Limit | None = None,
    ) -> None:
        """Only the first `shown` states are recorded."""
        self.step = 0
        self.diverged = False
        self.input: Input | None = None
        self._state = x0
        self._shown = slice(shown)
        self._x = list[float](x0[self._shown].tolist())
        self._inputs = inputs
        self._dynamics = dynamics
        self._steps = steps
        self._divergence = divergence
        self._realtime = realtime
        self._reports: dict[int, Report] = {}
        self._next_report = 0
        self._inputs_ahead: dict[int, Input] = {}
        self._unrecorded: deque[Step] = deque()
        self._observe = observe
        self._observation: Observation | None = None
        self._limit: Limit = limit or (lambda _, applied: applied)
        self._last_inputs: deque[Input | None] = deque([None], maxlen=2)  # the newest last

    @property
    def finished(self) -> bool:
        return self.diverged or self.step == self._steps

    @property
    def reported(self) -> bool:
        """Whether the controller has told what it did in this step."""
        return self._next_report > self.step

    def announce(self) -> list[Message]:
        """What the controller is sent as a step begins. Call it once a step."""
        if self._observe is None:
            return [State(step=self.step, x=self._x)]
        y, arrivals = self._observe(self.step, self._state)
        self._observation = Observation(y.tolist(), bool(arrivals))
        measurements = [Measurement(step=each.step, y=each.values[0].tolist()) for each in arrivals]
        return [*measurements, Tick(step=self.step)]

    @property
    def awaited(self) -> int:
        return UP if self.reported else DOWN  # the report has the shorter way

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        latest = self.step + _MOST_AHEAD if self._realtime else self.step
        if side == UP and type(message) is Input and self.step < message.step <= latest:
            self._require_sound(message)
            self._inputs_ahead[message.step] = message
        elif side == UP and type(message) is Input and self.input is None:
            require_step(message.step, self.step)
            self._require_sound(message)
            self.input = message
        elif side == DOWN and type(message) is Report and message.step <= latest:
            if self._realtime and message.step < self._next_report:
                return []  # the record could not wait for it
            require_step(message.step, self._next_report, or_later=self._realtime)
            require_length(message.u, self._inputs)
            if message.estimate is not None:
                require_length(message.estimate, len(self._x))
            self._reports[message.step] = message
            self._next_report = message.step + 1
        else:
            raise Rejected(f"the plant takes no {message.type} from that side now")
        if self._realtime or self.input is None or not self.reported:
            return []
        self.advance()
        return [] if self.finished else [Outgoing(DOWN, news) for news in self.announce()]

    def _require_sound(self, applied: Input) -> None:
        require_length(applied.u, self._inputs)
        earlier = 0.0
        for time, u in applied.changes or ():
            require_length(u, self._inputs)
            if time < earlier:
                raise Rejected("the changes of an input are not in the order of time")
            earlier = time

    def advance(self) -> None:
        """Move by one step, with no input if the actuator has given none."""
        applied = self.input or Input(
            step=self.step, u=[0.0] * self._inputs, source="zero", delivered=False
        )
        applied = self._limit(self._last_inputs[-1], applied)
        self._last_inputs.append(applied)
        self._state, w, cost = self._dynamics(self._state, applied)
        self._unrecorded.append(
            Step(self._x, w[self._shown].tolist(), applied, None, self._observation, cost)
        )
        self._x = self._state[self._shown].tolist()
        self.step += 1
        self.input = self._inputs_ahead.pop(self.step, None)
        within_bounds = sum(map(abs, self._x)) <= self._divergence  # false for NaN too
        self.diverged = not within_bounds

    def _may_change(self) -> bool:
        """Whether more is to be heard of the oldest unrecorded step's input."""
        return False

    def settled_steps(self, patience: int = REPORT_PATIENCE) -> Iterator[Step]:
        """Hand over the steps about which nothing more will be heard within `patience` steps."""
        while self._unrecorded:
            x, w, applied, _, observation, cost = self._unrecorded[0]
            overdue = len(self._unrecorded) > patience
            if (applied.step >= self._next_report or self._may_change()) and not overdue:
                return
            self._unrecorded.popleft()
            self._next_report = max(self._next_report, applied.step + 1)
            yield Step(x, w, applied, self._reports.pop(applied.step, None), observation, cost)
