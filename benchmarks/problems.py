"""The problems that the benchmarks solve, and the states at which they solve them."""

from typing import Any

import numpy as np

from lossyloop.controller.qp.assembly import QP
from lossyloop.launch import Scenario, load_scenario, run
from lossyloop.plant.model import Array


def paper(mu: float, **overrides: Any) -> Scenario:
    return load_scenario(None, {"noise.covariance": 5, "controller.mu": mu, **overrides})


def random_plant(
    states: int, inputs: int, horizon: int, mu: float, memory: int | None = None
) -> Scenario:
    """The paper's setting at another size: a random orthogonal A, and inputs that saturate."""
    rng = np.random.default_rng(states)
    A = np.linalg.qr(rng.standard_normal((states, states)))[0]
    B = rng.standard_normal((states, inputs)) / np.sqrt(states)
    x0 = 10 * rng.choice([-1, 1], states)
    return load_scenario(
        {
            "plant": {"A": A, "B": B, "x0": x0, "u_max": 15},
            "noise": {"covariance": 5},
            "channel": {"delivery": 0.5},
            "controller": {"horizon": horizon, "R": 2, "mu": mu, "memory": memory},
        }
    )


def closed_loop_states(scenario: Scenario, solves: int) -> Array:
    interval = scenario.problem.interval
    path = run(load_scenario(scenario, {"run.steps": solves * interval}), in_process=True)
    return path.states[::interval]


def objectives(qp: QP, solutions: list[Array], states: Array) -> Array:
    pairs = zip(solutions, states, strict=True)
    return np.array([qp.policy(z, state).objective for z, state in pairs])
