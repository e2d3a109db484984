"""Finding a stage in a chain."""

from collections.abc import Iterable
from typing import TypeVar

Found = TypeVar("Found")


def stage_of(kind: type[Found], stages: Iterable[object]) -> Found | None:
    return next((stage for stage in stages if isinstance(stage, kind)), None)
