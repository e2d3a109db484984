"""Each reason to doubt a figure, in plain words."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from lossyloop.scenario.errors import argument


class Message(NamedTuple):
    label: str  # for a table
    template: str

    @property
    def text(self) -> str:
        return self.template.format(warmup=argument("warmup"), paths=argument("paths"))


DIAGNOSTICS = {
    "diverged": Message(
        "diverged",
        "Paths diverged, so means tell only how far they got. Go by the share that diverged.",
    ),
    "unstable": Message(
        "unstable",
        "The loop is unstable in mean square. Its figures are held down only by the input "
        "bounds, or by the length of the run.",
    ),
    "undecided": Message(
        "stability undecided",
        "The loop is unstable if its delays are rounded to steps one way, and not if they are "
        'rounded the other (actuator.timing = "ideal" or "tick"). Do not rely on these figures.',
    ),
    "rounding": Message(
        "fails if rounded up",
        'The figures rest on delays being rounded down. Rounded up (timing = "tick"), the same '
        "controller is unstable, or costs over three times as much. Do not rely on them.",
    ),
    "no_long_run": Message(
        "no long run",
        "The long-run cost is infinite on this link, so the run is too short to show it, "
        "and the error bars cannot be trusted.",
    ),
    "short_run": Message(
        "too short",
        "The run is too short for a long-run figure: the loop has not settled in the steps "
        "that are counted. Raise run.steps and {warmup}.",
    ),
    "heavy_tails": Message(
        "heavy tails",
        "The error bars cannot be trusted: the cost has heavy tails, and perhaps infinite "
        "variance. Rare outages or excursions decide the mean, which is likely to be too low.",
    ),
    "rare_differences": Message(
        "few paths differ",
        "A few paths make most of the difference, so its interval may be too narrow. "
        "Raise {paths}.",
    ),
    "rough_bound": Message(
        "rough bound",
        "The paths are too few to pin down the mean-square bound, which may lie above its "
        "interval. Raise {paths}.",
    ),
    "biased_bound": Message(
        "biased bound",
        "The mean-square bound is the largest of noisy means, so it is too high. "
        "Run 2 or more {paths}, in a new folder.",
    ),
    # The user chose to count the start, so this one is a note and no warning.
    "transient": Message(
        "transient", "The means include the transient from x0, which {warmup} leaves out."
    ),
}

# These are of the loop and not of the estimate, so they stand beside the figures, which look calm.
GRAVE = ("unstable", "undecided", "rounding")


def warnings_of(records: Sequence[Mapping[str, Any]], noun: str) -> list[str]:
    """A sentence for each kind of doubt that these cells or differences have."""
    return sentences_on(records, noun, [name for name in DIAGNOSTICS if name != "transient"])


def sweep_warnings(
    cells: Sequence[Mapping[str, Any]], differences: Sequence[Mapping[str, Any]]
) -> list[str]:
    """What a difference shares with its cells is said once."""
    own = sentences_on(differences, "differences", ["rare_differences"])
    return [*warnings_of(cells, "cells"), *own]


def notes_of(cells: Sequence[Mapping[str, Any]]) -> list[str]:
    return sentences_on(cells, "cells", ["transient"])


def sentences_on(
    records: Sequence[Mapping[str, Any]], noun: str, names: Sequence[str]
) -> list[str]:
    found = []
    for name in names:
        count = sum(name in record.get("doubts", ()) for record in records)
        if count:
            share = f"In {count} of {len(records)} {noun}: " if len(records) > 1 else ""
            found.append(share + DIAGNOSTICS[name].text)
    return found
