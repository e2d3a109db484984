"""Maximum-likelihood loss laws for a measured trace."""

import math
from dataclasses import dataclass

import numpy as np

from lossyloop.channel.laws import Array, Mask, gilbert_elliott

GILBERT_ELLIOTT_KEYS = ("delivery_good", "delivery_bad", "good_to_bad", "bad_to_good")

_SEARCHED_PACKETS = 200_000  # starting points are compared on this many; the best is refined on all
_EDGE = 1e-9


@dataclass(frozen=True)
class Fit:
    sent: int
    delivered: int
    gilbert_elliott: dict[str, float]
    bernoulli_log_likelihood: float
    gilbert_elliott_log_likelihood: float

    @property
    def gain(self) -> float:
        """What bursts add to the log-likelihood."""
        return self.gilbert_elliott_log_likelihood - self.bernoulli_log_likelihood

    @property
    def bursty(self) -> bool:
        """Whether the three extra parameters pay for themselves, by Schwarz's criterion (BIC)."""
        return 2 * self.gain > 3 * math.log(self.sent)

    def table(self, *, bursty: bool) -> dict[str, str | float]:
        if bursty:
            return {"kind": "gilbert-elliott", **self.gilbert_elliott}
        return {"kind": "bernoulli", "delivery": self.delivered / self.sent}

    def netem(self, *, bursty: bool) -> str:
        if not bursty:
            return f"loss random {_percent(1 - self.delivered / self.sent)}"
        good, bad, to_bad, to_good = (self.gilbert_elliott[key] for key in GILBERT_ELLIOTT_KEYS)
        return "loss gemodel " + " ".join(map(_percent, (to_bad, to_good, 1 - bad, 1 - good)))


def fit_counts(sent: int, delivered: int) -> Fit:
    """Without the order of the losses, both laws are that of independent ones."""
    likelihood = sum(n * math.log(n / sent) for n in (delivered, sent - delivered) if n)
    delivery = delivered / sent
    parameters = dict(zip(GILBERT_ELLIOTT_KEYS, (delivery, delivery, 0.5, 0.5), strict=True))
    return Fit(sent, delivered, parameters, likelihood, likelihood)


def fit(pattern: Mask) -> Fit:
    sent = len(pattern)
    delivered = int(pattern.sum())
    counted = fit_counts(sent, delivered)
    independent = counted.bernoulli_log_likelihood
    parameters = np.array(list(counted.gilbert_elliott.values()))
    best = independent
    if 0 < delivered < sent:
        found, likelihood = _search(pattern)
        if likelihood > independent:
            parameters = found
            best = likelihood
    good, bad, to_bad, to_good = parameters.tolist()
    if good < bad:  # the search does not know which state is which
        good, bad = bad, good
        to_bad, to_good = to_good, to_bad
    values = (round(good, 8), round(bad, 8), to_bad, to_good)
    law = dict(zip(GILBERT_ELLIOTT_KEYS, values, strict=True))
    return Fit(sent, delivered, law, independent, best)


class LogLikelihood:
    """A product of one 2 by 2 matrix a packet, taken pairwise, with equal pairs done once."""

    def __init__(self, pattern: Mask) -> None:
        self._levels = []
        symbols = pattern.astype(np.int64)
        identity = 2
        while len(symbols) > 1:
            if len(symbols) % 2:
                symbols = np.append(symbols, identity)
            # Each pair becomes one two-digit number, so that np.unique can find the equal ones.
            base = identity + 1
            pairs, symbols = np.unique(symbols[::2] * base + symbols[1::2], return_inverse=True)
            left, right = divmod(pairs, base)
            self._levels.append((np.append(left, identity), np.append(right, identity)))
            identity = len(pairs)
        self._root = int(symbols[0])

    def __call__(self, parameters: Array) -> float:
        law = gilbert_elliott(*parameters)
        chances = np.stack([1 - law.delivery, law.delivery])
        products = np.concatenate([chances[:, :, None] * law.transition, np.eye(2)[None]])
        logs = np.zeros(3)
        for left, right in self._levels:
            products = products[left] @ products[right]
            scale = products[:, 0, 0] + products[:, 0, 1] + products[:, 1, 0] + products[:, 1, 1]
            products /= scale[:, None, None]
            logs = logs[left] + logs[right] + np.log(scale)
        return float(logs[self._root] + np.log((law.stationary @ products[self._root]).sum()))


def _search(pattern: Mask) -> tuple[Array, float]:
    from scipy.optimize import minimize

    def probabilities(angles: Array) -> Array:
        # Angles reach 0 and 1 smoothly, and even out the curvature between them.
        return np.asarray(_EDGE + (1 - 2 * _EDGE) * np.sin(angles) ** 2)

    def climb(likelihood: LogLikelihood, start: Array) -> tuple[float, Array]:
        found = minimize(
            lambda angles: -likelihood(probabilities(angles)),
            start,
            method="L-BFGS-B",
            options={"ftol": 1e-13, "eps": 1e-7, "maxiter": 200},
        )
        return -float(found.fun), found.x

    mean = float(pattern.mean())
    starts = [
        np.arcsin(np.sqrt([mean + (1 - mean) * 0.8, mean * share, rate * (1 - mean), rate * mean]))
        for rate in (0.9, 0.3, 0.03, 0.001)
        for share in (0.1, 0.8)
    ]
    sample = LogLikelihood(pattern[:_SEARCHED_PACKETS])
    best, angles = max((climb(sample, start) for start in starts), key=lambda found: found[0])
    if len(pattern) > _SEARCHED_PACKETS:
        best, angles = climb(LogLikelihood(pattern), angles)
    return probabilities(angles), best


def _percent(share: float) -> str:
    return f"{100 * share:.6f}".rstrip("0").rstrip(".") + "%"
