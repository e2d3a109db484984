"""A function or class that was given from Python, as the text of a file that stands alone.

That text is what runs, so the copy in a run's folder is never anything else.
"""

import ast
import dis
import inspect
import linecache
import sys
import sysconfig
import textwrap
from collections.abc import Iterator
from types import CodeType, FunctionType, ModuleType
from typing import Any

import numpy as np

from lossyloop.scenario.place import Place

_HEADER = "# Written by lossyloop from an object in Python, with the values that it used then."


class _Unwritable(Exception):
    """Its text says what cannot be written down."""


def transcribe(definition: Any, place: Place) -> str:
    transcript = _Transcript()
    try:
        if not _is_definition(definition):
            raise _Unwritable(f"it is a {type(definition).__name__}")
        transcript.add(definition.__name__, definition)
    except _Unwritable as error:
        raise place.error(
            f"cannot be kept with the results, since {error}. Write it with def or class, on "
            'modules, numbers and arrays; or put it in a file, and give "mine.py:name".'
        ) from None
    return "\n".join([_HEADER, *transcript.parts]) + "\n"


class _Transcript:
    def __init__(self) -> None:
        self.parts: list[str] = []
        self._known: dict[str, Any] = {}

    def add(self, name: str, value: Any) -> None:
        """Writes the value's definition, after those of everything that it uses."""
        if name in self._known:
            if self._known[name] is not value:
                raise _Unwritable(f"it uses two things that are called {name}")
            return
        self._known[name] = value
        if isinstance(value, ModuleType):
            self._add_module(name, value)
        elif home := _installed_home(value):
            self.parts.append(f"from {home} import {value.__name__} as {name}")
        elif _is_definition(value):
            self._add_definition(name, value)
        else:
            self.parts.append(f"{name} = {self._literal(name, value)}")

    def _add_module(self, name: str, module: ModuleType) -> None:
        if not _is_installed(module):
            raise _Unwritable(f"it uses {module.__name__}, a module that is not installed")
        self.parts.append(f"import {module.__name__} as {name}")

    def _add_definition(self, name: str, definition: Any) -> None:
        own_name = definition.__name__
        if own_name == "<lambda>":
            raise _Unwritable("a lambda has no text of its own")
        if name != own_name:
            self.add(own_name, definition)
            self.parts.append(f"{name} = {own_name}")
            return
        functions = _functions_of(definition)
        text, code = _source(definition, functions)
        scope = dict(vars(sys.modules.get(definition.__module__, ModuleType(""))))
        for function in functions:
            cells = zip(function.__code__.co_freevars, function.__closure__ or (), strict=True)
            scope |= function.__globals__ | {free: cell.cell_contents for free, cell in cells}
        for used in dict.fromkeys(_global_names(code)):
            if used in scope and not used.startswith("__"):
                self.add(used, scope[used])
        self.parts.append(f"\n\n{text}")
        self._add_present_values(name, definition, functions)

    def _add_present_values(self, name: str, value: Any, functions: list[FunctionType]) -> None:
        """Defaults and class attributes need not be what their text would give today."""
        for function in functions:
            path = name if function is value else f"{name}.{function.__name__}"
            is_plain = function is value or vars(value).get(function.__name__) is function
            for key in ("__defaults__", "__kwdefaults__"):
                if is_plain and (defaults := getattr(function, key)):
                    self.parts.append(f"{path}.{key} = {self._literal(path, defaults)}")
        for key, entry in vars(value).items():
            if not key.startswith(("__", "_abc")) and not hasattr(entry, "__get__"):
                self.parts.append(f"{name}.{key} = {self._literal(f'{name}.{key}', entry)}")

    def _literal(self, name: str, value: Any) -> str:
        if type(value) in (bool, int, str, type(None)):
            return repr(value)
        if type(value) is float:
            return repr(value) if np.isfinite(value) else f'float("{value}")'
        if type(value) in (list, tuple):
            entries = "".join(f"{self._literal(name, entry)}, " for entry in value).rstrip()
            return f"[{entries.rstrip(',')}]" if type(value) is list else f"({entries})"
        if type(value) is dict:
            pairs = (
                f"{self._literal(name, k)}: {self._literal(name, v)}" for k, v in value.items()
            )
            return f"{{{', '.join(pairs)}}}"
        if (
            type(value) is np.ndarray or isinstance(value, np.generic)
        ) and value.dtype.kind in "fiub":
            self.add("numpy", np)
            maker = "array" if type(value) is np.ndarray else value.dtype.name
            dtype = f', "{value.dtype.name}"' if maker == "array" else ""
            return f"numpy.{maker}({self._literal(name, value.tolist())}{dtype})"
        raise _Unwritable(f"it uses {name}, which holds a {type(value).__name__}")


def _is_definition(value: Any) -> bool:
    return isinstance(value, type | FunctionType) and not hasattr(value, "__wrapped__")


def _functions_of(definition: Any) -> list[FunctionType]:
    """A function itself, or the methods in a class's text."""
    if isinstance(definition, FunctionType):
        return [definition]
    members = (getattr(member, "__func__", member) for member in vars(definition).values())
    functions = (getattr(member, "fget", member) for member in members)
    return [
        function
        for function in functions
        if isinstance(function, FunctionType)
        and function.__code__.co_qualname.startswith(f"{definition.__qualname__}.")
    ]


def _source(definition: Any, functions: list[FunctionType]) -> tuple[str, CodeType]:
    try:
        text = textwrap.dedent(_source_lines(definition, functions))
        code = compile(text, "", "exec")
    except (OSError, TypeError, SyntaxError):
        raise _Unwritable(f"the text of {definition.__name__} cannot be had") from None
    for function in functions:
        live = function.__code__
        if not any(_is_alike(live, each) for each in _nested(code)):
            raise _Unwritable(f"the file of {definition.__name__} has changed since it was loaded")
    return text, code


def _source_lines(definition: Any, functions: list[FunctionType]) -> str:
    if isinstance(definition, FunctionType) or not functions:
        return inspect.getsource(definition)
    # `inspect` cannot find a notebook's class, but its methods know their cell.
    method = functions[0].__code__
    linecache.checkcache(method.co_filename)
    lines = linecache.getlines(method.co_filename)
    for node in ast.walk(ast.parse("".join(lines))):
        if isinstance(node, ast.ClassDef) and node.name == definition.__name__:
            first = min([node.lineno, *(each.lineno for each in node.decorator_list)])
            if first <= method.co_firstlineno <= (node.end_lineno or 0):
                return "".join(lines[first - 1 : node.end_lineno])
    raise OSError


def _is_alike(live: CodeType, written: CodeType) -> bool:
    """Compares numbers and arithmetic only, since the look-up of names depends on scope."""

    def arithmetic(code: CodeType) -> list[Any]:
        steps = (step for each in _nested(code) for step in dis.get_instructions(each))
        return [
            step.argval
            for step in steps
            if step.opname == "BINARY_OP" or type(step.argval) is float
        ]

    def names(code: CodeType) -> set[str]:
        return {*code.co_names, *code.co_freevars} - {"__class__"}

    is_named_alike = live.co_name == written.co_name and names(written) <= names(live)
    return is_named_alike and arithmetic(live) == arithmetic(written)


def _nested(code: CodeType) -> Iterator[CodeType]:
    yield code
    for constant in code.co_consts:
        if isinstance(constant, CodeType):
            yield from _nested(constant)


def _global_names(code: CodeType) -> Iterator[str]:
    for each in _nested(code):
        for step in dis.get_instructions(each):
            if step.opname in ("LOAD_GLOBAL", "LOAD_NAME"):
                yield step.argval


def _installed_home(value: Any) -> str | None:
    """The installed module from which a function or class can be imported by its name."""
    name = getattr(value, "__name__", None)
    if not isinstance(name, str):
        return None
    for home in (getattr(value, "__module__", None), "numpy", "scipy.special"):
        module = sys.modules.get(home or "")
        if module and _is_installed(module) and getattr(module, name, None) is value:
            return module.__name__
    return None


def _is_installed(module: ModuleType) -> bool:
    if module.__name__.partition(".")[0] in sys.stdlib_module_names:
        return True
    folders = (sysconfig.get_path("purelib"), sysconfig.get_path("platlib"))
    file = getattr(module, "__file__", None) or ""
    return file.startswith(folders) or "site-packages" in file or "dist-packages" in file
