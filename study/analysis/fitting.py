"""The loss law that fits a measured log of a link."""

import logging
from os import PathLike
from pathlib import Path
from typing import Any

from lossyloop.channel.fit import Fit, fit_counts
from lossyloop.channel.fit import fit as fit_pattern
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.files.logs.measured import Counts, Trace
from lossyloop.scenario.files.text import BadFile, read_text

_FEW_PACKETS = 1000

_logger = logging.getLogger("lossyloop")


def fit(log: str | PathLike[str], *, column: str | int | None = None) -> dict[str, Any]:
    """Fit the Bernoulli and Gilbert-Elliott loss laws to a log, and choose between them.

    Args:
        log: The path of the output of ping, fping, mtr or iperf, or of a table.
        column: The name of a table's column, or its number from 1; or fping's host, or mtr's hop.

    Returns:
        What `lossyloop fit --json` prints. Its `channel` can serve as a scenario's table.
    """
    measured = read_log(log, column)
    return describe_fit(measured, fit_measured(measured))


def read_log(log: str | PathLike[str], column: str | int | None) -> Trace | Counts:
    if not isinstance(log, str | PathLike):
        raise ScenarioError(
            f"log is a {type(log).__name__}, but must be the path of a file. Save it to one."
        )
    from lossyloop.scenario.files.logs.traces import parse_log  # it would slow every command

    path = Path(log)
    try:
        return parse_log(read_text(path), None if column is None else str(column))
    except BadFile as error:
        raise ScenarioError(f"{path} {error}") from None


def fit_measured(measured: Trace | Counts) -> Fit:
    """Warns of what the log cannot show."""
    if isinstance(measured, Counts):
        _logger.warning(
            "The log does not give the order of its losses, so bursts cannot be fitted."
        )
        return fit_counts(measured.sent, measured.delivered)
    for note in measured.notes:
        _logger.warning(note)
    fitted = fit_pattern(measured.pattern)
    if fitted.sent < _FEW_PACKETS:
        _logger.warning(
            f"{fitted.sent} packets give only a rough fit. Record {_FEW_PACKETS:,} or more."
        )
    return fitted


def describe_fit(measured: Trace | Counts, fitted: Fit) -> dict[str, Any]:
    def law(*, bursty: bool) -> dict[str, Any]:
        return {"channel": fitted.table(bursty=bursty), "netem": fitted.netem(bursty=bursty)}

    bernoulli = law(bursty=False) | {"log_likelihood": fitted.bernoulli_log_likelihood}
    gilbert_elliott = law(bursty=True) | {"log_likelihood": fitted.gilbert_elliott_log_likelihood}
    return {
        "sent": fitted.sent,
        "delivered": fitted.delivered,
        **law(bursty=fitted.bursty),
        "bernoulli": bernoulli,
        "gilbert_elliott": None if isinstance(measured, Counts) else gilbert_elliott,
    }
