"""Estimators: the first stage, from the measurements to the present state."""

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.controller.estimation.kalman import KalmanFilter
from lossyloop.controller.stages.stage import Situation, Stage, State
from lossyloop.controller.stages.window import Window
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings


class Estimator(Stage[State], Protocol):
    def receive(self, state: State, readings: Readings, arrived: Mask) -> None:
        """Readings may come late, twice, or out of order."""


@dataclass(slots=True, eq=False)
class Newest:
    values: Array
    measured_at: Steps  # -1 before the first measurement


@dataclass(frozen=True, eq=False)
class WholeState:
    """For a plant that sends its exact state in every step."""

    x0: Array

    def start(self, paths: int) -> Newest:
        return Newest(np.tile(self.x0, (paths, 1)), np.full(paths, -1))

    def receive(self, state: Newest, readings: Readings, arrived: Mask) -> None:
        state.values = readings.values[:, -1]

    def step(self, state: Newest, situation: Situation) -> None:
        situation.estimates = situation.states = state.values


@dataclass(frozen=True, eq=False)
class LastMeasurement:
    """For a law that runs on the newest measurement, with no filter."""

    C: Array
    first_estimate: Array  # until a measurement arrives

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.pinv(self.C))

    def start(self, paths: int) -> Newest:
        return Newest(np.tile(self.C @ self.first_estimate, (paths, 1)), np.full(paths, -1))

    def receive(self, state: Newest, readings: Readings, arrived: Mask) -> None:
        is_newer = arrived & (state.measured_at < readings.step)
        np.copyto(state.values, readings.values[:, -1], where=is_newer[:, None])
        state.measured_at[is_newer] = readings.step

    def step(self, state: Newest, situation: Situation) -> None:
        """The estimate, for the record, is the shortest state that explains the measurement."""
        situation.outputs, situation.measured_at = state.values.copy(), state.measured_at
        situation.is_measured = state.measured_at == situation.now
        situation.estimates = situation.states = state.values.dot(self._inverse.T)


@dataclass(slots=True, eq=False)
class ReplayState:
    outputs: Window
    measured: Window
    estimates: Window
    prior: Array  # the prediction for `first_step`
    latest: Array  # the last estimate that was given
    first_step: int | None = None
    newest_step: int = 0
    stale_from: int = 0  # the estimates from this step on must be made again


@dataclass(frozen=True, eq=False)
class Replay:
    """Runs a filter, and goes over the past again when a late measurement or an ACK changes it."""

    kalman: KalmanFilter
    first_estimate: Array
    states: int  # of the plant. Any further entries of an estimate are constant disturbances
    depth: int  # older news is ignored

    def start(self, paths: int) -> ReplayState:
        prior, depth = np.tile(self.first_estimate, (paths, 1)), self.depth + 1
        return ReplayState(
            outputs=Window.of(paths, depth, 0.0, (len(self.kalman.C),)),
            measured=Window.of(paths, depth, False),
            estimates=Window.of(paths, depth, 0.0, self.first_estimate.shape),
            prior=prior,
            latest=prior,
        )

    def receive(self, state: ReplayState, readings: Readings, arrived: Mask) -> None:
        self._reach(state, readings.step)
        end = readings.step + 1
        first = max(end - readings.values.shape[1], state.newest_step - self.depth + 2, 0)
        if first >= end:
            return
        measured = state.measured.span(first, end)
        news = arrived[:, None] & ~measured
        steps_with_news = np.flatnonzero(news.any(axis=0))
        if len(steps_with_news):
            values = readings.values[:, first - end :]
            np.copyto(state.outputs.span(first, end), values, where=news[:, :, None])
            measured |= news
            state.stale_from = min(state.stale_from, first + int(steps_with_news[0]))

    def step(self, state: ReplayState, situation: Situation) -> None:
        now = situation.now
        self._reach(state, now)
        oldest_kept = max(now - self.depth + 1, 0)
        if state.first_step is None or state.stale_from < oldest_kept:
            # A node that joins late, or has stalled, starts afresh from what it still has.
            state.first_step, state.prior = oldest_kept, state.latest
        redo_from = max(state.stale_from, state.first_step)
        first_input = max(redo_from - 1, state.first_step) - self.kalman.earlier_inputs
        inputs = situation.expected_inputs_from(first_input)
        for step in range(redo_from, now + 1):
            predicted = state.prior
            if step != state.first_step:
                before = state.estimates.at(step - 1)
                predicted = self.kalman.predict(before, inputs[:, : step - first_input])
            state.latest = self.kalman.update(
                predicted, state.outputs.at(step), state.measured.at(step)
            )
            state.estimates.at(step)[:] = state.latest
        state.stale_from = min(situation.heard.settled + 2, now + 1)
        situation.estimates = situation.states = state.latest[:, : self.states]
        situation.is_measured = state.measured.at(now)
        situation.disturbances = state.latest[:, self.states :]

    def _reach(self, state: ReplayState, step: int) -> None:
        if step > state.newest_step:
            state.newest_step = step
            for window in (state.outputs, state.measured, state.estimates):
                window.reach(step)
