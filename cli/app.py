"""The command group, and how errors become messages and exit statuses."""

import gc
import io
import signal
from copy import copy
from importlib import import_module

import click

from lossyloop.cli.progress import telling_progress
from lossyloop.cli.terminal import escape_unprintable, show_log, tell
from lossyloop.launch.activity import doing
from lossyloop.launch.memory import OUT_OF_MEMORY
from lossyloop.protocol.errors import AddressError, BadKey, PeerLost, Refused
from lossyloop.scenario.errors import ScenarioError, naming_flags

FAILED = 1
BAD_INPUT = 2
INTERRUPTED = 130

# In the order in which they are used: each command's module in commands/, and its line in the help.
_GROUPS = {
    "Describe the loop": {
        "init": ("inspecting", "Write an example scenario to edit."),
        "fit": ("fitting", "Fit a [channel] table to a measured link."),
        "check": ("inspecting", "Say whether the loop is stable, and what limits its cost."),
    },
    "Simulate it, and choose a controller": {
        "run": ("running", "Run the closed loop once, each node in a process of its own."),
        "watch": ("watching", "Follow a run in the browser, until Ctrl-C."),
        "compare": ("comparing", "Tune your controller and ours, and name the one to use."),
        "sweep": ("studying", "Run Monte Carlo paths over a grid."),
    },
    "See whether it is good enough": {
        "risk": ("risking", "Estimate the time until the state leaves its limits."),
        "budget": ("budgeting", "Find the poorest link that meets a cost."),
        "verify": ("verifying", "Judge [require] in every case."),
    },
    "Deploy it": {
        "export": ("exporting", "Write the controller and the actuator as C."),
        "keys": ("networking", "Make CURVE keys for nodes on other hosts."),
        "node": ("networking", "Play one role, for another host or container."),
    },
    "More": {
        "report": ("studying", "Write report.html for a folder of results."),
        "plan": ("inspecting", "Show the policy at x0: u = eta + Theta e(w) + Lambda nu."),
        "reproduce": ("studying", "Simulate the paper's figures again, and compare."),
        "schema": ("inspecting", "Print the JSON Schema of a scenario file."),
    },
}
_COMMANDS = {name: entry for group in _GROUPS.values() for name, entry in group.items()}
# What each is said to be doing if it takes long. The others are quick, or wait on purpose.
_ACTIVITIES = {
    "budget": "searching for the poorest link",
    "check": "analysing the loop",
    "compare": "comparing controllers",
    "export": "writing the C and its test vectors",
    "fit": "reading and fitting the log",
    "plan": "building and solving the QP",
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

    def format_commands(self, ctx: click.Context, formatter: click.HelpFormatter) -> None:
        width = max(map(len, _COMMANDS))
        for title, group in _GROUPS.items():
            with formatter.section(title):
                formatter.write_dl([(name.ljust(width), line) for name, (_, line) in group.items()])


@click.group(
    cls=_Commands,
    context_settings={"help_option_names": ["-h", "--help"], "show_default": True},
    commands=[click.Command(name, help=line) for name, (_, line) in _COMMANDS.items()],
)
@click.version_option(package_name="lossyloop")
def lossyloop() -> None:
    """Will your control loop work over a lossy network, and with which controller?

    \b
    Start with:  lossyloop init cart-pole
                 lossyloop compare cart-pole.toml
    """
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
        error.show(shown := io.StringIO())
        tell(shown.getvalue())
        return error.exit_code
    except click.Abort:
        tell("Interrupted.")
        return INTERRUPTED
    except (ScenarioError, AddressError, BadKey, Refused) as error:
        tell(f"Error: {error}")
        return BAD_INPUT
    except (PeerLost, OSError) as error:
        tell(f"Error: {error}")
        return FAILED
    except MemoryError:  # also a solver's std::bad_alloc
        tell(f"Error: {OUT_OF_MEMORY}")
        return FAILED
