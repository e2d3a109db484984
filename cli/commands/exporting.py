"""The `export` command."""

from pathlib import Path

import click

from lossyloop.cli import options
from lossyloop.cli.output import print_json
from lossyloop.export.exporting import export_to
from lossyloop.export.parts import Precision
from lossyloop.launch import Scenario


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
    else:
        click.echo(f"Exported to {out}. {found.refusal or ''}")
