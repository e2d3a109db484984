"""The output of mtr --raw: `x HOP SEQ` for a probe, `p HOP MICROSECONDS SEQ` for its reply."""

import re
from collections import Counter, defaultdict

from lossyloop.readers.logs.measured import NAME_IT, Run, Trace, join_runs
from lossyloop.readers.text import BadFile

_LINE = re.compile(r"^([xphd]) (\d{1,3}) (\S+)(?: (\d{1,9}))? *$", re.ASCII | re.MULTILINE)
_REPORT = re.compile(r'Loss%[\s,;"]+Snt|"Loss%" ?:|<Loss%?>')
_RECORD_RAW = "Record mtr --raw -c 3000 HOST, with mtr 0.87 or later, or use ping."


def recognises(head: str) -> bool:
    start = head[:10_000]
    lines = [line for line in start.split("\n") if line.strip()]
    return bool(_REPORT.search(start)) or 2 * len(_LINE.findall(start)) > len(lines)


def parse(text: str, hop: str | None) -> Trace:
    """`hop` is an address, or the number that the log gives it."""
    if _REPORT.search(text[:10_000]):
        raise BadFile(f"is a report of mtr, which has rounded totals but no packets. {_RECORD_RAW}")
    sent: Counter[int] = Counter()
    replies: defaultdict[int, dict[int, float]] = defaultdict(dict)
    addresses: dict[int, str] = {}
    pending: dict[tuple[int, str], int] = {}  # sequence numbers are shared by all hops, and recur
    for kind, position, value, sequence in (line.groups() for line in _LINE.finditer(text)):
        at = int(position)
        if kind == "x":
            pending[at, value] = sent[at]
            sent[at] += 1
        elif kind == "h":
            addresses[at] = value
        elif kind == "p" and not (sequence and re.fullmatch(r"\d{1,12}", value, re.ASCII)):
            raise BadFile(
                f"has replies that name no probe, so losses cannot be seen. {_RECORD_RAW}"
            )
        elif kind == "p" and (at, sequence) in pending:
            replies[at][pending.pop((at, sequence))] = int(value) / 1e6
    if not sent:
        raise BadFile(f"has no x lines for probes, so it has no record of losses. {_RECORD_RAW}")
    labels = {at: addresses.get(at, "no address") for at in sorted(sent)}
    if hop is None:
        chosen = _destination(sent, set(replies), addresses)
    else:
        chosen = next((at for at in labels if hop in (str(at), addresses.get(at))), None)
    if chosen is None:
        hops = ", ".join(
            f"{at} ({label}, {len(replies[at])} of {sent[at]})" for at, label in labels.items()
        )
        raise BadFile(f"is mtr output with the hops {hops}. Name the far end {NAME_IT}.")
    reading = f"any reply to mtr from hop {chosen} ({labels[chosen]}) as delivered"
    return join_runs([Run(sent[chosen], replies[chosen])], reading)


def _destination(sent: Counter[int], answered: set[int], addresses: dict[int, str]) -> int | None:
    """None if mtr kept probing beyond the last hop that answered, which is then only a router."""
    if not answered:
        return min(sent) if len(sent) == 1 else None
    last = max(answered)
    if any(at > last and 2 * sent[at] > sent[last] for at in sent):
        return None
    # Until mtr knows the length of the path, the far end also answers for hops beyond it.
    same = [at for at in answered if at in addresses and addresses[at] == addresses.get(last)]
    chosen = max(sorted(same or [last]), key=lambda at: sent[at])
    return chosen if 2 * sent[chosen] > max(sent.values()) else None
