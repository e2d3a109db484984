"""The steady Kalman filter, also where the sensor or some of the plant is free of noise."""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.quadratic import pseudo_inverse
from lossyloop.controller.riccati import lyapunov_sums, riccati
from lossyloop.controller.splitting import (
    UNIT_TOLERANCE,
    Spectrum,
    balanced,
    possible_repeats,
)
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Sensor

_FLOOR = 1e-6  # the share of extra noise that gives a first, stabilising gain
_NEWTON_STEPS, _DOUBLINGS = 30, 60
_HIDDEN = 1e-9
_LEAST_SCALE = 1e-5  # of A less an eigenvalue, so that rounding alone shows no mode


class Kalman(NamedTuple):
    """estimate = prediction + gain (y - C prediction)."""

    gain: Array
    error: Array  # the covariance of the estimate's error
    correction: Array  # that of the step from the prediction to the estimate


@dataclass(frozen=True, eq=False)
class KalmanFilter:
    """With a constant gain L (Anderson and Moore, Optimal Filtering, chapter 4)."""

    model: LinearPlant
    C: Array
    gain: Array
    B_before: Array | None = None  # under exact timing: of the first part of a step

    @property
    def earlier_inputs(self) -> int:
        """How many inputs before a step's own still act in it."""
        return int(self.B_before is not None)

    def predict(self, estimates: Array, inputs: Array) -> Array:
        """x(t+1|t) = A x(t|t) + B u(t) + B_before (u(t-1) - u(t)).

        x is (path, state), and u is (path, step up to t, input).
        """
        predicted = self.model.predict(estimates, inputs[:, -1])
        if self.B_before is not None:
            predicted += (inputs[:, -2] - inputs[:, -1]).dot(self.B_before.T)
        return predicted

    def update(self, predicted: Array, outputs: Array, measured: Mask) -> Array:
        """x(t|t) = x(t|t-1) + L (y(t) - C x(t|t-1)), where `measured` (path, 1) says y(t) is in."""
        innovations = outputs - predicted.dot(self.C.T)
        innovations *= measured
        return np.asarray(predicted + innovations.dot(self.gain.T))

    def update_by(self, gains: Array, predicted: Array, outputs: Array) -> Array:
        """The same with each path's own L, which may leave out the rows of the last entries."""
        innovations = outputs - predicted.dot(self.C.T)
        estimates = predicted.copy()
        estimates[:, : gains.shape[1]] += (gains @ innovations[:, :, None])[:, :, 0]
        return estimates


def steady_filter(A: Array, W: Array, sensor: Sensor) -> Kalman | None:
    """None if no gain keeps the error bounded."""
    C, V = sensor.C, sensor.covariance
    if sensor.is_exact:
        return Kalman(np.asarray(np.linalg.pinv(C)), np.zeros_like(W), W)
    gain = _stabilising_gain(A, W, C, V)
    predicted = None if gain is None else _prediction_error(A, W, sensor, gain)
    if gain is None or predicted is None:
        return None
    # Newton's method. An output that has no innovation leaves its part of the gain as it is.
    for _ in range(_NEWTON_STEPS):
        S = C @ predicted @ C.T + V
        better = gain + (predicted @ C.T - gain @ S) @ pseudo_inverse(S)
        smaller = _prediction_error(A, W, sensor, better)
        if smaller is None:
            break
        settled = np.allclose(np.diag(smaller), np.diag(predicted), rtol=1e-14, atol=0)
        gain, predicted = better, smaller
        if settled:
            break
    kept = np.eye(len(A)) - gain @ C
    error = kept @ predicted @ kept.T + gain @ V @ gain.T
    return Kalman(gain, error, gain @ (C @ predicted @ C.T + V) @ gain.T)


def hidden_mode(A: Array, C: Array) -> tuple[complex, int] | None:
    """An eigenvalue that does not decay and is not seen through C, and the state it moves most."""
    even, units = balanced(A)
    outputs = C * units
    lengths = np.linalg.norm(outputs, axis=1, keepdims=True)
    outputs = outputs / np.where(lengths > 0, lengths, 1.0)
    values = np.linalg.eigvals(even).astype(complex)
    # Rounding scatters a repeated eigenvalue, but keeps its mean.
    means = np.array([group.mean() for group in possible_repeats(values)])
    values = np.r_[_by_size(means), _by_size(values)]
    values.imag[abs(values.imag) < 1e-14] = 0.0
    lasting = values[(abs(values) >= 1 - UNIT_TOLERANCE) & (values.imag >= 0)]
    for value in lasting:
        shifted = even - value * np.eye(len(A))
        scale = max(np.linalg.norm(shifted, 2), _LEAST_SCALE)
        _, singular, directions = np.linalg.svd(np.vstack([shifted / scale, outputs]))
        if singular[-1] < _HIDDEN:
            return complex(value), int(abs(directions[-1]).argmax())
    return None


def _by_size(values: Spectrum) -> Spectrum:
    """The largest first."""
    return values[np.argsort(-abs(values))]


def noise_sizes(A: Array, W: Array) -> Array:
    """A positive variance for each state, of the order that the noise gives it in a few steps."""
    reached = W
    for _ in range(min(len(A), 20)):
        reached = W + A @ reached @ A.T / max(abs(np.linalg.eigvals(A)).max() ** 2, 1)
    sizes = np.diag(reached)
    return np.where(sizes > 0, sizes, sizes[sizes > 0].min() if sizes.any() else 1.0)


def _stabilising_gain(A: Array, W: Array, C: Array, V: Array) -> Array | None:
    sizes = noise_sizes(A, W)
    W = W + _FLOOR * np.diag(sizes)
    seen = C**2 @ sizes
    V = V + _FLOOR * np.diag(np.where(seen > 0, seen, 1.0) + np.diag(V))
    predicted = riccati(A.T, C.T, W, V)
    if predicted is None:
        return None
    return np.asarray(predicted @ C.T @ pseudo_inverse(C @ predicted @ C.T + V))


def _prediction_error(A: Array, W: Array, sensor: Sensor, gain: Array) -> Array | None:
    """Its steady covariance under a gain, or None if the error does not decay."""
    L = A @ gain
    closed, noise = A - L @ sensor.C, W + L @ sensor.covariance @ L.T
    if abs(np.linalg.eigvals(closed)).max() >= 1 - 1e-10:
        return None
    for doublings, (total, power) in enumerate(lyapunov_sums(closed, noise)):
        if doublings == _DOUBLINGS or abs(power).max() < 1e-30:
            return np.asarray((total + total.T) / 2)
    return None
