"""The table of a comparison's candidates, for the terminal and the page alike."""

import math

from lossyloop.readers.phrases import counted
from lossyloop.reports.comparisons import tuning
from lossyloop.reports.comparisons.tuning import label, percent
from lossyloop.reports.diagnostics import DIAGNOSTICS
from lossyloop.reports.wording import number, rough_number, with_error
from lossyloop.study.comparing.results import CandidateResult, Comparison, RoundedUp, Row
from lossyloop.study.estimates.statistics import t_factor

HEADER = (
    "Controller",
    "Cost",
    "Excess",
    "At worst",
    "Packets",
    "Bytes/step",
    "Paths",
    "",
)
OBJECTIONS = {
    "diverged": "diverged",
    "no_long_run": "infinite long-run cost",
    "unstable": "not stable in mean square",
    "timing": "stability depends on timing",
    "rounding": "much worse with delays rounded up",
    "fragile": "fails in its worst case",
    "less_robust": "less robust",
    "hopeless": "dropped early",
    "packets": "too many packets",
    "crossings": "over a limit too often",
}
# The mean-square bound is not shown, and a task counts its transients on purpose.
TELLING_DIAGNOSTICS = ("short_run", "heavy_tails", "rare_differences")
_FEW = 5  # rows


def cost_margin(candidate: CandidateResult) -> float:
    """Half of the cost's 95% interval."""
    return float(t_factor(candidate.paths) * (candidate.average_cost_stderr or 0))


def rows(found: Comparison) -> list[list[str]]:
    return [_row(found, candidate) for candidate in found.candidates]


def short_table(found: Comparison) -> tuple[list[str], list[list[str]]]:
    """The first few candidates, the choice, and the user's own, with the columns that decide."""
    shown = [
        row
        for place, (each, row) in enumerate(zip(found.candidates, rows(found), strict=True))
        if place < _FEW or each.recommended or each.own or each.retuned
    ]
    columns = [place for place, name in enumerate(HEADER) if name not in ("Bytes/step", "Paths")]
    header, *body = ([row[place] for place in columns] for row in (HEADER, *shown))
    return header, body


def early_row(row: Row) -> str:
    name = f"your {row.name}" if row.is_yours else row.name
    outcome = f"it costs {number(row.cost)}" if math.isfinite(row.cost) else "it diverged"
    return f"Tried {name}: on {counted(row.paths, 'path')} {outcome}."


def method_text(found: Comparison) -> str:
    steps = counted(found.steps, "step")
    if found.warmup:
        steps += f", of which the first {found.warmup:,} are left out"
    text = (
        f"Each path has {steps}, with the same noise and losses for all. A row with fewer paths "
        "is compared with the choice on those alone. Intervals are 95%."
    )
    if any(each.objection == "hopeless" for each in found.candidates):
        text += " One that was dropped early ran shorter paths, which showed it to be dearer."
    return text


def refusals(found: Comparison) -> list[str]:
    return [f"Not tried: {each.name}, since {each.reason}" for each in found.refused]


def diagnostics_of(found: Comparison, candidate: CandidateResult) -> list[str]:
    """A task is not meant to settle."""
    ignored = () if found.long_run else ("short_run",)
    return [
        name
        for name in candidate.diagnostics
        if name in TELLING_DIAGNOSTICS and name not in ignored
    ]


def _row(found: Comparison, candidate: CandidateResult) -> list[str]:
    remarks = [DIAGNOSTICS[name].label for name in diagnostics_of(found, candidate)]
    if candidate.diverged:
        return [label(candidate), *[""] * 5, str(candidate.paths), diverged_text(candidate)]
    if candidate.objection == "hopeless":
        cost = f"about {rough_number(candidate.average_cost or 0)}"
        return [label(candidate), cost, *[""] * 4, str(candidate.paths), OBJECTIONS["hopeless"]]
    if not candidate.fits_datagram:
        remarks.append("too large for UDP")
    if candidate.objection:
        remarks.insert(0, OBJECTIONS[candidate.objection])
    elif candidate.suffers_rounded_up:
        remarks.insert(0, OBJECTIONS["rounding"])
    elif candidate.guaranteed:
        remarks.insert(0, "guaranteed")
    return [
        label(candidate),
        with_error(candidate.average_cost, cost_margin(candidate)),
        _beside(candidate),
        tuning.worst_cell(candidate),
        f"{candidate.packet_share:.0%}",
        f"{candidate.bytes_per_step:,.0f}",
        str(candidate.paths),
        ", ".join(remarks),
    ]


def diverged_text(candidate: CandidateResult | RoundedUp) -> str:
    return f"diverged on {candidate.diverged} of {counted(candidate.paths, 'path')}"


def _beside(candidate: CandidateResult) -> str:
    if candidate.recommended:
        return "the choice"
    if candidate.tie:
        return "a tie"
    if candidate.excess is None:
        return ""
    excess, margin = candidate.difference
    return f"{'+' if excess > 0 else '-'}{percent(abs(excess))} ± {percent(margin)}"
