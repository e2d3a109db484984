"""The `run` command. It imports little before it has started the slowest nodes."""

from pathlib import Path
from typing import Any

import click

from lossyloop.cli import options
from lossyloop.launch.nodes.processes import HOLD_THE_SCENARIO, head_start
from lossyloop.protocol.messages import ROLES


@click.command()
@options.with_source
@options.out("The run's folder.  [default: a new one in runs/]")
@options.overwrite
@click.option(
    "--in-process", is_flag=True, help="Use one process and no sockets. The result is the same."
)
@options.realtime
@options.transport
@click.option(
    "--external",
    type=click.Choice(ROLES, case_sensitive=False),
    help="Leave this role to your own program.",
)
@click.option(
    "--name",
    "names",
    multiple=True,
    help="Of several actuators, leave only this one to it. Repeatable.",
)
@click.option("--watch", is_flag=True, help="Follow the run in the browser.")
@options.no_report
@options.verbose
@options.as_json
def run(
    source: Path | None, overrides: dict[str, Any], names: tuple[str, ...], **flags: Any
) -> int:
    """Run the closed loop once, each node in a process of its own."""
    is_usual = not (flags["in_process"] or flags["external"])
    with head_start(HOLD_THE_SCENARIO if is_usual else ()) as waiting:
        from lossyloop.cli.one_run import carry_out, external_nodes, timed_for_external
        from lossyloop.scenario.load import load_scenario

        scenario = load_scenario(source, overrides)
        if flags["external"]:
            scenario = timed_for_external(scenario)
        flags["external"] = external_nodes(scenario, flags["external"], names)
        return carry_out(scenario, waiting, **flags)
