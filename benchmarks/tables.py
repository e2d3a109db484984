"""Results, as Markdown."""

from typing import NamedTuple


class Result(NamedTuple):
    cells: dict[str, str]
    met: bool | None = None  # None where there is no target


def duration(seconds: float) -> str:
    unit, scale = ("s", 1) if seconds >= 1 else ("ms", 1e3) if seconds >= 1e-3 else ("µs", 1e6)
    return f"{seconds * scale:.3g} {unit}"


def speed_up(work: str, ours: float, peer: float, must: float | None) -> Result:
    cells = {"Work": work, "Ours": duration(ours), "Peer": duration(peer)}
    cells |= {"Peer / ours": f"{peer / ours:.3g}", "Target": str(must or "")}
    return Result(cells, None if must is None else bool(peer / ours >= must))


def print_table(results: list[Result]) -> None:
    header = list(results[0].cells)
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for cells, met in results:
        print(f"| {' | '.join(cells.values())}{' MISSED' * (met is False)} |", flush=True)
