"""What the real network did to a run's datagrams, in plain words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.readers.phrases import counted
from lossyloop.reports.wording import rough_number

_LABELS = {
    "measurements": "Real sensor link",
    "commands": "Real command link",
    "acks": "Real ACK link",
}


def traffic_facts(timing: Mapping[str, Any]) -> dict[str, str]:
    links = timing.get("links", {})
    facts = {}
    for key, link in links.items():
        kind, _, name = key.partition(".")
        if kind in _LABELS:
            facts[f"{_LABELS[kind]} {name}".rstrip()] = _link_text(link)
    if links and timing["skipped_states"]:
        facts["Unreported"] = (
            f"{counted(timing['skipped_states'], 'step')} without the controller's report, "
            "counted as sending nothing"
        )
    return facts


def _link_text(link: Mapping[str, Any]) -> str:
    if not link["sent"]:
        return "no datagram is on record"
    share = rough_number(100 * link["lost"] / link["sent"])
    text = f"{share}% of {counted(link['sent'], 'datagram')} lost"
    if link["lost"]:
        text += f", at most {link['longest_outage']:,} in a row"
    if delay := link["delay_seconds"]:
        median, p99 = (rough_number(1e3 * delay[name]) for name in ("median", "p99"))
        text += f"; delay (ms) median {median}, p99 {p99}"
    return text if link["complete"] else f"{text}; part of the run is not on record"
