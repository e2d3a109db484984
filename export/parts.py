"""What each generator is given, and what it gives."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any, Literal, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.controller.chain import Chain
from lossyloop.scenario.resolved import Scenario

Precision = Literal["float", "double"]


class NotExportable(Exception):
    """The message is a clause that names the key at fault, to follow "because"."""


@dataclass(frozen=True, eq=False)
class Job:
    scenario: Scenario
    precision: Precision

    @cached_property
    def chain(self) -> Chain:
        return self.scenario.design.chain()

    @property
    def real(self) -> type[np.floating[Any]]:
        return np.float32 if self.precision == "float" else np.float64


class Structs(NamedTuple):
    """An array of structs. Each row has the fields in the order of their declaration."""

    type: str
    rows: Sequence[Mapping[str, Any]]


@dataclass(frozen=True, eq=False)
class Part:
    """A share of the export. `|` joins two."""

    macros: Mapping[str, bool | int | float] = field(default_factory=dict)  # such as LL_STATES
    # Of ll_real, int32_t or bool, by the array's type, and of its shape.
    arrays: Mapping[str, NDArray[Any] | Structs] = field(default_factory=dict)
    record: Mapping[str, Any] = field(default_factory=dict)  # for design.json
    warnings: tuple[str, ...] = ()  # sentences

    def __or__(self, other: "Part") -> "Part":
        assert not self.macros.keys() & other.macros.keys()
        assert not self.arrays.keys() & other.arrays.keys()
        return Part(
            {**self.macros, **other.macros},
            {**self.arrays, **other.arrays},
            {**self.record, **other.record},
            self.warnings + other.warnings,
        )
