"""The real links that a run met over UDP, read from its folder."""

import logging
from pathlib import Path

from lossyloop.launch.record.folders import DATAGRAMS_FILE
from lossyloop.launch.record.results import Run, load_run
from lossyloop.protocol.messages import LINKS
from lossyloop.readers.logs.datagrams import is_datagram_record, parse_links
from lossyloop.readers.logs.measured import Trace
from lossyloop.readers.tables import parse_table
from lossyloop.readers.text import BadFile, read_text
from lossyloop.scenario.errors import ScenarioError

_NEARLY_EVERY_STEP = 0.9

_logger = logging.getLogger("lossyloop")


def real_links(folder: Path) -> dict[str, Trace]:
    """By name, and always with the commands. Warns of what the record cannot show."""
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
    if "commands" not in traces:
        raise ScenarioError(
            f"{path} has no datagram of the commands. Run for longer, and with an actuator that "
            "sends its record."
        )
    if not run.scenario.sensor and "measurements" in traces:
        _logger.warning(
            "The run had no [sensor], so its controller acted only when a state came. With the "
            "table [sensor.channel] it acts in every step: keep a [sensor] when you deploy it."
        )
    for link in LINKS:
        if doubt := _doubt(run, link, traces.get(link)):
            _logger.warning(doubt)
    return {link: trace._replace(period=run.scenario.plant.dt) for link, trace in traces.items()}


def _parse(text: str) -> dict[str, Trace]:
    if len(text.split()) < 2:
        return {}  # the header alone
    table = parse_table(text)
    if not is_datagram_record(table):
        raise BadFile("lacks the header that a run writes. Restore it, or run again.")
    return parse_links(table)


def _doubt(run: Run, link: str, trace: Trace | None) -> str:
    if trace is None:
        return f"No datagram of the {link} is on record, so the tables say nothing of their link."
    summaries = (run.summary.get("realtime") or {}).get("links", {})
    if not summaries.get(link, {}).get("complete"):
        return (
            f"The {link} are on record for only a part of the run. If their link was cut at the "
            "end, it is worse than this."
        )
    sent, steps = len(trace.pattern), run.summary["steps"]
    if sent < _NEARLY_EVERY_STEP * steps:
        return (
            f"The {link} took {sent:,} datagrams in {steps:,} steps, so their bursts lasted longer "
            "than this shows. Measure with no simulated loss, and a packet in every step."
        )
    return ""
