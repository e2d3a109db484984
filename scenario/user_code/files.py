"""A file of code or an FMU. A scenario carries its content, and a result's folder keeps a copy."""

import hashlib
import re
from dataclasses import dataclass, field
from pathlib import Path
from typing import Annotated, Any, Self

from lossyloop.readers.text import read_bytes
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.keys.values import JsonSchema, Rule
from lossyloop.scenario.place import Place

COPIES_FOLDER = "code"
_FOLDER_DIGITS = 12


@dataclass(frozen=True, eq=False)
class UserFile:
    path: Path
    sha256: str
    found: bytes | str = field(repr=False)  # the content, or the error for whoever needs it

    @classmethod
    def holding(cls, path: Path, content: bytes) -> Self:
        # An editor or git may change a text's line ends, which changes no code.
        plain = content if path.suffix.lower() == ".fmu" else content.replace(b"\r\n", b"\n")
        return cls(path, hashlib.sha256(plain).hexdigest(), content)

    @classmethod
    def read(cls, path: Path, place: Place, sha256: str | None) -> Self:
        """With a stated `sha256`, a missing or changed file troubles only those who run it."""
        try:
            with place.reading(path):
                file = cls.holding(path, read_bytes(path))
            if sha256 not in (None, file.sha256):
                raise place.error(
                    f"names {path}, which has changed since its sha256 was written. Restore it, "
                    "or remove the sha256 key to run it as it is."
                )
        except ScenarioError as error:
            if sha256 is None:
                raise
            return cls(path, sha256, str(error))
        return file

    @property
    def content(self) -> bytes:
        if isinstance(self.found, str):
            raise ScenarioError(self.found)
        return self.found

    @property
    def copy_name(self) -> str:
        """From the stored scenario. Files of one name and two contents do not collide."""
        return f"{COPIES_FOLDER}/{self.sha256[:_FOLDER_DIGITS]}/{self.path.name}"


def is_untouched_copy(path: Path) -> bool:
    return path.is_file() and (
        UserFile.holding(path, path.read_bytes()).sha256[:_FOLDER_DIGITS] == path.parent.name
    )


class _Sha256(Rule):
    def check(self, value: Any, place: Place) -> str:
        if not isinstance(value, str) or not re.fullmatch("[0-9a-f]{64}", value):
            raise place.wrong(value, "64 hexadecimal digits, as a run wrote them. Or remove it.")
        return value

    def schema(self) -> JsonSchema:
        return {"type": "string", "pattern": "^[0-9a-f]{64}$"}


Sha256 = Annotated[str, _Sha256()]
