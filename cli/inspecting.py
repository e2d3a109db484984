"""The commands that run no loop: `plan`, `check`, `init` and `fit`."""

from dataclasses import asdict
from pathlib import Path

import click
import numpy as np

from lossyloop import launch
from lossyloop.channel.fit import Fit, fit_counts
from lossyloop.channel.fit import fit as fit_laws
from lossyloop.cli import options
from lossyloop.cli.output import print_facts, print_json, print_table
from lossyloop.launch import Scenario, ScenarioError
from lossyloop.launch.record.folders import writing_to
from lossyloop.launch.runner import log, warn_about
from lossyloop.scenario.files.logs.measured import Counts
from lossyloop.scenario.files.logs.traces import parse_log
from lossyloop.scenario.files.text import BadFile, read_text
from lossyloop.scenario.load import EXAMPLES, example_text
from lossyloop.scenario.resolved import toml_lines
from lossyloop.study.analysis import checking
from lossyloop.study.reports.wording import check_facts, counted, number

_FEW_PACKETS = 1000


@click.command()
@options.with_scenario
@options.as_json
def plan(scenario: Scenario, as_json: bool) -> None:
    """Show the policy at x0: u = eta + Theta e(w) + Lambda nu."""
    warn_about(scenario)
    policy = launch.plan(scenario)
    if as_json:
        print_json({name.rstrip("_"): value for name, value in asdict(policy).items()})
        return
    inputs = scenario.plant.inputs
    shown = 12  # gains a row; more would not fit a terminal
    rows = [
        [str(row // inputs), str(row % inputs + 1), number(offset)]
        + [
            " ".join(f"{gain:8.3g}" for gain in gains[row, :shown])
            + " ..." * (gains.shape[1] > shown)
            for gains in (policy.theta + 0.0, policy.lambda_ + 0.0)
        ]
        for row, offset in enumerate(np.asarray(policy.eta))
    ]
    print_table(["step", "input", "eta", "Theta", "Lambda"], rows)
    click.echo()
    costs = {
        "Expected cost": policy.expected_cost,
        "Regulariser": policy.regulariser,
        "Objective": policy.objective,
    }
    print_facts((label, f"{value:.8g}") for label, value in costs.items())


@click.command()
@options.with_scenario
@options.as_json
def check(scenario: Scenario, as_json: bool) -> None:
    """Say what the plant is, and whether stability is guaranteed."""
    findings = checking.check(scenario)
    if as_json:
        print_json(findings)
    else:
        click.echo(scenario.name)
        print_facts(check_facts(findings))


@click.command()
@click.argument("name", type=click.Choice(EXAMPLES, case_sensitive=False))
@click.option(
    "--out", type=options.PATH, metavar="FILE", help="Where to write it.  [default: NAME.toml]"
)
def init(name: str, out: Path | None) -> None:
    """Write a commented example scenario."""
    path = out or Path(f"{name}.toml")
    if path.exists():
        raise ScenarioError(f"{path} exists already. Move it, or choose another file with --out.")
    with writing_to(path), path.open("x", encoding="utf-8") as file:
        file.write(example_text(name))
    click.echo(f"Wrote {path}. Edit it, then give it to `lossyloop check` or `lossyloop run`.")


@click.command()
@click.argument("trace", metavar="LOG", type=options.PATH)
@click.option(
    "--column", help="The name or number of a table's column; or fping's host, or mtr's hop."
)
@options.as_json
def fit(trace: Path, column: str | None, as_json: bool) -> None:
    """Fit a [channel] table to the output of ping, fping, mtr or iperf, or to a table."""
    try:
        measured = parse_log(read_text(trace), column)
    except BadFile as error:
        raise ScenarioError(f"{trace} {error}") from None
    if isinstance(measured, Counts):
        _print_counts(measured, as_json)
        return
    for note in measured.notes:
        log.warning(note)
    found = fit_laws(measured.pattern)
    if found.sent < _FEW_PACKETS:
        log.warning(f"{found.sent} packets give only a rough fit. Record {_FEW_PACKETS:,} or more.")
    laws = {
        name: {
            "channel": found.table(bursty=bursty),
            "netem": found.netem(bursty=bursty),
            "log_likelihood": likelihood,
        }
        for name, bursty, likelihood in (
            ("bernoulli", False, found.bernoulli_log_likelihood),
            ("gilbert_elliott", True, found.gilbert_elliott_log_likelihood),
        )
    }
    if as_json:
        chosen = {
            "channel": found.table(bursty=found.bursty),
            "netem": found.netem(bursty=found.bursty),
        }
        print_json({"sent": found.sent, "delivered": found.delivered, **chosen, **laws})
        return
    # All but the chosen table is a comment, so the whole output can be pasted.
    click.echo(_reading(found, measured.reading))
    if len(measured.round_trips):
        median, tail = (
            number(1e3 * time) for time in np.quantile(measured.round_trips, [0.5, 0.99])
        )
        click.echo(f"# Round trips: median {median} ms, 99% within {tail} ms. See channel.delay.")
    supported = (
        "bursty losses (Gilbert-Elliott)" if found.bursty else "independent losses (Bernoulli)"
    )
    click.echo(
        f"# The data supports {supported}, by BIC: "
        f"bursts add {found.gain:.1f} to the log-likelihood."
    )
    click.echo()
    _print_law(found, bursty=found.bursty, prefix="")
    click.echo("\n# The other law:")
    _print_law(found, bursty=not found.bursty, prefix="# ")


def _print_counts(counts: Counts, as_json: bool) -> None:
    log.warning("The log does not give the order of its losses, so bursts cannot be fitted.")
    found = fit_counts(counts.sent, counts.delivered)
    law = {"channel": found.table(bursty=False), "netem": found.netem(bursty=False)}
    if as_json:
        bernoulli = {**law, "log_likelihood": found.bernoulli_log_likelihood}
        laws = {"bernoulli": bernoulli, "gilbert_elliott": None}
        print_json({"sent": found.sent, "delivered": found.delivered, **law, **laws})
        return
    click.echo(_reading(found, counts.reading) + "\n")
    _print_law(found, bursty=False, prefix="")


def _reading(found: Fit, reading: str) -> str:
    return (
        f"# {counted(found.sent, 'packet')} sent, {found.delivered:,} delivered, taking {reading}."
    )


def _print_law(found: Fit, *, bursty: bool, prefix: str) -> None:
    table = {
        key: float(f"{value:.6g}") if isinstance(value, float) else value
        for key, value in found.table(bursty=bursty).items()
    }
    for line in toml_lines(table, "channel"):
        click.echo(prefix + line)
    click.echo(f"# netem: {found.netem(bursty=bursty)}")
