"""The input history: what was sent, what the ACKs told, and so what the actuator has applied.

The actuator plays the newest packet that has reached it. So all that there is to know of a step
is that packet's *origin*, the step in which it was sent. With a rate limit or a resolution, the
values that it plays then go through a copy of its limiter. Paths are on axis 0.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import IDLE, NO_PLAN, ActuatorRules, Mask, Steps, place_played
from lossyloop.channel.link import LinkModel
from lossyloop.controller.stages.window import Window
from lossyloop.plant.model import Array
from lossyloop.protocol.messages import ACK_WINDOW


class Acks(NamedTuple):
    """The ACKs of one step."""

    step: int
    origins: Steps  # (path, step), oldest first and ending at `step`: of the packet taken, if any
    longest_lag: int = 0  # none of those packets was taken more steps after its origin


class Played(NamedTuple):
    """Values that the actuator may play in each step."""

    chances: Array  # (path, step, candidate)
    values: Array  # (path, step, candidate, input)


@dataclass(slots=True, eq=False)
class HistoryState:
    sent: Window
    origins: Window
    # A ring by origin, (path, origin, place, input). The last origin stands for all older ones.
    plans: Array
    last_places: Steps  # (path, origin): of each plan's last value
    heard: Steps  # the origins are certain through this step
    applied: Window | None  # what came out of the limiter, if there is one
    applied_through: int = -1
    settled: int = -1  # the least of `heard`
    newest_step: int = -1
    longest_lag: int = 0  # that an ACK has told of

    @property
    def newest(self) -> Steps:
        """The origin of the newest packet that is known to have arrived."""
        return self.origins.at(self.newest_step)


@dataclass(frozen=True, eq=False)
class InputHistory:
    """For a link on which some packets or ACKs are always on their way."""

    link: LinkModel  # the one designed for
    actuator: ActuatorRules
    plan_length: int  # from the step of sending on
    oldest_news: int = 0  # inputs are kept for so many steps after they are certain
    earliest_end: int = 0  # no plan's last value has an earlier place

    @cached_property
    def patience(self) -> int:
        """No ACK can speak of a step that is older than this."""
        return ACK_WINDOW + self.link.longest_ack_lag

    @cached_property
    def look_back(self) -> int:
        return self.patience + self.oldest_news + 3

    @cached_property
    def _depth(self) -> int:
        return self.look_back + self.plan_length + self.link.longest_lag + 2

    @cached_property
    def _idle_input_varies(self) -> bool:
        return self.actuator.holds or self.actuator.rest is not None

    def start(self, paths: int) -> HistoryState:
        origins, applied = self._depth + 1, None
        if self.actuator.limiter:
            applied = Window.of(paths, self._depth, 0.0, self.actuator.upper.shape)
            applied.values[:] = self.actuator.first_input
        return HistoryState(
            sent=Window.of(paths, self._depth, False),
            origins=Window.of(paths, self._depth, NO_PLAN),
            plans=np.tile(self.actuator.first_input, (paths, origins, self.plan_length + 1, 1)),
            last_places=np.full((paths, origins), NO_PLAN),
            heard=np.full(paths, -1),
            applied=applied,
        )

    def record(self, state: HistoryState, step: int, plans: Array, last: Steps, sent: Mask) -> None:
        """`plans` is what the actuator plays from `step` on, if this packet stays its newest."""
        self._extend(state, step)
        slot = step % self._depth
        if self._idle_input_varies:
            # The plan that is about to be overwritten may still give the idle input.
            in_force = state.origins.at(step - self.look_back) == step - self._depth
            state.plans[in_force, self._depth] = state.plans[in_force, slot, IDLE:]
        if np.count_nonzero(sent):  # no one reads a plan that was not sent
            state.plans[:, slot] = plans
            state.last_places[:, slot] = last
            state.sent.at(step)[:] = sent

    def hear(self, state: HistoryState, acks: Acks, arrived: Mask) -> None:
        first, last = state.settled + 1, min(acks.step, state.newest_step)
        if last < first:
            return
        state.longest_lag = max(state.longest_lag, acks.longest_lag)
        if first == acks.step == state.newest_step and np.count_nonzero(arrived) == len(arrived):
            # The usual case: every path hears of the only step that is open.
            newest = state.origins.at(last)
            np.maximum(newest, acks.origins[:, -1], out=newest)
            state.heard.fill(last)
            state.settled = last
            return
        oldest_told = acks.step + 1 - acks.origins.shape[1]
        start = max(first, oldest_told)
        if start <= last:
            told = acks.origins[:, start - oldest_told : last + 1 - oldest_told]
            is_news = arrived[:, None] & (np.arange(start, last + 1) > state.heard[:, None])
            known = state.origins.span(start, last + 1)
            np.maximum(known, told, out=known, where=is_news)
        if start < state.newest_step:
            since = state.origins.span(start, state.newest_step + 1)
            np.maximum.accumulate(since, axis=1, out=since)
        np.maximum(state.heard, last, out=state.heard, where=arrived)
        state.settled = int(state.heard.min())

    def open_step(self, state: HistoryState, step: int) -> None:
        if state.settled < step - 1:
            self._extend(state, step - 1)
            self._stop_waiting(state, step)
            state.settled = int(state.heard.min())
        if state.applied is not None and state.applied_through < state.settled:
            self._settle_applied(state, state.applied, step)

    def best_inputs(self, state: HistoryState, first: int, end: int) -> Array:
        """Those that a kind should take the actuator to apply."""
        return self.expected_inputs(state, first, end)

    def known_inputs(self, state: HistoryState, first: int, end: int) -> Array:
        """(path, step, input): what is played if no packet arrives but those known to have."""
        steps, newest = np.arange(first, end), state.newest_step
        if first >= newest:
            origins = state.newest[:, None]
        elif end <= newest + 1:
            origins = state.origins.span(first, end)
        else:
            origins = state.origins.span(first, newest + 1)[:, np.minimum(steps, newest) - first]
        slots = origins % self._depth
        if self._idle_input_varies:  # or else any plan ends as a forgotten one does
            slots = np.where(origins > max(newest - self._depth, NO_PLAN), slots, -1)
        rows = np.arange(len(origins))[:, None], slots
        # A recorded plan is filled with its idle input, so only an expired one needs the rule.
        places = np.minimum(steps - origins, self.plan_length)
        if self.actuator.applies_expired and state.longest_lag > self.earliest_end:
            before = state.origins.span(first - 1, newest + 1) if first <= newest else origins
            just_arrived = origins > before[:, np.minimum(steps - first, before.shape[1] - 1)]
            places = place_played(steps - origins, state.last_places[rows], just_arrived)
        found: Array = state.plans[*rows, places]
        return found

    def expected_inputs(self, state: HistoryState, first: int, end: int) -> Array:
        """What is applied, averaged over the open fates as if they were independent."""
        if state.applied is not None:
            return self._expected_of_limiter(state, state.applied, first, end)
        known = self.known_inputs(state, first, end)
        candidates = self._candidates(state, first, known)
        return _mean(candidates) if candidates else known

    def _settle_applied(self, state: HistoryState, applied: Window, step: int) -> None:
        first, end = max(state.applied_through + 1, step - self.look_back), state.settled + 1
        applied.repeat(state.applied_through, through=state.settled)
        state.applied_through = first - 1
        applied.span(first, end)[:] = self._expected_of_limiter(state, applied, first, end)
        state.applied_through = state.settled

    def _expected_of_limiter(
        self, state: HistoryState, applied: Window, first: int, end: int
    ) -> Array:
        """Where a fate is open, each candidate starts from the mean input of the step before."""
        limiter, start = self.actuator.limiter, state.applied_through + 1
        assert limiter is not None
        if end <= start:
            return applied.span(first, end).copy()
        known = self.known_inputs(state, start, end)
        candidates = self._candidates(state, start, known) if end - 1 > state.settled else []
        inputs, in_force = np.empty_like(known), applied.at(start - 1)
        for at in range(end - start):
            if candidates:
                before = in_force[:, None]
                outcomes = [Played(p[:, at], limiter.step(before, u[:, at])) for p, u in candidates]
                in_force = _mean(outcomes)
            else:
                in_force = limiter.step(in_force, known[:, at])
            inputs[:, at] = in_force
        if first >= start:
            return inputs[:, first - start :]
        return np.concatenate([applied.span(first, start), inputs], axis=1)

    def _candidates(self, state: HistoryState, first: int, known: Array) -> list[Played]:
        """For the steps of `known`, from `first` on. Empty if no fate is open."""
        end, link = first + known.shape[1], self.link
        oldest_open = state.settled + 1 - link.longest_lag
        oldest_age = min(end - 1 - oldest_open, link.longest_lag + self.plan_length + ACK_WINDOW)
        if oldest_open > state.newest_step or oldest_age < link.shortest_lag:
            return []
        # Each step's candidates, the newest first: arrays are (path, step, age).
        steps = np.arange(first, end)[:, None]
        ages = np.arange(link.shortest_lag, oldest_age + 1)
        origins = np.clip(steps - ages, oldest_open - 1, state.newest_step + 1)
        missed, scale = self._unreported(state, oldest_open, origins)
        scale *= steps > state.heard[:, None, None]
        arrived = (self.arrived_within[np.minimum(ages, link.longest_lag)] - missed) * scale
        none_yet = np.cumprod(1 - arrived, axis=2, dtype=np.float64)
        arrived[:, :, 1:] *= none_yet[:, :, :-1]
        slots = origins % self._depth
        values = state.plans[:, slots, np.minimum(ages, self.plan_length)]
        candidates = [Played(arrived, values), Played(none_yet[:, :, -1:], known[:, :, None])]
        if self.actuator.applies_expired and link.longest_lag > self.earliest_end:
            scale[:, :, 1:] *= none_yet[:, :, :-1]
            expired = self._expired(state, slots, ages, scale)
            candidates += [expired, Played(-expired.chances, values)]  # it takes their place
        return candidates

    def _expired(self, state: HistoryState, slots: Steps, ages: Steps, scale: Array) -> Played:
        """What the packets give that arrive in the very step, at their age, after their end."""
        chances = np.diff(self.arrived_within, prepend=0.0, append=self.arrived_within[-1])
        arriving = chances[np.minimum(ages, self.link.longest_lag + 1)] * scale
        places = place_played(ages, state.last_places[:, slots], np.ones(1, bool))
        played = state.plans[np.arange(len(scale))[:, None, None], slots, places]
        return Played(arriving, played)

    @cached_property
    def arrived_within(self) -> Array:
        """The chance that a packet has arrived, at each age up to the longest lag."""
        return np.cumsum(self.link.lag_chances) * self.link.markov_losses.mean_delivery

    def _unreported(
        self, state: HistoryState, oldest_open: int, origins: Steps
    ) -> tuple[Array, Array]:
        """For the packet of each origin: the chance m that an ACK would have told of it by now,
        and 1 / (1 - m). The second is 0 for a packet that was not sent, or is overtaken.
        """
        candidates = np.arange(oldest_open, state.newest_step + 1)
        is_open = state.sent.span(oldest_open, state.newest_step + 1)
        is_open = is_open & (candidates > state.newest[:, None])
        waited = state.heard[:, None] - candidates
        within = self.arrived_within[np.clip(waited, 0, self.link.longest_lag)]
        # A column of zeros at each end stands for the origins that are no candidates.
        scale, missed = np.zeros((2, len(waited), len(candidates) + 2))
        missed[:, 1:-1] = np.where(waited < 0, 0.0, within)
        is_open &= missed[:, 1:-1] < 1 - 1e-12
        np.divide(1.0, 1 - missed[:, 1:-1], out=scale[:, 1:-1], where=is_open)
        columns = origins - oldest_open + 1
        return missed[:, columns], scale[:, columns]

    def _stop_waiting(self, state: HistoryState, step: int) -> None:
        """Give up on the packets that no ACK can report any more."""
        np.maximum(state.heard, step - 1 - self.patience, out=state.heard)

    def _extend(self, state: HistoryState, step: int) -> None:
        """In real time the controller may skip steps. In those it sent nothing."""
        if step > state.newest_step:
            state.sent.reach(step)
            state.origins.repeat(state.newest_step, through=step)
            state.newest_step = step


def _mean(candidates: list[Played]) -> Array:
    first, *others = ((chances[..., None, :] @ values)[..., 0, :] for chances, values in candidates)
    return np.asarray(sum(others, first))


class PromptInputHistory(InputHistory):
    """For a link on which a packet acts in its own step or not at all."""

    @cached_property
    def patience(self) -> int:
        return ACK_WINDOW

    def best_inputs(self, state: HistoryState, first: int, end: int) -> Array:
        if self.actuator.limiter:
            return self.expected_inputs(state, first, end)
        return self.known_inputs(state, first, end)

    def _stop_waiting(self, state: HistoryState, step: int) -> None:
        """Nor is there anything to hear of a step in which nothing was sent."""
        super()._stop_waiting(state, step)
        first = int(state.heard.min()) + 1
        awaited = state.sent.span(first, step) & (np.arange(first, step) > state.heard[:, None])
        state.heard = np.where(awaited.any(axis=1), first + awaited.argmax(axis=1), step) - 1
