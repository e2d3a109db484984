"""What `compare` may tune in a controller, and the overrides that state a tuning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lossyloop.plant.model import Array
from lossyloop.scenario.kinds.linear import Linear, OwnLaw, Pid
from lossyloop.scenario.resolved import Scenario

Settings = dict[str, Any]  # overrides, by their dotted keys
Point = tuple[float, ...]  # the logarithms, to base 10, of some factors

_ON_THE_UNIT_CIRCLE = 1e-9
_MOST_COLUMNS = 4  # of a gain, that are tuned one by one
_WIDE = (-2.0, 2.0)
# Without a constant disturbance to meet, the cheapest integral action is none at all.
_INTEGRAL = (-1.0, 2.0)


class Family(NamedTuple):
    """Controllers that differ by some factors. The point of zeros is the untuned one."""

    settings: Callable[[Point], Settings]
    bounds: list[tuple[float, float]]
    scan: tuple[float, ...]  # the values of the first coordinate that a search starts from
    strides: tuple[float, ...]  # by which it then moves that coordinate


class Tuning(NamedTuple):
    boldest: Point  # the best as modelled
    best: Point  # in view of the other cases
    score: float  # of the latter: the cost that the search made least
    is_cautious: bool = False  # whether another case bore on it


def design_weights(scenario: Scenario, fixed: Settings) -> Family:
    """One of our kinds, designed with a multiple of the R that judges it."""
    return Family(
        settings=lambda point: fixed | weights(scenario, factor_at(point)),
        bounds=[(-2, 9)],
        scan=(-1, 1, 2, 3, 4),
        strides=(1, 0.5, 0.25),
    )


def factor_at(point: Point) -> float:
    return float(f"{10 ** point[0]:.2g}")


def weights(scenario: Scenario, factor: float) -> Settings:
    """If they change the controller's weights, they state those that judge it too."""
    table = scenario.table  # its weights leave out the plant's hidden states, as a user's do
    tuning = {key: table["controller"][key] for key in ("Q", "R")}
    judging = tuning | table.get("cost", {})
    R = judging["R"] if factor == 1 else _rounded(factor * np.array(judging["R"]), 12)
    wanted = judging | {"R": R}
    changed = {f"controller.{key}": wanted[key] for key in tuning if wanted[key] != tuning[key]}
    return changed and changed | {f"cost.{key}": weight for key, weight in judging.items()}


def own_gains(scenario: Scenario) -> Family | None:
    """The user's law. The first factor scales all of it, and each other factor one part."""
    table = scenario.controller
    bounds = [(-3.0, 2.0)]
    if isinstance(table, Pid):
        gains = {key: getattr(table, key).array for key in ("kp", "ki", "kd")}
        gains = {key: gain for key, gain in gains.items() if gain.any()}
        bounds += [_INTEGRAL if key == "ki" else _WIDE for key in list(gains)[1:]]

        def scaled(factors: Array) -> Settings:
            pairs = zip(gains.items(), factors, strict=False)
            return {key: _rounded((factor * gain).squeeze()) for (key, gain), factor in pairs}

    elif isinstance(table, Linear) and table.K is not None:
        K = table.K.array
        if K.shape[1] <= _MOST_COLUMNS:
            bounds += [_WIDE] * (K.shape[1] - 1)

        def scaled(factors: Array) -> Settings:
            return {"K": _rounded(factors * K)}

    elif isinstance(table, Linear) and table.model is not None:
        model = table.model.stored()

        def scaled(factors: Array) -> Settings:
            outputs = {key: _rounded(factors[0]) * np.array(model[key]) for key in "CD"}
            return {"model": model | {key: part.tolist() for key, part in outputs.items()}}

    else:
        return None

    def settings(point: Point) -> Settings:
        keys = {"kind": table.kind} | scaled(10.0 ** (point[0] + np.array([0, *point[1:]])))
        return {f"controller.{key}": value for key, value in keys.items()}

    strides = (0.25, 0.125, 0.0625, 0.03125) if len(bounds) == 1 else (0.25,)
    return Family(settings, bounds, (-2, -1.5, -1, -0.5, 0.5, 1), strides)


def integral_action(scenario: Scenario) -> tuple[Settings, Settings]:
    """What all candidates need, and what ours need, to cancel a constant disturbance as yours does.

    With a [reference], the input that cancels one costs nothing. That must hold for all alike.
    """
    outputs = _integrated_outputs(scenario)
    if outputs is None:
        return {}, {}
    track = {} if scenario.reference else {"reference.track": outputs.tolist()}
    is_disturbed = scenario.noise.mean is not None and scenario.noise.mean.any()
    return (track if is_disturbed else {}), track | {"reference.offset_free": True}


def _integrated_outputs(scenario: Scenario) -> Array | None:
    """The rows of C whose errors the user's law integrates. None if there are none."""
    table = scenario.controller
    if not isinstance(table, OwnLaw) or table.law is None or not len(table.law.A):
        return None
    law = table.law
    directions, sizes, _ = np.linalg.svd(law.A - np.eye(len(law.A)))
    driven = abs(directions[:, sizes < _ON_THE_UNIT_CIRCLE].T @ law.B).sum(axis=0)
    integrated = driven > _ON_THE_UNIT_CIRCLE * driven.max()
    C = scenario.setting.sensor.C[:, : scenario.plant.shown]
    return C[integrated] if integrated.any() else None


def _rounded(values: Array, digits: int = 3) -> Any:
    return np.vectorize(lambda value: float(f"{value:.{digits}g}"))(values).tolist()
