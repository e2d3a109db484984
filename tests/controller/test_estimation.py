"""Controllers that run on an estimate, against python-control's LQG, and loops that cannot."""

import control
import numpy as np
import pytest
from plants import CART_POLE_LOOP, random_plant
from support import loop_of, paper, rotation, scenario_of, simulate

import lossyloop
from lossyloop import ScenarioError
from lossyloop.controller.stages.predictor import Predictor

ENCODERS = {"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "covariance": 1e-6}


def lqg_inputs(scenario, outputs):
    A, B, sensor = scenario.plant.A, scenario.plant.B, scenario.wiring.sensors[0].sensor
    C, V = sensor.C, sensor.covariance
    K, _, _ = control.dlqr(A, B, scenario.weight("Q"), scenario.weight("R"))
    _, S, _ = control.dlqe(A, np.eye(len(A)), C, scenario.noise.covariance, V)
    gain = S @ C.T @ np.linalg.inv(C @ S @ C.T + V)
    predicted, inputs = scenario.plant.x0, []
    for y in outputs:
        estimate = predicted + gain @ (y - C @ predicted)
        inputs.append(-K @ estimate)
        predicted = A @ estimate + B @ inputs[-1]
    return np.array(inputs)


def assert_is_lqg(scenario):
    run = lossyloop.run(scenario, in_process=True)
    assert abs(run.applied).max() > 0.01
    assert run.applied == pytest.approx(lqg_inputs(scenario, run.outputs), abs=1e-6)


@pytest.mark.parametrize("kind", ["ppc", "mpc", "lqr"])
def test_on_perfect_links_the_cart_pole_gets_lqg(kind):
    perfect = {"channel__delivery": 1, "plant__x0": [0.1, 0, 0.02, 0], "run__steps": 100}
    assert_is_lqg(loop_of(CART_POLE_LOOP, sensor=ENCODERS, controller__kind=kind, **perfect))


@pytest.mark.parametrize("seed", range(9))
def test_so_does_a_random_plant_with_correlated_noises(seed):
    rng = np.random.default_rng(seed)
    A, B = random_plant(rng, ["stable", "marginal", "unstable"][seed % 3])
    W, V = rng.standard_normal(A.shape), rng.standard_normal((2, 2))
    scenario = scenario_of(
        A,
        B,
        plant__u_max=1e4,
        plant__x0=rng.standard_normal(len(A)),
        noise__covariance=W @ W.T,
        sensor={"C": rng.standard_normal((2, len(A))), "covariance": V @ V.T},
        channel__delivery=1,
        controller__kind="ppc",
        run__steps=40,
    )
    assert_is_lqg(scenario)


@pytest.mark.slow
@pytest.mark.long
@pytest.mark.parametrize("steps", [300, pytest.param(10_000, marks=pytest.mark.slow)])
def test_sparse_behind_a_delay_stays_bounded_and_gains_by_predicting(monkeypatch, steps):
    scenario = paper(
        plant__dt=1,
        noise__covariance=5,
        sensor={"C": [[1, 0, 0], [0, 0, 1]], "covariance": 1},
        channel={"delivery": 0.8, "delay": 2.5},
        run__steps=steps,
    )
    assert ["rounded up" in reason for reason in scenario.reasons] == [True]

    def costs(found):
        return (found.states**2).sum(axis=2) + 2 * found.applied[:, :, 0] ** 2

    found = simulate(scenario, 3)
    assert abs(found.commands).max() <= 15
    first_half, second_half = costs(found).reshape(2, -1).mean(axis=1)
    assert second_half < 1.3 * first_half
    monkeypatch.setattr(Predictor, "step", lambda *_: None)
    assert costs(found).mean() < 0.9 * costs(simulate(scenario, 3)).mean()


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({"sensor__C": [[0, 0, 1, 0]]}, "sensor.C .* eigenvalue 1,.* moves position"),
        ({"sensor__C": [[0, 0, 0, 0]]}, "eigenvalue 1.1177.* not detectable"),
        ({"sensor__C": [[1, 0, 0]]}, "sensor.C .* 1 by 3, but must have 4 columns"),
        ({"sensor__C": np.transpose(ENCODERS["C"])}, "transposed"),
        ({"sensor__covariance": [1, 1, 1]}, "sensor.covariance .* output"),
        ({"sensor__first_estimate": [0, 0]}, "sensor.first_estimate .* state"),
        ({"sensor__outputs": ["angle"]}, "sensor.outputs"),
        ({"channel__delay": 5.1}, "channel.delay.* 250"),
        ({"channel__delay": 4, "channel__jitter": 1.1}, "channel.delay.* 250"),
        ({"sensor__channel__delay": 1e40}, "sensor.channel.delay.* 250"),
        ({"controller__assumes": {"delivery": 1, "delay": 1e9}}, "controller.assumes.delay.* 250"),
        ({"controller__lead": 10**9}, "controller.lead"),
    ],
)
def test_bad_input_is_refused(changes, words):
    with pytest.raises(ScenarioError, match=words):
        loop_of(CART_POLE_LOOP, sensor=ENCODERS, **changes)


@pytest.mark.parametrize(
    ("A", "C", "words"),
    [
        (np.eye(2), [1, 1], "eigenvalue 1,"),
        ([[1, 0.1], [0, 1]], [0, 1], "eigenvalue 1,.* x1"),
        (np.eye(3) + np.eye(3, k=1), [0, 1, 0], "eigenvalue 1,"),
        ([[1.1, 1], [0, 1.1]], [0, 1], "eigenvalue 1.1,.* x1"),
        (np.kron(np.eye(2), rotation(0.5)), [1, 0, 1, 0], "eigenvalue 0.87758 ± 0.47943i"),
    ],
    ids=["twins", "speed alone", "three integrators", "growing", "twin oscillators"],
)
@pytest.mark.parametrize("skewed", [False, True])
def test_a_hidden_mode_is_named_in_any_coordinates(A, C, words, skewed):
    T = np.eye(len(C)) + 0.3 * skewed * np.random.default_rng(0).standard_normal((len(C), len(C)))
    with pytest.raises(ScenarioError, match=words):
        scenario_of(T @ A @ np.linalg.inv(T), np.eye(len(C)), sensor__C=[C @ np.linalg.inv(T)])


@pytest.mark.slow
@pytest.mark.parametrize("kind", ["sparse", "ppc"])
def test_the_longest_delay_runs(kind):
    late = {"delivery": 1, "delay": 250}
    links = {"plant__dt": 1, "channel": late, "sensor__channel": late}
    scenario = scenario_of(1, 1, plant__x0=3, controller__kind=kind, run__steps=270, **links)
    applied = simulate(scenario, 1).applied[:, 0, 0]
    assert not applied[:250].any()
    assert applied[250:].sum() == pytest.approx(-3, abs=1e-3)
