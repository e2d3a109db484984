"""The connection to a Dask scheduler, and what to say when it fails."""

import logging
from concurrent.futures import CancelledError, Executor

from lossyloop.scenario.errors import ScenarioError, argument

_CONNECT_SECONDS = 10

log = logging.getLogger("lossyloop")
_DASK_LOGS = ("distributed.client", "distributed.batched", "tornado.application")


class Cluster:
    def __init__(self, address: str) -> None:
        self._address = address
        try:
            from distributed import Client
        except ImportError:
            raise ScenarioError(
                f"{argument('scheduler')} needs Dask. "
                'In the checkout, run `pip install ".[cluster]"`.'
            ) from None
        try:
            self._client = Client(address, timeout=_CONNECT_SECONDS, set_as_default=False)
        except (OSError, ValueError) as error:
            raise ScenarioError(
                f"{argument('scheduler', address)} cannot be reached ({error}). "
                "Start one with `dask scheduler`."
            ) from None
        for name in _DASK_LOGS:
            logging.getLogger(name).addFilter(self._worth_logging)

    def close(self) -> None:
        try:
            self._client.close()
        except OSError:
            pass  # the scheduler has gone, and there is no one to take leave of
        finally:
            for name in _DASK_LOGS:
                logging.getLogger(name).removeFilter(self._worth_logging)

    def executor(self) -> Executor:
        if not self._client.nthreads():
            log.info(f"Waiting for workers. Start some with `dask worker {self._address}`.")
        executor: Executor = self._client.get_executor(pure=False)
        return executor

    def capacity(self) -> int:
        threads: int = sum(self._client.nthreads().values())
        return max(threads, 2)

    def explain(self, error: Exception) -> str:
        from distributed import KilledWorker
        from distributed.comm import CommClosedError

        if isinstance(error, KilledWorker):
            return (
                f"Workers of the cluster at {self._address} keep dying on the same paths "
                f"(KilledWorker; the last was {error.last_worker.address}). They may have run out "
                "of memory, or your code or FMU may crash them: see their logs."
            )
        if self._lost() or isinstance(error, CancelledError | CommClosedError):
            return f"The connection to the scheduler at {self._address} was lost. Start it again."
        return (
            f"The cluster at {self._address} failed ({type(error).__name__}: {error}). "
            "Check that its scheduler and workers have this release of lossyloop."
        )

    def _lost(self) -> bool:
        return bool(self._client.status != "running")

    def _worth_logging(self, record: logging.LogRecord) -> bool:
        """Dask logs a closed connection, and each failure to reconnect, with a traceback."""
        cause = record.exc_info[1] if record.exc_info else None
        return not (self._lost() or isinstance(cause, OSError))
