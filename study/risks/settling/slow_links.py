"""What a link can do that a short simulation does not show.

A link starts from its stationary law, so even its rarest state has its due weight. Two things
remain. The harm of a bad spell may build up over more steps than the warm-up has. And failures may
use up the paths that are in a bad state faster than the link renews them, so that the rate falls.
"""

import math
from collections.abc import Callable

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.plant.model import Array

_SETTLED = 7.0  # time constants
_RUN_AWAY = math.log(1e6)  # the growth after which an unstable loop has surely failed
_MIXED = 5.0  # time constants of the link
_RAREST_SPELL = 1e-15  # a warm-up need not hold a longer one. It still counts against the answer


class SlowLink:
    def __init__(
        self, link: LinkModel, radius_at: Callable[[float], float], period: int = 1
    ) -> None:
        """`radius_at` gives the spectral radius of the loop, were a delivery to last.

        The link carries a packet once in `period` steps.
        """
        self._period = period
        law = link.effective_losses
        visited = law.stationary > 0
        self._delivery, self._stationary = law.delivery[visited], law.stationary[visited]
        self._transition = law.transition[np.ix_(visited, visited)]
        radii = np.array([radius_at(delivery) for delivery in self._delivery])
        self._is_unstable = radii > 1
        self._responses = np.array([_response_steps(radius) for radius in radii])
        self._outage_response = _response_steps(radius_at(0.0))
        self._is_worse = self._delivery < self._delivery.max()
        # The window holds a whole record, but must not start within the harm of its last part.
        self.record_warmup = int(min(self._outage_response, link.cycle * period - 1))

    def has_settled(self, warmup: int) -> bool:
        return self.long_spells(warmup)[0] < _RAREST_SPELL and not self.depletion(warmup)

    def long_spells(self, warmup: int) -> tuple[float, float]:
        """Of those that outlast the warm-up while their harm still grows.

        Gives the chance of starting in one, and that of one beginning in any later step.
        """
        if warmup < self.record_warmup:
            return 1.0, 1.0
        kinds = [self._is_worse * 1.0] if (self._responses[self._is_worse] > warmup).any() else []
        if self._outage_response > warmup:
            kinds.append(1 - self._delivery)
        at_start = rate = 0.0
        for continues in kinds:
            step = continues[:, None] * self._transition
            lasts = np.linalg.matrix_power(step, warmup // self._period).sum(axis=1)
            at_start += float(self._stationary @ lasts)
            rate += float(self._stationary * (1 - continues) @ self._transition @ lasts)
        return at_start, rate / self._period

    def depletion(self, warmup: int) -> float:
        """Times the rate of failure: the most by which that may yet fall, as a share of it."""
        is_fatal = self._is_worse & self._is_unstable & (self._responses <= warmup)
        left = np.flatnonzero(~is_fatal)
        if len(left) < 2 or not self._is_worse.any():
            return 0.0
        moduli: Array = np.sort(abs(np.linalg.eigvals(self._transition[np.ix_(left, left)])))
        mixing_steps = self._period / max(1 - moduli[-2], np.finfo(float).eps)
        if warmup >= _MIXED * mixing_steps:
            return 0.0
        return float(mixing_steps / self._stationary[left].min())


def _response_steps(radius: float) -> float:
    """After which a loop has either settled or failed."""
    if radius in (0, 1):
        return math.inf if radius else 0.0
    return (_RUN_AWAY if radius > 1 else _SETTLED) / abs(math.log(radius))
