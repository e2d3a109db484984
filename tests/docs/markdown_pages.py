"""The README and the pages of docs/, and what is in them."""

import re
import shlex

from support import ROOT

PAGES = {
    path.relative_to(ROOT).as_posix(): path.read_text()
    for path in [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]
}
_BLOCK = re.compile(r"^```(\w*)\n(.*?)^```", re.M | re.S)


def blocks(text):
    """The language and the text of each block of code."""
    return _BLOCK.findall(text)


def prose(text):
    return _BLOCK.sub("", text)


def file_name(block):
    """A block is a whole file if its first line is a comment that names one."""
    named = re.match(r"# ([\w/-]+\.(?:toml|py))\n", block)
    return named and named[1]


def commands(block):
    """The arguments of each `lossyloop` command in a block."""
    lines = re.findall(r"^(?:\$ |uv run )?lossyloop (.*)", block.replace("\\\n", ""), re.M)
    return [shlex.split(line, comments=True) for line in lines]
