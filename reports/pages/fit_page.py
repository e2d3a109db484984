"""The page of `fit`, for a notebook: the link's figures, their tails, and the tables to paste."""

from lossyloop.readers.phrases import counted
from lossyloop.reports.figures.fit import fit_figure
from lossyloop.reports.fits.text import fit_answer, fit_lines
from lossyloop.reports.pages.page import Page
from lossyloop.reports.wording import Facts, number
from lossyloop.study.analysis.fitting import LinkFit

_LONGEST_LISTING = 200  # lines, which a histogram may exceed


def fit_page(fitted: LinkFit, log: str) -> Page:
    page = Page(f"Fit of {log}", fit_answer(fitted), good=True)
    page.about([("Log", log)])
    page.table([], _facts(fitted))
    page.figure("fit", "How often outages and delays exceed a length", fit_figure(fitted))
    lines = fit_lines(fitted)
    if len(lines) <= _LONGEST_LISTING:
        page.listing("As a scenario's table", "\n".join(lines))
    return page


def _facts(fitted: LinkFit) -> Facts:
    laws, (low, high) = fitted.laws, fitted.intervals["delivery"]
    interval = f"95% interval: {number(low)} to {number(high)}"
    facts = [
        ("Delivery", f"{number(laws.delivered / laws.sent)} ({interval})"),
        ("Loss law", str(fitted.law(bursty=laws.bursty)["kind"])),
    ]
    if laws.longest_outage is not None:
        facts.append(("Longest outage", counted(laws.longest_outage, "packet")))
    for name, seconds in (fitted.delay or {}).items():
        facts.append((f"One-way delay, {name}", f"{number(1e3 * seconds)} ms"))
    return facts
