"""The `export` command."""

import textwrap
from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import print_facts, print_json
from lossyloop.export.exporting import export_to
from lossyloop.export.parts import Precision
from lossyloop.launch import Scenario
from lossyloop.reports import export_text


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
@options.as_json
def export(
    scenario: Scenario, out: Path, precision: Precision, overwrite: bool, as_json: bool
) -> None:
    """Write the controller and the actuator as C99 for a microcontroller."""
    found = export_to(out, scenario, precision, overwrite=overwrite)
    if as_json:
        print_json(found.record)
        return
    click.echo(f"{_wrapped(export_text.answer(found))}\n")
    print_facts(export_text.facts(found))
    click.echo("\n".join(["", *map(_wrapped, export_text.remarks(found))]))


def _wrapped(text: str) -> str:
    return textwrap.fill(text, 100, break_long_words=False, break_on_hyphens=False)
