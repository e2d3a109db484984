"""Many paths of one scenario at once, on the controllers' own code."""

import math
from collections.abc import Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray
from threadpoolctl import threadpool_limits

from lossyloop.channel.laws import BLOCK, Mask, TraceLoss
from lossyloop.controller.kinds.control import NO_OFFSETS, Decision
from lossyloop.controller.program.policy import Layout
from lossyloop.controller.solving.planner import first_solver
from lossyloop.launch.loop import Ring
from lossyloop.launch.record.metrics import METRICS, Totals
from lossyloop.launch.roles import noise_blocks, stream
from lossyloop.plant.model import Array
from lossyloop.protocol.codec import command_size
from lossyloop.scenario.resolved import PackedScenario, Scenario, unpack

PATH_METRICS = (*METRICS, "solves", "solver_fallbacks")
QUARTERED = ("average_cost", "mean_square_state")  # also measured in each quarter of a run
HALVES = ("even", "odd")  # of the paths, by their numbers

Arrays = dict[str, NDArray[Any]]


@dataclass(frozen=True)
class Batch:
    """A piece of work. It carries all that a worker needs."""

    cell: int
    scenario: PackedScenario
    first: int
    paths: int
    warmup: int


class Block(NamedTuple):
    """Some steps of some paths. Arrays are (step, path, ...)."""

    states: Array
    commands: Array
    applied: Array
    sizes: Array
    solves: Array  # 0 without a solve, 1 with one, 2 if it fell back
    live: Mask  # false once a path has diverged


def batch_size(scenario: Scenario) -> int:
    """Set by the scenario alone, so that no number depends on who computed it."""
    return 100 if _runs_together(scenario) else 4


def simulate(batch: Batch) -> Arrays:
    """Each path's metrics, and the mean of |x|^2 at each step with its squared deviations.

    That mean is given for all the paths, and for each half of them.
    """
    scenario = unpack(batch.scenario)
    paths = list(range(batch.first, batch.first + batch.paths))
    with threadpool_limits(1), np.errstate(over="ignore", invalid="ignore"):
        if _runs_together(scenario):
            each_path, squares = _measure(scenario, paths, batch.warmup)
            return each_path | squares.arrays()
        singles = [_measure(scenario, [path], batch.warmup) for path in paths]
        rows = [each_path for each_path, _ in singles]
        joined = {name: np.concatenate([row[name] for row in rows]) for name in rows[0]}
        squares = _Squares(paths, scenario.steps)
        columns = np.array([alone.arrays()["square_mean"] for _, alone in singles]).T
        squares.record(slice(None), columns)
        return joined | squares.arrays()


class _Squares:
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

    Each holds whole cycles of the controller and of a trace, so a settled loop is alike in all.
    """
    cycle = scenario.problem.interval
    losses = scenario.link.losses
    if isinstance(losses, TraceLoss) and not losses.independent:
        cycle = math.lcm(cycle, len(losses.pattern))
    length = (scenario.steps - warmup) // (4 * cycle) * cycle
    if not length:
        return []
    return [range(warmup + part * length, warmup + (part + 1) * length) for part in range(4)]


def _runs_together(scenario: Scenario) -> bool:
    """An interior-point solver's last digits would depend on the other paths."""
    problem = scenario.kind.restrict(scenario.problem)
    return scenario.link.reliable_acks and first_solver(problem, Layout(problem).size) == "daqp"


def _measure(scenario: Scenario, paths: list[int], warmup: int) -> tuple[Arrays, _Squares]:
    Q, R = scenario.weight("Q"), scenario.weight("R")
    totals, by_step = Totals(Q, R, len(paths)), _Squares(paths, scenario.steps)
    quarters = {span: Totals(Q, R, len(paths)) for span in quarters_of(scenario, warmup)}
    solves, fallbacks, last = np.zeros((3, len(paths)))
    diverged, start = np.zeros(len(paths), bool), 0
    source = (
        batched_blocks(scenario, paths, diverged)
        if scenario.link.reliable_acks
        else ring_blocks(scenario, paths[0], diverged)
    )
    for block in source:
        end = start + len(block.live)
        steps = np.arange(start, end)
        counted = block.live & (steps >= warmup)[:, None]
        totals.add(block.states, block.commands, block.applied, block.sizes, counted)
        for span, quarter in quarters.items():
            inside = (span.start <= steps) & (steps < span.stop)
            if inside.any():
                part = Block._make(array[inside] for array in block)
                quarter.add(part.states, part.commands, part.applied, part.sizes, part.live)
        solves += ((block.solves > 0) & counted).sum(axis=0)
        fallbacks += ((block.solves > 1) & block.live).sum(axis=0)
        squares = np.einsum("spi,spi->sp", block.states, block.states)
        # A diverged path goes on counting with its last value.
        newest = block.live.sum(axis=0) - 1
        last = np.where(newest >= 0, squares[newest, np.arange(len(paths))], last)
        squares = np.where(block.live, squares, last)
        by_step.record(slice(start, end), squares)
        start = end
    by_step.record(slice(start, None), last[None])
    found: Arrays = {"solves": solves, "solver_fallbacks": fallbacks, "diverged": diverged}
    if quarters:
        means = [quarter.metrics() for quarter in quarters.values()]
        for name in QUARTERED:
            found[f"{name}_quarters"] = np.column_stack([each[name] for each in means])
    return totals.metrics() | found, by_step


def ring_blocks(scenario: Scenario, path: int, diverged: Mask) -> Iterator[Block]:
    """One path through the four roles, which is needed when ACKs can be lost or late."""
    ring = Ring.of(scenario, path)
    steps = ring.steps()
    while chunk := list(islice(steps, BLOCK)):
        rows = [
            (
                x,
                report.u,
                applied.u,
                report.bytes,
                (report.solve_seconds is not None) + report.fell_back,
            )
            for x, _, applied, report in chunk
            if report
        ]
        states, commands, inputs, sizes, solves = (
            np.array(part, float)[:, None] for part in zip(*rows, strict=True)
        )
        yield Block(states, commands, inputs, sizes, solves, np.ones(sizes.shape, bool))
    diverged[:] = ring.plant.diverged


def batched_blocks(scenario: Scenario, paths: list[int], diverged: Mask) -> Iterator[Block]:
    """Array twins of the channel and the actuator. Each path's fate is marked in `diverged`."""
    model, count = scenario.plant, len(paths)
    control, buffers = scenario.kind.control(scenario.problem), _Buffers(count, model.u_max)
    threshold = model.divergence_threshold(scenario.noise.covariance)
    noises = [noise_blocks(scenario, path) for path in paths]
    losses = [scenario.link.losses.blocks(stream(scenario, path, "loss")) for path in paths]
    state = np.tile(model.x0, (count, 1))
    for start in range(0, scenario.steps, BLOCK):
        noise, carried = (
            np.stack([next(each) for each in all_], axis=1) for all_ in (noises, losses)
        )
        length = min(BLOCK, scenario.steps - start)
        states = np.empty((length, count, model.states))
        commands, applied = np.empty((2, length, count, model.inputs))
        sizes, solves = np.zeros((2, length, count))
        live = np.empty((length, count), bool)
        for at, step in enumerate(range(start, start + length)):
            decision = control.decide(step, state)
            arrived = decision.matters & carried[at]
            control.acknowledge(step, arrived)
            states[at], commands[at], live[at] = state, decision.command, ~diverged
            applied[at] = buffers.apply(decision, arrived)
            possible = range(NO_OFFSETS, decision.offsets.shape[1] + 1)
            by_count = np.array([command_size(step, model.inputs, offsets) for offsets in possible])
            sizes[at] = by_count[decision.offset_counts - NO_OFFSETS] * decision.matters
            if decision.fell_back is not None:
                solves[at] = (1 + decision.fell_back) * decision.solved
            state = model.predict(state, applied[at]) + noise[at]
            diverged |= ~(abs(state).sum(axis=1) <= threshold)
            state[diverged] = 0.0
        yield Block(states, commands, applied, sizes, solves, live)
        if diverged.all():
            return


class _Buffers:
    def __init__(self, paths: int, u_max: Array) -> None:
        self._u_max = u_max
        self._coming = np.zeros((paths, 1, len(u_max)))  # from this step on, ending in a zero

    def apply(self, decision: Decision, arrived: Mask) -> Array:
        u = np.where(arrived[:, None], decision.command, self._coming[:, 0])
        offered = decision.offsets.shape[1]
        following = np.zeros((len(u), max(self._coming.shape[1], offered + 1), u.shape[1]))
        following[:, : self._coming.shape[1] - 1] = self._coming[:, 1:]
        replaced = arrived & (decision.offset_counts != NO_OFFSETS)
        following[replaced] = 0.0
        following[replaced, :offered] = decision.offsets[replaced]
        self._coming = following
        return np.minimum(np.maximum(u, -self._u_max), self._u_max)
