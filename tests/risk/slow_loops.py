"""A loop whose sensor has a drifting bias, and its time to failure by means other than ours.

x(t+1) = a x + u + w, with u = -gain (x + seen b) if the command arrives. The bias b has no limit:
b(t+1) = pole b + ramp + deviation n. Both w and n are standard normal.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg import expm
from scipy.stats import norm


class BiasedLoop(NamedTuple):
    a: float = 0.9
    gain: float = 0.9
    delivery: float = 0.99
    limit: float = 8.0
    seen: float = 1.0
    pole: float = 1.0
    ramp: float = 0.0
    deviation: float = 1e-3

    def tables(self):
        A, limits = [[self.a, 0], [0, self.pole]], [self.limit, np.inf]
        return {
            "plant": {"A": A, "B": [1, 0], "dt": 1, "u_max": 1000, "x_max": limits},
            "noise": {"covariance": [1, self.deviation**2], "mean": [0, self.ramp]},
            "sensor": {"C": [1, self.seen]},
            "channel": {"delivery": self.delivery},
            "controller": {"kind": "linear", "K": self.gain},
        }

    def rate(self, bias):
        """Of failure while the bias stays, by Gauss-Legendre quadrature."""
        nodes, weights = np.polynomial.legendre.leggauss(48)
        x, weights = self.limit * nodes, self.limit * weights
        lost = self.a * x
        delivered = lost - self.gain * (x + self.seen * bias)
        kernel, leaves = 0, 0
        for chance, mean in (self.delivery, delivered), (1 - self.delivery, lost):
            kernel += (
                chance * np.exp(-((x - mean[:, None]) ** 2) / 2) / (2 * np.pi) ** 0.5 * weights
            )
            leaves += chance * norm.sf([self.limit - mean, self.limit + mean]).sum(axis=0)
        survivors = np.linalg.matrix_power(kernel, 64)[len(x) // 2]
        return survivors @ leaves / survivors.sum()

    def by_quadrature(self, mission, cells=301):
        """The mean steps to failure, and its chance. The bias must be far slower than x."""
        if not self.seen:
            return 1 / self.rate(0), -np.expm1(-self.rate(0) * mission)
        reach = self.limit * (1 - self.a + self.gain) / (self.gain * self.seen)
        if self.pole < 1:
            reach = min(reach, 9 * self.deviation / (1 - self.pole**2) ** 0.5)
        biases, width = np.linspace(-reach, reach, cells, retstep=True)
        diffusion = self.deviation**2 / (2 * width**2)
        flow = ((self.pole - 1) * biases + self.ramp) / (2 * width)
        moves = np.diag((diffusion + flow)[:-1], 1) + np.diag((diffusion - flow)[1:], -1)
        generator = moves - np.diag(moves.sum(axis=1) + [self.rate(bias) for bias in biases])
        steps = np.linalg.solve(-generator, np.ones(cells))[cells // 2]
        return steps, 1 - expm(generator * mission)[cells // 2].sum()

    def by_brute_force(self, mission, paths=20_000):
        rng = np.random.default_rng(0)
        (x, bias), lives = np.zeros((2, paths)), []
        while len(x):
            lives.append(len(x))
            w, n = rng.standard_normal((2, len(x)))
            arrives = rng.random(len(x)) < self.delivery
            x = self.a * x - arrives * self.gain * (x + self.seen * bias) + w
            bias = self.pole * bias + self.ramp + self.deviation * n
            x, bias = x[abs(x) <= self.limit], bias[abs(x) <= self.limit]
        return sum(lives) / paths, 1 - sum(lives[mission : mission + 1]) / paths


def random_case(seed):
    """Its kind, a loop, a mission, and the true mean steps and chance of failure."""
    rng = np.random.default_rng(seed)
    a = rng.uniform(0.6, 1.05)
    fast = {"a": a, "gain": a * rng.uniform(0.8, 1), "delivery": rng.uniform(0.9, 0.999)}
    deviation = 10 ** rng.uniform(-4, -2.5)
    kinds = {
        "random walk": {},
        "slow pole": {"pole": 1 - (deviation / rng.uniform(0.5, 2)) ** 2 / 2},
        "ramp": {"ramp": deviation**2 * rng.uniform(1, 5)},
        "unseen walk": {"seen": 0.0},
        "brisk pole": {"pole": 1 - 10 ** rng.uniform(-1.8, -1.3)},
    }
    kind = list(kinds)[seed % len(kinds)]
    loop = BiasedLoop(**fast, limit=rng.uniform(6, 9), deviation=deviation, **kinds[kind])
    if kind == "brisk pole":
        loop = loop._replace(limit=rng.uniform(4, 4.6), deviation=0.7 * (1 - loop.pole**2) ** 0.5)
        return kind, loop, 1000, *loop.by_brute_force(1000)
    mission = round(loop.by_quadrature(1)[0] * 10 ** rng.uniform(-2, 0))
    return kind, loop, mission, *loop.by_quadrature(mission)


def holds(found, name, truth):
    return found[f"{name}_low"] <= truth <= (found[f"{name}_high"] or np.inf)
