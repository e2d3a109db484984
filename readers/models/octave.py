"""The variables of a file in Octave's text format, which is what its `save` writes by default.

Each variable is a block: `# name:`, `# type:`, further such lines, then its numbers.
A struct or cell says how many of the blocks that follow are its members.
"""

import math
import re
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.readers.matrices import Array, BadMatrix, describe_shape, require_small
from lossyloop.readers.models.mat import SAVE_IN_MATLAB
from lossyloop.readers.models.variables import Unreadable, Variables, damage

_START = re.compile(r"^[#%] name: (.*)\n[#%] type: (.*)$", re.MULTILINE)
_FACT = re.compile(r"^[#%] (\w+): *(.*)$", re.MULTILINE)
_NUMERIC = re.compile(r"(float |u?int\d+ |sparse )?(bool ?|diagonal |null_)?(scalar|matrix)?")


@dataclass(frozen=True)
class _Block:
    name: str
    kind: str
    facts: dict[str, str]
    lines: list[str]

    @property
    def shape(self) -> tuple[int, ...]:
        if "ndims" in self.facts:
            return tuple(int(size) for size in self.lines[0].split())
        return int(self.facts.get("rows", 1)), int(self.facts.get("columns", 1))


def is_octave_text(text: str) -> bool:
    return bool(_START.search(text[:10_000]))


def octave_variables(text: str) -> Variables:
    variables: Variables = {}
    with damage(SAVE_IN_MATLAB):
        blocks = _blocks(text)
        for block in blocks:
            variables.update(_flatten(block.name, block, blocks))
    return variables


def _blocks(text: str) -> Iterator[_Block]:
    parts = _START.split(text)
    for name, kind, body in zip(parts[1::3], parts[2::3], parts[3::3], strict=True):
        lines = [line for line in body.split("\n") if line.strip() and line[0] not in "#%"]
        facts = dict(_FACT.findall(body))
        yield _Block(name.strip(), kind.strip().removeprefix("global "), facts, lines)


def _flatten(name: str, block: _Block, rest: Iterator[_Block]) -> Iterator[tuple[str, Any]]:
    """Takes the members of a struct or cell from `rest`."""
    if block.kind == "cell":
        for number in range(1, math.prod(block.shape) + 1):
            yield from _flatten(f"{name}{{{number}}}", next(rest), rest)
    elif block.kind in ("scalar struct", "struct", "class"):
        for _ in range(int(block.facts["length"])):
            field = next(rest)
            if block.kind == "scalar struct" or field.kind != "cell":
                yield from _flatten(f"{name}.{field.name}", field, rest)
                continue
            # In an array of structs, each field is a cell with one entry for each struct.
            count = math.prod(field.shape)
            for number in range(1, count + 1):
                owner = name if count == 1 else f"{name}({number})"
                yield from _flatten(f"{owner}.{field.name}", next(rest), rest)
    elif block.kind == "function handle":
        for _ in range(int(block.facts.get("length", 0))):
            list(_flatten(name, next(rest), rest))  # the values that it captured
        yield name, Unreadable("a function")
    elif _NUMERIC.fullmatch(block.kind):
        try:
            require_small(block.shape)
            yield name, _numbers(block)
        except BadMatrix as error:
            yield name, Unreadable(describe_shape(block.shape), str(error))
    else:
        texts = block.lines if block.kind.endswith("string") else ()
        yield name, Unreadable(block.kind[:40], texts=tuple(texts))


def _numbers(block: _Block) -> Array:
    by_columns = "ndims" in block.facts
    lines = block.lines[1:] if by_columns else block.lines
    numbers = np.array([float(word.replace("NA", "nan")) for word in " ".join(lines).split()])
    if block.kind.startswith("sparse"):
        array = np.zeros(block.shape)
        for row, column, value in numbers.reshape(int(block.facts["nnz"]), 3):
            array[int(row) - 1, int(column) - 1] = value
        return array
    if "diagonal" in block.kind:
        array = np.zeros(block.shape)
        np.fill_diagonal(array, numbers.reshape(min(block.shape)))
        return array
    return numbers.reshape(block.shape, order="F" if by_columns else "C")
