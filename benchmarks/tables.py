"""Results, as Markdown."""

from typing import NamedTuple


class Result(NamedTuple):
    cells: dict[str, str]
    met: bool | None = None  # None where there is no target


def duration(seconds: float) -> str:
    if seconds >= 1:
        return f"{seconds:.3g} s"
    if seconds >= 1e-3:
        return f"{seconds * 1e3:.3g} ms"
    return f"{seconds * 1e6:.3g} µs"


def speed_up(work: str, ours: float, peer: float, target: float | None) -> Result:
    cells = {"Work": work, "Ours": duration(ours), "Peer": duration(peer)}
    cells |= {"Peer / ours": f"{peer / ours:.3g}", "Target": str(target or "")}
    return Result(cells, None if target is None else bool(peer / ours >= target))


def print_table(results: list[Result]) -> None:
    header = list(results[0].cells)
    print(f"| {' | '.join(header)} |\n|{'---|' * len(header)}")
    for cells, met in results:
        flag = " MISSED" if met is False else ""
        print(f"| {' | '.join(cells.values())}{flag} |", flush=True)
