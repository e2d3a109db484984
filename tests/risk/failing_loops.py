"""Loops that fail, and their times to failure by means other than splitting."""

import numpy as np
from scipy.stats import norm
from support import loop_of

from lossyloop.study.sweeps.paths import blocks

SMALL = {"paths": 1024, "jobs": 1}


def scalar(delivery, bound, **overrides):
    tables = {
        "plant": {"A": 1.2, "B": 1, "x0": 0, "dt": 1, "u_max": 6, "x_max": bound},
        "noise": {"covariance": 1},
        "channel": {"delivery": delivery},
        "controller": {"kind": "linear", "K": 1.2},
    }
    return loop_of(tables, **overrides)


def scalar_moves(bound, unforced=lambda x: 1.2 * x, cdf=norm.cdf, cells=801):
    """The chance of going from one cell of the state to another: if delivered, and if lost."""
    edges = np.linspace(-bound, bound, cells + 1)
    x = (edges[1:] + edges[:-1]) / 2
    return [
        np.diff(cdf(edges - means[:, None]))
        for means in (unforced(x) - np.clip(1.2 * x, -6, 6), unforced(x))
    ]


def scalar_kernel(delivery, bound, **options):
    delivered, lost = scalar_moves(bound, **options)
    return delivery * delivered + (1 - delivery) * lost


def steps_from_each_cell(kernel):
    return np.linalg.solve(np.eye(len(kernel)) - kernel, np.ones(len(kernel)))


def mean_steps(kernel):
    """From the middle cell."""
    return steps_from_each_cell(kernel)[len(kernel) // 2]


def failure_probability(kernel, steps):
    return 1 - np.linalg.matrix_power(kernel, steps)[len(kernel) // 2].sum()


def sampled_failures(scenario, paths):
    """How many of a sweep's paths leave the limits within run.steps - 1 steps."""
    failed = np.zeros(paths, bool)
    for block in blocks(scenario, list(range(paths)), np.zeros(paths, bool)):
        failed |= scenario.plant.limits.crossed(block.states).any(axis=0)
    return int(failed.sum())
