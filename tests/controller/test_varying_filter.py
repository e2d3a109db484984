"""The filter for several sensors, against a textbook's that is rerun from the start."""

from types import SimpleNamespace

import numpy as np
import pytest

from lossyloop.controller.estimation.kalman import KalmanFilter, steady_filter
from lossyloop.controller.estimation.varying_gain import stacked, varying_gain
from lossyloop.controller.stages.estimators import LastMeasurement, Replay, samplings
from lossyloop.controller.tracking.disturbance import disturbance_filter
from lossyloop.plant.model import LinearPlant
from lossyloop.plant.sensor import Readings, Sensor

A = np.array([[1.02, 0.1, 0.0], [0.0, 1.0, 0.1], [0.0, -0.2, 0.8]])
B = np.array([[0.0], [0.01], [0.2]])
W = np.diag([1e-4, 1e-3, 1e-2])
PERIODS, PHASES = (3, 1), (2, 0)
NOISY = (
    Sensor(np.array([[1.0, 0, 0]]), np.array([[0.04]])),
    Sensor(np.array([[0, 1.0, 0], [0, 1.0, 1]]), np.array([[0.02, 0.01], [0.01, 0.03]])),
)
NOISE_FREE = (
    Sensor(np.array([[1.0, 0, 0]]), np.zeros((1, 1))),
    Sensor(np.array([[0, 1.0, 0], [0, 2.0, 0]]), np.zeros((2, 2))),
)


def plant_of(A, B):
    return LinearPlant(A, B, np.zeros(len(A)), np.full(B.shape[1], np.inf))


def situation_at(now, inputs, unsettled=0):
    return SimpleNamespace(
        now=now,
        settled=now - 1 - unsettled,
        expected_inputs_from=lambda first: inputs[:, first:now],
    )


def rerun(P, samples, inputs, now, sensors):
    """`samples` maps (sensor, step) to the outputs that have arrived."""
    x = np.zeros(len(A))
    for step in range(now + 1):
        if step:
            x, P = A @ x + B @ inputs[step - 1], A @ P @ A.T + W
        heard = [number for number in range(len(sensors)) if (number, step) in samples]
        if heard:
            all_heard = stacked([sensors[number] for number in heard])
            C, y = all_heard.C, np.concatenate([samples[number, step] for number in heard])
            K = P @ C.T @ np.linalg.pinv(C @ P @ C.T + all_heard.covariance, 1e-10)
            x, P = x + K @ (y - C @ x), P - K @ C @ P
    return x


@pytest.mark.parametrize(
    ("sensors", "units"),
    [(NOISY, [1, 1, 1]), (NOISY, [1e-6, 1, 1e5]), (NOISE_FREE, [1e4, 1e-3, 1])],
    ids=["noisy", "badly scaled", "free of noise"],
)
def test_it_is_the_kalman_filter_under_loss_delay_and_reordering(sensors, units):
    rng, paths, steps, repeats = np.random.default_rng(1), 2, 45, 2
    T, inverse = np.diag(units), np.diag(1 / np.array(units))
    plant = plant_of(T @ A @ inverse, T @ B)
    scaled = [Sensor(sensor.C @ inverse, sensor.covariance) for sensor in sensors]
    gain = varying_gain(plant, T @ W @ T, scaled, PERIODS)
    kalman = KalmanFilter(plant, stacked(scaled).C, np.zeros((3, 3)))
    replay = Replay(kalman, plant.x0, 3, 14, samplings(scaled, PERIODS), varying=gain)
    state, inputs = replay.start(paths), rng.normal(size=(paths, steps, 1))
    x, taken, in_flight = np.zeros((paths, 3)), [[], []], []
    known = [{} for _ in range(paths)]
    first = inverse @ gain.first_covariance @ inverse
    for now in range(steps):
        for number, sensor in enumerate(sensors):
            if now % PERIODS[number] == PHASES[number]:
                noise = rng.multivariate_normal(0 * sensor.C[:, 0], sensor.covariance, paths)
                taken[number].append(x @ sensor.C.T + noise)
                readings = Readings(now, np.stack(taken[number][-repeats:], axis=1))
                arrival = np.where(rng.random(paths) < 0.6, now + rng.integers(0, 7, paths), -1)
                in_flight.append((number, readings, arrival))
        for number, readings, arrival in in_flight:
            if (arrival == now).any():
                replay.receive(state, number, readings, arrival == now)
            for path in np.flatnonzero(arrival == now):
                for age, outputs in enumerate(readings.values[path, ::-1]):
                    known[path][number, readings.step - age * PERIODS[number]] = outputs
        situation = situation_at(now, inputs, unsettled=now % 3)
        replay.step(state, situation)
        for path in range(paths):
            expected = rerun(first, known[path], inputs[path], now, sensors)
            assert inverse @ situation.estimates[path] == pytest.approx(expected, abs=1e-6)
            assert situation.is_measured[path] == ((0, now) in known[path])
        x = x @ A.T + inputs[:, now] @ B.T + rng.multivariate_normal(np.zeros(3), W, paths)


def test_the_covariance_comes_back_from_a_long_outage_of_an_unstable_plant():
    unstable = 1.3 * A
    gain = varying_gain(plant_of(unstable, B), W, NOISY, (1, 1))
    P = gain.first_covariance[None]
    for heard in [False] * 200 + [True] * 100:
        P, gains = gain.update(gain.predict(P), np.full((1, 2), heard))
    steady = steady_filter(unstable, W, stacked(NOISY))
    assert P[0] == pytest.approx(steady.error, rel=1e-6)
    assert gains[0] == pytest.approx(steady.gain, rel=1e-6)


@pytest.mark.parametrize("variance", [0.0, 1e-2, 1e2])
def test_a_constant_disturbance_is_found_in_about_the_time_asked_for(variance):
    plant, noise = plant_of(np.array([[0.9]]), np.array([[0.5]])), np.array([[1e-3]])
    sensor, period, steps = Sensor(np.eye(1), np.array([[variance]])), 5, 60
    steady = steady_filter(plant.A, noise, sensor)
    model, C, steady_gain, E = disturbance_filter(plant, sensor.C, steady.gain, steps)
    gain = varying_gain(plant, noise, [sensor], [period], E, steps)
    kalman = KalmanFilter(model, C, steady_gain)
    replay = Replay(kalman, model.x0, 1, 10, samplings([sensor], [period]), varying=gain)
    state, x, errors = replay.start(1), np.zeros((1, 1)), []
    for now in range(4 * steps + 1):
        if now % period == 0:
            replay.receive(state, 0, Readings(now, x[:, None]), np.ones(1, bool))
        situation = situation_at(now, np.zeros((1, now, 1)))
        replay.step(state, situation)
        errors.append(1 - (E @ situation.disturbances[0]).item())
        x = 0.9 * x + 1
    assert np.log(errors[3 * steps] / errors[4 * steps]) == pytest.approx(1, abs=0.25)


def test_each_output_is_held_since_its_own_newest_sample():
    last = LastMeasurement(stacked(NOISY).C, np.array([7.0, 0, 0]), samplings(NOISY, PERIODS), 1)
    state, situation = last.start(2), SimpleNamespace(now=5)
    last.receive(state, 1, Readings(5, np.full((2, 1, 2), 5.0)), np.array([True, False]))
    last.receive(state, 1, Readings(4, np.full((2, 1, 2), 4.0)), np.array([True, True]))
    last.receive(state, 0, Readings(2, np.full((2, 1, 1), 2.0)), np.array([False, True]))
    last.step(state, situation)
    assert situation.outputs.tolist() == [[7, 5, 5], [2, 4, 4]]
    assert situation.measured_at.tolist() == [[-1, 5, 5], [2, 4, 4]]
    assert situation.is_measured.tolist() == [True, False]
