"""An FMU under exact timing, against its matrices."""

import importlib
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import assert_sweep_equals_runs, loop_of

from lossyloop import ScenarioError, run
from lossyloop.scenario.load import load_for_role

SLAVE = """
import math
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Real


class {name}(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.x = self.u = self.time = 0.0
        self.register_variable(Real("u", causality=Causality.input))
        self.register_variable(Real("x", causality=Causality.output))

    def do_step(self, time, dt):
        self.x += (self.x + self.u) * math.expm1({length})
        is_in_order, self.time = abs(time - self.time) < 1e-12, time + dt
        return is_in_order and dt < {longest}
"""
LOOP = {
    "plant": {"A": 1, "B": 1, "continuous": True, "dt": 0.1, "u_max": 5, "x0": 0.7},
    "noise": {"covariance": 1e-4},
    "channel": {"delivery": 0.8, "delay": 0.06, "jitter": 0.05},
    "controller": {"kind": "ppc"},
    "run": {"steps": 25},
}


def build(name, length="dt", longest=1, version=2):
    script = Path(f"{name.lower()}_slave.py").absolute()
    text, package = SLAVE.format(name=name, length=length, longest=longest), "pythonfmu"
    if version == 3:
        package = "pythonfmu3"
        text = text.replace("pythonfmu", package).replace("Fmi2", "Fmi3").replace("Real", "Float64")
    script.write_text(text)
    return str(importlib.import_module(package).FmuBuilder.build_FMU(script, dest=f"{name}.fmu"))


def test_an_fmu_moves_and_costs_as_its_matrices_do():
    """This one refuses a call that is longer than its substep, or that starts at a wrong time."""
    scenario = loop_of(LOOP, truth={"fmu": build("Pieces", longest=0.0251), "substeps": 4})
    found, expected = (run(each, in_process=True) for each in (scenario, LOOP))
    assert np.nanstd(found.took_effect) > 0.01
    np.testing.assert_allclose(found.states, expected.states, atol=1e-8)
    assert found.summary["average_cost"] == pytest.approx(expected.summary["average_cost"])
    assert_sweep_equals_runs(scenario, paths=3)


def test_an_fmu_that_ignores_the_length_of_a_call_is_not_timed_exactly():
    summary = run(loop_of(LOOP, truth__fmu=build("Sampled", "0.1")), in_process=True).summary
    assert summary["status"] == "failed"
    assert 'actuator.timing = "ideal"' in summary["reason"]


@pytest.mark.parametrize("ability", ['"false"', '"true" fixedInternalStepSize="0.01"'])
def test_an_fmu_with_fixed_steps_gets_rounded_delays(ability):
    key = b"canHandleVariableCommunicationStepSize="
    with (
        zipfile.ZipFile(build("Fixed", version=3)) as built,
        zipfile.ZipFile("edited.fmu", "w") as edited,
    ):
        for name in built.namelist():
            edited.writestr(name, built.read(name).replace(key + b'"true"', key + ability.encode()))
    tables = LOOP | {"truth": {"fmu": "edited.fmu"}}
    assert not any(load_for_role(role, tables, {}).is_exact for role in ("plant", "channel"))
    with pytest.raises(ScenarioError, match=r'fixed length.*"ideal"'):
        loop_of(tables, actuator__timing="exact")
