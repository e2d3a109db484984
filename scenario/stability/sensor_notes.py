"""Notes on a sensor that does not do what its table seems to say."""

import numpy as np

from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.stability.filter_modes import ignores_sensor
from lossyloop.plant.model import LinearPlant

_SHORT_PATTERN = 100  # steps: a record that repeats so soon was written, and not measured


def filter_notes(sensing: Sensing, plant: LinearPlant) -> list[str]:
    """For a controller that takes the Kalman filter's estimate."""
    notes = []
    if ignores_sensor(sensing, plant.A):
        notes.append(
            "The Kalman filter ignores the sensor, since [noise] says that nothing disturbs the "
            "state or a mode of it. A wrong sensor.first_estimate, or any error in the model or "
            "the inputs, is then never corrected: give every state some noise."
        )
    if sensing.repeats > 1 and _is_schedule(sensing):
        key = f"sensors.{sensing.name}" if sensing.name else "sensor"
        notes.append(
            f"The pattern of [{key}.channel] loses packets, not samples: each packet repeats the "
            f"last {sensing.repeats} measurements. A sensor that samples only so seldom does "
            f"worse: give {key}.period for that."
        )
    return notes


def _is_schedule(sensing: Sensing) -> bool:
    link = sensing.link
    arrivals = np.flatnonzero(link.recorded_delivery(np.arange(link.period)))
    if len(arrivals) in (0, link.period):
        return False
    return link.period <= _SHORT_PATTERN or len(set(np.diff(arrivals))) <= 1
