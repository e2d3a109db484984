"""The cases of [uncertainty]: what each simulates, how they are stored, and what is refused."""

import importlib
import tomllib
from pathlib import Path

import numpy as np
import pytest
from support import cli, loop_of, simulate

from lossyloop.launch import ScenarioError, load_run, load_scenario, plan, run
from lossyloop.scenario.load import load_for_role
from lossyloop.scenario.uncertainty.cases import cases_of
from lossyloop.scenario.uncertainty.ranges import Uncertainty

LAG = {
    "plant": {"A": -1, "B": 2, "continuous": True, "dt": 0.1, "u_max": 5, "x0": 1},
    "noise": {"covariance": 0.01},
    "channel": {"delivery": 0.8, "delay": 0.1},
    "controller": {"kind": "ppc", "horizon": 4},
    "run": {"steps": 12},
}
CODE = "def derivative(x, u, rate=1.0, push=2.0):\n    return -rate * (x - 3) + push * (u - 1)\n"
CODED = LAG | {
    "plant": {"dt": 0.1, "u_max": 5, "x0": 4, "x_op": 3, "u_op": 1},
    "truth": {"code": "lag.py:derivative"},
}
SLAVE = """
import math
from pythonfmu import Fmi2Causality as Causality, Fmi2Slave, Fmi2Variability, Real


class Tunable(Fmi2Slave):
    def __init__(self, **options):
        super().__init__(**options)
        self.x, self.u, self.push = 0.0, 0.0, 2.0
        self.register_variable(Real("u", causality=Causality.input))
        self.register_variable(Real("x", causality=Causality.output))
        fixed = Fmi2Variability.fixed
        self.register_variable(Real("push", causality=Causality.parameter, variability=fixed))

    def do_step(self, time, dt):
        self.x += math.expm1(-dt) * (self.x - self.push * self.u)
        return True
"""


def cases(tables=LAG, **overrides):
    return dict(loop_of(tables, **overrides).cases)


def states(scenario):
    return simulate(scenario, 2).states


def test_the_cases_are_the_model_and_the_corners():
    found = cases(uncertainty={"gain": 0.2, "delay": 0.3})
    assert list(found) == [
        "as modelled",
        "gain -20%, delay -0.1 s",  # the link has no more to lose
        "gain -20%, delay +0.3 s",
        "gain +20%, delay -0.1 s",
        "gain +20%, delay +0.3 s",
    ]
    assert found["as modelled"].fingerprint == loop_of(LAG).fingerprint
    assert list(cases(uncertainty={})) == ["as modelled"]
    given = cases_of(loop_of(LAG), Uncertainty(gain=0.2, delay=0.3))
    assert [case.fingerprint for _, case in given] == [case.fingerprint for case in found.values()]


@pytest.mark.parametrize("kind", ["ppc", "lqr", "sparse"])
@pytest.mark.parametrize("delay", [0.1, 0.13])
def test_the_controller_is_designed_once_and_the_draws_are_the_same(kind, delay):
    scenario = loop_of(
        LAG, controller__kind=kind, channel__delay=delay, uncertainty={"gain": 0.5, "delay": 0.1}
    )
    for _, case in scenario.cases:
        assert (case.wiring.lead, case.link.phase) == (scenario.wiring.lead, scenario.link.phase)
        assert case.wiring.actuators[0].link.delay == scenario.link.delay
        np.testing.assert_array_equal(case.plant.B, scenario.plant.B)
        if kind != "lqr":
            np.testing.assert_array_equal(plan(case).eta, plan(scenario).eta)
    worst = scenario.cases[-1].scenario
    written = loop_of(
        LAG,
        controller__kind=kind,
        controller__assumes={"delivery": 0.8, "delay": delay},
        channel__delay=delay + 0.1,
        truth__B=3,
    )
    np.testing.assert_allclose(states(worst), states(written), atol=1e-9)
    reread = load_scenario(tomllib.loads(worst.to_toml()))
    assert reread.fingerprint == load_scenario(worst, {"run.seed": 0}).fingerprint
    assert reread.fingerprint == worst.fingerprint


@pytest.mark.parametrize(
    ("channel", "sooner", "later"),
    [
        ({"delay": 0.15, "jitter": 0.05}, (0, 1), (2, 3)),
        ({"delays": [0.05, np.nan, 0.3]}, (0, 2), (1.5, 4)),
        ({"histogram": [[0.05, 3], [0.3, 1]]}, (0, 2), (1.5, 4)),
    ],
)
def test_every_kind_of_link_is_shifted(channel, sooner, later):
    _, *shifted = cases(channel={"delivery": 1, **channel}, uncertainty__delay=0.1).values()
    for case, expected in zip(shifted, (sooner, later), strict=True):
        transits = case.link.transits
        assert (transits.shortest, transits.longest) == pytest.approx(expected, abs=1e-3)


def test_a_delay_within_a_step_makes_the_timing_exact_on_every_node():
    assert not loop_of(LAG, uncertainty__delay=0.1).is_exact
    uncertain = LAG | {"uncertainty": {"delay": 0.03, "models": [{"file": "elsewhere.mat"}]}}
    node = load_for_role("controller", uncertain, {})
    plant = load_for_role("plant", uncertain, {"uncertainty.models": [{"B": 1}]})
    assert node.is_exact
    assert node.shared_fingerprint == plant.shared_fingerprint
    rounded = loop_of(LAG, uncertainty__delay=0.03, actuator__timing="ideal")
    assert any("rounded down" in note for note in rounded.notes)


def test_many_corners_are_sampled_with_the_extremes():
    wide = {"A": (-np.eye(6)).tolist(), "B": np.eye(6).tolist()}
    scenario = loop_of(LAG, plant=LAG["plant"] | wide, uncertainty={"gain": 0.1, "delay": 0.1})
    names = [name for name, _ in scenario.cases]
    assert len(set(names)) == 33
    assert {"gain -10%, delay +0.1 s", "gain +10%, delay +0.1 s"} < set(names)
    assert names == [name for name, _ in load_scenario(scenario, {"run.seed": 5}).cases]
    assert any("sample" in note for note in scenario.notes)


@pytest.mark.parametrize("delay", [0.1, 0.13])
def test_gain_and_parameters_act_on_code_as_on_its_matrices(delay):
    Path("lag.py").write_text(CODE)
    uncertainty = {"gain": 0.5, "parameters": {"rate": [0.5, 2]}}
    coded = loop_of(
        CODED, truth__parameters={"push": 4}, uncertainty=uncertainty, channel__delay=delay
    )
    np.testing.assert_allclose(coded.plant.continuous_B, [[4]], rtol=1e-6)
    matrices = CODED | {"plant": CODED["plant"] | {"A": -1, "B": 4, "continuous": True}}
    expected = loop_of(matrices, truth={"A": -2, "B": 2}, channel__delay=delay)
    case = dict(coded.cases)["rate = 2, gain -50%"]
    np.testing.assert_allclose(states(case), states(expected), atol=1e-5)


def test_gain_and_parameters_act_on_an_fmu():
    Path("tunable_slave.py").write_text(SLAVE)
    script = Path("tunable_slave.py").absolute()
    fmu = importlib.import_module("pythonfmu").FmuBuilder.build_FMU(script, dest="Tunable.fmu")
    uncertainty = {"gain": 0.5, "parameters": {"push": [1, 4]}}
    case = cases(truth__fmu=fmu, uncertainty=uncertainty)["push = 4, gain +50%"]
    np.testing.assert_allclose(states(case), states(loop_of(LAG, truth__B=6)), atol=1e-9)
    with pytest.raises(ScenarioError, match=r"uncertainty\.parameters\.x is no parameter.* push"):
        loop_of(LAG, truth__fmu=fmu, uncertainty__parameters={"x": [0, 1]})


def test_a_run_is_as_modelled_and_its_folder_keeps_the_cases():
    Path("lag.py").write_text(CODE)
    np.savez("heavy.npz", A=[[0.9]], B=[[0.1]])
    other = {"code": "lag.py:derivative", "parameters": {"push": 1}, "gain": 0.5}
    scenario = loop_of(LAG, uncertainty={"gain": 0.1, "models": [{"file": "heavy.npz"}, other]})
    result = run(scenario, out="run", in_process=True)
    np.testing.assert_array_equal(result.states, run(LAG, in_process=True).states)
    expected = {name: states(case) for name, case in scenario.cases}
    assert {"model 1", "model 2, gain +10%"} < set(expected)
    Path("lag.py").unlink()
    Path("heavy.npz").unlink()
    assert len(load_run("run").states) == 12
    for name, case in load_scenario("run/scenario.toml").cases:
        np.testing.assert_array_equal(states(case), expected.pop(name))
    assert not expected
    said = cli("run", "run/scenario.toml", "--in-process", "--no-report").stdout
    assert "as modelled" in said


@pytest.mark.parametrize(
    ("tables", "uncertainty", "words"),
    [
        (LAG, {"gain": 20}, r"uncertainty\.gain .*write 0\.2"),
        (LAG, {"delay": 100}, r"uncertainty\.delay .*seconds"),
        (LAG | {"plant": {"A": 1, "B": 1, "u_max": 1}}, {"delay": 1}, r"uncertainty\.delay .*dt"),
        (LAG, {"models": [{"B": 1}, {"B": [[1, 2]]}]}, r"uncertainty\.models\[2\]\.B .*same"),
        (LAG, {"models": [{"A": np.eye(2), "B": [1, 1]}]}, r"uncertainty\.models\[1\]"),
        (LAG, {"models": [{"b": 1}]}, r"uncertainty\.models\[1\]\.b .*Did you mean B"),
        (LAG, {"models": []}, r"uncertainty\.models .*list of tables"),
        (LAG, {"models": [{}]}, r"uncertainty\.models\[1\] is empty"),
        (LAG, {"delay": 0.05, "models": [{"B": 1, "continuous": False}]}, r"\[1\] is discrete"),
        (LAG, {"parameters": {"rate": [1, 2]}}, r"uncertainty\.parameters .*needs truth\.code"),
        (CODED, {"parameters": {"rate": [2, 1]}}, r"uncertainty\.parameters\.rate .*empty range"),
        (CODED, {"parameters": {"rate": []}}, r"uncertainty\.parameters\.rate .*range"),
        (CODED, {"parameters": {"mass": [1, 2]}}, r"parameters\.mass is no .*has rate, push"),
        (CODED | {"truth": CODED["truth"] | {"parameters": {"m": 1}}}, {}, r"truth\.parameters\.m"),
    ],
)
def test_bad_input_is_refused_by_name(tables, uncertainty, words):
    Path("lag.py").write_text(CODE)
    with pytest.raises(ScenarioError, match=words):
        load_scenario(tables | {"uncertainty": uncertainty})
