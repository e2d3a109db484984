"""Public names that load on first use, so that a process imports only what it needs."""

import sys
from collections.abc import Callable, Mapping
from importlib import import_module
from types import ModuleType


def loader(
    package: str, homes: Mapping[str, str]
) -> tuple[Callable[[str], object], Callable[[], list[str]]]:
    """The `__getattr__` and the `__dir__` of a package. `homes` gives each name's module."""

    def load(name: str) -> object:
        if name not in homes:
            raise AttributeError(f"module {package!r} has no attribute {name!r}")
        return getattr(import_module(homes[name]), name)

    def names() -> list[str]:
        return [*vars(sys.modules[package]), *homes]

    return load, names


def keep_function(package: str, function: str) -> None:
    """For a function with the name of a subpackage, which an import would bind in its place."""

    class Package(ModuleType):
        def __setattr__(self, name: str, value: object) -> None:
            if name != function or not isinstance(value, ModuleType):
                super().__setattr__(name, value)

    sys.modules[package].__class__ = Package
