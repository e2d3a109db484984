"""Messages on their way, in simulated time."""

from dataclasses import dataclass, field
from typing import Generic, TypeVar

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import Steps

Payload = TypeVar("Payload")


@dataclass(eq=False)
class InFlight(Generic[Payload]):
    """A payload holds one step's messages for all paths, and each path has its own lag."""

    longest_lag: int  # a message with a longer lag is of no use to its receiver, and is not kept
    due: dict[int, list[tuple[Payload, Mask]]] = field(default_factory=dict)

    def post(self, step: int, payload: Payload, carried: Mask, lags: Steps) -> None:
        if not np.count_nonzero(lags):  # the usual case, and a far quicker one
            if np.count_nonzero(carried):
                self.due.setdefault(step, []).append((payload, carried))
            return
        for lag in set(lags[carried].tolist()):
            if lag <= self.longest_lag:
                self.due.setdefault(step + lag, []).append((payload, carried & (lags == lag)))

    def arrivals(self, step: int) -> list[tuple[Payload, Mask]]:
        """In the order of sending, each with the paths on which it arrives in this step."""
        return self.due.pop(step, [])
