"""The `fit` command. All that it prints but the chosen table is a comment, so it can be pasted."""

from collections.abc import Iterable
from pathlib import Path

import click

from lossyloop.channel.fit import Fit
from lossyloop.cli import options
from lossyloop.cli.output import print_json
from lossyloop.scenario.files.logs.measured import Counts, Trace
from lossyloop.scenario.laws.delays import UNITS
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study.analysis.fitting import LinkFit, describe_fit, fit_log
from lossyloop.study.reports.wording import counted, number


@click.command()
@click.argument("log", metavar="LOG", type=options.PATH)
@click.option(
    "--column", help="The name or number of a table's column; or fping's host, or mtr's hop."
)
@click.option("--unit", type=click.Choice(UNITS), help="Of a table's delays, if it gives none.")
@click.option(
    "--one-way/--round-trip",
    default=None,
    help="What the times are.  [default: round trips, unless their column's name says otherwise]",
)
@click.option(
    "--period", type=float, metavar="SECONDS", help="Between packets, if the log does not tell."
)
@options.as_json
def fit(
    log: Path,
    column: str | None,
    unit: str | None,
    one_way: bool | None,
    period: float | None,
    as_json: bool,
) -> None:
    """Fit a [channel] table to a measured link.

    LOG is the output of ping, fping, mtr or iperf, a table, or the folder of a run over UDP.
    """
    fitted = fit_log(log, column=column, unit=unit, one_way=one_way, period=period)
    if as_json:
        print_json(describe_fit(fitted))
    else:
        click.echo("\n".join(fit_lines(fitted)))


def fit_lines(fitted: LinkFit) -> list[str]:
    lines = _link_lines(fitted, "channel")
    if fitted.sensor:
        lines += ["", "", *_link_lines(fitted.sensor, "sensor.channel")]
    return lines


def _link_lines(fitted: LinkFit, name: str) -> list[str]:
    measured = fitted.measured
    laws = fitted.laws
    lines = [
        f"# {counted(laws.sent, 'packet')} sent, {laws.delivered:,} delivered, "
        f"taking {measured.reading}."
    ]
    if isinstance(measured, Counts):
        return [*lines, "", *_law_lines(fitted, name, bursty=False)]
    if fitted.delay:
        lines += _delay_lines(measured, fitted.delay)
    lines += [_choice_of_law(laws), ""]
    law = _law_lines(fitted, name, bursty=laws.bursty)
    replay = list(toml_lines(fitted.replay, name)) if fitted.replay else []
    if fitted.replay and "timing" in fitted.replay:
        replay.append("# Over UDP, a measurement this late is used when the next step starts.")
    if fitted.delays_matter:
        lines += ["# This replays the losses and the delays, in order:", *replay]
        lines += ["", "# The losses alone, as a law:", *_commented(law)]
    else:
        lines += law
        if replay:
            lines += ["", "# That leaves out the delays. If they matter beside your dt, use:"]
            lines += _commented(replay)
    other_law = _law_lines(fitted, name, bursty=not laws.bursty)
    return [*lines, "", "# The other law:", *_commented(other_law)]


def _delay_lines(trace: Trace, delay: dict[str, float]) -> list[str]:
    median, p90, p99, longest = (f"{number(1e3 * seconds)} ms" for seconds in delay.values())
    lines = [
        f"# One-way delay: median {median}, 90% within {p90}, 99% within {p99}, longest {longest}."
    ]
    if trace.one_way:
        lines.append("# The times are one way, so they are not halved.")
    elif trace.says_its_way:
        lines.append("# These are the round trips, halved.")
    else:
        lines.append("# The times are taken for round trips, and halved. If not, give --one-way.")
    if trace.period:
        lines.append(
            f"# A packet was sent every {number(1e3 * trace.period)} ms. A replay at another dt "
            "keeps each burst's length in seconds."
        )
    else:
        lines.append(
            "# A replay takes one packet a step. If they were not sent every dt, give --period."
        )
    return lines


def _choice_of_law(laws: Fit) -> str:
    supported = "independent losses (Bernoulli)"
    if laws.bursty:
        supported = "bursty losses (Gilbert-Elliott)"
    return (
        f"# The data supports {supported}, by BIC: "
        f"bursts add {laws.gain:.1f} to the log-likelihood."
    )


def _law_lines(fitted: LinkFit, name: str, *, bursty: bool) -> list[str]:
    table = {
        key: float(f"{value:.6g}") if isinstance(value, float) else value
        for key, value in fitted.law(bursty=bursty).items()
    }
    return [*toml_lines(table, name), f"# netem: {fitted.laws.netem(bursty=bursty)}"]


def _commented(lines: Iterable[str]) -> list[str]:
    return [line if line.startswith("#") else f"# {line}" for line in lines]
