"""Options that several commands share."""

import math
from collections.abc import Callable
from functools import wraps
from pathlib import Path
from typing import Any

import click

from lossyloop import launch
from lossyloop.cli.values import parse_overrides

PATH = click.Path(path_type=Path)
COUNT = click.IntRange(min=1)

as_json = click.option(
    "--json", "as_json", is_flag=True, help="Print one JSON object, and nothing else."
)
verbose = click.option("--verbose", "-v", is_flag=True, help="Also print the details.")
no_report = click.option("--no-report", is_flag=True, help="Do not write report.html.")
overwrite = click.option("--overwrite", is_flag=True, help="Replace an earlier run in --out.")
realtime = click.option("--realtime", is_flag=True, help="Follow the wall clock at plant.dt.")
transport = click.option(
    "--transport",
    type=click.Choice(["tcp", "udp"], case_sensitive=False),
    default="tcp",
    help="In real time, udp sends measurements, commands and ACKs as datagrams.",
)
jobs = click.option("--jobs", type=COUNT, help="Worker processes.  [default: all cores]")
scheduler = click.option(
    "--scheduler", metavar="ADDRESS", help="Run on this Dask scheduler's workers."
)
warmup = click.option(
    "--warmup",
    type=click.IntRange(min=0),
    default=0,
    metavar="STEPS",
    help="Leave so many first steps out of the metrics.",
)


def out(text: str) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    return click.option("--out", type=PATH, metavar="DIR", help=text)


study_folder = out("The folder.  [default: in runs/, named by its settings]")


def positive(_: click.Context, __: click.Parameter, value: float | None) -> float | None:
    if value is not None and not 0 < value < math.inf:
        raise click.BadParameter(f"{value} is not a finite number above 0.")
    return value


def with_scenario(command: Callable[..., Any]) -> Callable[..., Any]:
    """Adds [SCENARIO] and --set, and passes the command the loaded `scenario`."""

    @with_source
    @wraps(command)
    def loading(source: Path | None, overrides: dict[str, Any], **options: Any) -> Any:
        return command(scenario=launch.load_scenario(source, overrides), **options)

    return loading


def with_source(command: Callable[..., Any]) -> Callable[..., Any]:
    """The same, for a command that loads `source` with `overrides` by itself."""

    @click.argument("scenario", type=PATH, required=False)
    @click.option(
        "--set",
        metavar="KEY=VALUE",
        multiple=True,
        help="Override a scenario key. Repeatable.",
    )
    @wraps(command)
    def parsing(scenario: Path | None, **options: Any) -> Any:
        overrides = parse_overrides(options.pop("set"))
        return command(source=scenario, overrides=overrides, **options)

    return parsing
