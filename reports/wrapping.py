"""The one place where text is broken into lines. What a user may paste is never broken."""

import re
from collections.abc import Iterable

WIDTH = 100

_QUOTED = r'"[^"]*"'
_LIST = r"\[(?:[^\[\]]|\[[^\[\]]*\])*\]"  # or a matrix
_WHOLE = (
    r"`[^`]*`",  # a command
    rf"(?<=\S) [=±] (?:{_QUOTED}|{_LIST}|\{{[^}}]*\}}|\S)",  # a key's value, or a figure's error
    r"--set \S",
    r"--[a-z-]+ \d",
    _QUOTED,
    _LIST,
)


def wrapped(text: str, first: str = "", rest: str = "", whole: Iterable[str] = ()) -> list[str]:
    """The lines of one paragraph, which start with `first` and then with `rest`.

    `whole` is what else must stay on one line, such as a path with spaces.
    """
    if len(first + text) <= WIDTH:
        return [(first + text).rstrip()]
    word = "|".join([*map(re.escape, whole), *_WHOLE, r"\S"])
    opening, *others = re.findall(f"(?:{word})+", text) or [""]
    lines = [first + opening]
    for each in others:
        if len(lines[-1]) + 1 + len(each) <= WIDTH:
            lines[-1] += f" {each}"
        else:
            lines.append(rest + each)
    return lines
