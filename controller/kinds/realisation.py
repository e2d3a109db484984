"""From a PID's gains or a continuous model to a law in discrete time."""

from dataclasses import replace

import numpy as np

from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.plant.model import Array, discretise


def pid_law(kp: Array, ki: Array, kd: Array, filter_time: Array, dt: float) -> LinearLaw:
    """kp + ki / s + kd s / (filter_time s + 1) for each loop, sampled by Tustin's rule.

    A term whose gain is zero has no state. An integral term's state is in its input's units.
    The derivative acts on the measurement, unless `derivatives` is taken out.
    """
    loops = np.eye(len(kp))
    integrating, differentiating = loops[ki != 0], loops[kd != 0]
    pole = (2 * filter_time - dt) / (2 * filter_time + dt)
    kick = 2 * kd / (2 * filter_time + dt)
    return LinearLaw(
        A=np.diag(np.concatenate([np.ones(len(integrating)), differentiating @ pole])),
        B=np.vstack([integrating * ki * dt, differentiating * kick * (pole - 1)]),
        C=np.vstack([integrating, differentiating]).T,
        D=np.diag(kp + ki * dt / 2 + kick),
        integrals=np.vstack([integrating, np.zeros_like(differentiating)]),
        derivatives=np.vstack([np.zeros_like(integrating), -differentiating * kick]),
    )


def sampled(law: LinearLaw, dt: float, method: str) -> LinearLaw:
    """`law` holds dc/dt = A c + B e. Raises LinAlgError if Tustin's rule meets a pole at 2 / dt."""
    if not len(law.A):
        return law
    if method == "zoh":
        A, B = discretise(law.A, law.B, dt)
        return replace(law, A=A, B=B)
    identity = np.eye(len(law.A))
    inverse = np.asarray(np.linalg.inv(identity - law.A * dt / 2))
    A = inverse @ (identity + law.A * dt / 2)
    B = inverse @ law.B * dt
    return LinearLaw(A, B, law.C @ inverse, law.D + law.C @ B / 2)
