"""The `fit` command. All that it prints but the chosen table is a comment, so it can be pasted."""

from pathlib import Path

import click
import numpy as np

from lossyloop.channel.fit import Fit
from lossyloop.cli import options
from lossyloop.cli.output import print_json
from lossyloop.scenario.files.logs.measured import Counts, Trace
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study.analysis.fitting import describe_fit, fit_measured, read_log
from lossyloop.study.reports.wording import counted, number


@click.command()
@click.argument("log", metavar="LOG", type=options.PATH)
@click.option(
    "--column", help="The name or number of a table's column; or fping's host, or mtr's hop."
)
@options.as_json
def fit(log: Path, column: str | None, as_json: bool) -> None:
    """Fit a [channel] table to the output of ping, fping, mtr or iperf, or to a table."""
    measured = read_log(log, column)
    fitted = fit_measured(measured)
    if as_json:
        print_json(describe_fit(measured, fitted))
        return
    click.echo(
        f"# {counted(fitted.sent, 'packet')} sent, {fitted.delivered:,} delivered, "
        f"taking {measured.reading}."
    )
    if isinstance(measured, Counts):
        click.echo()
        _print_law(fitted, bursty=False, prefix="")
    else:
        _print_round_trips(measured)
        _print_both_laws(fitted)


def _print_round_trips(trace: Trace) -> None:
    if len(trace.round_trips):
        median, p99 = 1e3 * np.quantile(trace.round_trips, [0.5, 0.99])
        click.echo(
            f"# Round trips: median {number(median)} ms, 99% within {number(p99)} ms. "
            "See channel.delay."
        )


def _print_both_laws(fitted: Fit) -> None:
    supported = "independent losses (Bernoulli)"
    if fitted.bursty:
        supported = "bursty losses (Gilbert-Elliott)"
    click.echo(
        f"# The data supports {supported}, by BIC: "
        f"bursts add {fitted.gain:.1f} to the log-likelihood."
    )
    click.echo()
    _print_law(fitted, bursty=fitted.bursty, prefix="")
    click.echo("\n# The other law:")
    _print_law(fitted, bursty=not fitted.bursty, prefix="# ")


def _print_law(fitted: Fit, *, bursty: bool, prefix: str) -> None:
    table = {
        key: float(f"{value:.6g}") if isinstance(value, float) else value
        for key, value in fitted.table(bursty=bursty).items()
    }
    for line in toml_lines(table, "channel"):
        click.echo(prefix + line)
    click.echo(f"# netem: {fitted.netem(bursty=bursty)}")
