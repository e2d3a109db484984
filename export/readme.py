"""The folder's README: a fixed text, with this design's sizes and names."""

import re
from collections.abc import Iterable, Sequence
from pathlib import PurePath
from string import Template
from typing import NamedTuple

from lossyloop.export.parts import Job, Part, Structs
from lossyloop.export.sources import RUNTIME
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.resolved import Scenario

_HEADER_BYTES = 4
_ACK_BYTES = _HEADER_BYTES + ACK_WINDOW // 8
_STEPPED_ACTUATOR = """

/* The actuator, after ll_actuator_init(&a). For each packet: */
if (ll_unpack_command(&command, bytes, size, step)) ll_actuator_receive(&a, &command);
/* In each step: */
ll_actuator_step(&a, step, u, &ack);
send(bytes, ll_pack_ack(&ack, bytes, room));"""
_TIMED_ACTUATOR = """

/* The actuator, after ll_actuator_init(&a). Its step begins LL_PHASE of a step after a sample: */
ll_actuator_step(&a, step, u, &ack);
/* As a packet comes, at a `time` from 0 to 1 in the step: */
if (ll_unpack_command(&command, bytes, size, step)) ll_actuator_receive_at(&a, &command, time, u);
/* At the time a.expires_at, if that is above 0: */
ll_actuator_update(&a, time, u);
/* At mid-step: */
ll_actuator_ack(&a, &ack);
send(bytes, ll_pack_ack(&ack, bytes, room));"""


class Sizes(NamedTuple):
    """In bytes. Those of the messages are the most that this design sends."""

    constants: int
    command: int
    ack: int
    measurement: int

    @classmethod
    def of(cls, job: Job, part: Part) -> "Sizes":
        size = {name: int(part.macros[name]) for name in part.macros if name != "LL_DT"}
        real, wiring = job.real().itemsize, job.scenario.wiring
        length, repeats = size["LL_PLAN_LENGTH"], size["LL_REPEATS"]
        vectors = length + wiring.has_rest
        command = _count_bytes(length - 1) + vectors * size["LL_ACTUATOR_INPUTS"] * real
        samples = repeats * size["LL_SENSOR_OUTPUTS"] * real
        longest_lag = max(link.longest_lag for link in job.scenario.command_links)
        ages = ACK_WINDOW * _count_bytes(longest_lag + 1) if job.scenario.late_plans else 0
        arrays = [array for array in part.arrays.values() if not isinstance(array, Structs)]
        return cls(
            constants=sum(a.size * {"f": real, "b": 1}.get(a.dtype.kind, 4) for a in arrays),
            command=_HEADER_BYTES + command,
            ack=_ACK_BYTES + ages,
            measurement=_HEADER_BYTES + (repeats > 1) + samples,
        )


def _count_bytes(count: int) -> int:
    return max(1, -(-count.bit_length() // 7))


def timing_notes(scenario: Scenario) -> list[str]:
    """What a firmware must call, where plain steps would not give the loop that was simulated."""
    if not scenario.is_exact:
        return []
    phase = scenario.wiring.phase
    when = f"{phase:.3g} of a step after" if phase else "at"
    notes = [
        "This design has exact timing, and can be unstable if its commands act at other times. "
        f"Call ll_actuator_step {when} each sample, and ll_actuator_receive_at as each command "
        'comes. For an actuator that acts only at the samples, set actuator.timing = "tick", and '
        "verify and export again."
    ]
    if scenario.wiring.trigger is not None:
        notes.append("Step the controller as each sample arrives, after ll_controller_catch_up.")
    return notes


def readme(job: Job, part: Part, refusal: str | None) -> str:
    scenario, sizes = job.scenario, Sizes.of(job, part)
    kind = _plain(scenario.controller.kind)
    actuators = "actuator" if len(scenario.wiring.actuators) == 1 else "actuators"
    contents = f"The {kind} controller and its {actuators}"
    notes = [*part.warnings, *timing_notes(job.scenario)]
    if refusal:
        contents = f"The {actuators}"
        notes.insert(0, f"The controller is left out, because {refusal}.")
    if scenario.reasons:
        notes.append(f"Stability is not guaranteed: {'; '.join(scenario.reasons)}.")
    shown = ("DT", "STATES", "INPUTS", "OUTPUTS", "ACTUATORS", "SENSORS", "PLAN_LENGTH", "REPEATS")
    names = [f"LL_{name}" for name in (*shown, "EXACT_TIMING", "PHASE", "OLDEST_PACKET")]
    return Template((RUNTIME / "top/README.md").read_text()).substitute(
        sizes._asdict(),
        name=_plain(PurePath(scenario.name).name),
        contents=contents,
        precision=job.precision,
        notes="".join(f"\n**Note.** {_plain(note)}\n" for note in notes),
        calls=_calls(scenario),
        macros=_rows((f"`{name}`", f"{part.macros[name]:g}") for name in names),
        signals=_rows(_signals(job)),
    )


def _calls(scenario: Scenario) -> str:
    """The C that this design's timing needs, for one sensor and one actuator."""
    lines = [
        "/* The controller, after ll_controller_init(&c). In each step, with all that has come: */",
        "ll_controller_measure(&c, sampled_step, y);",
        "ll_controller_ack(&c, &ack);",
        "if (ll_controller_step(&c, step, &command))",
        "    send(bytes, ll_pack_command(&command, bytes, room));",
    ]
    if scenario.wiring.trigger is not None:
        lines[0] = (
            "/* The controller, after ll_controller_init(&c). As the sample of a step comes: */"
        )
        lines.insert(1, "ll_controller_catch_up(&c, step);")
    return "\n".join(lines) + (_TIMED_ACTUATOR if scenario.is_exact else _STEPPED_ACTUATOR)


def _signals(job: Job) -> Iterable[tuple[str, str]]:
    model, wiring = job.scenario.plant, job.scenario.wiring
    for place, signal in enumerate(model.state_signals):
        yield f"`x[{place}]`", _plain(signal.label)
    for number, actuator in enumerate(wiring.actuators):
        for place, index in enumerate(actuator.inputs):
            owner = f"actuator {number} {_plain(actuator.name)}".strip()
            yield f"`u[{place}]` of {owner}", _plain(model.input_signals[index].label)
    for number, sensor in enumerate(wiring.sensors):
        owner = f"sensor {number} {_plain(sensor.name)}".strip()
        for place, row in enumerate(sensor.sensor.C):
            terms = [f"{weight:g} x[{index}]" for index, weight in enumerate(row) if weight]
            yield f"`y[{place}]` of {owner}", f"`{' + '.join(terms) or 0}`"


def _rows(rows: Iterable[Sequence[str]]) -> str:
    return "\n".join(f"| {' | '.join(row)} |" for row in rows)


def _plain(text: str) -> str:
    """Users' text, on one line, with nothing that Markdown would act on."""
    printable = "".join(letter if letter.isprintable() else " " for letter in text)
    return re.sub(r"[\\`*_\[\]<>|&~#$]", r"\\\g<0>", printable)
