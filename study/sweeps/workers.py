"""Where batches are computed: here, on local worker processes, or on a Dask cluster."""

import logging
import os
import signal
import tempfile
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import FIRST_COMPLETED, BrokenExecutor, Executor, Future, wait
from contextlib import ExitStack, contextmanager
from itertools import chain, islice
from typing import Self, TypeVar

from lossyloop.launch.lifetime import ONE_BLAS_THREAD, SIGKILL, signal_on_parent_death
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.study.sweeps.cluster import Cluster
from lossyloop.study.sweeps.paths import Arrays, Batch, Bundle, simulate_bundle

_MOST_RESTARTS = 3  # in a row, without a result between them

Work = TypeVar("Work")
Result = TypeVar("Result")

log = logging.getLogger("lossyloop")


class Workers:
    def __init__(self, jobs: int | None, scheduler: str | None) -> None:
        if jobs is not None and (jobs < 1 or scheduler):
            raise ScenarioError(
                f"Give either {argument('jobs')}, of 1 or more, or {argument('scheduler')}."
            )
        self._jobs = jobs
        self._scheduler = scheduler
        self._executor: Executor | None = None
        self._cluster: Cluster | None = None
        self._capacity: Callable[[], int] = lambda: 1
        self._cleanup = ExitStack()

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._executor = None
        self._cluster = None
        self._cleanup.close()

    def compute(
        self, bundles: Iterable[Bundle], advice: str = ""
    ) -> Iterator[tuple[Batch, Arrays]]:
        """In any order. Only a few are in flight, so memory does not grow with their number."""
        for bundle, results in self.map(simulate_bundle, bundles, advice):
            yield from zip(bundle, results, strict=True)

    def map(
        self, function: Callable[[Work], Result], batches: Iterable[Work], advice: str = ""
    ) -> Iterator[tuple[Work, Result]]:
        """The same for any work. `advice` ends the message of a failure."""
        waiting = iter(batches)
        head = list(islice(waiting, 2))
        waiting = chain(head, waiting)
        if not self._scheduler and (len(head) < 2 or self._job_count() == 1):
            yield from ((batch, function(batch)) for batch in waiting)
            return
        running: dict[Future[Result], Work] = {}
        to_submit: deque[Work] = deque()
        restarts = 0
        while True:
            try:
                executor = self._started()
                for _ in range(2 * self._capacity() - len(running)):
                    if not to_submit:
                        to_submit.extend(islice(waiting, 1))
                    if to_submit:
                        with _sigint_blocked():
                            running[executor.submit(function, to_submit[0])] = to_submit[0]
                        to_submit.popleft()
                if not running:
                    return
                for future in wait(running, timeout=5, return_when=FIRST_COMPLETED).done:
                    result = future.result()
                    restarts = 0
                    yield running.pop(future), result
            except BrokenExecutor:
                restarts += 1
                if restarts > _MOST_RESTARTS:
                    raise ChildProcessError(
                        f"Workers keep dying; try fewer {argument('jobs')}.{advice}"
                    ) from None
                log.warning("A worker died. Its paths are computed again.")
                to_submit.extend(running.values())
                running.clear()
                self.__exit__()
            except Exception as error:
                if self._cluster is None or isinstance(error, ScenarioError):
                    raise
                raise ConnectionError(f"{self._cluster.explain(error)}{advice}") from None

    def _started(self) -> Executor:
        if self._executor is None:
            self._executor = self._remote(self._scheduler) if self._scheduler else self._pool()
        return self._executor

    def _job_count(self) -> int:
        if self._jobs:
            return self._jobs
        import loky

        return int(loky.cpu_count())

    def _pool(self) -> Executor:
        import loky  # unlike multiprocessing, it does not run the user's script again

        jobs = self._job_count()
        # Workers are ended by a kill, so what they unpack goes where this process removes it.
        scratch = tempfile.TemporaryDirectory(prefix="lossyloop-", ignore_cleanup_errors=True)
        env = ONE_BLAS_THREAD | {"TMPDIR": self._cleanup.enter_context(scratch)}
        pool = loky.ProcessPoolExecutor(
            jobs, initializer=_serve_only, initargs=(os.getpid(),), env=env
        )
        self._cleanup.callback(pool.shutdown, kill_workers=True)
        self._capacity = lambda: jobs
        executor: Executor = pool
        return executor

    def _remote(self, address: str) -> Executor:
        self._cluster = Cluster(address)
        self._cleanup.callback(self._cluster.close)
        self._capacity = self._cluster.capacity
        return self._cluster.executor()


def _serve_only(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)
    signal_on_parent_death(SIGKILL)
    if os.name == "posix" and os.getppid() != parent:
        os._exit(1)


@contextmanager
def _sigint_blocked() -> Iterator[None]:
    """A worker started meanwhile inherits this, so Ctrl-C during its imports prints nothing."""
    if os.name != "posix":
        yield
        return
    previous = signal.pthread_sigmask(signal.SIG_BLOCK, {signal.SIGINT})
    try:
        yield
    finally:
        signal.pthread_sigmask(signal.SIG_SETMASK, previous)
