"""The controller: measurements and ACKs in, commands and reports out."""

from collections import deque
from collections.abc import Callable

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, NO_PLAN
from lossyloop.controller.chain import Chain
from lossyloop.controller.stages.history import Acks
from lossyloop.controller.stages.stage import Transmission
from lossyloop.controller.wiring import Wiring
from lossyloop.plant.sensor import Readings
from lossyloop.protocol.codec import Rejected, command_size
from lossyloop.protocol.messages import (
    ACK_WINDOW,
    Ack,
    Command,
    Empty,
    Measurement,
    Message,
    Report,
    State,
    Tick,
)
from lossyloop.protocol.role import DOWN, UP, Outgoing, require_length, require_link, require_step

_ARRIVED = np.array([True])
_MOST_WAITING = 1000


class Controller:
    """In lock step it acts on a step once the last step's slots have closed; in real time, at once.

    `stopwatch` times solves for the record and has no say in any decision.
    """

    def __init__(
        self,
        chain: Chain,
        wiring: Wiring,
        stopwatch: Callable[[], float],
        *,
        realtime: bool = False,
    ) -> None:
        self._chain, self.state = chain, chain.start(1)
        self._states, self._shown = wiring.model.states, slice(wiring.model.shown)
        self._outputs = [len(sensing.sensor.C) for sensing in wiring.sensors]
        self._acks_can_overtake = realtime or wiring.late_plans
        self._stopwatch, self._realtime = stopwatch, realtime
        self._next_step = 0
        self._next_acks = [0] * len(wiring.actuators)
        self._open_slots: set[int] = set()  # the actuators whose last slot has not closed
        self._waiting: int | None = None  # the step that has begun, but is not yet decided
        self._readings: deque[tuple[int, Readings]] = deque(maxlen=_MOST_WAITING)  # until a tick

    @property
    def awaited(self) -> int:
        return DOWN if self._open_slots else UP  # so the ACKs are booked while the plant moves

    def handle(self, side: int, message: Message) -> list[Outgoing]:
        from_plant = side == UP and self._waiting is None
        if from_plant and type(message) is State and not self._outputs:
            require_length(message.x, self._states)
            if self._realtime and message.step < self._next_step:
                return []  # it was overtaken
            self._begin(message.step)
            state = Readings(message.step, np.array([[message.x]]))
            self._chain.measure(self.state, 0, state, _ARRIVED)
        elif from_plant and type(message) is Measurement and self._outputs:
            self._measure(message)
        elif from_plant and type(message) is Tick and self._outputs:
            self._begin(message.step)
        elif side == DOWN and type(message) is Ack:
            self._acknowledge(message)
        elif side == DOWN and type(message) is Empty and message.actuator in self._open_slots:
            require_step(message.step, self._next_step - 1)
            self._open_slots.remove(message.actuator)
        else:
            raise Rejected(f"a controller takes no {message.type} from that side now")
        if self._waiting is None or self._open_slots:
            return []
        step, self._waiting = self._waiting, None
        return self._act(step)

    def _begin(self, step: int) -> None:
        require_step(step, self._next_step, or_later=self._realtime)
        self._waiting = step
        for _ in range(len(self._readings)):
            sensor, readings = self._readings.popleft()
            if readings.step <= step:
                self._chain.measure(self.state, sensor, readings, _ARRIVED)
            elif readings.step <= step + ACK_WINDOW:
                self._readings.append((sensor, readings))  # in real time, it came before its tick

    def _measure(self, message: Measurement) -> None:
        if message.step > self._next_step and not self._realtime:
            raise Rejected("a measurement of a step to come")
        self._require_sound(message)
        self._readings.append((message.sensor, Readings(message.step, np.array([message.y]))))

    def _require_sound(self, message: Measurement) -> None:
        require_link(message.sensor, self._outputs)
        for y in message.y:
            require_length(y, self._outputs[message.sensor])

    def _acknowledge(self, ack: Ack) -> None:
        require_link(ack.actuator, self._next_acks)
        if ack.step < self._next_acks[ack.actuator] and self._acks_can_overtake:
            return  # it was overtaken by one that tells more
        require_step(ack.step, self._next_acks[ack.actuator], or_later=True)
        if ack.step >= self._next_step and not self._realtime:
            raise Rejected("an ACK for a step to come")
        self._next_acks[ack.actuator] = ack.step + 1
        if ack.step >= self._next_step - 1:
            self._open_slots.discard(ack.actuator)
        self._book(ack)

    def _book(self, ack: Ack) -> None:
        settled = self.state.senders[ack.actuator].history.settled
        first = max(settled + 1, ack.step + 1 - ACK_WINDOW)
        origins = [_origin(ack, step) for step in range(first, ack.step + 1)]
        acks = Acks(ack.step, np.array([origins], np.int64), max(ack.ages or [0]))
        self._chain.acknowledge(self.state, ack.actuator, acks, _ARRIVED)

    def _act(self, step: int) -> list[Outgoing]:
        """A message for each actuator, and last the report."""
        started = self._stopwatch()
        outcome = self._chain.step(self.state, step)
        elapsed = self._stopwatch() - started
        self._next_step = step + 1
        replies, sizes = [], []
        for own in outcome.outgoing:
            packet, size = _packet(own)
            replies.append(Outgoing(DOWN, packet))
            sizes.append(size)
            if not self._realtime:
                self._open_slots.add(own.actuator)
        decision = outcome.decision
        solved, fell_back, softened = decision.solved, decision.fell_back, decision.softened
        report = Report(
            step=step,
            u=outcome.commands[0].tolist(),
            bytes=sum(sizes),
            sizes=sizes if len(sizes) > 1 else None,
            solve_seconds=elapsed if solved is not None and solved.item() else None,
            fell_back=fell_back is not None and fell_back.item(),
            softened=None if softened is None else softened.item(),
            estimate=outcome.estimates[0, self._shown].tolist() if self._outputs else None,
        )
        return [*replies, Outgoing(UP, report)]


def _origin(ack: Ack, step: int) -> int:
    """Of the newest plan that the actuator took in a step."""
    back = ack.step - step
    if ack.ages is not None and back < len(ack.ages) and ack.ages[back] >= 0:
        return max(step - ack.ages[back], NO_PLAN)
    return step if ack.history >> back & 1 else NO_PLAN


def _packet(own: Transmission) -> tuple[Command | Empty, int]:
    """The message for the channel, and the bytes that it would put on the link."""
    packets = own.packets
    if not own.sent.item():
        return Empty(step=packets.step, actuator=own.actuator), 0
    count = packets.offset_counts.item()
    u, *offsets = packets.values[0, : 1 + max(count, 0)].tolist()
    command = Command(
        step=packets.step,
        u=u,
        offsets=None if count == NO_OFFSETS else offsets,
        rest=None if packets.rest is None else packets.rest[0].tolist(),
        on_arrival=packets.on_arrival or None,
        actuator=own.actuator,
    )
    rests = packets.rest is not None
    return command, command_size(packets.step, len(u), count, rests, packets.on_arrival)
