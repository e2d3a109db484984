"""A key such as code = "pendulum.py:derivative": one name in one Python file."""

import ast
import symtable
import sys
import warnings
from dataclasses import dataclass, field
from functools import partial
from importlib.util import decode_source
from pathlib import Path
from types import ModuleType
from typing import Any, Self

from lossyloop.readers.text import BadFile, decode
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place
from lossyloop.scenario.user_code.exits import USER_MODULE
from lossyloop.scenario.user_code.files import UserFile


@dataclass(frozen=True, eq=False)
class Code:
    path: Path
    name: str
    file: UserFile | None = field(default=None, repr=False)  # None until it has been read

    def read(self, place: Place, sha256: str | None) -> Self:
        """With its file, which is checked as far as that can be without running it."""
        if self.file is not None:
            return self
        file = UserFile.read(self.path, place, sha256)
        if sha256 is None:
            with place.reading(self.path):
                _check(_text(file.content), self.path, self.name)
        return type(self)(self.path, self.name, file)

    def stored(self) -> dict[str, str]:
        assert self.file is not None
        return {"code": f"{self.file.copy_name}:{self.name}", "sha256": self.file.sha256}

    def arguments(self) -> list[str] | None:
        """The function's, from its text. None where only running it would tell."""
        assert self.file is not None
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(_text(self.file.content))
        for node in reversed(tree.body):
            if isinstance(node, ast.FunctionDef) and node.name == self.name:
                if node.decorator_list or node.args.kwarg or node.args.vararg:
                    return None
                named = (*node.args.posonlyargs, *node.args.args, *node.args.kwonlyargs)
                return [each.arg for each in named]
        return None

    def load(self) -> Any:
        """Runs the file afresh, and gives what the name stands for."""
        assert self.file is not None
        module = ModuleType(f"{USER_MODULE}{self.file.sha256[:12]}")
        module.__file__ = str(self.path)
        vars(module)["print"] = partial(print, file=sys.stderr)  # standard output may be --json
        sys.modules[module.__name__] = module  # dataclasses look for it there
        exec(compile(_text(self.file.content), str(self.path), "exec"), vars(module))
        return getattr(module, self.name)


class CodeRule(Rule):
    def __init__(self, example: str) -> None:
        self._example = example

    def check(self, value: Any, place: Place) -> Code:
        if callable(value):
            from lossyloop.scenario.user_code.transcript import transcribe  # few runs need it

            text = transcribe(value, place)
            path = Path(f"{value.__name__}.py")
            return Code(path, value.__name__, UserFile.holding(path, text.encode()))
        file, _, name = value.strip().rpartition(":") if isinstance(value, str) else ("", "", "")
        if not file or not name.isidentifier():
            raise place.wrong(value, f'a file and a name in it, such as "{self._example}".')
        return Code(place.origin.folder / file, name)

    def schema(self) -> JsonSchema:
        return {"type": "string", "pattern": r".:\S+\s*$"}


def _text(content: bytes) -> str:
    """As Python reads it, or else as an editor on Windows may have saved it."""
    try:
        return decode(content) if b"\0" in content else decode_source(content)
    except (SyntaxError, UnicodeDecodeError):
        return decode(content)


def _check(text: str, path: Path, name: str) -> None:
    try:
        with warnings.catch_warnings(action="ignore"):
            tree = ast.parse(text)
            names = symtable.symtable(text, str(path), "exec").get_identifiers()
    except SyntaxError as error:
        raise BadFile(f"is not valid Python, at line {error.lineno}: {error.msg}.") from None
    except (ValueError, RecursionError, MemoryError):
        raise BadFile("is not valid Python.") from None
    takes_all = False
    for node in ast.walk(tree):
        if isinstance(node, ast.ImportFrom):
            takes_all |= node.names[0].name == "*"
            _require_installed("." * node.level + (node.module or ""), path, node.lineno)
        elif isinstance(node, ast.Import):
            for alias in node.names:
                _require_installed(alias.name, path, node.lineno)
    if name not in names and not takes_all:
        defined = [n.name for n in tree.body if isinstance(n, ast.FunctionDef | ast.ClassDef)]
        raise BadFile(f"has no {name}. It defines {', '.join(defined) or 'no function or class'}.")


def _require_installed(module: str, path: Path, line: int) -> None:
    top = module.partition(".")[0]
    beside = (path.parent / f"{top}.py", path.parent / top / "__init__.py")
    if not top or any(each.is_file() and each != path for each in beside):
        raise BadFile(
            f"imports {module} from its own folder, at line {line}. Only the one file goes to "
            f"workers and into a run's folder: move what it needs into {path.name}."
        )
