"""What a node can do beyond the bare protocol. Its `hello` lists them."""

from collections.abc import Mapping, Sequence

LATE_PLANS = "late-plans"
SENSOR = "sensor"
HOLD = "hold"
REST = "rest"
BOUNDS = "bounds"
ON_ARRIVAL = "on-arrival"
DATAGRAMS = "datagrams"
EXACT_TIMING = "exact-timing"
LIMITER = "limiter"

FEATURES = (LATE_PLANS, SENSOR, HOLD, REST, BOUNDS, ON_ARRIVAL, DATAGRAMS, EXACT_TIMING, LIMITER)

Needs = Mapping[str, Sequence[str]]  # the features that a scenario asks of each role
