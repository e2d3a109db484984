"""The parts of what a command prints: the answer, its figures, remarks, and the next step."""

import shlex
import sys
import time
from collections.abc import Callable, Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import Any

import click

from lossyloop import study
from lossyloop.cli.streams import json_stream
from lossyloop.cli.terminal import fitted, show_status, write
from lossyloop.launch.activity import advance, doing
from lossyloop.launch.record.folders import REPORT_FILE, DiskFull, to_json
from lossyloop.reports.next_steps import NextStep
from lossyloop.scenario.errors import ScenarioError

_PATIENCE_SECONDS = 1.0  # shorter work shows no bar


def write_report(folder: Path, writer: Callable[[Path], object] | None = None) -> None:
    """If it cannot be written, the command still prints its results, and fails after that."""
    try:
        (writer or study.report)(folder)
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


def print_answer(*sentences: str) -> None:
    """What comes first. Each of the blocks below opens with an empty line."""
    write(line for sentence in sentences if sentence for line in fitted(sentence))


def print_facts(facts: Iterable[tuple[str, str]], title: str = "") -> None:
    facts = list(facts)
    if not facts:
        return
    width = max(len(label) for label, _ in facts)
    lines = ["", title] if title else [""]
    for label, value in facts:
        lines += fitted(value, f"  {label:<{width}}  ", " " * (width + 6))
    write(lines)


def print_remarks(remarks: Iterable[str]) -> None:
    if lines := [line for remark in remarks if remark for line in fitted(remark, rest="  ")]:
        write(["", *lines])


def print_code(title: str, code: str) -> None:
    """To be pasted, so it is not wrapped, and it comes last."""
    write(["", title, "", code.rstrip()])


def print_ending(folder: Path | None, step: NextStep | str | None = None) -> None:
    """Where the results are, and what to do next."""
    if isinstance(step, NextStep):
        given = click.get_current_context().params
        source = shlex.quote(str(given["scenario"])) if given["scenario"] else ""
        step = step.text(source, ", with the same --set," if given["set"] else "")
    report = f" (open {REPORT_FILE} there)" if folder and (folder / REPORT_FILE).exists() else ""
    print_remarks([f"Results are in {folder}{report}." if folder else "", step or ""])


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
    with doing(None), ExitStack() as stack:
        show_status("")
        stack.enter_context(progress)
        task = progress.add_task(label, completed=done_already)
        yield lambda done, total: progress.update(task, completed=done, total=total)
