"""Where in a scenario a value was written, so that an error can name the file and the key."""

from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Self

from lossyloop.readers.matrices import BadMatrix
from lossyloop.readers.text import BadFile
from lossyloop.scenario.errors import ScenarioError


@dataclass(frozen=True)
class Origin:
    name: str
    folder: Path  # against which file names are resolved
    overridden: frozenset[str] = frozenset()
    prefers_exact: bool = False  # as the default timing, though its own delays are whole steps
    homes: Mapping[str, str] = field(default_factory=dict)  # where each inherited key was written


@dataclass(frozen=True)
class Place:
    """A table or a key, during one reading of a scenario."""

    origin: Origin
    name: str = ""  # dotted, such as "channel.delivery"; empty at the top of the file
    notes: list[str] = field(default_factory=list)  # for the user; all places share one list

    @property
    def overridden(self) -> bool:
        return self.name in self.origin.overridden

    @property
    def holds_override(self) -> bool:
        """Whether this key is overridden, or any in the table that it holds."""
        return any(f"{key}.".startswith(f"{self.name}.") for key in self.origin.overridden)

    def at(self, key: str) -> Self:
        """The place of a key of this table."""
        name = f"{self.name}.{key}" if self.name else key
        return replace(self, name=self.origin.homes.get(name, name))

    def error(self, complaint: str) -> ScenarioError:
        """`complaint` continues a sentence that starts with the key, and ends with the mend."""
        mark = " (overridden)" if self.overridden else ""
        return ScenarioError(f"{self.origin.name}: {self.name}{mark} {complaint}")

    def wrong(self, value: object, need: str) -> ScenarioError:
        return self.error(f"is {repr(value)[:60]}, but must be {need}")

    def missing(self, example: str) -> ScenarioError:
        key = self.name.rpartition(".")[2]
        return self.error(f"is missing. Add it, such as {key} = {example}.")

    def beside(self, rival: str) -> ScenarioError:
        """For a key that is given together with `rival`, another of its table."""
        table = self.name.rpartition(".")[0]
        return self.error(f"is given beside {table}.{rival}. Remove one of them.")

    def require_dt(self, dt: float | None, cause: str = "is in seconds") -> float:
        """The plant's sample time, for a key that means nothing without one."""
        if dt is None:
            raise self.error(f"{cause}, so it needs plant.dt, the seconds per step.")
        return dt

    @contextmanager
    def reading(self, path: Path | None = None) -> Iterator[None]:
        """Turns a reader's complaint about this key's value, or its file, into the key's error."""
        try:
            yield
        except (BadFile, BadMatrix) as error:
            raise self.error(f"names {path}, which {error}" if path else str(error)) from None
