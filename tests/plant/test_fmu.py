"""An FMU as the plant, against the same model as a function."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pytest
from support import assert_sweep_equals_runs
from truths import LAG, with_code

from lossyloop.launch import ScenarioError, load_run, run
from lossyloop.study import sweep

# A swinging pendulum, by Runge and Kutta in fifty parts.
SLAVE = """
import math
from {package} import Fmi{version}Causality as Causality, Fmi{version}Slave, {real}


def slope(angle, rate, torque):
    return rate, torque - 4 * math.sin(angle) - 0.3 * rate


class {name}(Fmi{version}Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.angle, self.rate, self.torque = 0.0, 0.0, 0.0
        self.own = (0.0, 0.0)
        self.register_variable({real}("torque", causality=Causality.input))
        self.register_variable({real}("angle", causality=Causality.output))
        self.register_variable({real}("rate", causality=Causality.output))

    def do_step(self, time, dt):
        x, h = {start}, dt / 50
        for _ in range(50):
            k1 = slope(*x, self.torque)
            k2 = slope(*(a + h / 2 * k for a, k in zip(x, k1)), self.torque)
            k3 = slope(*(a + h / 2 * k for a, k in zip(x, k2)), self.torque)
            k4 = slope(*(a + h * k for a, k in zip(x, k3)), self.torque)
            x = [a + h / 6 * (p + 2 * q + 2 * r + s) for a, p, q, r, s in zip(x, k1, k2, k3, k4)]
        self.angle, self.rate = self.own = x
        return time < 2.95
"""
EULER = """
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Real


class Euler(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.x, self.u = 0.0, 0.0
        self.register_variable(Real("u", causality=Causality.input))
        self.register_variable(Real("x", causality=Causality.output))

    def do_step(self, time, dt):
        self.x -= 5 * dt * self.x
        return True
"""
FUNCTION = """
    import math
    def derivative(x, u):
        return [x[1], u[0] - 4 * math.sin(x[0]) - 0.3 * x[1]]
    """
SWING = LAG | {
    "plant": LAG["plant"] | {"A": [[0, 1], [-4, -0.3]], "B": [0, 1], "x0": [2, 0]},
    "noise": {"covariance": 1e-3},
    "run": {"steps": 20},
}


def build(name, version=2, start="(self.angle, self.rate)", slave=SLAVE):
    package, real = {2: ("pythonfmu", "Real"), 3: ("pythonfmu3", "Float64")}[version]
    script = Path(f"{name.lower()}_slave.py").absolute()  # Python caches what "." holds
    script.write_text(
        slave.format(package=package, version=version, real=real, name=name, start=start)
    )
    return importlib.import_module(package).FmuBuilder.build_FMU(script, dest=f"{name}.fmu")


@pytest.mark.slow
@pytest.mark.parametrize("version", [2, 3])
def test_an_fmu_gives_the_trajectory_of_the_function(version):
    scenario = with_code(SWING, truth__fmu=build(f"Swing{version}", version))
    expected = run(with_code(SWING, FUNCTION), in_process=True).states
    np.testing.assert_allclose(run(scenario, in_process=True).states, expected, atol=1e-8)
    assert_sweep_equals_runs(scenario, paths=3)
    assert not scenario.true_plant(1).can_clone
    assert scenario.plant.state_labels == ("angle", "rate")


@pytest.mark.slow
def test_an_fmu_runs_in_other_processes_from_its_copy_and_leaves_no_files(monkeypatch):
    Path("scratch").mkdir()
    monkeypatch.setenv("TMPDIR", str(Path("scratch").absolute()))
    first = run(with_code(SWING, truth__fmu=build("Copied")), out="run", in_process=True)
    Path("Copied.fmu").unlink()
    np.testing.assert_array_equal(run("run/scenario.toml").states, first.states)
    varied = {"channel.delivery": [0.7, 0.2]}
    found = sweep("run/scenario.toml", varied, paths=1, jobs=2).mean_square[0]
    np.testing.assert_allclose(found, (first.states**2).sum(axis=1), rtol=1e-9)
    assert not list(Path("scratch").glob("lossyloop-fmu-*"))
    monkeypatch.setitem(sys.modules, "fmpy", None)
    assert len(load_run("run").states) == 20
    with pytest.raises(ScenarioError, match="needs FMPy"):
        with_code(SWING, truth__fmu=next(Path("run").rglob("*.fmu")))


def test_an_fmu_that_would_ignore_the_noise_or_x0_is_not_run_with_them():
    sealed = {"truth__fmu": build("Sealed", start="self.own")}
    at_rest = {"plant__x0": 0, **sealed}
    reason = run(with_code(SWING, **at_rest), in_process=True).summary["reason"]
    assert "does not let angle be changed" in reason
    reason = run(with_code(SWING, truth__noisy=False, **sealed), in_process=True).summary["reason"]
    assert "does not take plant.x0" in reason
    quiet = run(with_code(SWING, truth__noisy=False, **at_rest), in_process=True)
    assert quiet.summary["status"] == "completed"
    assert not quiet.noise.any()


def test_an_fmu_that_fails_keeps_the_steps():
    result = run(with_code(SWING, truth__fmu=build("Short"), run__steps=50), in_process=True)
    assert result.summary["status"] == "failed"
    assert "Short.fmu: the FMU" in result.summary["reason"]
    assert len(result.states) == 30


def test_bad_fmus_are_refused():
    Path("text.fmu").write_text("no archive")
    with pytest.raises(ScenarioError, match=r"text\.fmu, which is no FMU"):
        with_code(SWING, truth__fmu="text.fmu")
    fmu = build("Named")
    with pytest.raises(ScenarioError, match=r"no such real variable\. It has torque, angle, rate"):
        with_code(SWING, truth__fmu=fmu, truth__states=["angle", "speed"])
    with pytest.raises(ScenarioError, match=r"outputs are 2 numbers .* model has 1 states"):
        with_code(LAG, truth__fmu=fmu)


def test_an_fmu_that_would_ignore_part_of_x0_is_not_run():
    half = build("Half", start="(self.angle, self.own[1])")
    scenario = with_code(SWING, truth__fmu=half, truth__noisy=False, plant__x0=[1, 1])
    assert "does not take plant.x0" in run(scenario, in_process=True).summary["reason"]


def test_variables_are_matched_by_name():
    turned = {"plant__A": [[-0.3, -4], [1, 0]], "plant__B": [1, 0], "plant__x0": [0, 2]}
    keys = {"truth__fmu": build("Turned"), "truth__noisy": False}
    found = run(
        with_code(SWING, plant__states=["rate [rad/s]", "angle"], **turned, **keys), in_process=True
    )
    expected = run(with_code(SWING, FUNCTION, truth__noisy=False), in_process=True)
    np.testing.assert_allclose(found.states[:, ::-1], expected.states, atol=1e-7)
    with pytest.raises(ScenarioError, match=r"truth\.states is missing.*angle, rate"):
        with_code(SWING, plant__states=["speed", "Angle"], **turned, **keys)


def test_substeps_shorten_the_calls_and_long_calls_get_a_warning(caplog):
    fmu = build("Euler", slave=EULER)
    warning = "Raise truth.substeps"
    for substeps, is_coarse in ((200, False), (1, True)):
        scenario = with_code(LAG, truth__fmu=fmu, truth__substeps=substeps)
        stored = run(scenario, out=f"run{substeps}", in_process=True)
        assert (warning in caplog.text) == is_coarse
        again = run(f"run{substeps}/scenario.toml", in_process=True)
        for result in (stored, again):
            decay = (1 - 5 * 0.1 / substeps) ** substeps
            assert result.states[1, 0] == pytest.approx(decay, rel=1e-12)
    with pytest.raises(ScenarioError, match=r"truth\.substeps .*is for an FMU"):
        with_code(SWING, FUNCTION, truth__substeps=2)
