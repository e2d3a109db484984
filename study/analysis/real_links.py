"""The real links that a run met over UDP, read from its folder."""

from pathlib import Path

from lossyloop.launch.record.folders import DATAGRAMS_FILE
from lossyloop.launch.record.results import Run, load_run
from lossyloop.readers.logs.datagrams import is_datagram_record, parse_links
from lossyloop.readers.logs.measured import Trace
from lossyloop.readers.tables import parse_table
from lossyloop.readers.text import BadFile, read_text
from lossyloop.scenario.errors import ScenarioError, argument


def real_links(folder: Path) -> tuple[Run, dict[str, Trace]]:
    """The run, and its links by name. The commands are always among them."""
    run = load_run(folder)
    path = folder / DATAGRAMS_FILE
    if not path.is_file():
        raise ScenarioError(
            f"{folder} holds no {DATAGRAMS_FILE}. Only a run with --realtime --transport udp "
            "records the real network."
        )
    try:
        traces = _parse(read_text(path))
    except BadFile as error:
        raise ScenarioError(f"{path} {error}") from None
    if not run.scenario.is_single:
        raise ScenarioError(
            f"{folder} is a run of several links, or of a slow sensor. Fit one link at a time: "
            f"name {path}, and as {argument('column')} one of {', '.join(traces)}."
        )
    if "commands" not in traces:
        raise ScenarioError(
            f"{path} has no datagram of the commands. Run for longer, and with an actuator that "
            "sends its record."
        )
    dt = run.scenario.plant.dt
    return run, {link: trace._replace(period=dt) for link, trace in traces.items()}


def _parse(text: str) -> dict[str, Trace]:
    if len(text.split()) < 2:
        return {}  # the header alone
    table = parse_table(text)
    if not is_datagram_record(table):
        raise BadFile("lacks the header that a run writes. Restore it, or run again.")
    return parse_links(table)
