"""Keys with a number for each state. The user gives none for a hidden state, and none is stored."""

from typing import Any

import numpy as np

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.scenario.keys.matrix import MatrixValue
from lossyloop.scenario.place import Place

_SQUARES = {"noise": ("covariance", "intensity"), "controller": ("Q", "Qf"), "cost": ("Q",)}
_ROWS = {"noise": ("mean",), "sensor": ("C", "first_estimate"), "reference": ("track",)}


def state_vector(value: MatrixValue, place: Place, plant: LinearPlant, rest: Array) -> Array:
    """Its hidden entries are those of `rest`."""
    return np.append(value.vector(place, plant.shown, plant.shown_noun), rest[plant.shown :])


def state_weight(value: MatrixValue, place: Place, plant: LinearPlant) -> Array:
    """A weight or a covariance, which is zero on the hidden states. It may be padded already."""
    shown, array = plant.shown, value.array
    is_padded = plant.hidden and array.shape in ((plant.states,), (plant.states, plant.states))
    if is_padded and not (array[shown:].any() or array[..., shown:].any()):
        value = MatrixValue(value.square[:shown, :shown])
    return np.pad(value.weight(place, shown, plant.shown_noun), (0, plant.hidden))


def state_rows(rows: Array, plant: LinearPlant) -> Array | None:
    """Rows like those of C, which are zero on the hidden states. None if they do not fit."""
    is_padded = rows.shape[1] == plant.states and not rows[:, plant.shown :].any()
    return plant.padded(rows) if is_padded or rows.shape[1] == plant.shown else None


def without_hidden(tables: dict[str, Any], plant: LinearPlant) -> dict[str, Any]:
    """Stored tables as the user would write them, so that they serve for any dead time."""
    if not plant.hidden:
        return tables
    shown = plant.shown
    sensors = [("sensor", table) for table in tables.get("sensors", {}).values()]
    for name, table in (*tables.items(), *sensors):
        for key in (*_SQUARES.get(name, ()), *_ROWS.get(name, ())):
            if key not in table:
                continue
            array = np.array(table[key])
            if key == "Qf" and array[..., shown:].any():
                table[key] = "riccati"  # nothing else weighs a hidden state
            else:
                kept = array[:shown] if key in _SQUARES.get(name, ()) else array
                table[key] = kept[..., :shown].tolist()
    return tables
