"""A fit under the keys of its JSON, and the warnings of what its log cannot show."""

import logging
from collections.abc import Iterator
from typing import Any

from lossyloop.protocol.messages import LINKS
from lossyloop.readers.logs.measured import Counts, Trace
from lossyloop.study.analysis.fitting import LinkFit, RealLinks

_FEW_PACKETS = 1000
_NEARLY_EVERY_STEP = 0.9

_logger = logging.getLogger("lossyloop")


def warn_about_fit(fitted: LinkFit) -> None:
    for text in _warnings(fitted):
        _logger.warning(text)


def _warnings(fitted: LinkFit) -> Iterator[str]:
    laws = fitted.laws
    if fitted.run:
        yield from _run_warnings(fitted.run)
    if isinstance(fitted.measured, Counts):
        yield "The log does not give the order of its packets, so bursts cannot be fitted."
        yield from fitted.measured.notes
    if fitted.timing:
        yield from fitted.timing.notes
        if fitted.timing.why_untimed:
            yield f"Delays are left out, as the log {fitted.timing.why_untimed}"
    if isinstance(fitted.measured, Trace):
        if laws.sent < _FEW_PACKETS:
            yield f"{laws.sent} packets give only a rough fit. Record {_FEW_PACKETS:,} or more."
        if laws.misfit:
            yield "No law explains both the longest outage and the rest. Use the replay."
    if fitted.sensor:
        yield from _warnings(fitted.sensor)


def _run_warnings(run: RealLinks) -> Iterator[str]:
    if not run.had_sensor and "measurements" in run.sent:
        yield (
            "The run had no [sensor], so its controller acted only when a state came. With the "
            "table [sensor.channel] it acts in every step: keep a [sensor] when you deploy it."
        )
    for link in LINKS:
        if link not in run.sent:
            yield (
                f"No datagram of the {link} is on record, so the tables say nothing of their link."
            )
        elif link not in run.complete:
            yield (
                f"The {link} are on record for only a part of the run. If their link was cut at "
                "the end, it is worse than this."
            )
        elif run.sent[link] < _NEARLY_EVERY_STEP * run.steps:
            yield (
                f"The {link} took {run.sent[link]:,} datagrams in {run.steps:,} steps, so their "
                "bursts lasted longer than this shows. Measure with no simulated loss, and a "
                "packet in every step."
            )


def fit_record(fitted: LinkFit) -> dict[str, Any]:
    if fitted.delays_matter or (fitted.sensor and fitted.sensor.delays_matter):
        mend = "use `replay`" if fitted.replay else "add `histogram` to it"
        _logger.warning(f"`channel` has the losses alone. For the delays too, {mend}.")
    sensor = {"sensor": _link_record(fitted.sensor)} if fitted.sensor else {}
    return _link_record(fitted) | sensor


def _link_record(fitted: LinkFit) -> dict[str, Any]:
    laws, timing = fitted.laws, fitted.timing
    is_ordered = isinstance(fitted.measured, Trace)

    def law(*, bursty: bool) -> dict[str, Any]:
        return {"channel": fitted.law(bursty=bursty), "netem": laws.netem(bursty=bursty)}

    def judged(*, bursty: bool, log_likelihood: float) -> dict[str, Any]:
        chance = laws.outage_chance(bursty=bursty) if is_ordered else None
        return law(bursty=bursty) | {"log_likelihood": log_likelihood, "outage_chance": chance}

    bernoulli = judged(bursty=False, log_likelihood=laws.bernoulli_log_likelihood)
    gilbert_elliott = judged(bursty=True, log_likelihood=laws.gilbert_elliott_log_likelihood)
    return {
        "sent": laws.sent,
        "delivered": laws.delivered,
        "longest_outage": laws.longest_outage,
        **law(bursty=laws.bursty),
        "intervals": {key: list(interval) for key, interval in fitted.intervals.items()},
        "bernoulli": bernoulli | {"refuted": laws.bursty},
        "gilbert_elliott": gilbert_elliott if is_ordered else None,
        "delay": fitted.delay,
        "round_trips_halved": bool(timing and fitted.delay and not timing.one_way),
        "period": timing.period if timing else None,
        "replay": fitted.replay,
        **({"histogram": fitted.histogram} if fitted.histogram else {}),
    }
