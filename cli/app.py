"""The command group, and how errors become messages and exit statuses."""

import signal

import click

from lossyloop.cli.commands import (
    comparing,
    fitting,
    inspecting,
    networking,
    risking,
    running,
    studying,
    watching,
)
from lossyloop.cli.output import escape_unprintable, show_log
from lossyloop.launch import ScenarioError
from lossyloop.protocol.keys import BadKey
from lossyloop.protocol.link import AddressError
from lossyloop.protocol.station import PeerLost, Refused
from lossyloop.scenario.errors import naming_flags

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130


@click.group(
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    commands=[
        running.run,
        watching.watch,
        inspecting.plan,
        inspecting.check,
        inspecting.init,
        inspecting.schema,
        fitting.fit,
        networking.node,
        networking.keys,
        studying.sweep,
        studying.reproduce,
        studying.budget,
        risking.risk,
        comparing.compare,
        studying.report,
    ],
)
@click.version_option(package_name="lossyloop")
def lossyloop() -> None:
    """Co-simulate predictive control over a lossy network. Start with `lossyloop run`."""


def dispatch() -> int:
    escape_unprintable()
    show_log()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # end as tidily as after Ctrl-C
    try:
        with naming_flags():
            return int(lossyloop.main(prog_name="lossyloop", standalone_mode=False) or 0)
    except click.ClickException as error:
        error.show()
        return error.exit_code
    except click.Abort:
        click.echo("Interrupted.", err=True)
        return INTERRUPTED
    except (ScenarioError, AddressError, BadKey, Refused) as error:
        click.echo(f"Error: {error}", err=True)
        return BAD_INPUT
    except (PeerLost, OSError, MemoryError) as error:
        click.echo(f"Error: {str(error) or 'Out of memory.'}", err=True)
        return FAILED
