"""The constants of the actuators and the sensors, which both ends of a link need."""

from typing import Any

import numpy as np

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.limiter import Limiter
from lossyloop.export.parts import Job, Part, Structs
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario

_LONGEST_LAG = 2**30  # at which the ages of the C stop
_SPARE_STEPS = 256  # by which a real link may be slower than its model
_LEAST_DIGITS = 1e3  # roundings in the least step of an input


def links_part(job: Job) -> Part:
    wiring = job.scenario.wiring
    model, actuators = wiring.model, [each.rules for each in wiring.actuators]
    width = max(len(rules.upper) for rules in actuators)
    timings = [(each.period, each.phase, each.repeats) for each in wiring.sensors] or [(1, 0, 1)]
    sensors = [
        {"outputs": len(C), "period": period, "phase": phase, "repeats": repeats}
        for C, (period, phase, repeats) in zip(output_matrices(job.scenario), timings, strict=True)
    ]
    return Part(
        macros={
            "LL_DOUBLE": job.precision == "double",
            "LL_DT": float(model.dt or 0),
            "LL_STATES": model.states,
            "LL_INPUTS": model.inputs,
            "LL_OUTPUTS": sum(sensor["outputs"] for sensor in sensors),
            "LL_ACTUATORS": len(actuators),
            "LL_ACTUATOR_INPUTS": width,
            "LL_PLAN_LENGTH": job.chain.senders[0].history.plan_length,
            "LL_SENSORS": len(sensors),
            "LL_SENSOR_OUTPUTS": max(sensor["outputs"] for sensor in sensors),
            "LL_REPEATS": max(sensor["repeats"] for sensor in sensors),
            "LL_OLDEST_PACKET": _SPARE_STEPS + _longest_lag(job.scenario),
            "LL_EXACT_TIMING": job.scenario.is_exact,
            "LL_PHASE": float(wiring.phase),
        },
        arrays={
            "ll_actuators": Structs(
                "ll_actuator_rules", [_rules(job, rules, width) for rules in actuators]
            ),
            "ll_sensors": Structs("ll_sensor_rules", sensors),
        },
        warnings=tuple(warning for rules in actuators for warning in _warnings(job, rules)),
    )


def output_matrices(scenario: Scenario) -> list[Array]:
    """Of each sensor. A plant that sends its state counts as one."""
    return [each.sensor.C for each in scenario.wiring.sensors] or [np.eye(scenario.plant.states)]


def _longest_lag(scenario: Scenario) -> int:
    return max(max(link.longest_lag, link.longest_ack_lag) for link in scenario.links.values())


def _limiter(rules: ActuatorRules) -> Limiter:
    zeros = np.zeros(len(rules.upper))
    return rules.limiter or Limiter(rules.lower, rules.upper, zeros + np.inf, zeros)


def _rules(job: Job, rules: ActuatorRules, width: int) -> dict[str, Any]:
    limiter, inputs = _limiter(rules), len(rules.upper)
    vectors = {
        "lowest": -rounded_down(job, -limiter.lowest),
        "highest": rounded_down(job, limiter.highest),
        "stride": rounded_down(job, limiter.stride),
        "resolution": limiter.resolution,
        "rest": np.zeros(inputs) if rules.rest is None else rules.rest,
    }
    return {
        "inputs": inputs,
        "usable_lag": min(rules.usable_lag, _LONGEST_LAG),
        "holds": rules.holds,
        "applies_expired": rules.applies_expired,
        "refuses_rest": rules.rest is None,
        **{name: np.pad(vector + 0.0, (0, width - inputs)) for name, vector in vectors.items()},
    }


def rounded_down(job: Job, limits: Array) -> Array:
    """To ll_real, so that no limit is wider than the scenario's."""
    with np.errstate(over="ignore"):
        nearest = limits.astype(job.real)
    below = np.nextafter(nearest, job.real(-np.inf))
    return np.where(nearest > limits, below, nearest).astype(np.float64)


def _warnings(job: Job, rules: ActuatorRules) -> list[str]:
    limiter = _limiter(rules)
    sizes = abs(np.array([limiter.lowest, limiter.highest, rules.first_input]))
    rounding = np.where(np.isfinite(sizes), sizes, 0).max(axis=0) * np.finfo(job.real).eps
    steps = {"rate_max": limiter.stride, "resolution": limiter.resolution}
    return [
        f"In float, actuator.{key} is too fine for the input's range. Use the precision double."
        for key, step in steps.items()
        if job.precision == "float" and ((step > 0) & (step < _LEAST_DIGITS * rounding)).any()
    ]
