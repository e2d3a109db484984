"""Vectors recorded from the Python loop, and the test that replays them."""

from dataclasses import replace

import numpy as np

from lossyloop.controller.stages.packets import Packetiser
from lossyloop.export.c_text import definition, macro
from lossyloop.export.chain.recording import Event, Recording
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.links import rounded_down
from lossyloop.export.parts import Job
from lossyloop.export.predictive.kinds import is_solved_exactly
from lossyloop.export.sources import RUNTIME
from lossyloop.plant.model import Array

_USUAL_STEPS, _FEWEST_STEPS = 200, 60
_USUAL_VALUES = 20_000  # so that the test fits a board's flash
# Of an input's standard deviation in the recording. Rounding of its size is allowed besides.
_TOLERANCES = {"double": 1e-7, "float": 2e-3}
_ROUNDINGS = 32

_VECTORS = """\
/* Recorded from the Python loop, for replay.c. Export again, and do not edit. */

{macros}

static const vector_event vector_events[] = {{
{events}
}};

{arrays}
"""


def vector_files(job: Job, *, steps: int | None = None) -> dict[str, str]:
    """By their paths in the folder. The plant is the model, whatever [truth] says."""
    scenario, senders = job.scenario, job.chain.senders
    if steps is None:
        values_a_step = scenario.plant.inputs * (senders[0].history.plan_length + 4)
        steps = int(np.clip(_USUAL_VALUES // values_a_step, _FEWEST_STEPS, _USUAL_STEPS))
    recording = Recording(replace(scenario, truth=None) if scenario.truth else scenario, steps)
    events, inputs = recording.events, np.array(recording.inputs)
    digits = job.precision if is_solved_exactly(scenario.design) else "float"
    tolerances = _TOLERANCES[digits] * inputs.std(axis=0)
    tolerances += _ROUNDINGS * np.finfo(job.real).eps * abs(inputs).max(axis=0)
    actuators = scenario.wiring.actuators
    width = max(len(actuator.inputs) for actuator in actuators)
    packetisers = [stage_of(Packetiser, sender.stages) for sender in senders]
    arrays = {
        "vector_has_rest": np.array([each.rules.rest is not None for each in actuators]),
        "vector_on_arrival": np.array([bool(each and each.on_arrival) for each in packetisers]),
        "vector_tolerances": np.array([np.resize(tolerances[a.inputs], width) for a in actuators]),
        "vector_values": np.concatenate([_values(job, event) for event in events]),
    }
    starts = np.cumsum([0] + [len(event.values) for event in events[:-1]])
    text = _VECTORS.format(
        macros=macro("VECTOR_STEPS", max(event.step for event in events) + 1, job.precision),
        events="\n".join(map(_row, events, starts)),
        arrays="\n\n".join(
            f"static {definition(name, array, job.precision)}" for name, array in arrays.items()
        ),
    )
    return {"test/vectors.h": text, "test/replay.c": (RUNTIME / "test/replay.c").read_text()}


def _row(event: Event, start: int) -> str:
    return f"    {{{event.type}, {event.link}, {event.step}, {event.number}, {start}}},"


def _values(job: Job, event: Event) -> Array:
    """A time is rounded down, so that it stays in its half of the step."""
    return rounded_down(job, event.values) if event.type == "ARRIVAL" else event.values
