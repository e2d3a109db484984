"""The output of fping -c, -C or -l, for one host among those that it names."""

import re

from lossyloop.readers.logs.measured import NAME_IT, UNSEEN_END, Run, Trace, join_runs, seconds
from lossyloop.readers.text import BadFile

_TIME = r"\d{1,9}(?:[.,]\d{1,9})?"
_LINE = re.compile(
    r"(?<!\S)(?P<host>\S+) +: (?:"
    rf"\[(?P<number>\d{{1,9}})\], (?:\d+ bytes, (?P<time>{_TIME}) ms|timed out)"
    r"|xmt/rcv/%\w+ = (?P<sent>\d{1,18})/(?P<received>\d{1,18})/"
    rf"|(?P<times>(?:(?:-|\d{{1,9}}[.,]\d{{1,9}}|\d{{3,9}})(?: +|$))+)$)",
    re.ASCII | re.MULTILINE,
)


def recognises(head: str) -> bool:
    if " : " not in head:
        return False
    found = list(_LINE.finditer(head))
    if any(line["times"] is None for line in found):
        return True
    # A list of times alone could be anything, unless there is nothing else.
    lines = [line for line in head.split("\n") if line.strip() and not line.startswith("#")]
    return 0 < len(found) == len(lines) and all(" " in line["times"].strip() for line in found)


def parse(text: str, host: str | None) -> Trace:
    firsts: dict[str, re.Match[str]] = {}
    for line in _LINE.finditer(text):
        firsts.setdefault(line["host"], line)
    if len(firsts) > 1 and host not in firsts:
        raise BadFile(
            f"is fping output for several hosts: {', '.join(firsts)[:400]}. Name one {NAME_IT}."
        )
    first = firsts[host] if host in firsts else next(iter(firsts.values()))
    runs: list[Run] = []
    sent = 0
    replies: dict[int, float] = {}
    for line in _LINE.finditer(text):
        if line["host"] != first["host"]:
            continue
        if line["number"] is None:
            runs.append(_close(line, sent, replies))
            sent, replies = 0, {}
            continue
        number = int(line["number"])
        if number in replies or (number == 0 and sent == 1 and not line["time"]):
            raise BadFile(
                "repeats its sequence numbers, as when fping is started again and again. "
                "Record one run with its totals, such as fping -c 3000 HOST > fping.log 2>&1."
            )
        sent = max(sent, number + 1)
        if line["time"]:
            replies[number] = seconds(line["time"])
    notes = []
    if sent:
        runs.append(Run(sent, replies))
        if "timed out" not in text:
            notes.append(UNSEEN_END)
    if first["number"] and "timed out" in text:
        runs[0] = _without_start(runs[0], int(first["number"]))
    if not any(run.sent for run in runs):
        raise BadFile("is fping output in which nothing was sent. Record it again.")
    return join_runs(runs, f"any reply to fping from {first['host']} as delivered", notes)


def _close(summary: re.Match[str], sent: int, replies: dict[int, float]) -> Run:
    if summary["times"]:
        times = summary["times"].split()
        listed = {number: seconds(time) for number, time in enumerate(times) if time != "-"}
        return Run(max(sent, len(times)), listed | replies)
    if int(summary["received"]) > len(replies):
        raise BadFile(
            f"reports {summary['received']} replies of {summary['sent']} but shows {len(replies)}. "
            "Record all of fping's output, without -q."
        )
    return Run(max(sent, int(summary["sent"])), replies)


def _without_start(run: Run, first: int) -> Run:
    """An fping that reports its timeouts mentions every request, so an absent start was cut off."""
    if first < 100:  # reports of the first requests may come in any order
        return run
    kept = {number - first: time for number, time in run.replies.items() if number >= first}
    return Run(run.sent - first, kept)
