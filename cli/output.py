"""Results go to standard output; progress and warnings go to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli.streams import json_stream
from lossyloop.launch.activity import advance, doing
from lossyloop.launch.record.folders import REPORT_FILE, DiskFull, to_json
from lossyloop.scenario.errors import ScenarioError

_PATIENCE_SECONDS = 1.0  # shorter work shows no bar


def results_text(folder: Path) -> str:
    if (folder / REPORT_FILE).exists():
        return f"{folder} (open {REPORT_FILE} there)"
    return str(folder)


def write_report(folder: Path, write: Callable[[Path], object] | None = None) -> None:
    """If it cannot be written, the command still prints its results, and fails after that."""
    try:
        (write or study.report)(folder)
    except (DiskFull, ScenarioError) as error:
        with suppress(OSError):
            (folder / REPORT_FILE).unlink()  # it would be of earlier results
        kept = f"The results are kept, and `lossyloop report {folder}` writes their report."
        failure = click.ClickException(f"{error}\n{kept}")

        def fail() -> None:
            raise failure

        click.get_current_context().call_on_close(fail)


@contextmanager
def keeping(folder: Path) -> Iterator[None]:
    """For a study that cannot resume: says what a full disk has left of it."""
    try:
        yield
    except DiskFull as error:
        names = ", ".join(sorted(path.name for path in folder.glob("*"))) or "nothing"
        raise DiskFull(f"{error}\nThe result is not kept: {folder} holds {names}.") from None


def print_json(content: Any) -> None:
    click.echo(to_json(content), nl=False, file=json_stream())


def print_facts(facts: Iterable[tuple[str, str]]) -> None:
    facts = list(facts)
    width = max(len(label) for label, _ in facts)
    for label, value in facts:
        click.echo(f"  {label:<{width}}  {value}".rstrip())


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
    """Never narrower than its cells, since a number cut short would mislead."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(
        *header, box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1)
    )
    for row in rows:
        table.add_row(*row)
    Console(markup=False, highlight=False, emoji=False, width=1000).print(table)


@contextmanager
def progress_bar(
    label: str, patience: float = _PATIENCE_SECONDS
) -> Iterator[Callable[[int, int], None]]:
    """Yields a function of the work done and the work in all."""
    due = time.monotonic() + patience
    show: Callable[[int, int], None] | None = None
    with ExitStack() as stack:

        def update(done: int, total: int) -> None:
            nonlocal show
            advance(done, total, label.lower())
            if show is None and sys.stderr.isatty() and time.monotonic() > due:
                show = stack.enter_context(_visible_bar(label, done))
            if show is not None:
                show(done, total)

        yield update


@contextmanager
def _visible_bar(label: str, done_already: int) -> Iterator[Callable[[int, int], None]]:
    from rich.console import Console
    from rich.progress import MofNCompleteColumn, Progress

    columns = (*Progress.get_default_columns(), MofNCompleteColumn())
    console = Console(stderr=True)
    progress = Progress(*columns, console=console, transient=True, redirect_stdout=False)
    with doing(None), progress:
        task = progress.add_task(label, completed=done_already)
        yield lambda done, total: progress.update(task, completed=done, total=total)
