"""The one place where users' files are read and decoded."""

import codecs
import gzip
import io
import re
import zlib
from collections.abc import Iterator
from pathlib import Path

MOST_BYTES = 256 * 10**6
TOO_LARGE = f"is larger than the limit of {MOST_BYTES // 10**6} MB"

_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32"),
    (codecs.BOM_UTF32_BE, "utf-32"),
    (codecs.BOM_UTF16_LE, "utf-16"),
    (codecs.BOM_UTF16_BE, "utf-16"),
)
_AS_CSV = "Open it, and save the sheet as CSV."
_OTHER_FORMATS = {
    rb"(?s)PK\x03\x04.*(xl/|\[Content_Types|spreadsheet)": (
        f"a workbook (.xlsx or .ods). {_AS_CSV}"
    ),
    rb"\xd0\xcf\x11\xe0": f"an Excel workbook (.xls). {_AS_CSV}",
    rb"PK\x03\x04": f"a zip archive: unpack it. Or is it an .xlsx workbook? {_AS_CSV}",
    rb"(\xd4\xc3|\x4d\x3c)\xb2\xa1|\xa1\xb2(\xc3\xd4|\x3c\x4d)|\n\r\r\n.\0|\n\r\r\n\0": (
        "a packet capture (pcap or pcapng). Export one flow as CSV, with Wireshark or tshark -T "
        'fields: a column "seq" of the sequence numbers that arrived, and any delays as "rtt (s)".'
    ),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd|7z\xbc\xaf": "a compressed archive. Unpack it.",
    rb"PAR1\x15": "a Parquet file. Export its table as CSV.",
    rb"SQLite format 3\0": "an SQLite database. Export its table as CSV.",
}
_BLOCK = 2**18  # characters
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
    data = read_bytes(path)
    return decode(_unzipped(data) if data.startswith(b"\x1f\x8b") else data)


def _unzipped(data: bytes) -> bytes:
    try:
        data = gzip.GzipFile(fileobj=io.BytesIO(data)).read(MOST_BYTES + 1)
    except (OSError, EOFError, zlib.error):
        raise BadFile("is a gzip file that is damaged or cut short. Copy it again.") from None
    if len(data) > MOST_BYTES:
        raise BadFile(f"{TOO_LARGE} when unpacked. Use a part of it.")
    return data


def decode(data: bytes) -> str:
    """Text with plain newlines and spaces. A wrong guess of a code page can only hit a label."""
    for signature, what in _OTHER_FORMATS.items():
        if re.match(signature, data[:4096]):
            raise BadFile(f"is not text, but {what}")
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
    text = _COLOUR.sub("", text).replace("\r\n", "\n")
    return re.sub(r"\r+\n?", "\n", text) if "\r" in text else text


def blocks_of(text: str) -> Iterator[str]:
    """Whole lines, some thousands at a time, since a list of all would outweigh the text."""
    start = 0
    while start < len(text):
        end = text.find("\n", start + _BLOCK) + 1 or len(text)
        if text.count('"', start, end) % 2 and (quote := text.find('"', end)) >= 0:
            end = text.find("\n", quote) + 1 or len(text)  # a quoted cell may hold line ends
        yield text[start:end]
        start = end


def lines_of(text: str) -> Iterator[str]:
    """Each line, with its newline."""
    for block in blocks_of(text):
        yield from io.StringIO(block)
