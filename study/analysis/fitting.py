"""The losses and delays in a measured log of a link, as tables for a scenario."""

import math
from collections.abc import Iterable
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from lossyloop.channel.fit import Fit, Interval, fit_counts, intervals
from lossyloop.channel.fit import fit as fit_pattern
from lossyloop.launch.nodes.pacer import is_awaited
from lossyloop.launch.record.folders import DATAGRAMS_FILE
from lossyloop.readers.logs.measured import Counts, Trace
from lossyloop.readers.logs.timing import one_way_delays
from lossyloop.readers.text import BadFile
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.laws.delays import UNITS

_NEGLIGIBLE_DELAY = 0.0005  # seconds: half a step at 1 kHz
_NEGLIGIBLE_SHARE = 0.1  # of the time between packets
_QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}


class RealLinks(NamedTuple):
    """How much of its links a run over UDP recorded."""

    steps: int
    had_sensor: bool
    sent: dict[str, int]  # datagrams, for each link that has any on record
    complete: set[str]  # the links that are on record for the whole run


@dataclass(frozen=True)
class LinkFit:
    measured: Trace | Counts
    laws: Fit
    intervals: dict[str, Interval]  # at 95%
    delay: dict[str, float] | None = None  # quantiles, one way and in seconds
    replay: dict[str, Any] | None = None  # the [channel] table that replays losses and delays
    histogram: list[list[float]] | None = None  # rows of one-way seconds and a count
    # Only of a run, whose record has three links:
    acks: dict[str, float] = field(default_factory=dict)  # the key that [channel] gains
    sensor: "LinkFit | None" = None
    run: RealLinks | None = None

    def law(self, *, bursty: bool) -> dict[str, Any]:
        return self.laws.table(bursty=bursty) | self.acks

    @property
    def timing(self) -> Trace | None:
        """That whose times gave `delay`."""
        return self.measured if isinstance(self.measured, Trace) else self.measured.bins

    @property
    def delays_matter(self) -> bool:
        if not self.delay or not self.timing:
            return False
        period = self.timing.period or math.inf
        return self.delay["max"] >= min(_NEGLIGIBLE_DELAY, _NEGLIGIBLE_SHARE * period)


def fit_log(
    log: str | PathLike[str],
    *,
    column: str | int | None,
    unit: str | None,
    one_way: bool | None,
    period: float | None,
) -> LinkFit:
    from lossyloop.readers.logs.traces import read_log  # it would slow every command

    _require_options(log, unit, one_way, period)
    path = Path(log)
    if path.is_dir():
        _refuse_options(path, column=column, unit=unit, one_way=one_way, period=period)
        return _fit_run(path)
    column = None if column is None else str(column)
    try:
        measured = read_log(path, column, unit, one_way=one_way, period=period)
    except BadFile as error:
        raise ScenarioError(f"{path} {error}") from None
    if not path.is_file():  # a pipe cannot be read again
        return fit_measured(measured)
    keys = {
        "delays": str(path.resolve()),
        "column": column,
        "delays_unit": unit,
        "delays_one_way": one_way,
        "delays_period": period,
    }
    if isinstance(measured, Trace) and not len(measured.known_times):
        keys = {"file": keys["delays"], "column": column}
    return fit_measured(measured, {key: value for key, value in keys.items() if value is not None})


def _fit_run(folder: Path) -> LinkFit:
    from lossyloop.study.analysis.real_links import real_links  # it would slow every command

    run, traces = real_links(folder)
    summaries = (run.summary.get("realtime") or {}).get("links", {})
    recorded = RealLinks(
        steps=run.summary["steps"],
        had_sensor=bool(run.scenario.sensors),
        sent={link: len(trace.pattern) for link, trace in traces.items()},
        complete={link for link, summary in summaries.items() if summary.get("complete")},
    )

    def fit_link(link: str, more: dict[str, Any]) -> LinkFit:
        record = {"delays": str((folder / DATAGRAMS_FILE).resolve()), "column": link}
        return fit_measured(traces[link], record | {"delays_period": traces[link].period} | more)

    acks = {}
    if "acks" in traces:
        acks["ack_delivery"] = round(float(traces["acks"].pattern.mean()), 6)
    commands = replace(fit_link("commands", acks), acks=acks, run=recorded)
    if "measurements" not in traces:
        return commands
    sensors = run.scenario.wiring.sensors
    on_arrival = sensors[0].triggers if sensors else run.scenario.is_exact
    waited = not on_arrival and _waits_for_next_step(traces["measurements"])
    timing = {"timing": "tick"} if waited else {}
    return replace(commands, sensor=fit_link("measurements", timing))


def _waits_for_next_step(measurements: Trace) -> bool:
    """Whether a controller's node leaves such measurements until its next step starts."""
    delays, dt = measurements.known_times, measurements.period
    return bool(dt and len(delays) and not is_awaited(float(np.median(delays)), dt))


def _refuse_options(folder: Path, **options: object) -> None:
    for name, value in options.items():
        if value is not None:
            raise ScenarioError(
                f"{argument(name)} is for a log, and {folder} is a folder. Leave it out, or name "
                f"{folder / DATAGRAMS_FILE} to fit one link of a run."
            )


def _require_options(log: object, unit: object, one_way: object, period: object) -> None:
    if not isinstance(log, str | PathLike):
        raise ScenarioError(
            f"log is a {type(log).__name__}, but must be the path of a file. Save it to one."
        )
    if unit is not None and unit not in UNITS:
        raise ScenarioError(f"{argument('unit', unit)} is none of {', '.join(UNITS)}.")
    if one_way is not None and not isinstance(one_way, bool):
        raise ScenarioError(f"{argument('one_way', one_way)} must be True or False.")
    if period is not None and not (isinstance(period, Real) and 0 < float(period) < math.inf):
        raise ScenarioError(f"{argument('period', period)} must be a number of seconds above 0.")


def fit_measured(measured: Trace | Counts, replay: dict[str, Any] | None = None) -> LinkFit:
    """Without `replay`, that table lists the delays."""
    if isinstance(measured, Counts):
        return _fit_counts(measured)
    laws = fit_pattern(measured.pattern)
    fitted = LinkFit(measured, laws, intervals(laws, measured.pattern))
    if not len(measured.known_times):
        return replace(fitted, replay=replay) if laws.misfit else fitted
    delays = one_way_delays(measured)
    delay = _named(np.quantile(delays[~np.isnan(measured.times)], list(_QUANTILES.values())))
    if replay is None:
        replay = {"delays": delays.tolist()}
        if measured.period:
            replay["delays_period"] = measured.period
    return replace(fitted, delay=delay, replay=replay)


def _fit_counts(counts: Counts) -> LinkFit:
    laws = fit_counts(counts.sent, counts.delivered)
    fitted = LinkFit(counts, laws, intervals(laws, None))
    if counts.bins is None:
        return fitted
    timed = ~np.isnan(counts.bins.times) & (counts.weights > 0)
    if not timed.any():
        return fitted
    delays, shares = one_way_delays(counts.bins)[timed], list(_QUANTILES.values())
    quantiles = np.quantile(delays, shares, weights=counts.weights[timed], method="inverted_cdf")
    rows = np.column_stack([delays, counts.weights[timed]]).tolist()
    return replace(fitted, delay=_named(quantiles), histogram=rows)


def _named(quantiles: Iterable[float]) -> dict[str, float]:
    return {name: round(float(at), 12) for name, at in zip(_QUANTILES, quantiles, strict=True)}
