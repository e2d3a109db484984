"""The model and the gains: for design.json, and for the machine that example/udp.c simulates."""

from typing import Any

import numpy as np

from lossyloop.export.c_text import definition
from lossyloop.export.links import output_matrices
from lossyloop.export.parts import Job
from lossyloop.plant.model import Array
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.gains import feedback_gain, kalman_gain


def model_record(scenario: Scenario) -> dict[str, Any]:
    model, problem = scenario.plant, scenario.problem
    return {
        "scenario": scenario.name,
        "kind": scenario.controller.kind,
        "dt": model.dt,
        "states": [signal.label for signal in model.state_signals],
        "inputs": [signal.label for signal in model.input_signals],
        "A": model.A,
        "B": model.B,
        "C": np.vstack(output_matrices(scenario)),
        "x_op": model.resting_point.state,
        "u_op": model.resting_point.input,
        "u_min": model.u_min,
        "u_max": model.u_max,
        "Q": problem.Q,
        "R": problem.R,
        "N": problem.N,
        "lead": scenario.wiring.lead,
        "gain": feedback_gain(scenario),
        "kalman_gain": kalman_gain(scenario),
    }


def model_header(job: Job) -> str:
    scenario, model = job.scenario, job.scenario.plant
    variances, axes = np.linalg.eigh(scenario.noise.covariance)
    arrays = {
        "model_x0": model.x0,
        "model_A": model.A,
        "model_B": model.B,
        "model_offset": model.predict(np.zeros(model.states), np.zeros(model.inputs)),
        "model_noise": axes * np.sqrt(np.maximum(variances, 0)),
        "model_C": _stacked(output_matrices(scenario)),
        "model_inputs": _stacked([each.inputs for each in scenario.wiring.actuators]),
    }
    lines = [f"static {definition(name, value, job.precision)}\n" for name, value in arrays.items()]
    return "\n".join(["/* x = A x + B u + offset + noise w, and y = C x. For udp.c. */\n", *lines])


def _stacked(arrays: list[Any]) -> Array:
    """Each is filled out with zeros to the length of the longest."""
    longest = max(arrays, key=len)
    stack = np.zeros((len(arrays), *longest.shape), longest.dtype)
    for place, array in zip(stack, arrays, strict=True):
        place[: len(array)] = array
    return stack
