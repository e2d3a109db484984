"""`lossyloop.run` and `lossyloop.load_run`."""

import logging
import tempfile
from os import PathLike
from pathlib import Path

import numpy as np

from lossyloop._studies.result import Displayed, Records
from lossyloop.launch.record import results
from lossyloop.launch.record.columns import columns_of, header
from lossyloop.launch.record.folders import claim_run_folder
from lossyloop.launch.runner import execute, require_mode
from lossyloop.protocol.messages import Transport
from lossyloop.reports.pages.page import Page
from lossyloop.scenario.load import Source, load_scenario

log = logging.getLogger("lossyloop")


class Run(Displayed, results.Run):
    """`summary` is summary.json. Each array has one row a step, as in steps.csv.

    `plot()` draws its signals and links, and `to_pandas()` has the columns of steps.csv.
    """

    def _page(self) -> Page:
        from lossyloop.reports.pages.run_report import run_page

        return run_page(self, [self._steps])

    def _records(self) -> Records:
        columns, steps = columns_of(self.scenario), self._steps
        values = (each for name, *_ in columns for each in np.atleast_2d(steps[name].T))
        return dict(zip(header(columns), values, strict=True))


def run(
    scenario: Source = None,
    *,
    out: str | PathLike[str] | None = None,
    in_process: bool = False,
    realtime: bool = False,
    transport: Transport = "tcp",
    overwrite: bool = False,
) -> Run:
    """Run the closed loop once, each node in a process of its own.

    Warnings go to the "lossyloop" logger. After Ctrl-C the folder is completed, and then
    KeyboardInterrupt is raised.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        out: The folder for the results. Without it, none is kept.
        in_process: Use one process and no sockets. The result is the same.
        realtime: Follow the wall clock, at one step every `plant.dt` seconds.
        transport: "udp" sends measurements, commands and ACKs as datagrams. It needs `realtime`.
        overwrite: Replace an earlier run in `out`.

    Returns:
        The Run, even one that failed or diverged: see its summary["status"].
    """
    scenario = load_scenario(scenario)
    require_mode(scenario, in_process=in_process, realtime=realtime, transport=transport)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        claim_run_folder(folder, scenario, overwrite=overwrite)
        result = execute(
            scenario, folder, in_process=in_process, realtime=realtime, transport=transport
        )
        if result.summary["status"] == "interrupted":
            raise KeyboardInterrupt
        if result.summary["status"] == "failed":
            log.warning(result.summary["reason"])
        found = Run(scenario, result.summary, folder)
        return results.detached(found) if out is None else found


def load_run(folder: str | PathLike[str]) -> Run:
    """Open a stored run. One whose writer was killed gets its summary from the steps.

    Args:
        folder: The folder that `run` wrote.
    """
    found = results.load_run(folder)
    return Run(found.scenario, found.summary, found.folder)
