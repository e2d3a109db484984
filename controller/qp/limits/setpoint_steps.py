"""Whether the limits can be held through an outage that follows a step of the setpoint.

Without a packet the actuator applies the new target's steady input. Far from that target, this
alone may cross a limit, as a motor's full-speed voltage does with its current at standstill. A plan
could prepare for that only by moving the other way, which makes the next outage worse still.
"""

import numpy as np

from lossyloop.controller.problem import Margins
from lossyloop.controller.tracking.reference import Reference
from lossyloop.plant.model import LinearPlant


def crossed_in_an_outage(plant: LinearPlant, reference: Reference, margins: Margins) -> int | None:
    """A state that crosses its backed-off limit, from the steady state before some step."""
    assert plant.limits is not None
    targets = reference.targets.state
    first = plant.x0 if _is_steady(plant) else plant.resting_point.state
    starts = np.vstack([first, targets[:-1]])
    back_off = margins.back_off[-1]
    # A state that only passes from one steady value to the other needs no preparing.
    upper = np.maximum(plant.limits.upper - back_off, np.maximum(starts, targets))
    lower = np.minimum(plant.limits.lower + back_off, np.minimum(starts, targets))
    errors = starts - targets
    for _ in range(margins.outage):
        errors = errors @ plant.A.T
        room = np.minimum(upper - targets - errors, targets + errors - lower)
        is_crossed = (room < -1e-9 * abs(errors)).any(axis=0)
        if is_crossed.any():
            return int(is_crossed.argmax())
    return None


def _is_steady(plant: LinearPlant) -> bool:
    """Whether some input holds x0."""
    move = plant.predict(plant.x0, np.zeros(plant.inputs)) - plant.x0
    held = move - plant.B @ np.linalg.lstsq(plant.B, move)[0]
    return bool(abs(held).max() <= 1e-6 * abs(move).max())
