"""Whether a simulated cost rests on delays being rounded down, by a few paths under both."""

from lossyloop.scenario.resolved import Scenario
from lossyloop.study.sweeps.paths import Arrays, Batch, batch_size, simulate

_PATHS = 8
_MUCH_WORSE = 3  # times the cost. One more step of delay adds something to that of any loop.


def rounded_up_batch(scenario: Scenario, cell: int, paths: int, warmup: int) -> Batch | None:
    """The first paths again, with delays rounded up. None if that could tell nothing new."""
    if scenario.rounded_up is None or scenario.verdict.may_be_unstable:
        return None
    count = min(paths, batch_size(scenario), _PATHS)
    return Batch(cell, scenario.rounded_up.packed, 0, count, warmup)


def is_much_worse(rounded_up: Arrays, own: Arrays) -> bool:
    """`own` starts with the same paths."""
    kept = ~own["diverged"][: len(rounded_up["diverged"])]
    if rounded_up["diverged"][kept].any():
        return True
    own_costs = own["average_cost"][: len(kept)]
    return bool(rounded_up["average_cost"][kept].sum() > _MUCH_WORSE * own_costs[kept].sum())


def fails_when_rounded_up(scenario: Scenario, warmup: int = 0) -> bool:
    """Whether the loop is then unstable, diverges, or costs several times as much."""
    batch = rounded_up_batch(scenario, 0, _PATHS, warmup)
    if batch is None:
        return scenario.verdict.status == "undecided"
    own = simulate(Batch(0, scenario.packed, 0, batch.paths, warmup))
    return is_much_worse(simulate(batch), own)
