"""A fit as TOML. All but the chosen table is a comment, so it can be pasted."""

import math
from collections.abc import Iterable

from lossyloop.readers.logs.measured import Trace
from lossyloop.readers.phrases import counted
from lossyloop.reports.wording import number, rough_number
from lossyloop.reports.wrapping import wrapped
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study.analysis.fitting import LinkFit


def fit_lines(fitted: LinkFit, *, verbose: bool = True) -> list[str]:
    lines = _link_lines(fitted, "channel", verbose)
    if fitted.sensor:
        lines += ["", "", *_link_lines(fitted.sensor, "sensor.channel", verbose)]
    return lines


def fit_answer(fitted: LinkFit) -> str:
    laws = fitted.laws
    share = math.floor(1e4 * laws.delivered / laws.sent) / 100  # never up to 100%
    text = f"The link delivered {share:g}% of {counted(laws.sent, 'packet')}"
    if fitted.delay:
        median, *_ = fitted.delay.values()
        text += f", with a median one-way delay of {number(1e3 * median)} ms"
    return f"{text}, and its losses come in bursts." if laws.bursty else f"{text}."


def _link_lines(fitted: LinkFit, name: str, verbose: bool) -> list[str]:
    laws = fitted.laws
    lines = [*_comment(fit_answer(fitted)), "#"]
    lines += _comment(
        f"{laws.sent:,} sent, {laws.delivered:,} delivered, taking {fitted.measured.reading}."
    )
    if fitted.delay and fitted.timing:
        lines += _delay_lines(fitted.timing, fitted.delay)
    if fitted.delay and fitted.replay and fitted.timing:
        lines += _comment(_period_text(fitted.timing.period))
    lines += [*_choice_of_law(fitted, verbose), *_interval_lines(fitted), ""]
    law = _law_lines(fitted, name, bursty=laws.bursty)
    replay = list(toml_lines(fitted.replay, name)) if fitted.replay else []
    if fitted.replay and "timing" in fitted.replay:
        replay.append("# Over UDP, a measurement this late is used when the next step starts.")
    if replay and (fitted.delays_matter or laws.misfit):
        what = "the losses and the delays" if fitted.delay else "the losses"
        lines += [f"# This replays {what}, in order:", *replay]
        return lines if laws.misfit else [*lines, "", "# The losses alone:", *_commented(law)]
    lines += law
    if fitted.histogram:
        lines.append("# One-way seconds and counts. Each packet draws its delay independently:")
        lines += toml_lines({"histogram": fitted.histogram})
    elif replay:
        lines += ["", "# That leaves out the delays. If they matter beside your dt, use:"]
        lines += _commented(replay)
    return lines


def _delay_lines(trace: Trace, delay: dict[str, float]) -> list[str]:
    median, p90, p99, longest = (f"{number(1e3 * seconds)} ms" for seconds in delay.values())
    lines = _comment(
        f"One-way delay: median {median}, 90% within {p90}, 99% within {p99}, longest {longest}."
    )
    if trace.one_way and trace.says_its_way:
        lines.append("# The times are one way, so they are not halved.")
    elif trace.one_way:
        lines.append("# The times are taken as one way. If not, give --round-trip.")
    elif trace.says_its_way:
        lines.append("# These are the round trips, halved.")
    else:
        lines.append("# The times are taken for round trips, and halved. If not, give --one-way.")
    return lines


def _period_text(period: float | None) -> str:
    if period is None:
        return "A replay takes one packet a step. If they were not sent every dt, give --period."
    return (
        f"A packet was sent every {number(1e3 * period)} ms. A replay at another dt keeps each "
        "burst's length in seconds."
    )


def _choice_of_law(fitted: LinkFit, verbose: bool) -> list[str]:
    laws = fitted.laws
    if laws.longest_outage is None:
        return ["# Losses are taken to be independent, which a log with no order cannot show."]
    if laws.delivered in (0, laws.sent):
        return ["# All packets met the same fate, so the log says nothing of bursts."]
    outage = f"The longest outage was of {counted(laws.longest_outage, 'packet')}."
    evidence = (
        f"Without bursts, it has a chance of {laws.outage_chance(bursty=False):.2g} in such a log."
    )
    if laws.bursty:
        lines = ["The data supports bursty losses (Gilbert-Elliott).", outage]
        if not laws.outage_refutes_independence:
            evidence = f"Bursts add {laws.gain:.1f} to the log-likelihood."
    else:
        # A log of n packets misses, one time in 20, what happens once in n / 3.
        rare = f"one in {math.ceil(laws.sent / 3):,} packets"
        unseen = f"Bursts as rare as {rare} may have been missed."
        lines = ["The data supports independent losses (Bernoulli).", unseen, outage]
    return _comment(" ".join([*lines, evidence] if verbose else lines))


def _interval_lines(fitted: LinkFit) -> list[str]:
    low, high = fitted.intervals["delivery"]
    lines = [f"# With 95% confidence, the mean delivery is {low:.6g} to {high:.6g}."]
    for key, state in (("bad_to_good", "A burst"), ("good_to_bad", "The time between bursts")):
        if key in fitted.intervals and not fitted.laws.misfit:
            longest, shortest = (rough_number(1 / chance) for chance in fitted.intervals[key])
            lines.append(f"# {state} lasts {shortest} to {longest} packets, on average.")
    return lines


def _comment(text: str) -> list[str]:
    return wrapped(text, "# ", "# ")


def _law_lines(fitted: LinkFit, name: str, *, bursty: bool) -> list[str]:
    table = {
        key: float(f"{value:.6g}") if isinstance(value, float) else value
        for key, value in fitted.law(bursty=bursty).items()
    }
    return [*toml_lines(table, name), f"# netem: {fitted.laws.netem(bursty=bursty)}"]


def _commented(lines: Iterable[str]) -> list[str]:
    return [line if line.startswith("#") else f"# {line}" for line in lines]
