"""Losses replayed from a pattern or a log."""

from pathlib import Path
from typing import Annotated, Any, Self

import numpy as np

from lossyloop.channel.laws import Mask, TraceLoss
from lossyloop.scenario.keys.table import optional
from lossyloop.scenario.keys.values import File, JsonSchema, Rule
from lossyloop.scenario.laws.law import LawTable
from lossyloop.scenario.place import Place


class _Pattern(Rule):
    """Gives the digits as text, which is how they are stored."""

    def check(self, value: Any, place: Place) -> str:
        from lossyloop.readers.logs.traces import plain_pattern  # slow to import

        if isinstance(value, np.ndarray):
            value = value.tolist()
        if isinstance(value, str):
            pattern = plain_pattern(value.strip("[] "))
            if pattern is not None:
                return _digits(pattern)
        if isinstance(value, list | tuple) and value and all(entry in (0, 1) for entry in value):
            return _digits(np.array(value, bool))
        raise place.error(
            f"is {repr(value)[:40]}, but must list 1 for delivered and 0 for lost, like [1, 0, 1]."
        )

    def schema(self) -> JsonSchema:
        listed = {"type": "array", "minItems": 1, "items": {"enum": [0, 1, False, True]}}
        return {"anyOf": [listed, {"type": "string", "pattern": r"^[\[\]01,;\s]+$"}]}


class ColumnRule(Rule):
    def check(self, value: Any, place: Place) -> str:
        return str(value)

    def schema(self) -> JsonSchema:
        return {"type": ["string", "number"]}


class Trace(LawTable):
    pattern: Annotated[str, _Pattern()] | None = optional(
        None, 'Losses to replay in a cycle (`"trace"`), as [1, 0, 1] or "101". 1 is delivered.'
    )
    file: File | None = optional(None, "A log whose losses are replayed, in place of `pattern`.")
    column: Annotated[str, ColumnRule()] | None = optional(
        None, "The table's column, by name or number; or one of the log's hosts or hops."
    )

    @classmethod
    def telling_keys(cls) -> list[str]:
        return ["pattern", "file"]

    def complete(self, place: Place, dt: float | None) -> Self:
        pattern = self.pattern
        if self.file is not None:
            if pattern is not None:
                raise place.at("pattern").beside("file")
            pattern = self._read_log(self.file, place, dt)
        if pattern is None:
            raise place.at("pattern").missing('[1, 0, 0, 1], or file = "ping.log"')
        return self.model_copy(update={"pattern": pattern, "file": None, "column": None})

    def losses(self) -> TraceLoss:
        assert self.pattern is not None, "the table is not completed"
        return TraceLoss(np.frombuffer(self.pattern.encode(), np.uint8) == ord("1"))

    def _read_log(self, path: Path, place: Place, dt: float | None) -> str:
        from lossyloop.readers.logs.traces import read_trace  # slow to import

        with place.at("file").reading(path):
            trace = read_trace(path, self.column)
        place.notes.extend(f"{path.name}: {note}" for note in trace.notes)
        if trace.why_untimed:
            place.notes.append(f"Delays cannot be judged, as {path.name} {trace.why_untimed}")
        slow = np.count_nonzero(trace.round_trips > 2 * dt) if dt else 0
        if slow:
            place.notes.append(
                f"{slow:,} replies in {path.name} took over a step each way, yet count as "
                f"delivered: name the log in {place.name}.delays to replay them."
            )
        return _digits(trace.pattern)


def _digits(pattern: Mask) -> str:
    codes = pattern.astype(np.uint8) + ord("0")
    return codes.tobytes().decode()
