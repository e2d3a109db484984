"""The linear plant, x(t+1) = A x(t) + B u(t) + w(t) with |u_i| <= u_max_i."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]

DIVERGENCE_FACTOR = 1e9


@dataclass(frozen=True, eq=False)
class LinearPlant:
    A: Array
    B: Array
    x0: Array
    u_max: Array
    dt: float | None = None

    @property
    def states(self) -> int:
        return len(self.A)

    @property
    def inputs(self) -> int:
        return len(self.u_max)

    def predict(self, state: Array, applied: Array) -> Array:
        """The next state without noise. Leading axes are independent paths."""
        return np.asarray(state.dot(self.A.T) + applied.dot(self.B.T))

    def divergence_threshold(self, covariance: Array) -> float:
        """A sum of |x_i| beyond this is far past what x0, an input or the noise explains."""
        push = np.abs(self.B) @ self.u_max
        scale = max(np.abs(self.x0).max(), push.max(), np.sqrt(covariance.max()))
        return DIVERGENCE_FACTOR * float(scale)


def discretise(A: Array, B: Array, dt: float) -> tuple[Array, Array]:
    """Sample dx/dt = A x + B u with a zero-order hold."""
    from scipy.linalg import expm

    states, inputs = B.shape
    # Unit columns keep the units of the inputs out of the exponential's error control.
    scale = np.abs(B).max(axis=0)
    scale[scale == 0] = 1.0
    generator = np.block([[A, B / scale], [np.zeros((inputs, states + inputs))]])
    with np.errstate(all="ignore"):
        flow = expm(generator * dt)
        return flow[:states, :states], flow[:states, states:] * scale
