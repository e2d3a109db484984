"""Estimators: the first stage, from the measurements to the present state."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import accumulate
from typing import NamedTuple, Protocol

import numpy as np

from lossyloop.actuator.buffer import Mask, Steps
from lossyloop.controller.estimation.kalman import KalmanFilter
from lossyloop.controller.estimation.varying_gain import VaryingGain
from lossyloop.controller.stages.stage import Situation, Stage, State
from lossyloop.controller.stages.window import Window
from lossyloop.plant.model import Array
from lossyloop.plant.sensor import Readings, Sensor


class Estimator(Stage[State], Protocol):
    def receive(self, state: State, sensor: int, readings: Readings, arrived: Mask) -> None:
        """Readings may come late, twice, or out of order."""


class Sampling(NamedTuple):
    """What an estimator knows of a sensor."""

    rows: slice  # of the outputs of all sensors, stacked
    period: int  # the steps between its samples


def samplings(sensors: Sequence[Sensor], periods: Sequence[int]) -> tuple[Sampling, ...]:
    ends = accumulate(len(sensor.C) for sensor in sensors)
    return tuple(
        Sampling(slice(end - len(sensor.C), end), period)
        for sensor, end, period in zip(sensors, ends, periods, strict=True)
    )


ONE_SENSOR = (Sampling(slice(None), 1),)


@dataclass(slots=True, eq=False)
class Newest:
    values: Array
    measured_at: Steps  # of each value; -1 before its first measurement

    @classmethod
    def assumed(cls, values: Array, paths: int) -> "Newest":
        return cls(np.tile(values, (paths, 1)), np.full((paths, len(values)), -1))


@dataclass(frozen=True, eq=False)
class WholeState:
    """For a plant that sends its exact state in every step."""

    x0: Array

    def start(self, paths: int) -> Newest:
        return Newest.assumed(self.x0, paths)

    def receive(self, state: Newest, sensor: int, readings: Readings, arrived: Mask) -> None:
        state.values = readings.values[:, -1]

    def step(self, state: Newest, situation: Situation) -> None:
        situation.estimates = situation.states = state.values


@dataclass(frozen=True, eq=False)
class LastMeasurement:
    """For a law that runs on the newest measurement of each sensor, with no filter."""

    C: Array
    first_estimate: Array  # until a measurement arrives
    sensors: tuple[Sampling, ...] = ONE_SENSOR
    trigger: int = 0  # the sensor of which `is_measured` tells

    @cached_property
    def _inverse(self) -> Array:
        return np.asarray(np.linalg.pinv(self.C))

    def start(self, paths: int) -> Newest:
        return Newest.assumed(self.C @ self.first_estimate, paths)

    def receive(self, state: Newest, sensor: int, readings: Readings, arrived: Mask) -> None:
        rows = self.sensors[sensor].rows
        measured_at = state.measured_at[:, rows]
        is_newer = arrived[:, None] & (measured_at < readings.step)
        np.copyto(state.values[:, rows], readings.values[:, -1], where=is_newer)
        measured_at[is_newer] = readings.step

    def step(self, state: Newest, situation: Situation) -> None:
        """The estimate, for the record, is the shortest state that explains the measurement."""
        situation.outputs, situation.measured_at = state.values.copy(), state.measured_at
        trigger = self.sensors[self.trigger].rows.start or 0
        situation.is_measured = state.measured_at[:, trigger] == situation.now
        situation.estimates = situation.states = state.values.dot(self._inverse.T)


@dataclass(slots=True, eq=False)
class GainState:
    covariances: Window  # P(t|t)
    gains: Window
    stale_from: int = 0  # only a measurement makes these stale, and no ACK


@dataclass(slots=True, eq=False)
class ReplayState:
    outputs: Window
    measured: Window  # (path, step, sensor)
    estimates: Window
    prior: Array  # the prediction for `first_step`
    latest: Array  # the last estimate that was given
    varying: GainState | None  # None if the gain is steady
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
    sensors: tuple[Sampling, ...] = ONE_SENSOR
    trigger: int = 0  # the sensor of which `is_measured` tells
    varying: VaryingGain | None = None  # in place of the steady gain, which serves only ONE_SENSOR

    def start(self, paths: int) -> ReplayState:
        prior, depth = np.tile(self.first_estimate, (paths, 1)), self.depth + 1
        varying = None
        if self.varying:
            varying = GainState(
                covariances=Window.of(paths, depth, 0.0, self.varying.A.shape),
                gains=Window.of(paths, depth, 0.0, self.varying.C.T.shape),
            )
        return ReplayState(
            outputs=Window.of(paths, depth, 0.0, (len(self.kalman.C),)),
            measured=Window.of(paths, depth, False, (len(self.sensors),)),
            estimates=Window.of(paths, depth, 0.0, self.first_estimate.shape),
            prior=prior,
            latest=prior,
            varying=varying,
        )

    def receive(self, state: ReplayState, sensor: int, readings: Readings, arrived: Mask) -> None:
        self._reach(state, readings.step)
        rows, period = self.sensors[sensor]
        oldest = max(state.newest_step - self.depth + 2, 0)
        count = min(readings.values.shape[1], (readings.step - oldest) // period + 1)
        if count <= 0:
            return
        first, end = readings.step - (count - 1) * period, readings.step + 1
        measured = state.measured.span(first, end)[:, ::period, sensor]
        news = arrived[:, None] & ~measured
        samples_with_news = np.flatnonzero(news.any(axis=0))
        if len(samples_with_news):
            outputs = state.outputs.span(first, end)[:, ::period, rows]
            np.copyto(outputs, readings.values[:, -count:], where=news[:, :, None])
            measured |= news
            changed_from = first + period * int(samples_with_news[0])
            state.stale_from = min(state.stale_from, changed_from)
            if state.varying:
                state.varying.stale_from = min(state.varying.stale_from, changed_from)

    def step(self, state: ReplayState, situation: Situation) -> None:
        now = situation.now
        self._reach(state, now)
        oldest_kept = max(now - self.depth + 1, 0)
        if state.first_step is None or state.stale_from < oldest_kept:
            # A node that joins late, or has stalled, starts afresh from what it still has.
            state.first_step, state.prior = oldest_kept, state.latest
        if state.varying:
            self._renew_gains(state, state.varying, state.first_step, now)
        redo_from = max(state.stale_from, state.first_step)
        first_input = max(redo_from - 1, state.first_step) - self.kalman.earlier_inputs
        inputs = situation.expected_inputs_from(first_input)
        for step in range(redo_from, now + 1):
            predicted = state.prior
            if step != state.first_step:
                before = state.estimates.at(step - 1)
                predicted = self.kalman.predict(before, inputs[:, : step - first_input])
            outputs = state.outputs.at(step)
            if state.varying:
                gains = state.varying.gains.at(step)
                state.latest = self.kalman.update_by(gains, predicted, outputs)
            else:
                state.latest = self.kalman.update(predicted, outputs, state.measured.at(step))
            state.estimates.at(step)[:] = state.latest
        state.stale_from = min(situation.settled + 2, now + 1)
        situation.estimates = situation.states = state.latest[:, : self.states]
        situation.is_measured = state.measured.at(now)[:, self.trigger]
        situation.disturbances = state.latest[:, self.states :]

    def _renew_gains(self, state: ReplayState, kept: GainState, first_step: int, now: int) -> None:
        assert self.varying is not None
        for step in range(max(kept.stale_from, first_step), now + 1):
            if step == first_step:
                predicted = np.tile(self.varying.first_covariance, (len(state.prior), 1, 1))
            else:
                predicted = self.varying.predict(kept.covariances.at(step - 1))
            covariances, gains = self.varying.update(predicted, state.measured.at(step))
            kept.covariances.at(step)[:] = covariances
            kept.gains.at(step)[:] = gains
        kept.stale_from = now + 1

    def _reach(self, state: ReplayState, step: int) -> None:
        if step > state.newest_step:
            state.newest_step = step
            for window in (state.outputs, state.measured, state.estimates):
                window.reach(step)
            if state.varying:
                state.varying.covariances.reach(step)
                state.varying.gains.reach(step)
