"""The output of irtt client, as text or JSON. It times each direction, by the two hosts' clocks."""

import re

import msgspec
import numpy as np

from lossyloop.readers.logs.measured import HEAD, NAME_IT, UNSEEN_END, Counts, Run, Trace, join_runs
from lossyloop.readers.text import BadFile

_TIMES = {"rtt": "rtt", "sd": "send", "rd": "receive"}  # as the text and the JSON name them
_REPLY = re.compile(r"(?<!\S)seq=(\d{1,9}) (rtt=.*) ipdv=", re.ASCII)
_TOTALS = re.compile(r"packets sent/received: (\d{1,18})/(\d{1,18}) ", re.ASCII)
_DURATION = re.compile(r"(\d{1,12}(?:\.\d+)?)([^\d.]+)", re.ASCII)
_SECONDS = {"h": 3600, "m": 60, "s": 1, "ms": 1e-3, "ns": 1e-9}  # otherwise µs, in any encoding


class _Delays(msgspec.Struct):
    """In nanoseconds."""

    rtt: float = np.nan
    send: float = np.nan
    receive: float = np.nan


class _RoundTrip(msgspec.Struct):
    delay: _Delays


class _Parameters(msgspec.Struct):
    interval: float


class _Configuration(msgspec.Struct):
    params: _Parameters


class _Result(msgspec.Struct):
    round_trips: list[_RoundTrip]
    config: _Configuration | None = None


def recognises(head: str) -> bool:
    return _is_json(head) or bool(_REPLY.search(head) or _TOTALS.search(head))


def parse(text: str, column: str | None) -> Trace | Counts:
    """The times that `column` names. By default the outward ones, if the clocks agree."""
    if column not in (None, *_TIMES):
        raise BadFile(f"is irtt output, with the times {', '.join(_TIMES)}. Name one {NAME_IT}.")
    totals = _TOTALS.search(text)
    if totals and int(totals[1]) >= int(totals[2]) > 0 and not _REPLY.search(text):
        return Counts(int(totals[1]), int(totals[2]), "irtt's totals")
    traces = _from_json(text) if _is_json(text[:HEAD]) else _from_text(text)
    if not len(traces["rtt"].pattern):
        raise BadFile("is irtt output in which nothing was sent. Record it again.")
    one_way_times = np.concatenate([traces["sd"].known_times, traces["rd"].known_times])
    clocks_agree = len(one_way_times) > 0 and one_way_times.min() >= 0
    if not clocks_agree and column in ("sd", "rd"):
        raise BadFile(f"has no one-way times from clocks that agree. Name rtt {NAME_IT}.")
    column = column or ("sd" if clocks_agree else "rtt")
    trace = traces[column]
    notes = list(trace.notes)
    if column != "rtt":
        median = 1e3 * np.median(traces["rtt"].known_times)
        notes.append(
            f"The round trip's median is {median:.3g} ms. Its part {column} is right only if the "
            f"two hosts' clocks agree. If they may not, name rtt {NAME_IT}."
        )
    elif len(one_way_times) and not clocks_agree:
        notes.append("Some one-way times are negative, so only the round trips are used.")
    reading = f"any reply to irtt as delivered, with its {column}"
    return trace._replace(reading=reading, notes=tuple(notes), one_way=column != "rtt")


def _is_json(start: str) -> bool:
    return start.lstrip().startswith("{") and ('"irtt"' in start or '"round_trips"' in start)


def _from_json(text: str) -> dict[str, Trace]:
    try:
        result = msgspec.json.decode(text, type=_Result)
    except (msgspec.DecodeError, RecursionError):
        raise BadFile("is not the whole JSON of one irtt test. Record one, with -o.") from None
    times = {
        name: np.array([getattr(trip.delay, key) for trip in result.round_trips]) / 1e9
        for name, key in _TIMES.items()
    }
    period = result.config.params.interval / 1e9 if result.config else None
    arrived = ~np.isnan(times["rtt"])
    return {name: Trace(arrived, times=times[name], period=period) for name in _TIMES}


def _from_text(text: str) -> dict[str, Trace]:
    runs: dict[str, list[Run]] = {name: [] for name in _TIMES}
    notes = set()
    for part in text.split("[Connecting]"):
        replies: dict[str, dict[int, float]] = {name: {} for name in _TIMES}
        for line in _REPLY.finditer(part):
            if int(line[1]) in replies["rtt"]:
                raise BadFile("repeats its sequence numbers. Record all the output of one irtt.")
            fields = dict(re.findall(r"(\w+)=(\S+)", line[2]))
            for name in _TIMES:
                replies[name][int(line[1])] = _seconds(fields.get(name, ""))
        sent = max(replies["rtt"], default=-1) + 1
        if totals := _TOTALS.search(part):
            if int(totals[2]) != len(replies["rtt"]):
                raise BadFile(
                    f"reports {totals[2]} replies but shows {len(replies['rtt'])}. "
                    "Record all the output of one irtt."
                )
            sent = max(sent, int(totals[1]))
        elif sent:
            notes.add(UNSEEN_END)
        for name in _TIMES:
            runs[name].append(Run(sent, replies[name]))
    return {name: join_runs(runs[name], "", notes) for name in _TIMES}


def _seconds(duration: str) -> float:
    """From Go's form, such as "-24.3ms" or "1m2s"."""
    parts = [float(size) * _SECONDS.get(unit, 1e-6) for size, unit in _DURATION.findall(duration)]
    if not parts:
        return np.nan
    return -sum(parts) if duration.startswith("-") else sum(parts)
