"""Many paths of one scenario at once, on the controllers' own code."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from functools import cache
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from lossyloop.actuator.buffer import NO_OFFSETS, Packets, Steps
from lossyloop.channel.laws import BLOCK, Mask
from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.solving.choice import solves_in_batches
from lossyloop.controller.wiring import Wiring
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.launch.memory import require_memory, require_memory_for_program
from lossyloop.launch.record.metrics import Totals
from lossyloop.launch.record.step_response import StepResponse
from lossyloop.plant.model import Array, Limits
from lossyloop.protocol.codec import command_size
from lossyloop.scenario.resolved import PackedScenario, Scenario, unpack

QUARTERED = ("average_cost", "mean_square_state")  # also measured in each quarter of a run
HALVES = ("even", "odd")  # of the paths, by their numbers

_LARGE_BATCH, _SMALL_BATCH = 100, 4  # paths
_BULK_OF_A_BUNDLE = 50_000  # about 10 MB, which is little beside what a process needs anyway
_STEPS_OF_ALL_PATHS, _FEWEST_STEPS = 100 * BLOCK, 16  # in a block
_WORKING_BYTES, _RESULT_BYTES = 200, 48  # for each step: of the moments that `_Squares` keeps

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Batch:
    """A piece of work. It carries all that a worker needs."""

    cell: int
    scenario: PackedScenario
    first: int
    paths: int
    warmup: int
    case: int | None = None  # its number, in a cell with [uncertainty]
    lost_beyond: Limits | None = None  # once a path is outside these, all count as diverged


Bundle = tuple[Batch, ...]  # of one cell, in a row, and computed together


class Block(NamedTuple):
    """Some steps of some paths. Arrays are (step, path, ...)."""

    states: Array
    commands: Array
    applied: Array
    sizes: Array  # in bytes, by actuator
    solved: Mask
    fell_back: Mask
    softened: Mask
    costs: Array  # under exact timing; otherwise they follow from the states and inputs
    live: Mask  # false once a path has diverged

    @classmethod
    def empty(cls, steps: int, paths: int, wiring: Wiring) -> "Block":
        model = wiring.model
        commands, applied = np.empty((2, steps, paths, model.inputs))
        solved, fell_back, softened, live = np.zeros((4, steps, paths), bool)
        states = np.empty((steps, paths, model.states))
        sizes, costs = np.zeros((steps, paths, len(wiring.actuators))), np.zeros((steps, paths))
        return cls(states, commands, applied, sizes, solved, fell_back, softened, costs, live)

    def add_to(self, totals: Totals, steps: Steps, counted: Mask) -> None:
        totals.add(steps, self.states, self.commands, self.applied, self.sizes, self.costs, counted)


def require_room(scenario: Scenario, results_kept: int, steps_key: str) -> None:
    """Refuses paths that cannot fit in memory. `steps_key` is what sets their length."""
    require_memory_for_program(scenario)
    require_memory(
        scenario.steps * (_WORKING_BYTES + results_kept * _RESULT_BYTES),
        f"{scenario.name}: paths of {scenario.steps:,} steps",
        f"Lower {steps_key}: more paths give the same precision in less memory.",
    )


def batch_size(scenario: Scenario) -> int:
    """Set by the scenario alone, so that no number depends on who computed it."""
    return _LARGE_BATCH if can_batch(scenario) else _SMALL_BATCH


def batches(
    scenario: Scenario, paths: range, warmup: int, cell: int = 0, case: int | None = None
) -> Iterator[Batch]:
    size = batch_size(scenario)
    for first in paths[::size]:
        yield Batch(cell, scenario.packed, first, min(size, paths.stop - first), warmup, case)


def bundles(scenario: Scenario, batches: Iterable[Batch], paths: int) -> Iterator[Bundle]:
    """Of all the batches of a cell with so many paths. Like them, set by nothing else.

    Large bundles share the cost of Python's steps, and the regions that the solver learns.
    Small ones use more cores and less memory.
    """
    per_bundle = 1
    if _is_simulated_together(scenario) and not scenario.user_files:
        affordable = max(_BULK_OF_A_BUNDLE // _bulk_of_a_path(scenario), _LARGE_BATCH)
        per_bundle = max(min(affordable, paths // 2) // batch_size(scenario), 1)
    waiting = iter(batches)
    while bundle := tuple(islice(waiting, per_bundle)):
        yield bundle


def _bulk_of_a_path(scenario: Scenario) -> int:
    """In rough proportion to its memory: for its draws, its solves and its plans."""
    problem = scenario.kind.restrict(scenario.problem)
    draws = 20 * problem.plant.states * (2 if scenario.sensors else 1)
    return draws + Layout(problem).size + 3 * problem.horizon * problem.plant.inputs


def simulate(batch: Batch) -> Arrays:
    """Each path's metrics, and the mean of |x|^2 at each step with its squared deviations.

    That mean is given for all the paths, and for each half of them.
    """
    return simulate_bundle((batch,))[0]


def simulate_bundle(bundle: Bundle) -> list[Arrays]:
    """The same for each of its batches."""
    scenario = unpack(bundle[0].scenario)
    pieces = [list(range(batch.first, batch.first + batch.paths)) for batch in bundle]
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        if _is_simulated_together(scenario):
            return _measure(scenario, pieces, bundle[0])
        return [_measure_singly(scenario, paths, bundle[0]) for paths in pieces]


def _measure_singly(scenario: Scenario, paths: list[int], batch: Batch) -> Arrays:
    singles = [_measure(scenario, [[path]], batch)[0] for path in paths]
    squares = _Squares(paths, scenario.steps)
    squares.record(slice(None), np.array([alone["square_mean"] for alone in singles]).T)
    names = [name for name in singles[0] if not name.endswith(_Squares.NAMES)]
    joined = {name: np.concatenate([alone[name] for alone in singles]) for name in names}
    return joined | squares.arrays()


class _Squares:
    NAMES = ("paths", "square_mean", "square_spread")  # each with the prefix of a group

    def __init__(self, paths: list[int], steps: int) -> None:
        odd = np.array(paths) % 2 == 1
        groups = {"": np.ones_like(odd), "even_": ~odd, "odd_": odd}
        self._groups = {prefix: chosen for prefix, chosen in groups.items() if chosen.any()}
        self._moments = {prefix: np.zeros((2, steps)) for prefix in self._groups}

    def record(self, steps: slice, squares: Array) -> None:
        """`squares` is (step, path). One row stands for all the steps."""
        for prefix, chosen in self._groups.items():
            group = squares if chosen.all() else squares[:, chosen]
            mean, spread = self._moments[prefix]
            mean[steps], spread[steps] = group.mean(axis=1), group.var(axis=1) * group.shape[1]

    def arrays(self) -> Arrays:
        found: Arrays = {}
        for prefix, (mean, spread) in self._moments.items():
            found[f"{prefix}paths"] = np.array(self._groups[prefix].sum())
            found[f"{prefix}square_mean"], found[f"{prefix}square_spread"] = mean, spread
        return found


def quarters_of(scenario: Scenario, warmup: int) -> list[range]:
    """Four equal spans of counted steps, or none if the run is too short to hold them.

    Each holds whole cycles of the controller and the links, so a settled loop is alike in all.
    """
    cycle = scenario.cycle
    length = (scenario.steps - warmup) // (4 * cycle) * cycle
    if not length:
        return []
    return [range(warmup + part * length, warmup + (part + 1) * length) for part in range(4)]


def can_batch(scenario: Scenario) -> bool:
    return solves_in_batches(scenario.kind.restrict(scenario.problem))


def _is_simulated_together(scenario: Scenario) -> bool:
    """Even a large plan without gains or a regulariser needs no solver while no bound binds."""
    problem = scenario.kind.restrict(scenario.problem)
    return can_batch(scenario) or not (problem.mu or problem.memory)


def _measure(scenario: Scenario, pieces: list[list[int]], batch: Batch) -> list[Arrays]:
    warmup = batch.warmup
    paths = [path for piece in pieces for path in piece]
    places = [slice(piece[0] - paths[0], piece[-1] + 1 - paths[0]) for piece in pieces]
    by_step = [_Squares(piece, scenario.steps) for piece in pieces]
    totals = Totals(scenario, len(paths))
    response = StepResponse(scenario, len(paths))
    quarters = {span: Totals(scenario, len(paths)) for span in quarters_of(scenario, warmup)}
    solves, fallbacks, softened, last = np.zeros((4, len(paths)))
    diverged, start = np.zeros(len(paths), bool), 0
    for block in blocks(scenario, paths, diverged, batch.lost_beyond):
        end = start + len(block.live)
        steps = np.arange(start, end)
        counted = block.live & (steps >= warmup)[:, None]
        block.add_to(totals, steps, counted)
        response.add(steps, block.states, block.live)
        for span, quarter in quarters.items():
            inside = (span.start <= steps) & (steps < span.stop)
            if inside.any():
                part = Block._make(array[inside] for array in block)
                part.add_to(quarter, steps[inside], part.live)
        solves += (block.solved & counted).sum(axis=0)
        fallbacks += (block.fell_back & block.live).sum(axis=0)
        softened += (block.softened & block.live).sum(axis=0)
        errors, _ = scenario.deviations(steps, block.states, block.applied)
        squares = np.einsum("spi,spi->sp", errors, errors)
        # A diverged path goes on counting with its last value.
        newest = block.live.sum(axis=0) - 1
        last = np.where(newest >= 0, squares[newest, np.arange(len(paths))], last)
        squares = np.where(block.live, squares, last)
        for place, moments in zip(places, by_step, strict=True):
            moments.record(slice(start, end), squares[:, place])
        start = end
    found: Arrays = {"solves": solves, "solver_fallbacks": fallbacks, "diverged": diverged}
    found["softened_steps"] = softened
    if quarters:
        means = [quarter.metrics() for quarter in quarters.values()]
        for name in QUARTERED:
            found[f"{name}_quarters"] = np.column_stack([each[name] for each in means])
    found = totals.metrics() | response.metrics() | found
    results = []
    for place, moments in zip(places, by_step, strict=True):
        moments.record(slice(start, None), last[None, place])
        results.append({name: values[place] for name, values in found.items()} | moments.arrays())
    return results


def blocks(
    scenario: Scenario, paths: list[int], diverged: Mask, lost_beyond: Limits | None = None
) -> Iterator[Block]:
    """The steps of some paths, a block at a time. Each path's fate is marked in `diverged`."""
    model, count = scenario.plant, len(paths)
    loop, draws = BatchLoop(scenario, count), random_draws(scenario, paths)
    threshold, ones = scenario.divergence, np.ones(model.states)
    stride = min(max(_STEPS_OF_ALL_PATHS // count, _FEWEST_STEPS), BLOCK)
    for start in range(0, scenario.steps, stride):
        length = min(stride, scenario.steps - start)
        block = Block.empty(length, count, scenario.wiring)
        for at in range(length):
            block.live[at] = ~diverged
            states, outcome, actuated = loop.advance(next(draws))
            block.states[at] = states
            block.commands[at] = outcome.commands
            block.applied[at] = actuated.applied
            if actuated.costs is not None:
                block.costs[at] = actuated.costs
            for own in outcome.outgoing:
                block.sizes[at, :, own.actuator] = _sizes(own.packets) * own.sent
            if outcome.decision.solved is not None:
                block.solved[at] = outcome.decision.solved
                block.fell_back[at] = outcome.decision.fell_back
            if outcome.decision.softened is not None:
                block.softened[at] = outcome.decision.softened
            diverged |= ~(abs(loop.state.x).dot(ones) <= threshold)
            if lost_beyond is not None:
                diverged |= lost_beyond.crossed(loop.state.x[~diverged]).any()
            if np.count_nonzero(diverged):
                loop.state.x[diverged] = 0.0
                loop.state.retired = diverged
        yield block
        if diverged.all():
            return


def _sizes(packets: Packets) -> Array:
    """The bytes of each path's frame."""
    _, length, inputs = packets.values.shape
    rests = packets.rest is not None
    by_count = _size_table(packets.step.bit_length(), inputs, length, rests, packets.on_arrival)
    return by_count[packets.offset_counts - NO_OFFSETS]


@cache
def _size_table(step_bits: int, inputs: int, length: int, rests: bool, on_arrival: bool) -> Array:
    step, counts = 2**step_bits - 1, range(NO_OFFSETS, length)
    return np.array(
        [command_size(step, inputs, count, rests, on_arrival) for count in counts], float
    )
