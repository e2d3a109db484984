"""A table of results, in 100 columns if folding its words is enough."""

from collections.abc import Iterable, Sequence

from lossyloop.cli.terminal import write
from lossyloop.reports.wrapping import WIDTH

_GAP = 2
_NARROWEST = 20  # of a column that is folded
# Only these hold words. A figure that was cut or folded would mislead.
_OF_WORDS = ("", "Controller", "Case", "Worst case", "Warnings")


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], title: str = "") -> None:
    from rich import box
    from rich.console import Console
    from rich.table import Table

    rows = list(rows)
    table = Table(box=box.SIMPLE_HEAD, show_edge=False, pad_edge=False, padding=(0, 0, 0, 1))
    for name, width in zip(header, _widths(header, rows), strict=True):
        table.add_column(name, max_width=width or None, overflow="fold")
    for row in rows:
        table.add_row(*row)
    console = Console(markup=False, highlight=False, emoji=False, width=1000)
    with console.capture() as captured:
        console.print(table)
    write(["", *filter(None, [title]), *map(str.rstrip, captured.get().splitlines())])


def _widths(header: Sequence[str], rows: list[Sequence[str]]) -> list[int]:
    from rich.cells import cell_len

    widths, least = [], []
    for name, *cells in zip(header, *rows, strict=True):
        widths.append(max(map(cell_len, [name, *cells])))
        if name in _OF_WORDS:
            words = " ".join(cells).split()
            least.append(max([_NARROWEST, *map(cell_len, words)]))
        else:
            least.append(max(map(cell_len, [*name.split(), *cells])))
    room = WIDTH - _GAP * (len(widths) - 1)
    if sum(map(min, widths, least)) > room:
        return widths  # folding would not be enough
    while sum(widths) > room:
        foldable = [column for column, width in enumerate(widths) if width > least[column]]
        widths[max(foldable, key=widths.__getitem__)] -= 1
    return widths
