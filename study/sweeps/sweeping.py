"""Monte Carlo over a grid of scenarios, on common random numbers."""

import hashlib
import itertools
import json
import logging
import math
import tempfile
from collections import Counter
from collections.abc import Callable, Iterable, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from numbers import Integral
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lossyloop.launch.record.folders import as_stored, write_provenance
from lossyloop.launch.record.provenance import Provenance
from lossyloop.launch.record.results import in_chunks
from lossyloop.launch.runner import IN_THE_ANSWER
from lossyloop.plant.model import Array
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.load import Source, load_variants
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.estimates.statistics import Sample, metric_matrix
from lossyloop.study.sweeps.cells import Tally, describe_cell, describe_difference
from lossyloop.study.sweeps.paths import Batch, Bundle, batches, bundles, require_room
from lossyloop.study.sweeps.results import Cell, Difference, SweepResult
from lossyloop.study.sweeps.rounding import is_much_worse, rounded_up_batch
from lossyloop.study.sweeps.store import Store
from lossyloop.study.sweeps.workers import Workers
from lossyloop.study.sweeps.worst_cell import WorstCell

Progress = Callable[[int, int], None]  # takes the work done and the work in all

MOST_CELLS = 10_000
_RESUME = " Finished work is kept: the same command resumes."

log = logging.getLogger("lossyloop")


class _Loop(NamedTuple):
    """A cell, or one of its cases."""

    cell: int
    scenario: Scenario
    case: int | None = None


class Grid:
    """Every cell is checked before any work starts. The base need not be complete by itself."""

    def __init__(
        self,
        base: Source,
        vary: Mapping[str, Iterable[Any]],
        paths: int,
        warmup: int,
        fixed: Mapping[str, Any] | None = None,
    ) -> None:
        for name, value, least in (("paths", paths, 1), ("warmup", warmup, 0)):
            if not isinstance(value, Integral) or value < least:
                raise ScenarioError(
                    f"{argument(name)} is {value!r}, but must be a whole number of {least} or more."
                )
        values = {key: _values(key, given) for key, given in vary.items()}
        cells = math.prod(map(len, values.values()))
        if cells > MOST_CELLS:
            raise ScenarioError(
                f"The grid has {cells:,} cells; the limit is {MOST_CELLS:,}. Vary fewer values."
            )
        self._paths = int(paths)
        self._warmup = int(warmup)
        chosen = [
            dict(zip(values, each, strict=True)) for each in itertools.product(*values.values())
        ]
        self._scenarios = load_variants(base, ({**(fixed or {}), **each} for each in chosen))
        for scenario in self._scenarios:
            scenario.require_accuracy()
            require_room(scenario, cells, "run.steps")
        self._vary = as_stored(values)
        self._settings = as_stored(chosen)
        shortest = min(scenario.steps for scenario in self._scenarios)
        if warmup >= shortest:
            raise ScenarioError(
                f"{argument('warmup', self._warmup)} leaves none of {shortest} steps. "
                "Lower it, or raise run.steps."
            )
        self._loops = [loop for cell in range(cells) for loop in self._loops_of(cell)]
        self.work = self._paths * len(self._loops)

    @property
    def fingerprint(self) -> str:
        identity = [
            [*self._vary],
            self._warmup,
            self._paths,
            [each.fingerprint for each in self._scenarios],
        ]
        return hashlib.sha256(json.dumps(identity).encode()).hexdigest()[:10]

    def warn(self) -> None:
        if remark := self._idle_keys():
            log.warning(remark)
        unproved = (each.verdict.sentence for each in self._scenarios if each.reasons)
        for text in self._by_cells(unproved):
            log.warning(text, extra=IN_THE_ANSWER)
        for text in self._notes():
            log.warning(text)

    def _notes(self) -> list[str]:
        return self._by_cells(note for scenario in self._scenarios for note in scenario.notes)

    def _by_cells(self, texts: Iterable[str]) -> list[str]:
        """Each text once, with the number of cells that have it."""
        cells = len(self._scenarios)
        return [
            text if count == cells else f"In {count} of {cells} cells: {text}"
            for text, count in Counter(filter(None, texts)).items()
        ]

    def run(
        self, folder: Path | None, workers: Workers, progress: Progress = lambda done, total: None
    ) -> SweepResult:
        """Without a folder, nothing is kept."""
        with self.finished(folder, workers, progress) as found:
            return replace(found, folder=folder)

    @contextmanager
    def finished(
        self, folder: Path | None, workers: Workers, progress: Progress = lambda done, total: None
    ) -> Iterator[SweepResult]:
        """The same. Without a folder, the result has one that lasts until the block ends."""
        if folder is not None:
            yield self._run(folder, workers, progress, _RESUME)
            return
        with tempfile.TemporaryDirectory() as scratch:
            yield self._run(Path(scratch), workers, progress, "")

    def _run(self, folder: Path, workers: Workers, progress: Progress, advice: str) -> SweepResult:
        store = Store(folder, self._scenarios, self._vary, self._warmup)
        done = sum(
            batch.paths for loop in self._loops for batch in self._batches(loop) if store.has(batch)
        )
        if 0 < done < self.work:
            log.info(f"Resuming: {done:,} of {self.work:,} paths are done.")
        progress(done, self.work)
        for batch, result in workers.compute(self._unfinished(store), advice):
            if store.has(batch):
                continue
            store.save(batch, result)
            done += batch.paths
            progress(done, self.work)
        failing = self._failing_rounded_up(store, workers, advice)
        with np.errstate(over="ignore", invalid="ignore"):
            finished = self._gather(store, failing)
        troubles = list(_solver_warnings(finished.cells))
        for text in troubles:
            log.warning(text)
        told = filter(None, [self._idle_keys(), *self._notes(), *troubles])
        write_provenance(folder, Provenance.of(self._scenarios[0], told, varied=self._vary))
        return finished

    def _idle_keys(self) -> str:
        def changes(key: str, what: Callable[[Scenario], object]) -> bool:
            scenarios = self._scenarios
            return any(what(scenarios[a]) != what(scenarios[b]) for a, b in self._siblings(key))

        for key in (key for key, values in self._vary.items() if len(values) > 1):
            if not changes(key, lambda scenario: scenario.fingerprint):
                return f"Varying {key} changes nothing in this scenario."
            if key == "plant.dt" and not changes(key, lambda scenario: scenario.plant.A.tolist()):
                return "A and B are discrete, so varying plant.dt does not sample them again."
        return ""

    def _loops_of(self, cell: int) -> list[_Loop]:
        scenario = self._scenarios[cell]
        if scenario.uncertainty is None:
            return [_Loop(cell, scenario)]
        return [_Loop(cell, case.scenario, number) for number, case in enumerate(scenario.cases)]

    def _batches(self, loop: _Loop) -> Iterator[Batch]:
        return batches(loop.scenario, range(self._paths), self._warmup, loop.cell, loop.case)

    def _unfinished(self, store: Store) -> Iterator[Bundle]:
        for loop in self._loops:
            for bundle in bundles(loop.scenario, self._batches(loop), self._paths):
                if not all(map(store.has, bundle)):
                    yield bundle

    def _failing_rounded_up(self, store: Store, workers: Workers, advice: str) -> set[int]:
        """The cells whose figures rest on delays being rounded down."""
        rounded = (
            rounded_up_batch(loop.scenario, number, self._paths, self._warmup)
            for number, loop in enumerate(self._loops)
        )
        return {
            self._loops[batch.cell].cell
            for batch, result in workers.compute(((batch,) for batch in rounded if batch), advice)
            if is_much_worse(result, store.load(next(self._batches(self._loops[batch.cell]))))
        }

    def _gather(self, store: Store, failing: set[int]) -> SweepResult:
        """In the order of the paths, whatever order they finished in."""
        longest = max(scenario.steps for scenario in self._scenarios)
        mean_square = np.full((len(self._scenarios), longest), np.nan)
        mean_square_stderr = mean_square.copy()
        cells = []
        for index, scenario in enumerate(self._scenarios):
            cell, tally = self._describe(store, index, fails_rounded_up=index in failing)
            mean_square[index, : scenario.steps] = tally.squares.value
            mean_square_stderr[index, : scenario.steps] = tally.squares.stderr
            cell.settings = self._settings[index]
            cells.append(cell)
        return SweepResult(
            scenario=self._scenarios[0].name,
            vary=self._vary,
            paths=self._paths,
            warmup=self._warmup,
            cells=cells,
            differences=[self._difference(store, cells, *pair) for pair in self._pairs()],
            mean_square=mean_square,
            mean_square_stderr=mean_square_stderr,
            folder=store.folder,
        )

    def _describe(self, store: Store, cell: int, *, fails_rounded_up: bool) -> tuple[Cell, Tally]:
        """With [uncertainty], the cell's own batches are made here, from those of its cases."""
        scenario, loops = self._scenarios[cell], self._loops_of(cell)
        tallies = [Tally(map(store.load, self._batches(loop))) for loop in loops]
        cells = [
            describe_cell(loop.scenario, tally, self._warmup, fails_rounded_up=fails_rounded_up)
            for loop, tally in zip(loops, tallies, strict=True)
        ]
        if scenario.uncertainty is None:
            return cells[0], tallies[0]
        worst = WorstCell(scenario, cells)
        for batch in self._batches(_Loop(cell, scenario)):
            results = [store.load(replace(batch, case=loop.case)) for loop in loops]
            store.save(batch, worst.batch(results))
        return worst.cell, tallies[worst.case_of["mean_square_bound"]]

    def _pairs(self) -> Iterator[tuple[int, int]]:
        """Cells that differ in the controller's kind, or else in its first varied key, alone."""
        keys = [
            key
            for key in ("controller.kind", *self._vary)
            if key in self._vary and key.startswith("controller.") and len(self._vary[key]) > 1
        ]
        return self._siblings(keys[0]) if keys else iter(())

    def _siblings(self, key: str) -> Iterator[tuple[int, int]]:
        """Each cell with the first one that differs from it in this key alone."""
        firsts: dict[str, int] = {}
        for cell, settings in enumerate(self._settings):
            first = firsts.setdefault(json.dumps(settings | {key: None}), cell)
            if first != cell:
                yield cell, first

    def _difference(self, store: Store, cells: list[Cell], cell: int, baseline: int) -> Difference:
        def each_path(index: int) -> Iterator[Array]:
            for batch in self._batches(_Loop(index, self._scenarios[index])):
                yield from metric_matrix(store.load(batch))

        sample = Sample()
        for chunk in in_chunks(map(np.subtract, each_path(cell), each_path(baseline)), 1000):
            sample.add(np.array(chunk))
        found = describe_difference(sample, cells[cell], cells[baseline])
        found.cell, found.settings = cell, self._settings[cell]
        found.baseline_cell, found.baseline = baseline, self._settings[baseline]
        return found


def _solver_warnings(cells: list[Cell]) -> Iterator[str]:
    if fallbacks := sum(cell.solver_fallbacks for cell in cells):
        yield f"The solver failed in {fallbacks:,} solves, and a fallback took its place."
    if softened := sum(cell.softened_steps or 0 for cell in cells):
        yield f"The controller had to soften the state limits in {softened:,} steps."


def _values(key: str, given: Iterable[Any]) -> list[Any]:
    values = list(given) if isinstance(given, Iterable) and not isinstance(given, str) else []
    if not values:
        raise ScenarioError(
            f"The values to vary for {key} are {given!r}. Give a list, such as [0.2, 0.8]."
        )
    return values
