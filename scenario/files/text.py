"""The one place where users' files are read and decoded."""

import codecs
import re
from pathlib import Path

MOST_BYTES = 256 * 10**6
TOO_LARGE = f"is larger than the limit of {MOST_BYTES // 10**6} MB"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_WIDE_DIGIT = re.compile("[\uff10-\uff19]")
_COLOUR = re.compile(r"\x1b\[[\d;]*[mK]")  # as a terminal's log keeps them


class BadFile(Exception):
    """Its text continues a sentence that starts with the file's name."""


def read_bytes(path: Path) -> bytes:
    try:
        with path.open("rb") as file:
            # A pipe has no size to ask for, so the read is bounded as well.
            data = None if path.stat().st_size > MOST_BYTES else file.read(MOST_BYTES + 1)
    except (OSError, ValueError) as error:
        cause = error.strerror if isinstance(error, OSError) else error
        raise BadFile(f"cannot be read: {cause}. Check the path.") from None
    if data is None or len(data) > MOST_BYTES:
        raise BadFile(f"{TOO_LARGE}. Use a part of it.")
    return data


def read_text(path: Path) -> str:
    return decode(read_bytes(path))


def decode(data: bytes) -> str:
    """Text with plain newlines and spaces. A wrong guess of a code page can only hit a label."""
    encoding = next((name for mark, name in _MARKS if data.startswith(mark)), "utf-8")
    start = data[:200]
    if encoding == "utf-8" and start.count(0) > len(start) // 3:  # UTF-16 without its mark
        encoding = "utf-16-be" if data[0] == 0 else "utf-16-le"
    text = data.decode(encoding, errors="replace").rstrip("\0\x1a")
    if encoding == "utf-8" and "\N{REPLACEMENT CHARACTER}" in text:
        text = data.removeprefix(codecs.BOM_UTF8).decode("cp1252", errors="replace")
    if "\0" in text:
        raise BadFile("is not text, or mixes encodings. Save it as UTF-8 text.")
    if not text.isascii():
        text = re.sub("[\xa0\u202f]", " ", text)  # spaces that do not break
        text = re.sub("[\ufeff\u200b]", "", text)  # characters without width
        text = _WIDE_DIGIT.sub(lambda digit: str(int(digit[0])), text)
        text = text.replace("\N{MINUS SIGN}", "-")
    text = _COLOUR.sub("", text)
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text
