"""A link's specification in the words of 3GPP TS 22.104."""

from lossyloop.protocol.datagrams import MAX_BODY_BYTES, MAX_DATAGRAM_BYTES
from lossyloop.reports.budgets.outage import survival_remarks, survival_text, survival_warnings
from lossyloop.reports.cases.text import worst_case_text
from lossyloop.reports.diagnostics import doubt_text
from lossyloop.reports.wording import Facts, number, rough_number, short_time, with_error
from lossyloop.scenario.toml_text import toml_lines
from lossyloop.study.budgets.search import OF_THE_MEAN_SQUARE_BOUND
from lossyloop.study.budgets.specification import Specification

_DESIGNS = {
    "corner": ", designed for the worst corner: put that in [controller.assumes]",
    "assumes": ", designed for [controller.assumes]",
}


def headline(found: Specification) -> str:
    latency = f"within {short_time(found.latency)}" if found.latency else "with no delay"
    return (
        f"An average cost of {number(found.max_cost)} needs a link that delivers "
        f"{100 * found.delivery:.10g}% of commands {latency}."
    )


def specification_facts(found: Specification) -> Facts:
    framing = MAX_DATAGRAM_BYTES - MAX_BODY_BYTES
    latency = f"at most {short_time(found.latency)}, one way"
    if not found.latency:
        latency = "none: the least that was tried misses the cost"
    survival = "not known: it needs limits on the state, in plant.x_max"
    if found.survival:
        survival = survival_text(found.survival)
    return [
        ("Transfer interval", short_time(found.period)),
        ("Message size", f"up to {found.bytes:,} bytes, and {framing} more in our UDP datagrams"),
        ("Latency", latency),
        ("Jitter", f"at most ± {short_time(found.jitter)}"),
        ("Reliability", f"at least {100 * found.delivery:.10g}% of messages within that latency"),
        ("Survival time", survival),
    ]


def specification_remarks(found: Specification) -> list[str]:
    cost = with_error(found.average_cost, found.average_cost_stderr)
    lines = [
        f"With all at their worst together, the cost is {cost}, over {found.paths:,} new paths.",
        *worst_case_text(found.worst_case or None),
        f'The controller is "{found.controller}"{_DESIGNS.get(found.designed_for or "", "")}.',
        "Losses and delays are taken to be independent. Bursts at the same reliability cost more.",
    ]
    if found.predicted_cost is not None:
        exact = number(found.predicted_cost)
        lines.insert(1, f"Without input bounds it is {exact} in the long run, exactly.")
    if found.also_meets:
        met = ", ".join(f"{name} = {limit:g}" for name, limit in found.also_meets.items())
        lines.append(f"That corner also passes the rest of [require]: {met}.")
    if "ack_delivery" in found.corner["channel"]:
        lines.append("ACKs come back with the same delays, and at the corner's ack_delivery.")
    if found.actuators:
        lines.append("Each actuator needs such a link, in place of any that it states itself.")
    if found.has_sensor_link:
        lines.append("Measurements travel as the scenario says, and must do no worse.")
    if found.timing != "exact":
        lines.append(
            "Delays are whole steps here. A part of one needs a continuous plant and exact timing."
        )
    if found.survival:
        lines += survival_remarks(found.survival)
    if seconds := found.seconds_between_outages:
        lines += [
            f"That reliability alone brings a longer outage every {rough_number(seconds)} s.",
            "The network must prevent those, or see `lossyloop risk` for the time to failure.",
        ]
    if "transient" in found.doubts:
        lines.append("The cost includes the transient from x0, which --warmup leaves out.")
    return list(dict.fromkeys(lines))


def specification_warnings(found: Specification) -> list[str]:
    lines = survival_warnings(found.survival) if found.survival else []
    if found.survival and found.survival.steps is None:
        lines.append("This link meets the cost, but not the state limits. Ask for a lower cost.")
    return lines + doubt_text(name for name in found.doubts if name not in OF_THE_MEAN_SQUARE_BOUND)


def corner_toml(found: Specification) -> str:
    return "\n".join(toml_lines(found.corner)).strip()
