"""An export in plain words."""

from lossyloop.export.exporting import Export
from lossyloop.export.readme import timing_notes
from lossyloop.readers.phrases import counted
from lossyloop.reports.wording import Facts


def answer(found: Export) -> str:
    scenario, precision = found.job.scenario, found.job.precision
    if found.refusal:
        return f"{scenario.name}: only the actuator is in {found.folder}, as C in {precision}."
    count = len(scenario.wiring.actuators)
    actuators = "actuator" if count == 1 else counted(count, "actuator")
    return (
        f"{scenario.name}: the {scenario.controller.kind} controller and its {actuators} are in "
        f"{found.folder}, as C in {precision}."
    )


def refusal(found: Export) -> str:
    return f"The controller cannot be exported, because {found.refusal}."


def facts(found: Export) -> Facts:
    sizes = found.sizes
    tables = [] if found.refusal else [("Tables in flash", f"{sizes.constants:,} bytes")]
    return [
        *tables,
        ("Largest command", f"{sizes.command:,} bytes, packed by the C"),
        ("Largest ACK", f"{sizes.ack:,} bytes"),
        ("Largest measurement", f"{sizes.measurement:,} bytes"),
    ]


def remarks(found: Export) -> list[str]:
    return timing_notes(found.job.scenario)


def next_step(found: Export) -> str:
    if found.job.scenario.verdict.may_be_unstable:
        return "Next: do not put this on a machine. `lossyloop compare` finds a stable controller."
    return f"Next: {found.folder / 'README.md'} says how to build it, test it and call it."
