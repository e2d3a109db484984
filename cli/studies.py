"""What the commands of the studies share: their workers, their report and their JSON."""

from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any, NamedTuple

from lossyloop.cli import options
from lossyloop.cli.output import print_json, write_report
from lossyloop.study.sweeps.workers import Workers


class Results(NamedTuple):
    folder: Path | None
    record: dict[str, Any]  # for --json
    print_text: Callable[[bool], None]  # in its place. It takes whether to be verbose.
    status: int = 0


def study_command(command: Callable[..., Results]) -> Callable[..., int]:
    """Adds the last five options, passes the command its `workers`, and gives out its results."""

    @options.jobs
    @options.scheduler
    @options.no_report
    @options.verbose
    @options.as_json
    @wraps(command)
    def running(
        jobs: int | None,
        scheduler: str | None,
        no_report: bool,
        verbose: bool,
        as_json: bool,
        **others: Any,
    ) -> int:
        with Workers(jobs, scheduler) as workers:
            results = command(workers=workers, **others)
        if results.folder and not no_report:
            write_report(results.folder)
        if as_json:
            print_json(results.record)
        else:
            results.print_text(verbose)
        return results.status

    return running
