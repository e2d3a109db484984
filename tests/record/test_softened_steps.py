"""The steps at which the controller had to soften the state limits reach the record."""

from pathlib import Path

import msgpack
import pytest
from support import paper

from lossyloop.launch import load_run
from lossyloop.launch.loop import Ring
from lossyloop.launch.record.folders import claim_run_folder
from lossyloop.launch.record.recorder import Recorder
from lossyloop.protocol.codec import decode
from lossyloop.protocol.messages import Stop
from lossyloop.reports.run_text import run_facts


@pytest.mark.parametrize(
    ("told", "count"),
    [([True, False, None, True], 2), ([False] * 4, 0), ([None] * 4, None)],  # the last is a release
)
def test_they_are_counted_if_the_controller_tells(told, count):
    scenario = paper(run__steps=4)
    recorder = Recorder(scenario, claim_run_folder(Path("here"), scenario, overwrite=False))
    for step, softened in zip(Ring.of(scenario).steps(), told, strict=True):
        fields = {"v": 1, "type": "report", "step": step.input.step, "u": [0], "bytes": 0}
        fields |= {} if softened is None else {"softened": softened}
        recorder.add(step._replace(report=decode(msgpack.packb(fields))))
    recorder.finish(Stop())
    summary = load_run("here").summary
    assert summary["softened_steps"] == count
    shown = dict(run_facts(summary, scenario)).get("Limits softened")
    assert shown == (None if count is None else f"in {count} steps")
