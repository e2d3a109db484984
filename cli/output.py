"""Results go to standard output; progress and warnings go to standard error."""

import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from pathlib import Path
from typing import Any

import click

from lossyloop.launch.record.folders import REPORT_FILE, to_json

_PATIENCE_SECONDS = 1.0  # shorter work shows no bar


def results_text(folder: Path) -> str:
    if (folder / REPORT_FILE).exists():
        return f"{folder} (open {REPORT_FILE} there)"
    return str(folder)


def print_json(content: Any) -> None:
    click.echo(to_json(content), nl=False)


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
    with Progress(*columns, console=console, transient=True, redirect_stdout=False) as progress:
        task = progress.add_task(label, completed=done_already)
        yield lambda done, total: progress.update(task, completed=done, total=total)
