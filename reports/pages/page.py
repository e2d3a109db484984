"""A self-contained HTML page with figures. Every piece of text is escaped on its way in."""

import base64
import re
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from html import escape
from io import BytesIO
from pathlib import Path
from warnings import catch_warnings

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text

from lossyloop.launch.record.folders import FIGURES_FOLDER, REPORT_FILE, write_whole, writing_to

# Okabe and Ito's colours, which stay distinct under each kind of colour blindness.
BLUE = "#0072B2"
ORANGE = "#E69F00"
GREEN = "#009E73"
VERMILION = "#D55E00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"
BLACK = "#000000"
GREY = "#999999"
COLOURS = (BLUE, ORANGE, GREEN, VERMILION, PURPLE, SKY, BLACK, GREY)
MARKERS = "osD^vPX*"

_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")

_CSS = """
body { font: 15px/1.5 system-ui, sans-serif; max-width: 1100px; margin: 2em auto; padding: 0 1em;
       color: #1a1a1a; background: #fff; }
h1, p { overflow-wrap: anywhere; }
img { max-width: 100%; }
div, pre { overflow-x: auto; }
table { margin-bottom: 1.5em; border-collapse: collapse; font-size: 14px; }
th, td { text-align: left; vertical-align: top; padding: .25em 1em .25em 0;
         border-bottom: 1px solid #ddd; }
td.short { white-space: nowrap; }
.good, .bad { padding: .5em 1em; border-left: 5px solid #0072B2; background: #eef6fb; }
.bad { border-color: #D55E00; background: #fdf1e9; }
"""


class Page:
    def __init__(self, folder: Path, title: str) -> None:
        self._folder = folder
        self._title = escape(title)
        self._parts: list[str] = []

    def heading(self, text: str) -> None:
        self._parts.append(f"<h2>{escape(text)}</h2>")

    def text(self, text: str, *, good: bool | None = None) -> None:
        style = ""
        if good is not None:
            style = ' class="good"' if good else ' class="bad"'
        self._parts.append(f"<p{style}>{escape(text)}</p>")

    def code(self, text: str) -> None:
        self._parts.append(f"<pre>{escape(text)}</pre>")

    def listing(self, label: str, text: str) -> None:
        self._parts.append(
            f"<details><summary>{escape(label)}</summary><pre>{escape(text)}</pre></details>"
        )

    def scenario(self, toml: str) -> None:
        self.listing("Scenario", toml if len(toml) < 100_000 else "It is long: see scenario.toml.")

    def table(self, header: Sequence[str], rows: Iterable[Sequence[str]]) -> None:
        def cell(text: str) -> str:
            style = ' class="short"' if len(text) < 24 else ""
            return f"<td{style}>{escape(text)}</td>"

        lines = ["".join(f"<th>{escape(name)}</th>" for name in header)]
        lines += ["".join(map(cell, row)) for row in rows]
        body = "".join(f"<tr>{line}</tr>" for line in lines if line)
        self._parts.append(f"<div><table>{body}</table></div>")

    def figure(self, name: str, figure: Figure, description: str) -> None:
        """Also saves it in the figures folder, as PNG and SVG.

        If matplotlib's font lacks a character, the page shows the SVG, whose text the browser sets.
        """
        folder = self._folder / FIGURES_FOLDER
        folder.mkdir(exist_ok=True)
        png = _as_png(figure)
        svg = _as_svg(figure)
        write_whole(folder / f"{name}.png", png)
        write_whole(folder / f"{name}.svg", svg)
        if any(_lacks_glyphs(text) for text in figure.findobj(Text)):
            source = _data_url("image/svg+xml", svg)
        else:
            source = _data_url("image/png", png)
        self._parts.append(f'<img alt="{escape(description)}" src="{source}">')

    def html(self) -> str:
        policy = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
        return (
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{policy}">'
            f"<title>{self._title}</title><style>{_CSS}</style></head><body>\n<h1>{self._title}</h1>\n"
            + "\n".join(self._parts)
            + "\n</body></html>\n"
        )


def _data_url(media_type: str, content: bytes) -> str:
    return f"data:{media_type};base64,{base64.b64encode(content).decode()}"


def _as_png(figure: Figure) -> bytes:
    file = BytesIO()
    figure.savefig(file, format="png", dpi=110, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _as_svg(figure: Figure) -> bytes:
    figure.set_layout_engine("none")  # the PNG has laid it out already
    file = BytesIO()
    figure.savefig(file, format="svg", metadata={"Date": None})
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", file.getvalue().decode()).encode()


def _lacks_glyphs(text: Text) -> bool:
    characters = text.get_text().replace("\n", "")
    if characters.isascii() and characters.isprintable():
        return False
    font = get_font(findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(character)) for character in characters)


@contextmanager
def report_page(folder: Path, title: str) -> Iterator[Page]:
    """Figures made inside get our style, whatever the user's own matplotlib settings are."""
    with matplotlib.rc_context(), catch_warnings(action="ignore"), writing_to(folder):
        matplotlib.rcdefaults()
        matplotlib.rc("axes", prop_cycle=cycler(color=COLOURS), titlesize=10)
        matplotlib.rc("axes.spines", top=False, right=False)
        matplotlib.rc("font", size=9)
        matplotlib.rc("legend", frameon=False)
        matplotlib.rc("svg", fonttype="none", hashsalt="lossyloop")
        page = Page(folder, title)
        yield page
        write_whole(folder / REPORT_FILE, page.html())
