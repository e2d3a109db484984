"""The `node` and `keys` commands."""

import subprocess
import sys
from pathlib import Path
from typing import Any

import click

from lossyloop.cli import options
from lossyloop.cli.one_run import conclude, deserves_report
from lossyloop.cli.output import (
    print_answer,
    print_ending,
    print_json,
    progress_bar,
    write_report,
)
from lossyloop.cli.terminal import tell
from lossyloop.launch.nodes.node import NodeSettings
from lossyloop.launch.nodes.scenario_node import ScenarioNode
from lossyloop.launch.nodes.standalone import (
    endpoints,
    load_keys,
    make_keys,
    node_of,
    suggest_datagrams,
)
from lossyloop.launch.record.folders import REPORT_FILE, DiskFull, claim_run_folder, require_vacant
from lossyloop.launch.roles import layout_of
from lossyloop.launch.runner import finish_run, require_mode, warn_about
from lossyloop.protocol.messages import ROLES, Stop, Transport
from lossyloop.protocol.ring import Layout
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_for_role


@click.command(context_settings={"auto_envvar_prefix": "LOSSYLOOP"})
@click.argument("role", type=click.Choice(ROLES, case_sensitive=False))
@options.with_source
@click.option("--name", help="Which of several actuators this node is.")
@click.option(
    "--bind",
    metavar="[NAME=]ADDRESS",
    multiple=True,
    help="Where the upstream peer reaches this node.  [default: loopback]",
)
@click.option(
    "--connect",
    metavar="[NAME=]ADDRESS",
    multiple=True,
    help="Where the downstream peer listens.  [default: loopback]",
)
@click.option(
    "--keys",
    type=options.PATH,
    metavar="DIR",
    help="The peers' public keys, and this node's private one.",
)
@click.option(
    "--own-key",
    type=options.PATH,
    metavar="DIR",
    help="Keep the private key here, and make it if need be.",
)
@click.option("--insecure", is_flag=True, help="Allow a bind beyond loopback without keys.")
@click.option("--run-id", help="Refuse peers that were not given this name too.")
@click.option(
    "--timeout",
    type=float,
    default=60,
    callback=options.positive,
    help="Seconds to wait for a peer.",
)
@options.realtime
@options.transport
@options.out("The plant's run folder.  [default: a new one in runs/]")
@options.overwrite
@options.no_report
@options.verbose
@options.as_json
def node(
    role: str,
    source: Path | None,
    overrides: dict[str, Any],
    name: str | None,
    bind: tuple[str, ...],
    connect: tuple[str, ...],
    keys: Path | None,
    own_key: Path | None,
    insecure: bool,
    run_id: str | None,
    timeout: float,
    realtime: bool,
    transport: Transport,
    out: Path | None,
    overwrite: bool,
    no_report: bool,
    verbose: bool,
    as_json: bool,
) -> int:
    """Play one role, for another host or container.

    The ring is plant, controller, channel, actuator. Each node binds for the one before it and
    connects to the one after it. With several actuators, the plant takes a --bind and the channel
    a --connect for each, by name. The plant keeps the run's folder. Options can also come from
    the environment, as LOSSYLOOP_BIND, LOSSYLOOP_RUN_ID and so on.
    """
    scenario = load_for_role(role, source, overrides)
    require_mode(scenario, realtime=realtime, transport=transport)
    if own_key and not keys:
        raise click.UsageError("--own-key needs --keys DIR, where the public keys are shared.")
    if run_id and len(run_id) > 100:
        raise click.UsageError("--run-id is too long. Use at most 100 characters.")
    layout = layout_of(scenario)
    node = node_of(layout, role, name)
    addresses = endpoints(layout, node, bind, connect, protected=bool(keys) or insecure)
    if realtime and transport == "tcp":
        suggest_datagrams(list(addresses.values()))
    if role == "plant":
        require_vacant(out, overwrite=overwrite)
        warn_about(scenario)
    node_keys = load_keys(layout, node, keys, own_key, timeout) if keys else None
    folder: Path | None = None

    def claim() -> Path:
        nonlocal folder
        folder = claim_run_folder(out, scenario, overwrite=overwrite)
        return folder

    settings = NodeSettings(node, realtime, timeout, run_id, node_keys, transport)
    with ScenarioNode(scenario, settings) as running:
        for side, address in addresses.items():
            running.station.open(side, address)
        if role != "plant":
            stop = running.serve()
            if as_json:
                print_json({"status": stop.status, "reason": stop.reason})
            tell(f"The {node} has stopped: {stop.reason or 'the run is complete.'}")
            return 0 if stop.status == "completed" else 1
        failure = None
        try:
            with progress_bar("Steps") as show:
                running.serve_plant(claim, lambda steps: show(steps, scenario.steps))
        except DiskFull as error:
            if folder is None:
                raise
            failure = Stop(status="failed", reason=str(error))
    assert folder is not None
    summary = finish_run(scenario, folder, failure).summary
    if not no_report and deserves_report(summary):
        write_report(folder, _report_in_another_process)
    return conclude(summary, scenario, folder, as_json, verbose)


def _report_in_another_process(folder: Path) -> None:
    """A node imports no plotting library."""
    command = [sys.executable, "-P", "-m", "lossyloop.cli", "report", "--", str(folder)]
    if subprocess.run(command, stdout=subprocess.DEVNULL, check=False).returncode:
        raise ScenarioError(f"{folder / REPORT_FILE} was not written.")


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.argument("scenario", type=options.PATH, required=False)
def keys(folder: Path, scenario: Path | None) -> None:
    """Make CURVE keys for nodes on other hosts.

    Give the SCENARIO if it has several actuators, since each has a key of its own.
    """
    make_keys(folder, layout_of(load_for_role("channel", scenario, {})) if scenario else Layout())
    print_answer(f"Wrote a pair of keys for each node in {folder}.")
    print_ending(
        None,
        "Next: give each host every NODE.key, but only its own NODE.key_secret. Then start "
        "`lossyloop node` there with --keys.",
    )
