"""Each diagnostic of a simulated figure, in plain words."""

import logging
from collections.abc import Collection, Iterable, Mapping, Sequence
from typing import Any, NamedTuple, Protocol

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

WARNINGS = [name for name in DIAGNOSTICS if name != "transient"]


class Diagnosed(Protocol):
    @property
    def diagnostics(self) -> Collection[str]: ...


def sentences_on(results: Sequence[Diagnosed], noun: str, names: Iterable[str]) -> list[str]:
    """A sentence for each of the named diagnostics that some of the results have."""
    found = []
    for name in names:
        if count := sum(name in result.diagnostics for result in results):
            share = f"In {count} of {len(results)} {noun}: " if len(results) > 1 else ""
            found.append(share + DIAGNOSTICS[name].text)
    return found


def warning_labels(names: Iterable[str]) -> str:
    return ", ".join(DIAGNOSTICS[name].label for name in names if name in WARNINGS)


def log_warnings(record: Mapping[str, Any]) -> None:
    for text in record["warnings"]:
        logging.getLogger("lossyloop").warning(text)


def doubt_text(names: Iterable[str]) -> list[str]:
    """Of a budget's figures. Nothing if none of the diagnostics is a warning."""
    labels = warning_labels(names)
    return [f"The simulated figures are in doubt: {labels}."] if labels else []
