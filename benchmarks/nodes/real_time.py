"""The highest sampling rate that four processes hold on loopback, beside a bare ring's."""

from collections.abc import Iterator

from tables import Result, duration

from lossyloop.launch import Run, load_scenario, run
from lossyloop.protocol.messages import Transport
from nodes.lock_step import run_peer

_SECONDS = 10
_RATES = (200, 300, 400, 600, 800, 1000, 1250, 1500, 2000, 2500, 3000, 4000, 5000, 6000, 8000)
_MOST_LATE = 0.01
_TRANSPORTS: tuple[Transport, ...] = ("tcp", "udp")


def _ours(transport: Transport, rate: int) -> Run:
    """The link loses nothing, and every step has a command."""
    settings = {
        "plant.dt": 1 / rate,
        "run.steps": rate * _SECONDS,
        "channel.delivery": 1,
        "controller.mu": 0,
        "controller.protocol": "tp1",
    }
    return run(load_scenario(None, settings), realtime=True, transport=transport)


def rates() -> Iterator[Result]:
    """The two rings take turns, and each climbs until it has failed at two rates in a row."""
    for transport in _TRANSPORTS:
        ours = bare = 0
        latency = "none"
        for place, rate in enumerate(_RATES):
            still_in = _RATES[place - 2] if place >= 2 else 0
            if ours >= still_in:
                result = _ours(transport, rate)
                if (result.source != "packet").mean() < _MOST_LATE:
                    ours = rate
                    latency = duration(result.summary["realtime"]["latency_seconds"]["median"])
            if bare >= still_in and run_peer(f"{transport}@{rate}", rate * _SECONDS) < _MOST_LATE:
                bare = rate
        cells = {
            "Transport": transport,
            "Ours": f"{ours} Hz",
            "Its median latency": latency,
            "Bare ring": f"{bare} Hz",
            "Ours / bare": f"{ours / bare:.2g}" if bare else "none",
            "Target": "0.5",
        }
        yield Result(cells, 0 < bare <= 2 * ours)
