"""The command group, and how errors become messages and exit statuses."""

import gc
import signal
from copy import copy
from importlib import import_module

import click

from lossyloop.cli.progress import telling_progress
from lossyloop.cli.terminal import escape_unprintable, show_log
from lossyloop.launch.activity import doing
from lossyloop.launch.memory import OUT_OF_MEMORY
from lossyloop.protocol.errors import AddressError, BadKey, PeerLost, Refused
from lossyloop.scenario.errors import ScenarioError, naming_flags

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# Each command's module in commands/, and its line in the help.
_COMMANDS = {
    "budget": ("studying", "Find the poorest link that meets a cost."),
    "check": ("inspecting", "Say what the plant is, and whether stability is guaranteed."),
    "compare": ("comparing", "Tune your controller and ours, and name the one to use."),
    "export": ("exporting", "Write the controller and the actuator as C."),
    "fit": ("fitting", "Fit a [channel] table to a measured link."),
    "init": ("inspecting", "Write a commented example scenario, and its schema for editors."),
    "keys": ("networking", "Make CURVE keys for nodes on other hosts."),
    "node": ("networking", "Play one role, for another host or container."),
    "plan": ("inspecting", "Show the policy at x0: u = eta + Theta e(w) + Lambda nu."),
    "report": ("studying", "Write report.html for a folder of results."),
    "reproduce": ("studying", "Simulate the paper's figures again, and compare."),
    "risk": ("risking", "Estimate the time until the state leaves its limits."),
    "run": ("running", "Run the closed loop once, each node in a process of its own."),
    "schema": ("inspecting", "Print the JSON Schema of a scenario file."),
    "sweep": ("studying", "Run Monte Carlo paths over a grid."),
    "verify": ("verifying", "Judge [require] in every case."),
    "watch": ("watching", "Follow a run in the browser, until Ctrl-C."),
}
# What each is said to be doing if it takes long. The others are quick, or wait on purpose.
_ACTIVITIES = {
    "budget": "searching for the poorest link",
    "check": "analysing the loop",
    "compare": "comparing controllers",
    "export": "writing the C and its test vectors",
    "fit": "reading and fitting the log",
    "plan": "building and solving the program",
    "report": "writing the report",
    "reproduce": "simulating the paper's figures",
    "risk": "estimating the time to failure",
    "run": "running the loop",
    "verify": "judging the requirements",
    "sweep": "simulating the grid",
}


class _Commands(click.Group):
    """Holds each command by name alone, and imports it when it is called."""

    def resolve_command(
        self, ctx: click.Context, args: list[str]
    ) -> tuple[str | None, click.Command | None, list[str]]:
        name, command, rest = super().resolve_command(ctx, args)
        if name in _COMMANDS:
            module, _ = _COMMANDS[name]
            command = copy(getattr(import_module(f"lossyloop.cli.commands.{module}"), name))
            if name in _ACTIVITIES:
                command.callback = doing(_ACTIVITIES[name])(command.callback)
        return name, command, rest


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    commands=[click.Command(name, help=line) for name, (_, line) in _COMMANDS.items()],
)
@click.version_option(package_name="lossyloop")
def lossyloop() -> None:
    """Co-simulate predictive control over a lossy network. Start with `lossyloop run`."""
    gc.freeze()  # the command is imported by now
    gc.enable()


def dispatch() -> int:
    escape_unprintable()
    show_log()
    signal.signal(signal.SIGTERM, signal.default_int_handler)  # end as tidily as after Ctrl-C
    try:
        with naming_flags(), telling_progress():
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
    except (PeerLost, OSError) as error:
        click.echo(f"Error: {error}", err=True)
        return FAILED
    except MemoryError:  # also a solver's std::bad_alloc
        click.echo(f"Error: {OUT_OF_MEMORY}", err=True)
        return FAILED
