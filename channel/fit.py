"""Loss laws for a measured trace: the likeliest that the trace does not refute, and how sure."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from lossyloop.channel.binomial import clopper_pearson
from lossyloop.channel.laws import Array, Mask, gilbert_elliott

GILBERT_ELLIOTT_KEYS = ("delivery_good", "delivery_bad", "good_to_bad", "bad_to_good")

_SEARCHED_PACKETS = 200_000  # starting points are compared on this many; the best is refined on all
_EDGE = 1e-9
_REFUTING_CHANCE = 0.05  # a law is refuted if it gives the longest outage less chance than this
_REFUTING_GAIN = 11.34 / 2  # chi-squared with 3 degrees of freedom, at 99%
_INTERVAL_LOSS = 3.84 / 2  # and with 1, at 95%
_MISFIT_LOSS = 5.0

Interval = tuple[float, float]


@dataclass(frozen=True)
class Fit:
    sent: int
    delivered: int
    gilbert_elliott: dict[str, float]
    bernoulli_log_likelihood: float
    gilbert_elliott_log_likelihood: float
    longest_outage: int | None = None  # in packets; None if their order is not known
    gain: float = 0.0  # the most that bursts can add to the log-likelihood

    def outage_chance(self, *, bursty: bool) -> float:
        """That a log of this length holds an outage as long as this one's, under the law."""
        if not self.longest_outage or not self.delivered:
            return 1.0
        delivery = self.delivered / self.sent
        law = list(self.gilbert_elliott.values()) if bursty else [delivery, delivery, 0.5, 0.5]
        expected = math.exp(_log_outages(np.array(law), self.sent, self.longest_outage))
        return -math.expm1(-expected)

    @property
    def outage_refutes_independence(self) -> bool:
        return self.outage_chance(bursty=False) < _REFUTING_CHANCE

    @property
    def bursty(self) -> bool:
        """Whether the longest outage or the ratio of likelihoods refutes independent losses."""
        return self.outage_refutes_independence or self.gain > _REFUTING_GAIN

    @property
    def misfit(self) -> bool:
        """Whether two states can explain the longest outage only at the expense of the rest."""
        best = self.bernoulli_log_likelihood + self.gain
        return best - self.gilbert_elliott_log_likelihood > _MISFIT_LOSS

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
    sent, delivered = len(pattern), int(pattern.sum())
    outage = int(np.diff(np.flatnonzero(np.r_[True, pattern, True])).max()) - 1
    counted = replace(fit_counts(sent, delivered), longest_outage=outage)
    if delivered in (0, sent):
        return counted
    likelihood = LogLikelihood(pattern)
    likeliest = _search(pattern, likelihood, outage)
    gain = likelihood(likeliest) - counted.bernoulli_log_likelihood
    if gain <= 0 and not counted.outage_refutes_independence:
        return counted
    law = _allowing_outage(likeliest, likelihood, pattern, outage)
    good, bad, to_bad, to_good = law.tolist()
    if good < bad:  # the search does not know which state is which
        good, bad = bad, good
        to_bad, to_good = to_good, to_bad
    values = (round(good, 8), round(bad, 8), to_bad, to_good)
    return replace(
        counted,
        gilbert_elliott=dict(zip(GILBERT_ELLIOTT_KEYS, values, strict=True)),
        gilbert_elliott_log_likelihood=likelihood(law),
        gain=max(gain, 0.0),
    )


def intervals(found: Fit, pattern: Mask | None) -> dict[str, Interval]:
    """At 95%, of the mean delivery and, for a bursty trace, of the chances of changing state.

    That of independent losses is Clopper and Pearson's. The others are of the profile likelihood.
    """
    low, high = map(float, clopper_pearson(found.delivered, found.sent, 0.025))
    if pattern is None or not found.bursty:
        return {"delivery": (low, high)}
    likelihood = LogLikelihood(pattern)
    law = np.array(list(found.gilbert_elliott.values())).clip(_EDGE, 1 - _EDGE)
    least, most = _profile(lambda law: gilbert_elliott(*law).mean_delivery, likelihood, law)
    return {
        "delivery": (min(low, least), max(high, most)),
        "good_to_bad": _profile(lambda law: law[2], likelihood, law),
        "bad_to_good": _profile(lambda law: law[3], likelihood, law),
    }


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


def _log_outages(parameters: Array, packets: int, length: int) -> float:
    """The logarithm of the expected number of outages of at least this length."""
    law = gilbert_elliott(*parameters.clip(_EDGE, 1 - _EDGE))
    losing = law.loss_transition
    radius = max(abs(np.linalg.eigvals(losing)))  # is taken out, or the power would underflow
    # An outage starts with the log, or after a delivery.
    starts = law.stationary + (packets - length) * (law.stationary * law.delivery) @ law.transition
    scaled = starts @ np.linalg.matrix_power(losing / radius, length)
    return length * math.log(radius) + math.log(scaled.sum())


def _probabilities(angles: Array) -> Array:
    """Angles reach 0 and 1 smoothly, and even out the curvature between them."""
    return np.asarray(_EDGE + (1 - 2 * _EDGE) * np.sin(angles) ** 2)


def _climb(objective: Callable[[Array], float], start: Array, tolerance: float = 1e-13) -> Array:
    """To the parameters of the nearest maximum."""
    from scipy.optimize import minimize

    found = minimize(
        lambda angles: -objective(_probabilities(angles)),
        np.arcsin(np.sqrt(start)),
        method="L-BFGS-B",
        options={"ftol": tolerance, "eps": 1e-7, "maxiter": 200},
    )
    return _probabilities(found.x)


def _one_outage(pattern: Mask, outage: int) -> Array:
    """The law whose bad state is the longest outage, and nothing else."""
    rest = len(pattern) - outage
    return np.array([pattern.sum() / rest, 0, 1 / rest, 1 / outage]).clip(_EDGE, 1 - _EDGE)


def _search(pattern: Mask, likelihood: LogLikelihood, outage: int) -> Array:
    mean = float(pattern.mean())
    starts = [
        np.array([mean + (1 - mean) * 0.8, mean * share, rate * (1 - mean), rate * mean])
        for rate in (0.9, 0.3, 0.03, 0.001)
        for share in (0.1, 0.8)
    ]
    starts.append(_one_outage(pattern, outage))
    if len(pattern) <= _SEARCHED_PACKETS:
        return max((_climb(likelihood, start) for start in starts), key=likelihood)
    sample = LogLikelihood(pattern[:_SEARCHED_PACKETS])
    starts += [_climb(sample, start) for start in starts]
    return _climb(likelihood, max(starts, key=likelihood))


def _allowing_outage(law: Array, likelihood: LogLikelihood, pattern: Mask, outage: int) -> Array:
    """The likeliest law that the longest outage does not refute."""
    fewest = math.log(-math.log1p(-_REFUTING_CHANCE))

    def shortfall(law: Array) -> float:
        return fewest - _log_outages(law, len(pattern), outage)

    def penalised(law: Array) -> float:
        return likelihood(law) - 1000 * max(shortfall(law) + 0.1, 0) ** 2

    if shortfall(law) <= 0:
        return law
    fallback = _one_outage(pattern, outage)
    candidates = [_climb(penalised, start) for start in (law, fallback)]
    return max([fallback, *(each for each in candidates if shortfall(each) <= 0)], key=likelihood)


def _profile(chance: Callable[[Array], float], likelihood: LogLikelihood, law: Array) -> Interval:
    """The least and the most that a chance can be, among laws that are nearly as likely."""
    floor = likelihood(law) - _INTERVAL_LOSS

    def extreme(sign: int) -> float:
        def objective(law: Array) -> float:
            return sign * math.log(chance(law)) - 10 * max(floor - likelihood(law), 0) ** 2

        return float(chance(_climb(objective, law, tolerance=1e-8)))

    return extreme(-1), extreme(1)


def _percent(share: float) -> str:
    return f"{100 * share:.6f}".rstrip("0").rstrip(".") + "%"
