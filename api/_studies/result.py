"""What lets a result show itself in a notebook, draw its figure, and become a DataFrame."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

from lossyloop.reports.figures.style import WIDE, our_style
from lossyloop.reports.pages.page import Page
from lossyloop.scenario.errors import ScenarioError

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

Records = Sequence[Mapping[str, Any]] | Mapping[str, Any]  # by row, or by column


class Displayed:
    def _page(self) -> Page:
        raise NotImplementedError

    def _records(self) -> Records:
        raise NotImplementedError

    def _repr_html_(self) -> str:
        from lossyloop.reports.pages.rendering import notebook_html

        return notebook_html(self._page())

    def plot(self) -> Figure:
        """Draw the main figure, and return it. In a script, `matplotlib.pyplot.show()` shows it."""
        from matplotlib import get_backend, pyplot

        pictures = self._page().pictures
        if not pictures:
            raise ScenarioError("There is nothing to plot: no step was recorded.")
        with our_style():
            figure = pictures[0].draw(WIDE)
            figure.draw_without_rendering()  # ticks take their style when they are first drawn
        pyplot.figure(FigureClass=lambda **_: figure)  # type: ignore[arg-type]
        if "inline" in get_backend():
            pyplot.close(figure)  # or a notebook would show it twice
        return figure

    def to_pandas(self) -> DataFrame:
        """The result's table of numbers, as a DataFrame. This needs pandas."""
        try:
            import pandas
        except ImportError:
            raise ImportError("to_pandas needs pandas. Install it: pip install pandas") from None
        return pandas.DataFrame(self._records())


class Result(Displayed, dict[str, Any]):
    """What the command's `--json` prints. It also has `plot()` and `to_pandas()`."""

    _shown: tuple[Page, Records] | None = None  # a copy made by calling the type has none

    def shown_as(self, page: Page, records: Records | None = None) -> Result:
        """Without `records`, its table is one row, of all that is a plain value."""
        self._shown = page, [plain_values(self)] if records is None else records
        return self

    def _page(self) -> Page:
        return self._shown[0] if self._shown else super()._page()

    def _records(self) -> Records:
        return self._shown[1] if self._shown else super()._records()


def plain_values(record: Mapping[str, Any]) -> dict[str, Any]:
    """Without the tables and lists within it, but for the doubts, which no table should hide."""
    row = {key: value for key, value in record.items() if not isinstance(value, dict | list)}
    return row | {key: ", ".join(record[key]) for key in record if key.endswith("doubts")}
