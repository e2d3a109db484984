"""The losses and delays in a measured log of a link, as tables for a scenario."""

import logging
import math
from dataclasses import dataclass, field, replace
from numbers import Real
from os import PathLike
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.channel.fit import Fit, fit_counts
from lossyloop.channel.fit import fit as fit_pattern
from lossyloop.launch.nodes.pacer import is_awaited
from lossyloop.launch.record.folders import DATAGRAMS_FILE
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.files.logs.measured import Counts, Trace
from lossyloop.scenario.files.logs.timing import one_way_delays
from lossyloop.scenario.files.text import BadFile, read_text
from lossyloop.scenario.laws.delays import UNITS

_FEW_PACKETS = 1000
_NEGLIGIBLE_DELAY = 0.005  # seconds: less than a step, at up to 200 Hz
_QUANTILES = {"median": 0.5, "p90": 0.9, "p99": 0.99, "max": 1.0}

_logger = logging.getLogger("lossyloop")


@dataclass(frozen=True)
class LinkFit:
    measured: Trace | Counts
    laws: Fit
    delay: dict[str, float] | None = None  # quantiles, one way and in seconds
    replay: dict[str, Any] | None = None  # the [channel] table that replays losses and delays
    # Only of a run, whose record has three links:
    acks: dict[str, float] = field(default_factory=dict)  # the key that [channel] gains
    sensor: "LinkFit | None" = None

    def law(self, *, bursty: bool) -> dict[str, Any]:
        return self.laws.table(bursty=bursty) | self.acks

    @property
    def delays_matter(self) -> bool:
        return self.delay is not None and self.delay["max"] >= _NEGLIGIBLE_DELAY


def fit(
    log: str | PathLike[str],
    *,
    column: str | int | None = None,
    unit: str | None = None,
    one_way: bool | None = None,
    period: float | None = None,
) -> dict[str, Any]:
    """Fit the Bernoulli and Gilbert-Elliott loss laws to a log, and measure its delays.

    Args:
        log: The path of the output of ping, fping, mtr or iperf, or of a table; or the folder
            of a run over UDP.
        column: The name of a table's column, or its number from 1; or fping's host, or mtr's hop.
        unit: That of a table's delays, if its header gives none: "s", "ms", "us" or "ns".
        one_way: Whether the times are one way. By default they are round trips, and are halved,
            unless their column's name says otherwise.
        period: The seconds between packets, in place of what the log's time stamps give.

    Returns:
        What `lossyloop fit --json` prints. Its `channel` (the losses alone) and its `replay`
        (losses and delays) can each serve as a scenario's table. For a run's folder they are of
        the commands and ACKs, and `sensor` has the same keys for the measurements.
    """
    return describe_fit(fit_log(log, column=column, unit=unit, one_way=one_way, period=period))


def fit_log(
    log: str | PathLike[str],
    *,
    column: str | int | None,
    unit: str | None,
    one_way: bool | None,
    period: float | None,
) -> LinkFit:
    from lossyloop.scenario.files.logs.traces import parse_log  # it would slow every command

    _require_options(log, unit, one_way, period)
    path = Path(log)
    if path.is_dir():
        _refuse_options(path, column=column, unit=unit, one_way=one_way, period=period)
        return _fit_run(path)
    column = None if column is None else str(column)
    try:
        measured = parse_log(read_text(path), column, unit)
    except BadFile as error:
        raise ScenarioError(f"{path} {error}") from None
    if isinstance(measured, Counts):
        return fit_measured(measured)
    measured = measured.told(one_way=one_way, period=period)
    if not path.is_file():  # a pipe cannot be read again
        return fit_measured(measured)
    keys = {
        "delays": str(path.resolve()),
        "column": column,
        "delays_unit": unit,
        "delays_one_way": one_way,
        "delays_period": period,
    }
    return fit_measured(measured, {key: value for key, value in keys.items() if value is not None})


def _fit_run(folder: Path) -> LinkFit:
    from lossyloop.study.analysis.real_links import real_links  # it would slow every command

    traces = real_links(folder)

    def fit_link(link: str, more: dict[str, Any]) -> LinkFit:
        record = {"delays": str((folder / DATAGRAMS_FILE).resolve()), "column": link}
        return fit_measured(traces[link], record | {"delays_period": traces[link].period} | more)

    acks = {}
    if "acks" in traces:
        acks["ack_delivery"] = round(float(traces["acks"].pattern.mean()), 6)
    commands = replace(fit_link("commands", acks), acks=acks)
    if "measurements" not in traces:
        return commands
    timing = {"timing": "tick"} if _waits_for_next_step(traces["measurements"]) else {}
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
    """Warns of what the record cannot show. Without `replay`, that table lists the delays."""
    if isinstance(measured, Counts):
        _logger.warning(
            "The log does not give the order of its losses, so bursts cannot be fitted."
        )
        return LinkFit(measured, fit_counts(measured.sent, measured.delivered))
    for note in measured.notes:
        _logger.warning(note)
    if measured.why_untimed:
        _logger.warning(f"Delays are left out, as the log {measured.why_untimed}")
    laws = fit_pattern(measured.pattern)
    if laws.sent < _FEW_PACKETS:
        _logger.warning(
            f"{laws.sent} packets give only a rough fit. Record {_FEW_PACKETS:,} or more."
        )
    if not len(measured.known_times):
        return LinkFit(measured, laws)
    delays = one_way_delays(measured)
    timed = delays[~np.isnan(measured.times)]
    delay = {name: round(float(np.quantile(timed, at)), 12) for name, at in _QUANTILES.items()}
    if replay is None:
        replay = {"delays": delays.tolist()}
        if measured.period:
            replay["delays_period"] = measured.period
    return LinkFit(measured, laws, delay, replay)


def describe_fit(fitted: LinkFit) -> dict[str, Any]:
    if fitted.delays_matter or (fitted.sensor and fitted.sensor.delays_matter):
        _logger.warning("`channel` has the losses alone. For the delays too, use `replay`.")
    sensor = {"sensor": _describe_link(fitted.sensor)} if fitted.sensor else {}
    return _describe_link(fitted) | sensor


def _describe_link(fitted: LinkFit) -> dict[str, Any]:
    laws = fitted.laws
    trace = fitted.measured if isinstance(fitted.measured, Trace) else None

    def law(*, bursty: bool) -> dict[str, Any]:
        return {"channel": fitted.law(bursty=bursty), "netem": laws.netem(bursty=bursty)}

    bernoulli = law(bursty=False) | {"log_likelihood": laws.bernoulli_log_likelihood}
    gilbert_elliott = law(bursty=True) | {"log_likelihood": laws.gilbert_elliott_log_likelihood}
    return {
        "sent": laws.sent,
        "delivered": laws.delivered,
        **law(bursty=laws.bursty),
        "bernoulli": bernoulli,
        "gilbert_elliott": gilbert_elliott if trace else None,
        "delay": fitted.delay,
        "round_trips_halved": bool(trace and fitted.delay and not trace.one_way),
        "period": trace.period if trace else None,
        "replay": fitted.replay,
    }
