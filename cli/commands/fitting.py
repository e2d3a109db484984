"""The `fit` command."""

from pathlib import Path
from typing import Any

import click

from lossyloop.cli import options
from lossyloop.cli.output import print_json
from lossyloop.cli.terminal import write
from lossyloop.reports.fits.record import fit_record, warn_about_fit
from lossyloop.reports.fits.text import fit_lines
from lossyloop.scenario.laws.delays import UNITS
from lossyloop.study.analysis.fitting import fit_log

_NEXT = "# Next: paste this into your scenario in the place of its link, and run `lossyloop check`."


@click.command()
@click.argument("log", metavar="LOG", type=options.PATH)
@click.option(
    "--column", help="A table's column, by name or number; or one of the log's hosts or hops."
)
@click.option("--unit", type=click.Choice(UNITS), help="Of a table's delays, if it gives none.")
@click.option(
    "--one-way/--round-trip",
    default=None,
    help="What the times are.  [default: round trips, unless the log says otherwise]",
)
@click.option(
    "--period", type=float, metavar="SECONDS", help="Between packets, if the log does not tell."
)
@options.verbose
@options.as_json
def fit(log: Path, verbose: bool, as_json: bool, **reading: Any) -> None:
    """Fit a [channel] table to a measured link.

    LOG is the output of ping, fping, mtr, irtt, sockperf or iperf, a table, or the folder of a
    run over UDP.
    """
    fitted = fit_log(log, **reading)
    warn_about_fit(fitted)
    if as_json:
        print_json(fit_record(fitted))
    else:
        write([*fit_lines(fitted, verbose=verbose), "", _NEXT])
