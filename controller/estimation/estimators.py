"""Estimators: the first stage of the chain. Paths are on axis 0."""

from typing import Protocol

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.window import Window
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Readings


class Estimator(Protocol):
    def receive(self, readings: Readings, arrived: Mask) -> None:
        """Readings may come late, twice, or out of order."""

    def oldest_input_needed(self, step: int, settled: int) -> int:
        """The first step whose input `estimate` must be given. Inputs up to `settled` are sure."""

    def estimate(self, step: int, first: int, inputs: Array) -> Array:
        """The state at `step`, given the inputs as (path, step from `first` on, input)."""


class WholeState:
    """For a plant that sends its exact state in every step."""

    def receive(self, readings: Readings, arrived: Mask) -> None:
        self._states = readings.values[:, -1]

    def oldest_input_needed(self, step: int, settled: int) -> int:
        return step

    def estimate(self, step: int, first: int, inputs: Array) -> Array:
        return self._states


class KalmanFilter:
    """A constant gain. A late measurement, or an ACK, makes it go over the past again."""

    def __init__(
        self, model: LinearPlant, C: Array, gain: Array, start: Array, paths: int, depth: int
    ) -> None:
        """`start` is the prediction for the first step. News older than `depth` is ignored."""
        self._model, self._C, self._gain = model, C, gain
        self._start, self._depth = np.tile(start, (paths, 1)), depth
        self._outputs = Window(paths, depth + 1, 0.0, (len(C),))
        self._measured = Window(paths, depth + 1, False)
        self._estimates = Window(paths, depth + 1, 0.0, (model.states,))
        self._first_step: int | None = None
        self._newest_step = 0
        self._stale_from = 0  # the estimates from this step on must be made again

    def receive(self, readings: Readings, arrived: Mask) -> None:
        self._reach(readings.step)
        end = readings.step + 1
        first = max(end - readings.values.shape[1], self._newest_step - self._depth + 2, 0)
        if first >= end:
            return
        measured = self._measured.span(first, end)
        news = arrived[:, None] & ~measured
        steps_with_news = np.flatnonzero(news.any(axis=0))
        if len(steps_with_news):
            values = readings.values[:, first - end :]
            np.copyto(self._outputs.span(first, end), values, where=news[:, :, None])
            measured |= news
            self._stale_from = min(self._stale_from, first + int(steps_with_news[0]))

    def oldest_input_needed(self, step: int, settled: int) -> int:
        self._reach(step)
        oldest_kept = max(step - self._depth + 1, 0)
        if self._first_step is None or self._stale_from < oldest_kept:
            # A node that joins late, or has stalled, starts afresh from what it still has.
            if self._first_step is not None or oldest_kept:
                self._start = self._last_estimate()
            self._first_step = oldest_kept
        self._redo_from = max(self._stale_from, self._first_step)
        self._stale_from = min(settled + 2, step + 1)
        return max(self._redo_from - 1, self._first_step)

    def estimate(self, step: int, first: int, inputs: Array) -> Array:
        for each in range(self._redo_from, step + 1):
            predicted = self._start
            if each != self._first_step:
                before = self._estimates.at(each - 1)
                predicted = self._model.predict(before, inputs[:, each - 1 - first])
            surprise = self._outputs.at(each) - predicted.dot(self._C.T)
            surprise *= self._measured.at(each)[:, None]
            self._estimates.at(each)[:] = predicted + surprise.dot(self._gain.T)
        self._latest: Array = self._estimates.at(step).copy()
        return self._latest

    def _last_estimate(self) -> Array:
        return self._start if self._first_step is None else self._latest

    def _reach(self, step: int) -> None:
        if step > self._newest_step:
            self._newest_step = step
            for window in (self._outputs, self._measured, self._estimates):
                window.reach(step)
