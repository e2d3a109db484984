"""The examples whose plant is not their model do what their comments say."""

import control
import numpy as np
import pytest
from support import example, simulate

import lossyloop


@pytest.mark.parametrize("kind", ["ppc", "sparse"])
def test_offset_free_holds_the_motors_speed_under_a_load_and_a_gain_error(kind):
    def error(**overrides):
        scenario = example("dc-motor", controller__kind=kind, run__steps=200, **overrides)
        return abs(simulate(scenario, 4).states[100:, :, 0].mean() / 150 - 1)

    assert error() < 0.005
    assert error(reference__offset_free=False) > 0.05


def test_the_cost_counts_from_the_steady_state_of_the_true_motor():
    motor = control.ss([[-0.5, 250], [-5, -100]], [[0], [80]], np.eye(2), 0).sample(0.005)
    change = motor.A - np.eye(2)
    unknowns = np.column_stack([change[:, 1], motor.B])
    current, voltage = np.linalg.solve(unknowns, [2.5, 0] - 150 * change[:, 0])
    steady = np.array([[[150, current]]]), np.array([[[voltage]]])
    for deviation in example("dc-motor").deviations(np.arange(1), *steady):
        assert abs(deviation).max() < 1e-9
    unpowered = example("dc-motor", truth__B=[0, 0], truth__continuous=True)
    errors, _ = unpowered.deviations(np.arange(1), *steady)
    assert abs(errors[..., 0]).max() < 1e-9


def test_the_nonlinear_cart_pole_reaches_its_setpoint_on_every_path():
    states = simulate(example("pendulum", run__steps=300), 16).states
    assert abs(states[250:, :, 0].mean(axis=0) - 1).max() < 0.15
    assert 0.1 < abs(states[..., 2]).max() < 0.5


def test_the_tanks_drain_with_the_pumps_off_and_settle_where_torricelli_says():
    found = simulate(example("tanks"), 1)
    assert found.applied.min() == 0 and found.applied[202:204].max() < 1e-12
    flows = [[0.7 * 3.33, 0.4 * 3.35], [0.3 * 3.33, 0.6 * 3.35]]
    volts = np.linalg.solve(flows, np.array([0.071, 0.057]) * np.sqrt(2 * 981 * 11))
    assert found.applied[300:, 0].mean(axis=0) == pytest.approx(volts, rel=0.02)


def test_holding_the_setpoint_on_other_matrices_costs_nothing():
    quiet = example("dc-motor", noise__intensity=1e-9, sensor__covariance=1e-12, run__steps=600)
    (cell,) = lossyloop.sweep(quiet, paths=2, warmup=500, jobs=1).cells
    assert cell["average_cost"] < 1e-6  # the voltage that the model expects would cost 0.6


def test_the_papers_program_needs_no_fallback_on_a_nearly_singular_innovation():
    def inputs(solver):
        keys = {"controller__kind": "sparse", "controller__horizon": 4, "run__steps": 20}
        done = lossyloop.run(
            example("pendulum", controller__solver=solver, **keys), in_process=True
        )
        assert done.summary["solver_fallbacks"] == 0
        return done.applied

    np.testing.assert_allclose(inputs("auto"), inputs("piqp"), atol=1e-4)
