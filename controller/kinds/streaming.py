"""Solve once an interval and stream the policy's values, under TP1 or TP2."""

from dataclasses import replace
from functools import cache

import numpy as np

from lossyloop.controller.kinds.control import NO_OFFSETS, Decision, Mask
from lossyloop.controller.problem import SATURATIONS
from lossyloop.controller.program.policy import DROPOUT
from lossyloop.controller.solving.planner import Planner
from lossyloop.plant.model import Array


class StreamingControl:
    """While a packet's fate is unknown, its nu and the e(w) of its step stand at their means.

    Both lie in the range that the program allows for, so the input bound holds regardless.
    """

    def __init__(self, planner: Planner) -> None:
        program = planner.program
        self._planner, self._problem, self._layout = planner, program.problem, program.layout
        self._saturate = SATURATIONS[self._problem.saturation]
        self._delivery = self._problem.losses.mean_delivery
        self._buffered = self._problem.protocol == "tp2"
        # Which variables feed each step's dropout into a later input of the same interval.
        row, signal, source = self._layout.entries()
        played = row < self._problem.interval * self._layout.inputs
        self._dropout_gains = np.flatnonzero((signal == DROPOUT) & played)
        self._dropout_sources = source[self._dropout_gains, None] == np.arange(
            self._problem.interval
        )
        self._start = self._end = 0
        self._idle = False  # whether the whole policy is zero
        self._loaded: Mask  # whether a packet of this interval is known to have arrived
        self._signals: Array  # (path, step of the interval, signal)

    def decide(self, step: int, states: Array) -> Decision:
        fell_back = self._begin_interval(step, states) if step >= self._end else None
        if self._idle:
            return replace(_silence(len(states), self._layout.inputs), fell_back=fell_back)
        now = step - self._start
        self._states[now] = states
        while self._unrecovered and self._unrecovered[0][0] < now:
            self._recover_noise(*self._unrecovered.pop(0))

        command = self._layout.command(self._z, now, self._signals[:, :, self._layout.signals])
        offsets = self._offsets[:, now + 1 :]
        remaining = offsets.shape[1] or NO_OFFSETS
        counts = np.where(self._loaded, NO_OFFSETS, remaining if self._buffered else NO_OFFSETS)
        # If it is unknown whether the buffer is loaded, the command must match both outcomes.
        otherwise = self._offsets[:, now]
        matters = (command != otherwise).any(axis=1) | self._watched[:, now]
        matters |= self._offsets_due[:, now] & ~self._loaded
        self._commands[now] = command
        self._signals[:, now, DROPOUT] = self._delivery * matters
        return Decision(command, offsets, counts, matters, fell_back)

    def acknowledge(self, step: int, arrived: Mask) -> None:
        then = step - self._start
        if self._idle or not 0 <= then < self._end - self._start - 1:
            return  # no input is left that could use it
        played = self._offsets[:, then] * self._loaded[:, None]
        self._unrecovered.append((then, np.where(arrived[:, None], self._commands[then], played)))
        self._signals[:, then, DROPOUT] = arrived
        if self._buffered:
            self._loaded = self._loaded | arrived

    def _begin_interval(self, step: int, states: Array) -> Mask:
        """Intervals end on multiples of their length, even one that is joined late."""
        interval, paths = self._problem.interval, len(states)
        self._start, self._end = step, (step // interval + 1) * interval
        solution = self._planner.solve(states)
        self._z, self._idle = solution.z, not np.count_nonzero(solution.z)
        if self._idle:
            return solution.fell_back
        # What a loaded buffer would play; under TP1 there is nothing to play.
        self._offsets = self._layout.offset_plan(self._z, self._end - step) * self._buffered
        nonzero_from_end = self._offsets[:, ::-1].any(axis=2)
        self._offsets_due = np.logical_or.accumulate(nonzero_from_end, axis=1)[:, ::-1]
        self._watched = (self._z[:, self._dropout_gains] != 0) @ self._dropout_sources
        self._loaded = np.zeros(paths, bool)
        self._signals = np.zeros((paths, interval, 1 + self._layout.states))
        self._states: dict[int, Array] = {}
        self._commands: dict[int, Array] = {}
        self._unrecovered: list[tuple[int, Array]] = []
        return solution.fell_back

    def _recover_noise(self, then: int, applied: Array) -> None:
        if then + 1 in self._states:
            noise = self._states[then + 1] - self._problem.plant.predict(
                self._states[then], applied
            )
            self._signals[:, then, 1:] = self._saturate(noise)


@cache
def _silence(paths: int, inputs: int) -> Decision:
    nothing = np.zeros((paths, 0, inputs))
    return Decision(
        np.zeros((paths, inputs)), nothing, np.full(paths, NO_OFFSETS), np.zeros(paths, bool), None
    )
