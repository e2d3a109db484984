"""The sampling rates that four processes hold on loopback."""

from collections.abc import Iterator

from tables import Result, duration

from lossyloop.launch import load_scenario, run

_SECONDS = 60
_RATES = (200, 400, 600, 800, 1000, 1500, 2000)


def rates() -> Iterator[Result]:
    """Up to the first that fails. The link loses nothing, and every step has a command."""
    for rate in _RATES:
        settings = {
            "plant.dt": 1 / rate,
            "run.steps": rate * _SECONDS,
            "channel.delivery": 1,
            "controller.mu": 0,
            "controller.protocol": "tp1",
        }
        result = run(load_scenario(None, settings), realtime=True)
        late = float((result.source != "packet").mean())
        latency = result.summary["realtime"]["latency_seconds"]
        cells = {
            "Rate": f"{rate} Hz",
            "Commands late or skipped": f"{late:.2%}",
            "Median latency": duration(latency["median"]),
            "99th percentile": duration(latency["p99"]),
            f"Holds for {_SECONDS} s": "yes" if late < 0.01 else "no",
        }
        yield Result(cells, late < 0.01 if rate == _RATES[0] else None)
        if late >= 0.01:
            return
