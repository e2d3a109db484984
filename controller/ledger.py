"""The controller's books: what it sent, what the ACKs told, and so what the actuator applies.

The actuator plays the newest packet that has reached it. So all that there is to know of a step
is that packet's *origin*, the step in which it was sent. Paths are on axis 0.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import NO_PLAN, Mask, Steps
from lossyloop.channel.link import LinkModel
from lossyloop.controller.window import Window
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import ACK_WINDOW


class Acks(NamedTuple):
    """The ACKs of one step."""

    step: int
    origins: Steps  # (path, step), oldest first and ending at `step`: of the packet taken, if any


class Ledger:
    def __init__(
        self,
        link: LinkModel,
        paths: int,
        plan_length: int,
        first_input: Array,
        *,
        late_plans: bool,
        look_back: int = 0,
    ) -> None:
        """`link` is the one designed for. With `late_plans`, a plan may be used after its step.

        The actuator applies `first_input` until a packet comes. Inputs stay on the books for
        `look_back` steps after they are settled.
        """
        self._link, self._late_plans = link, late_plans
        self._paths, self._length = np.arange(paths)[:, None], plan_length
        # No ACK can speak of a step that is older than this.
        self.patience = ACK_WINDOW + (link.longest_ack_lag if late_plans else 0)
        self.look_back = self.patience + look_back + 3
        self._depth = self.look_back + plan_length + link.longest_lag + 2
        self._sent = Window(paths, self._depth, False)
        self._origins = Window(paths, self._depth, NO_PLAN)
        # A ring by origin. Each plan ends with what follows it, and the last is all older ones.
        self._plans = np.tile(first_input, (paths, self._depth + 1, plan_length + 1, 1))
        self._has_tails = False
        self._arrived_within = np.cumsum(link.lag_chances) * link.markov_losses.mean_delivery
        self.heard = np.full(paths, -1)  # the origins are certain through this step
        self.settled = -1  # the least of those
        self._newest_step = -1

    @property
    def newest(self) -> Steps:
        """The origin of the newest packet that is known to have arrived."""
        return self._origins.at(self._newest_step)

    def record(self, step: int, plans: Array, sent: Mask, *, has_tail: bool) -> None:
        """`plans` is what the actuator plays from `step` on, if this packet stays its newest.

        Its last step is for all that follow. Without a tail, that is the first input again.
        """
        self._extend(step)
        if self._has_tails:
            self._keep_the_oldest_tail(step)
        self._plans[:, step % self._depth] = plans
        self._has_tails |= has_tail
        self._sent.put(step, sent)

    def hear(self, acks: Acks, arrived: Mask) -> None:
        first, last = self.settled + 1, min(acks.step, self._newest_step)
        if last < first:
            return
        if first == acks.step == self._newest_step and np.count_nonzero(arrived) == len(arrived):
            self._hear_in_turn(acks)
            return
        oldest_told = acks.step + 1 - acks.origins.shape[1]
        start = max(first, oldest_told)
        if start <= last:
            told = acks.origins[:, start - oldest_told : last + 1 - oldest_told]
            is_news = (arrived & (self.heard < last))[:, None]
            if start < last:
                is_news = is_news & (np.arange(start, last + 1) > self.heard[:, None])
            known = self._origins.span(start, last + 1)
            np.maximum(known, told, out=known, where=is_news)
        if start < self._newest_step:
            since = self._origins.span(start, self._newest_step + 1)
            np.maximum.accumulate(since, axis=1, out=since)
        np.maximum(self.heard, last, out=self.heard, where=arrived)
        self.settled = int(self.heard.min())

    def _hear_in_turn(self, acks: Acks) -> None:
        """The usual case, in which every path hears of the only step that is open."""
        newest = self.newest
        np.maximum(newest, acks.origins[:, -1], out=newest)
        self.heard.fill(acks.step)
        self.settled = acks.step

    def open_step(self, step: int) -> None:
        """Give up on packets that no ACK can report any more, and pass over silent steps."""
        if self.settled >= step - 1:
            return
        self._extend(step - 1)
        np.maximum(self.heard, step - 1 - self.patience, out=self.heard)
        if not self._late_plans:
            first = int(self.heard.min()) + 1
            awaited = self._sent.span(first, step) & (np.arange(first, step) > self.heard[:, None])
            self.heard = np.where(awaited.any(axis=1), first + awaited.argmax(axis=1), step) - 1
        self.settled = int(self.heard.min())

    def origins_at(self, step: int) -> Steps:
        return self._origins.at(step)

    def known_inputs(self, first: int, end: int) -> Array:
        """(path, step, input), if no packet arrives but those that are known to have."""
        steps = np.arange(first, end)
        if first >= self._newest_step:
            return self._planned(self.newest[:, None], steps)
        recorded = self._origins.span(first, self._newest_step + 1)
        return self._planned(recorded[:, np.minimum(steps, self._newest_step) - first], steps)

    def expected_inputs(self, first: int, end: int) -> Array:
        """The same, averaged over the fates that are still open, as if they were independent."""
        known, link = self.known_inputs(first, end), self._link
        oldest_open = self.settled + 1 - link.longest_lag
        oldest_age = min(end - 1 - oldest_open, link.longest_lag + self._length + ACK_WINDOW)
        if oldest_open > self._newest_step or oldest_age < link.shortest_lag:
            return known
        # Each step's candidates, the newest first: arrays are (path, step, age).
        steps = np.arange(first, end)[:, None]
        ages = np.arange(link.shortest_lag, oldest_age + 1)
        origins = np.clip(steps - ages, oldest_open - 1, self._newest_step + 1)
        arrived = self._chances_by_origin(oldest_open, origins, ages)
        arrived *= steps > self.heard[:, None, None]
        none_yet = np.cumprod(1 - arrived, axis=2)
        arrived[:, :, 1:] *= none_yet[:, :, :-1]
        values = self._plans[:, origins % self._depth, np.minimum(ages, self._length)]
        return np.asarray((arrived[:, :, None] @ values)[:, :, 0] + none_yet[:, :, -1:] * known)

    def _chances_by_origin(self, oldest_open: int, origins: Steps, ages: Steps) -> Array:
        """That a packet has arrived within an age, given that no ACK has said so."""
        within, longest = self._arrived_within, self._link.longest_lag
        candidates = np.arange(oldest_open, self._newest_step + 1)
        is_open = self._sent.span(oldest_open, self._newest_step + 1) & (
            candidates > self.newest[:, None]
        )
        waited = self.heard[:, None] - candidates
        missed = np.where(waited < 0, 0.0, within[np.clip(waited, 0, longest)])
        # A column of zeros at each end stands for the origins that are no candidates.
        scale, offset = np.zeros((2, len(waited), len(candidates) + 2))
        np.divide(1.0, 1 - missed, out=scale[:, 1:-1], where=is_open & (missed < 1 - 1e-12))
        offset[:, 1:-1] = missed
        columns = origins - oldest_open + 1
        return np.asarray(
            (within[np.minimum(ages, longest)] - offset[:, columns]) * scale[:, columns]
        )

    def _planned(self, origins: Steps, steps: Steps) -> Array:
        remembered = origins > max(self._newest_step - self._depth, NO_PLAN)
        places = np.where(remembered, origins % self._depth, self._depth)
        found: Array = self._plans[self._paths, places, np.minimum(steps - origins, self._length)]
        return found

    def _extend(self, step: int) -> None:
        """In real time the controller may skip steps. In those it sent nothing."""
        if step <= self._newest_step:
            return
        self._sent.reach(step)
        self._origins.repeat(self._newest_step, through=step)
        self._newest_step = step

    def _keep_the_oldest_tail(self, step: int) -> None:
        """The plan that is about to be overwritten may still be the one in force."""
        forgotten = step - self._depth
        in_force = self._origins.at(step - self.look_back) == forgotten
        self._plans[in_force, self._depth] = self._plans[in_force, step % self._depth, -1:]
