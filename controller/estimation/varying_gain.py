"""The Kalman gain that varies in time, for sensors that do not all report in every step.

    P(t|t-1) = A P(t-1|t-1) A' + W

Each output that has arrived then updates P on its own, so no matrix is inverted (Anderson and
Moore, Optimal Filtering, chapter 6). For that, a sensor's outputs are first combined into ones
whose noises are uncorrelated. Arrays have a leading axis of paths.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.estimation.kalman import noise_sizes, steady_filter
from lossyloop.controller.quadratic import diagonalise, pseudo_inverse
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.sensor import Sensor

_FLOOR = 1e-10  # the share of extra noise with which no state is ever taken to be certain
_ROUNDING = 1e-13  # of a variance; added to it, so that rounding leaves P positive definite


@dataclass(frozen=True, eq=False)
class VaryingGain:
    """P covers the first entries of an estimate. Any further ones are certain."""

    A: Array
    W: Array
    first_covariance: Array  # of the first prediction
    decorrelation: Array  # T: the noises of T y are uncorrelated. It has a block for each sensor
    C: Array  # of T y
    variances: Array  # of T v
    sensor_of: tuple[int, ...]  # each output

    @classmethod
    def of(cls, A: Array, W: Array, first: Array, sensors: Sequence[Sensor]) -> "VaryingGain":
        """The sensors' C may have more columns than P has rows, or fewer."""
        bases, weights = zip(*(diagonalise(sensor.covariance) for sensor in sensors), strict=True)
        decorrelation, C = _block_diagonal(*bases).T, stacked(sensors).C
        C = decorrelation @ C @ np.eye(C.shape[1], len(A))
        variances = np.where(C.any(axis=1), np.concatenate(weights), 1.0)
        sensor_of = tuple(number for number, sensor in enumerate(sensors) for _ in sensor.C)
        return cls(A, W, first, decorrelation, C, variances, sensor_of)

    def predict(self, covariances: Array) -> Array:
        """P(t|t-1) from P(t-1|t-1)."""
        predicted = _times(_times(covariances, self.A.T).mT, self.A.T)
        predicted = (predicted + predicted.mT) / 2 + self.W
        diagonal = np.arange(len(self.A))
        predicted[:, diagonal, diagonal] *= 1 + _ROUNDING
        return predicted

    def update(self, predicted: Array, measured: Mask) -> tuple[Array, Array]:
        """P(t|t) and the gain (path, row of P, output), where `measured` is (path, sensor).

        The gain's columns are zero for a sensor whose sample has not arrived.
        """
        P = predicted
        gains = np.zeros((len(P), len(self.A), len(self.C)))
        variances = self.variances + _ROUNDING * P.diagonal(0, 1, 2).dot(self.C.T**2)
        is_heard = np.asarray(measured.any(axis=0))
        for row, sensor in enumerate(self.sensor_of):
            if not is_heard[sensor]:
                continue
            c, v = self.C[row], variances[:, row, None]
            Pc = _times(P, c)
            k = Pc * (measured[:, sensor, None] / (Pc.dot(c)[:, None] + v))
            # Joseph's form, (I - k c) P (I - k c)' + k v k', in two steps of rank one.
            P = P - k[:, :, None] * Pc[:, None]
            P -= (_times(P, c) - k * v)[:, :, None] * k[:, None]
            gains += k[:, :, None] * (self.decorrelation[row] - c @ gains)[:, None]
        return P, gains


def _times(stack: Array, right: Array) -> Array:
    """stack @ right, as one product and not one for each path."""
    flat = stack.reshape(-1, stack.shape[-1]).dot(right)
    return np.asarray(flat.reshape(*stack.shape[:-1], *right.shape[1:]))


def _block_diagonal(*blocks: Array) -> Array:
    """Of square ones. SciPy's would be slow for a node to import."""
    ends = np.cumsum([len(block) for block in blocks])
    whole = np.zeros((ends[-1], ends[-1]))
    for block, end in zip(blocks, ends, strict=True):
        whole[end - len(block) : end, end - len(block) : end] = block
    return whole


def stacked(sensors: Sequence[Sensor]) -> Sensor:
    """All the outputs as those of one sensor."""
    covariance = _block_diagonal(*(sensor.covariance for sensor in sensors))
    return Sensor(np.vstack([sensor.C for sensor in sensors]), covariance)


def varying_gain(
    plant: LinearPlant,
    W: Array,
    sensors: Sequence[Sensor],
    periods: Sequence[int],
    E: Array | None = None,
    steps: float = 0.0,
) -> VaryingGain:
    """For a plant that the sensors together can detect. Periods are in steps.

    With E, the estimate goes on with the constant disturbances of x(t+1) = A x(t) + E d, whose
    error decays in about `steps` steps.
    """
    # Only a disturbance makes the inputs within a dead time uncertain.
    count, extra = (plant.core.states, 0) if E is None else E.shape
    A, W = plant.A[:count, :count], W[:count, :count]
    W = W + _FLOOR * np.diag(noise_sizes(A, W))
    # Slow motions look the same to a sensor that samples in every step, with more noise.
    pairs = zip(sensors, periods, strict=True)
    mean = stacked([Sensor(each.C[:, :count], each.covariance * period) for each, period in pairs])
    steady = steady_filter(A, W, mean)
    assert steady is not None, "the sensors must detect the plant"
    first = A @ steady.error @ A.T + W
    if E is not None:
        lasting_error = np.linalg.inv(np.eye(count) - A + A @ steady.gain @ mean.C)
        innovations = mean.C @ lasting_error @ E  # for each unit of d
        S = mean.C @ first @ mean.C.T + mean.covariance
        # Each step sees d with this covariance. A random walk of 1 / steps^2 of it sets the poles.
        seen_with = pseudo_inverse(innovations.T @ pseudo_inverse(S) @ innovations)
        A = np.block([[A, E], [np.zeros((extra, count)), np.eye(extra)]])
        W, first = (
            _block_diagonal(W, seen_with / steps**2),
            _block_diagonal(first, seen_with / steps),
        )
    return VaryingGain.of(A, W, first, sensors)
