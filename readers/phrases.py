"""Counts and lists as they stand in a sentence, for the messages of every layer."""

from collections.abc import Iterable


def counted(count: int, noun: str) -> str:
    """Such as "1 step" and "1,200 steps"."""
    return f"1 {noun}" if count == 1 else f"{count:,} {noun}s"


def listed(items: Iterable[str]) -> str:
    """Such as "a", "a and b" and "a, b and c"."""
    *others, last = list(items) or [""]
    return f"{', '.join(others)} and {last}" if others else last


def vector_text(vector: Iterable[float], digits: int = 8) -> str:
    """Such as "[0.1, 2]", which can be pasted into a scenario."""
    return f"[{', '.join(f'{value:z.{digits}g}' for value in vector)}]"
