"""`lossyloop.fit`."""

from os import PathLike

from lossyloop._studies.result import Result
from lossyloop.reports.fits.record import fit_record, warn_about_fit
from lossyloop.reports.pages.fit_page import fit_page
from lossyloop.study.analysis.fitting import fit_log


def fit(
    log: str | PathLike[str],
    *,
    column: str | int | None = None,
    unit: str | None = None,
    one_way: bool | None = None,
    period: float | None = None,
) -> Result:
    """Fit the Bernoulli and Gilbert-Elliott loss laws to a log, and measure its delays.

    Args:
        log: The path of the output of ping, fping, mtr, irtt, sockperf or iperf, or of a table;
            or the folder of a run over UDP.
        column: The name of a table's column, or its number from 1; or one of several hosts, or
            mtr's hop. A host and a column are parted by a comma.
        unit: That of a table's delays, if its header gives none: "s", "ms", "us" or "ns".
        one_way: Whether the times are one way. By default they are round trips, and are halved,
            unless their column's name says otherwise.
        period: The seconds between packets, in place of what the log's time stamps give.

    Returns:
        What `lossyloop fit --json` prints. Its `channel` (the losses alone) and its `replay`
        (losses and delays) can each serve as a scenario's table. For a run's folder they are of
        the commands and ACKs, and `sensor` has the same keys for the measurements.
    """
    fitted = fit_log(log, column=column, unit=unit, one_way=one_way, period=period)
    warn_about_fit(fitted)
    return Result(fit_record(fitted)).shown_as(fit_page(fitted, str(log)))
