"""The `export` command."""

from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import print_answer, print_ending, print_facts, print_json, print_remarks
from lossyloop.export.exporting import export_to
from lossyloop.export.parts import Precision
from lossyloop.launch import Scenario
from lossyloop.reports import export_text
from lossyloop.reports.wording import reason_facts
from lossyloop.scenario.errors import ScenarioError


@click.command()
@options.with_scenario
@click.option("--out", type=options.PATH, metavar="DIR", required=True, help="The folder.")
@click.option(
    "--precision",
    type=click.Choice(["float", "double"], case_sensitive=False),
    default="float",
    help="The C type of every number.",
)
@click.option("--overwrite", is_flag=True, help="Replace an earlier export in --out.")
@options.verbose
@options.as_json
def export(
    scenario: Scenario,
    out: Path,
    precision: Precision,
    overwrite: bool,
    verbose: bool,
    as_json: bool,
) -> None:
    """Write the controller and the actuator as C99 for a microcontroller."""
    found = export_to(out, scenario, precision, overwrite=overwrite)
    if as_json:
        print_json(found.record)
    else:
        print_answer(export_text.answer(found), scenario.verdict.sentence)
        print_facts(export_text.facts(found) + reason_facts(scenario.reasons if verbose else ()))
        print_remarks(export_text.remarks(found))
        print_ending(None, export_text.next_step(found))
    if found.refusal:  # so that no build script takes the actuator for a whole export
        raise ScenarioError(export_text.refusal(found))
