"""The `watch` command, and what `run --watch` shares with it."""

import logging
import os
import sys
import time
import webbrowser
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from threading import Thread
from typing import TYPE_CHECKING

import click

from lossyloop.cli import options
from lossyloop.launch import ScenarioError
from lossyloop.launch.record.folders import SCENARIO_FILE, SUMMARY_FILE
from lossyloop.launch.record.results import read_summary

if TYPE_CHECKING:
    from lossyloop.reports.live.server import LiveServer

log = logging.getLogger("lossyloop")


@click.command()
@click.argument("folder", metavar="DIR", type=options.PATH)
@click.option(
    "--host",
    default="127.0.0.1",
    metavar="ADDRESS",
    help="Where to listen. Beyond loopback, as in a container, whoever reaches it sees the run.",
)
@click.option("--port", type=click.IntRange(0, 65535), help="[default: a free one]")
def watch(folder: Path, host: str, port: int | None) -> None:
    """Follow a run in the browser, until Ctrl-C.

    DIR is the run's folder, or a folder of runs, of which the newest is shown. The run need not
    have started.
    """
    if folder.is_file():
        raise ScenarioError(f"{folder} is a file. Name the folder of a run.")
    if _holds_other_results(folder):
        raise ScenarioError(f"{folder} holds the results of a study. Name a run's folder.")
    if not host.strip():
        raise click.UsageError("--host is empty. Give an address, or leave it out for loopback.")
    from lossyloop.reports.live.server import LiveServer  # other commands need no HTTP

    with LiveServer(host, port or 0) as server, suppress(KeyboardInterrupt):
        if not server.is_loopback:
            log.warning(f"The page listens on {host}, with no password and no encryption.")
        if not folder.exists():
            log.info(f"{folder} does not exist yet. The page waits for a run there.")
        _show(server, folder)
        _stay_up()


@contextmanager
def page_of_run(folder: Path) -> Iterator[None]:
    """Serves the page while a run lasts, and after that for whoever sits at the terminal."""
    from lossyloop.reports.live.server import LiveServer

    with LiveServer() as server:
        _show(server, folder)
        yield
        with suppress(KeyboardInterrupt):
            if _is_attended() and _ended_by_itself(folder):
                _stay_up()
            server.let_page_see_the_end()


def _holds_other_results(folder: Path) -> bool:
    from lossyloop.study.sweeps.store import MANIFEST_FILE  # which `run` can start without

    has_results = (folder / SUMMARY_FILE).exists() or (folder / MANIFEST_FILE).exists()
    return has_results and not (folder / SCENARIO_FILE).exists()


def _ended_by_itself(folder: Path) -> bool:
    return (folder / SUMMARY_FILE).exists() and read_summary(folder)["status"] != "interrupted"


def _show(server: "LiveServer", folder: Path) -> None:
    server.follow(folder)
    log.info(f"Watch {folder} at {server.url}")
    if _is_attended() and _has_desktop():
        Thread(target=webbrowser.open, args=[server.url], daemon=True).start()


def _is_attended() -> bool:
    return sys.stdout.isatty() and sys.stderr.isatty()


def _has_desktop() -> bool:
    """Without one, a text browser would take over the terminal."""
    names = ("DISPLAY", "WAYLAND_DISPLAY", "BROWSER")
    return sys.platform in ("win32", "darwin") or any(os.environ.get(name) for name in names)


def _stay_up() -> None:
    log.info("The page stays up until Ctrl-C.")
    while True:
        time.sleep(3600)
