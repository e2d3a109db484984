"""An FMU in C, which can do what the standard allows and Python's exporters cannot."""

import os
import signal
import subprocess
import sys
import zipfile
from pathlib import Path

import numpy as np
import pytest
from support import ROOT, cli, cli_json, finish, recorded, slow, tool, wait_for

from lossyloop.launch import ScenarioError, load_scenario, run

pytestmark = pytest.mark.skipif(sys.platform != "linux", reason="builds a library for Linux")

SCENARIO = """
plant = { A = -1, B = 1, continuous = true, dt = 0.1, u_max = 1, x0 = 0.7 }
truth = { fmu = "lag.fmu" }
noise = { covariance = 1e-4 }
channel = { delivery = 0.7 }
controller = { kind = "lqr" }
run = { steps = 40 }
"""
DESCRIPTIONS = {
    2: """<fmiModelDescription fmiVersion="2.0" modelName="lag" guid="1">
        <CoSimulation modelIdentifier="lag"/><DefaultExperiment tolerance="1e-3"/>
        <ModelVariables>
        <ScalarVariable name="u" valueReference="0" causality="input"><Real start="0"/>
        </ScalarVariable>
        <ScalarVariable name="x" valueReference="1" causality="output"><Real/></ScalarVariable>
        <ScalarVariable name="tolerance" valueReference="2"><Real/></ScalarVariable>
        </ModelVariables><ModelStructure/></fmiModelDescription>""",
    3: """<fmiModelDescription fmiVersion="3.0" modelName="lag" instantiationToken="1">
        <CoSimulation modelIdentifier="lag" fixedInternalStepSize="0.02"/>
        <ModelVariables>
        <Float32 name="u" valueReference="0" causality="input" start="0"/>
        <Float32 name="x" valueReference="1" causality="output"><Alias name="level"/></Float32>
        </ModelVariables><ModelStructure/></fmiModelDescription>""",
}


def build(version=2, on_step="", loads=True):
    import fmpy
    from fmpy.fmi2 import FMU2Slave
    from fmpy.fmi3 import FMU3Slave

    names = [name for name in dir(FMU2Slave) + dir(FMU3Slave) if name[:4] in ("fmi2", "fmi3")]
    stubs = (f"__attribute__((weak)) int {name}(void) {{ return 0; }}" for name in set(names))
    Path("stubs.c").write_text("\n".join(stubs))
    sources = [ROOT / "tests/plant/native_fmu.c", "stubs.c"]
    command = [tool("gcc"), "-shared", "-fPIC", f"-DON_STEP={on_step}", *sources, "-lm"]
    subprocess.run([*command, "-o", "lag.so"], check=True)
    folder = fmpy.platform if version == 2 else fmpy.platform_tuple
    with zipfile.ZipFile("lag.fmu", "w") as archive:
        archive.writestr("modelDescription.xml", DESCRIPTIONS[version])
        archive.writestr(f"binaries/{folder}/lag.so", Path("lag.so").read_bytes() if loads else "")
    Path("lag.toml").write_text(SCENARIO)


def test_float32_is_read_and_an_alias_is_no_second_output():
    build(3)
    exact = run(load_scenario("lag.toml", {"truth.A": -1}), in_process=True).states
    np.testing.assert_allclose(run("lag.toml", in_process=True).states, exact, atol=1e-6)
    assert load_scenario("lag.toml", {"truth.states": ["level"]}).plant.state_labels == ("level",)


def test_a_call_must_be_a_whole_number_of_the_fmus_own_steps():
    build(3)
    for overrides in ({"plant.dt": 0.05}, {"plant.dt": 0.005}, {"truth.substeps": 2}):
        with pytest.raises(ScenarioError, match=r"fixedInternalStepSize of 0\.02"):
            load_scenario("lag.toml", overrides)
    assert load_scenario("lag.toml", {"truth.substeps": 5}).truth.source.substeps == 5


def test_the_fmus_own_tolerance_is_kept_and_its_message_is_told():
    build(on_step='lag->log(0, "", 3, "", "tolerance %g", lag->values[2]); return 3')
    assert "tolerance 0.001" in run("lag.toml", in_process=True).summary["reason"]


def test_a_library_that_fails_to_load_leaves_the_working_folder_alone():
    build(loads=False)
    before = Path.cwd()
    assert "Failed to load" in run("lag.toml", in_process=True).summary["reason"]
    assert Path.cwd() == before


@pytest.mark.slow
@pytest.mark.parametrize("command", ["run --in-process --no-report", "sweep --paths 40 --jobs 1"])
def test_an_fmu_may_print_and_may_log_as_it_is_freed(command):
    build(on_step='if (time == 0) puts("stepping")')
    assert cli_json(*command.split(), "lag.toml", process=True)


@pytest.mark.parametrize(
    ("call", "mode", "said"),
    [slow("exit", "--in-process", "called exit"), slow("_exit", "--no-report", "status 0")],
)
def test_an_fmu_that_ends_its_process_is_a_failure(call, mode, said):
    build(on_step=f"if (time > 2.95) {call}(0)")
    assert said in cli("run", "lag.toml", "--out", "out", mode, status=1, process=True).stderr
    assert recorded(Path("out")) == 30


@pytest.mark.slow
@pytest.mark.parametrize("command", ["sweep --vary plant.x0=1,2 --paths 2 --jobs 2", "run"])
def test_ctrl_c_leaves_nothing_unpacked(command, spawn):
    build(on_step='if (time > 2.95) fclose(fopen("started", "w")), usleep(200000)')
    scratch = Path("scratch").absolute()
    scratch.mkdir()
    arguments = [*command.split(), "lag.toml", "--set", "run.steps=1000"]
    process = spawn(*arguments, env=os.environ | {"TMPDIR": str(scratch)})
    wait_for(Path("started").exists)
    assert list(scratch.rglob("lag.so"))
    os.killpg(process.pid, signal.SIGINT)
    finish(process, status=130)
    assert not list(scratch.iterdir())
