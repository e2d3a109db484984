"""All the sensors together: what they see, and the steady Kalman filter of that."""

import math
from collections import Counter

import numpy as np

from lossyloop.controller.estimation.kalman import Kalman, hidden_mode, steady_filter
from lossyloop.controller.estimation.sensing import LONGEST_PERIOD
from lossyloop.controller.estimation.varying_gain import stacked
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.plant.sensor import Sensor
from lossyloop.plant.signals import Signal, signals
from lossyloop.readers.matrices import Model
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.sensor import Sensors

_MOST_DIGITS_LOST = 4


def completed_sensors(tables: Sensors, top: Place, plant: LinearPlant, model: Model) -> Sensors:
    """All then have the same first estimate. `top` is the place of the whole file."""
    tables = tuple(table.complete(top.at(table.key), plant, model) for table in tables)
    stated = {t.key: t.first_estimate.array for t in tables if t.first_estimate is not None}
    first_key, first = next(iter(stated.items()), ("", plant.x0))
    for key, estimate in stated.items():
        if not np.array_equal(estimate, first):
            raise top.at(f"{key}.first_estimate").error(
                f"differs from {first_key}.first_estimate, but there is one filter. Give it once."
            )
    update = {"first_estimate": MatrixValue(first)}
    return tuple(table.model_copy(update=update) for table in tables)


def output_signals(tables: Sensors) -> tuple[Signal, ...]:
    """Of the stacked outputs. A sensor's name stands in for a missing one, or tells two apart."""
    found = []
    for table in tables:
        count = len(table.sensor.C)
        if table.name and not table.outputs and count == 1:
            found.append([Signal(table.name)])
        else:
            letter = f"{table.name} " if table.name else "y"
            found.append(list(signals(table.outputs or (), letter, count)))
    uses = Counter(signal.name for own in found for signal in own)
    return tuple(
        signal._replace(name=f"{table.name} {signal.name}") if uses[signal.name] > 1 else signal
        for table, own in zip(tables, found, strict=True)
        for signal in own
    )


def steady_kalman(plant: LinearPlant, noise: Noise, sensor: Sensor) -> Kalman | None:
    """None if the plant is not detectable.

    The inputs within a dead time are free of noise, so no measurement corrects them.
    """
    if hidden_mode(plant.A, sensor.C):
        return None
    own, more = slice(plant.core.states), (0, plant.states - plant.core.states)
    sensor = Sensor(sensor.C[:, own], sensor.covariance)
    kalman = steady_filter(plant.core.A, noise.covariance[own, own], sensor)
    if kalman is None or plant is plant.core:
        return kalman
    gain, error, correction = kalman
    return Kalman(np.pad(gain, (more, (0, 0))), np.pad(error, more), np.pad(correction, more))


def require_detectable(tables: Sensors, top: Place, plant: LinearPlant, noise: Noise) -> None:
    """For a controller that filters its measurements."""
    sensor = stacked([table.sensor for table in tables])
    place, mend = top.at(f"{tables[0].key}.C"), "Add a row that measures it."
    subject = ""
    if len(tables) > 1:
        place, mend = top.at("sensors"), "Add a sensor that measures it."
        subject = f"({', '.join(str(table.name) for table in tables)}), taken as one, "
    if mode := _hidden(plant, plant.A, sensor.C):
        raise place.error(f"{subject}does not see {mode}, so the plant is not detectable. {mend}")
    if steady_kalman(plant, noise, sensor) is None:
        raise place.error(
            f"{subject}sees a mode that does not decay so faintly that the plant is hardly "
            f"detectable, and no Kalman filter can be found. {mend}"
        )
    _require_no_aliasing(tables, top, plant)


def _require_no_aliasing(tables: Sensors, top: Place, plant: LinearPlant) -> None:
    """Samples that are half a turn of a mode apart do not see all of it."""
    timings = [table.steps(plant.dt) for table in tables]
    cycle = math.lcm(*(period for period, _ in timings))
    radius = max(abs(np.linalg.eigvals(plant.A)).max(), 1)
    if cycle == 1 or cycle * np.log10(radius) > _MOST_DIGITS_LOST or cycle > LONGEST_PERIOD:
        return
    rows = [
        table.sensor.C @ np.linalg.matrix_power(plant.A, step)
        for table, (period, phase) in zip(tables, timings, strict=True)
        for step in range(phase, cycle, period)[: plant.states]
    ]
    if mode := _hidden(plant, np.linalg.matrix_power(plant.A, cycle), np.vstack(rows)):
        slowest = max(tables, key=lambda table: table.period or 0)
        raise top.at(f"{slowest.key}.period").error(
            f"is {slowest.period:g}, at which the samples miss {mode} (over {cycle} steps), so "
            "the plant is not detectable. Choose another period."
        )


def _hidden(plant: LinearPlant, A: Array, C: Array) -> str | None:
    hidden = hidden_mode(A, C)
    if hidden is None:
        return None
    value, state = hidden
    shown = f"{value.real:.5g}" + (f" ± {value.imag:.5g}i" if value.imag else "")
    return (
        f"the mode at eigenvalue {shown}, which does not decay and moves "
        f"{plant.state_signals[state].name} most"
    )
