"""A page as one HTML file that opens offline, or as a part of a notebook."""

import base64
import re
from collections.abc import Sequence
from html import escape
from importlib.resources import files
from io import BytesIO
from pathlib import Path

from matplotlib.figure import Figure
from matplotlib.font_manager import findfont, get_font
from matplotlib.text import Text

from lossyloop.launch.record.folders import FIGURES_FOLDER, REPORT_FILE, write_whole, writing_to
from lossyloop.reports.figures.stack import Stack
from lossyloop.reports.figures.style import NARROW, WIDE, Draw, our_style
from lossyloop.reports.pages.page import Block, Page, Picture

_PHONE = "screen and (max-width: 799px)"  # as in page.css
_POLICY = "default-src 'none'; img-src data:; style-src 'unsafe-inline'"
_DOTS_PER_INCH = 120
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def write_page(page: Page, folder: Path) -> None:
    """Its figures are also saved beside it, as PNG and SVG."""
    with writing_to(folder):
        body = _html([*page.summary, *page.details], folder / FIGURES_FOLDER)
        title = escape(page.title)
        write_whole(
            folder / REPORT_FILE,
            '<!doctype html>\n<html lang="en"><head><meta charset="utf-8">'
            '<meta name="viewport" content="width=device-width, initial-scale=1">'
            f'<meta http-equiv="Content-Security-Policy" content="{_POLICY}">'
            f'<title>{title}</title>{_style()}</head><body class="lossyloop">\n'
            f"<h1>{title}</h1>\n{body}\n</body></html>\n",
        )


def notebook_html(page: Page) -> str:
    """Its classes keep a notebook from reading two dollar signs as mathematics."""
    classes = "lossyloop tex2jax_ignore mathjax_ignore"
    return f'{_style()}<div class="{classes}">{_html(page.summary, None)}</div>'


def _style() -> str:
    return f"<style>{files('lossyloop.reports.pages').joinpath('page.css').read_text()}</style>"


def _html(blocks: list[Block], folder: Path | None) -> str:
    with our_style():
        return "\n".join(
            _figures(block, folder) if isinstance(block, Picture) else block for block in blocks
        )


def _figures(picture: Picture, folder: Path | None) -> str:
    """One for each sheet of paper that it needs."""
    whole = picture.draw
    sheets: Sequence[Draw] = whole.sheets() if isinstance(whole, Stack) else [whole]
    names = [picture.name, *(f"{picture.name}.{number + 2}" for number in range(len(sheets) - 1))]
    return "\n".join(
        _figure(draw, picture.description, folder and folder / name)
        for draw, name in zip(sheets, names, strict=True)
    )


def _figure(draw: Draw, description: str, stem: Path | None) -> str:
    """If matplotlib's font lacks a character, the page shows an SVG, whose text the browser sets.

    A file also holds the narrow figure, which a phone shows instead.
    """
    figure = draw(WIDE)
    png = _as_png(figure)
    figure.set_layout_engine(None)  # the PNG has laid it out already
    needs_svg = any(_lacks_glyphs(text) for text in figure.findobj(Text))
    svg = _as_svg(figure) if stem or needs_svg else b""
    source = _data_url("svg+xml", svg) if needs_svg else _data_url("png", png)
    images = f'<img alt="{escape(description)}" src="{source}">'
    if stem:
        stem.parent.mkdir(exist_ok=True)
        write_whole(stem.with_name(f"{stem.name}.png"), png)
        write_whole(stem.with_name(f"{stem.name}.svg"), svg)
        figure = draw.arranged(figure, NARROW) if isinstance(draw, Stack) else draw(NARROW)
        narrow = _data_url("svg+xml", _as_svg(figure))
        images = f'<picture><source media="{_PHONE}" srcset="{narrow}">{images}</picture>'
    return f"<figure>{images}</figure>"


def _data_url(kind: str, content: bytes) -> str:
    return f"data:image/{kind};base64,{base64.b64encode(content).decode()}"


def _as_png(figure: Figure) -> bytes:
    file = BytesIO()
    figure.savefig(file, format="png", dpi=_DOTS_PER_INCH, pil_kwargs={"compress_level": 3})
    return file.getvalue()


def _as_svg(figure: Figure) -> bytes:
    file = BytesIO()
    figure.savefig(file, format="svg", dpi=2 * _DOTS_PER_INCH, metadata={"Date": None})
    return _NOT_IN_XML.sub("\N{REPLACEMENT CHARACTER}", file.getvalue().decode()).encode()


def _lacks_glyphs(text: Text) -> bool:
    characters = text.get_text().replace("\n", "")
    if characters.isascii() and characters.isprintable():
        return False
    font = get_font(findfont(text.get_fontproperties()))
    return not all(font.get_char_index(ord(character)) for character in characters)
