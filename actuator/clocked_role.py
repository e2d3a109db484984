"""The actuator under exact timing, in real time: its clock tells when each command came.

The plant sends a `tick` at each sample. The time is counted from the last one, and stops a step
after it, so the two clocks never drift apart. Times are in steps, but for `due`.
"""

import copy
import math
from collections.abc import Callable

from msgspec.structs import replace

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.timed import MID_STEP
from lossyloop.actuator.timed_role import TimedActuator
from lossyloop.protocol.codec import Rejected, Repeated
from lossyloop.protocol.messages import ACK_WINDOW, Command, Empty, Input, Message, Tick
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_command

_MOST_SKIPPED = 10_000  # ticks, as when a connection was down


class ClockedActuator(TimedActuator):
    def __init__(
        self, rules: ActuatorRules, phase: float, dt: float, clock: Callable[[], float]
    ) -> None:
        super().__init__(rules)
        self._phase, self._dt, self._clock = phase, dt, clock
        self._sample, self._sampled_at = -1, -math.inf  # of the last tick
        self._waiting: dict[int, Command] = {}  # for their steps to begin
        self._delays: list[tuple[int, float]] = []  # that the plant has not been told of
        self._next_ack = 0

    @property
    def due(self) -> float:
        """Only an ACK cannot wait for the next message."""
        time = self._ack_time
        return self._sampled_at + time * self._dt if time <= 1 else math.inf

    def wake(self) -> list[Outgoing]:
        return self._move_to(self._now())

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        if side == UP and type(message) is Command:
            return self._receive(message)
        if side == DOWN and type(message) is Tick:
            return self._tick(message.step)
        if side == UP and type(message) is Empty:
            return []
        raise Rejected(f"an actuator takes no {message.type} from that side")

    def _receive(self, command: Command) -> list[Outgoing]:
        require_command(command, len(self._rules.upper))
        if command.step > self._sample + ACK_WINDOW:
            raise Rejected(f"step {command.step} is out of turn")
        if command.step == self._origin or command.step in self._waiting:
            raise Repeated("a repeated command")
        now = self._now()
        replies = self._move_to(now)
        self._delays.append((command.step, max(self._sample - command.step + now, 0.0)))
        if command.step > self._step:
            self._waiting[command.step] = command
        elif not self._take(replace(command, arrival=max(now - self._start(self._step), 0.0))):
            self.late += 1
        elif command.step < self._step:
            self._took_late_plan = self._step
        return replies + self._move_to(now)

    def _tick(self, sample: int) -> list[Outgoing]:
        if self._sample < 0 and sample > ACK_WINDOW:  # this node has joined a run that is under way
            self._step = self._next_ack = sample
            self._waiting.clear()
        elif not self._sample < sample <= self._sample + _MOST_SKIPPED:
            raise Rejected(f"step {sample} is out of turn")
        self._sample, self._sampled_at = sample, self._clock()
        replies = self._move_to(0.0)
        if self._step < sample:  # the plant moves through the part of this step that has passed
            replies.append(self._with_delays(self._preview()[DOWN]))
        return replies

    def _move_to(self, now: float) -> list[Outgoing]:
        """Sends the ACKs that are due by then, and the inputs of the steps that have ended."""
        replies = []
        while True:
            if self._next_ack == self._step and now >= self._ack_time:
                replies.append(self._preview()[UP])
                self._next_ack += 1
            if now < self._start(self._step + 1):
                return replies
            replies.append(self._with_delays(self._end_step()[DOWN]))
            if early := self._waiting.pop(self._step, None):
                self._take(replace(early, arrival=0.0))

    def _now(self) -> float:
        """Since the last tick."""
        return min((self._clock() - self._sampled_at) / self._dt, 1.0)

    def _start(self, step: int) -> float:
        return step - self._sample + self._phase

    @property
    def _ack_time(self) -> float:
        """A step's ACK leaves once its own command is in force, and at mid-step at the latest."""
        has_come = self._next_ack == self._origin or self._next_ack in self._waiting
        return self._start(self._next_ack) + (0.0 if has_come else MID_STEP)

    def _end_step(self) -> list[Outgoing]:
        """Its ACK and its input."""
        return self._settle(self._step, delivered=self._took_plan == self._step)

    def _preview(self) -> list[Outgoing]:
        """What `_end_step` will give, unless another command comes."""
        twin = copy.copy(self)
        twin._timed_state, twin._ages = copy.deepcopy(self._timed_state), self._ages.copy()
        twin._stored = twin._timed_state.buffer
        return twin._end_step()

    def _with_delays(self, reply: Outgoing) -> Outgoing:
        assert type(reply.message) is Input
        delays, self._delays = self._delays, []
        return Outgoing(DOWN, replace(reply.message, delays=delays or None))
