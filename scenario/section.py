"""One table of a scenario, read key by key, with errors that name the file, key and mend."""

import math
from collections.abc import Callable, Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import dataclass
from difflib import get_close_matches
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.channel.laws import LAW_KEYS
from lossyloop.plant.model import Array
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.files.matrices import LARGEST_NUMBER, BadMatrix, describe_shape, to_array
from lossyloop.scenario.files.matrix_table import matrix_readings
from lossyloop.scenario.files.models.model import ROLES
from lossyloop.scenario.files.text import BadFile, read_text

_TABLE_SUFFIXES = (".csv", ".tsv", ".txt", ".dat")
_ROUNDING = 1e-6
_CHANNEL_KEYS = (
    *("kind", *(key for keys in LAW_KEYS.values() for key in keys)),
    *("pattern", "file", "column", "ack_delivery", "delay", "jitter", "duplicate", "reorder"),
)
KEYS: dict[str, tuple[str, ...]] = {
    "": ("format", "plant", "noise", "channel", "controller", "run"),
    "plant": ("A", "B", "x0", "u_max", "file", "variables", "model", "continuous", "dt"),
    "plant.variables": ROLES,
    "noise": ("kind", "covariance"),
    "channel": _CHANNEL_KEYS,
    "controller": (
        *("kind", "protocol", "horizon", "interval", "Q", "Qf", "R", "mu", "drift", "zeta"),
        *("radius", "epsilon", "saturation", "memory", "solver", "guard_radius", "assumes"),
    ),
    "controller.assumes": _CHANNEL_KEYS,
    "run": ("steps", "seed"),
}


def names_table(value: Any) -> bool:
    return isinstance(value, str | PathLike) and str(value).lower().endswith(_TABLE_SUFFIXES)


@dataclass(frozen=True)
class Origin:
    name: str
    folder: Path  # against which file names are resolved
    overridden: frozenset[str] = frozenset()


class Section:
    def __init__(self, name: str, values: Mapping[str, Any], origin: Origin) -> None:
        self.name, self.origin = name, origin
        self.values = {key: value for key, value in values.items() if value is not None}
        for key in values:
            if key not in KEYS[name]:
                raise self.error(str(key), f"is not a known key. {self._suggest_key(str(key))}")

    def __contains__(self, key: str) -> bool:
        return key in self.values

    def error(self, key: str, complaint: str) -> ScenarioError:
        dotted = f"{self.name}.{key}".lstrip(".")
        overridden = " (overridden)" * (dotted in self.origin.overridden)
        return ScenarioError(f"{self.origin.name}: {dotted}{overridden} {complaint}")

    def require(self, key: str, example: str) -> None:
        if key not in self:
            raise self.error(key, f"is missing. Add it, such as {key} = {example}.")

    def section(self, key: str) -> "Section":
        name, values = f"{self.name}.{key}".lstrip("."), self.values.get(key, {})
        if not isinstance(values, Mapping):
            raise self.error(key, f"must be a table. Start it with the line [{name}].")
        return Section(name, values, self.origin)

    def choice(self, key: str, options: Collection[str], default: str) -> str:
        value = self.values.get(key, default)
        spelt = value.strip().lower().replace("_", "-") if isinstance(value, str) else ""
        if spelt not in options:
            hint = "".join(f' Did you mean "{o}"?' for o in get_close_matches(spelt, options, 1))
            raise self._wrong(key, f"one of {', '.join(options)}.{hint}")
        return spelt

    def flag(self, key: str) -> bool | None:
        value = self.values.get(key)
        if value is not None and not isinstance(value, bool | np.bool_):
            raise self._wrong(key, "true or false, without quotes.")
        return None if value is None else bool(value)

    def number(self, key: str, default: float, *, positive: bool = False) -> float:
        if key not in self:
            return default
        value = self._real(key)
        if not 0 <= value <= LARGEST_NUMBER or (positive and value < 1 / LARGEST_NUMBER):
            raise self._wrong(key, f"a finite number {'above 0' if positive else 'of 0 or more'}.")
        return float(value)

    def probability(self, key: str, default: float | None = None) -> float:
        if default is None:
            self.require(key, "0.9")
        elif key not in self:
            return default
        value = self._real(key)
        if not 0 <= value <= 1:
            hint = f" For {value:g}%, write {value / 100:g}." if 1 < value <= 100 else ""
            raise self._wrong(key, f"a probability from 0 to 1.{hint}")
        return float(value)

    def integer(self, key: str, default: int, least: int, most: int) -> int:
        value = self._real(key) if key in self else default
        if not least <= value <= most or value != math.floor(value):
            raise self._wrong(key, f"a whole number from {least:,} to {most:,}.")
        return int(value)

    @contextmanager
    def file(self, key: str) -> Iterator[Path]:
        """The path that a key names. Complaints about that file become errors about the key."""
        value = self.values[key]
        if not isinstance(value, str | PathLike):
            raise self._wrong(key, "the name of a file, in quotes.")
        path = self.origin.folder / value
        try:
            yield path
        except (BadFile, BadMatrix) as error:
            raise self.error(key, f"names {path}, which {error}") from None

    def array(self, key: str, fits: Callable[[Array], int] = lambda _: 0) -> Array:
        """`fits` rates a shape, to settle whether a file's commas are decimal marks."""
        value = self.values[key]
        if not names_table(value):
            try:
                return to_array(value)
            except BadMatrix as error:
                raise self.error(key, str(error)) from None
        with self.file(key) as path:
            readings = [to_array(rows) for rows in matrix_readings(read_text(path))]
            if len(readings) > 1 and fits(readings[0]) == fits(readings[1]) > 0:
                raise BadFile(
                    "is ambiguous: its commas may separate two columns or be decimal commas. "
                    "Write the numbers with decimal points, such as 1.0."
                )
            return max(readings, key=fits)

    def vector(self, key: str, length: int, each: str) -> Array:
        """One number stands for all entries."""
        array = self.array(key, lambda array: array.size == length)
        if array.ndim and (array.size != length or max(array.shape) != length):
            found = describe_shape(array.shape)
            raise self.error(
                key, f"is {found}, but must have {length} entries, one for each {each}."
            )
        return array.ravel() * np.ones(length)

    def weight(self, key: str, size: int, each: str, *, definite: bool = False) -> Array:
        """A symmetric positive semidefinite matrix from a number, a diagonal or a matrix."""
        if key not in self:
            return np.eye(size)
        array = self.array(key, lambda a: (a.size == size) + 2 * np.array_equal(a, a.T))
        if array.ndim == 0 or array.size == size == max(array.shape):
            array = np.diag(array.ravel() * np.ones(size))
        if array.shape != (size, size):
            raise self.error(
                key,
                f"is {describe_shape(array.shape)}, but must be one number, a diagonal of {size} "
                f"(one for each {each}) or {size} by {size}.",
            )
        return self._semidefinite(key, array, definite)

    def _semidefinite(self, key: str, matrix: Array, definite: bool) -> Array:
        # Judged at a unit diagonal, so that the units of one component do not hide another's fault.
        floor = 0 if definite else 1e-6 * abs(matrix).max()
        root = np.sqrt(np.maximum(abs(np.diag(matrix)), max(floor, 1e-200)))
        scale = np.outer(root, root)
        skew = abs(matrix - matrix.T) / scale
        if skew.max() > _ROUNDING:
            i, j = divmod(int(skew.argmax()), len(matrix))
            raise self.error(
                key,
                f"has {matrix[i, j]:g} at ({i + 1}, {j + 1}) but {matrix[j, i]:g} at "
                f"({j + 1}, {i + 1}). It must be symmetric.",
            )
        matrix = (matrix + matrix.T) / 2
        values, vectors = np.linalg.eigh(matrix / scale)
        if values[0] < (1e-12 if definite else -_ROUNDING * max(values[-1], 1)):
            fault = "indefinite" if values[0] < -_ROUNDING else "singular"
            need = "definite, so that every input has a cost" if definite else "semidefinite"
            least = np.linalg.eigvalsh(matrix)[0]
            raise self.error(
                key, f"is {fault}: its least eigenvalue is {least:.3g}. It must be positive {need}."
            )
        if values[0] < -1e-12 * values[-1] or np.diag(matrix).min() < 0:
            matrix = (vectors * np.maximum(values, 0)) @ vectors.T * scale
        return (matrix + matrix.T) / 2

    def _real(self, key: str) -> Any:
        value = self.values[key]
        if isinstance(value, bool) or not isinstance(value, Real):
            raise self._wrong(key, "a plain number such as 0.5, with no quotes or unit.")
        return value

    def _wrong(self, key: str, need: str) -> ScenarioError:
        return self.error(key, f"is {repr(self.values.get(key))[:60]}, but must be {need}")

    def _suggest_key(self, key: str) -> str:
        here = {known.lower(): known for known in KEYS[self.name]}
        if key.lower() in ("loss", "p", "drop") and "delivery" in here:
            return "Give delivery, the probability that a packet arrives."
        homes = [name for name, keys in KEYS.items() if name and key in keys]
        if homes and key.lower() not in here:
            return f"It belongs under [{homes[0]}]."
        for match in get_close_matches(key.lower(), here, 1):
            return f"Did you mean {here[match]}?"
        return f"Known here: {', '.join(KEYS[self.name])}."
