"""A function as the plant: its integration, its batches and its slopes."""

import math
import re
import tomllib

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.linalg import expm
from support import assert_sweep_equals_runs
from truths import CART_POLE, LAG, PENDULUM, TANKS, function_of, with_code

from lossyloop.launch import ScenarioError, run
from lossyloop.scenario.user_code.lanes import on_all_paths


def flow(f, x, u, dt, method="DOP853", atol=1e-14):
    solution = solve_ivp(lambda _, x: f(x, u), (0, dt), x, method, rtol=1e-12, atol=atol)
    assert solution.success
    return solution.y[:, -1]


def truth_of(code, states, dt, paths, x0=1):
    model = {"plant__A": -np.eye(states), "plant__B": x0 * np.ones(states), "plant__x0": x0}
    return with_code(LAG, code, plant__dt=dt, **model).true_plant(paths)


def test_the_cart_pole_agrees_with_solve_ivp_under_the_same_inputs():
    result = run(with_code(CART_POLE, PENDULUM, run__steps=100), in_process=True)
    state, f = result.states[0], function_of(PENDULUM)
    # Never corrected, so the unstable pole multiplies an early error by 60,000.
    for recorded, applied, w in zip(result.states, result.applied, result.noise, strict=True):
        np.testing.assert_allclose(recorded, state, rtol=0, atol=1e-6)
        state = flow(f, state, applied, 0.02) + w
    assert abs(result.states[-1, 2]) < 0.05


HARD = {
    "stiff": ("[-1e6 * (x[0] - np.sin(x[1]) - u[0]), x[0] - x[1] ** 3]", 0.5, "LSODA"),
    "stiff far from x0": ("[-1e5 * (x[1] - 1) ** 2 * (x[0] - u[0]), -0.1 * x[0]]", 0.1, "LSODA"),
    "three swings a step": ("[x[1], -400 * np.sin(x[0]) + u[0]]", 1, "DOP853"),
    "dry friction": ("[x[1], u[0] - 2 * np.tanh(x[1] / 1e-4)]", 0.5, "LSODA"),
    "a domain": ("[0.05 - 3 * math.sqrt(x[0]), x[0]]", 2, "LSODA"),
}


@pytest.mark.parametrize("name", HARD)
def test_hard_plants_agree_with_solve_ivp_in_any_batch(name):
    slope, dt, method = HARD[name]
    code = f"import math, numpy as np\ndef derivative(x, u):\n    return {slope}"
    rng = np.random.default_rng(1)
    states, applied = rng.uniform(0.3, 1.5, (13, 2)), rng.uniform(-1, 1, (13, 1))
    truth = truth_of(code, 2, dt, 13)
    together = truth.advance(states, applied)
    for path in (0, 5, 12):
        expected = flow(function_of(code), states[path], applied[path], dt, method)
        np.testing.assert_allclose(together[path], expected, rtol=1e-7, atol=1e-7)
        alone = truth.advance(states[[path]], applied[[path]])[0]
        np.testing.assert_allclose(together[path], alone, rtol=1e-10, atol=1e-10)


def test_a_stiff_plant_with_a_switch_gives_its_closed_form():
    """SciPy's stiff solvers stall at the switch."""
    code = "def derivative(x, u):\n    return [-1e5 * (x[0] - (x[1] > 1.2)), 1.0]"
    since_switch = np.array([-0.05, 1e-5, 3e-5, 0.4])
    states = np.column_stack([np.ones(4), 0.2 + since_switch])
    found = truth_of(code, 2, 1, 4).advance(states, np.zeros((4, 1)))
    expected = 1 - np.exp(-1e5 * np.maximum(since_switch, 0))
    np.testing.assert_allclose(found[:, 0], expected, atol=1e-7)


def test_a_switch_of_a_slow_state_in_a_stiff_plant_comes_on_time():
    code = "def derivative(x, u):\n    return [-1e5 * x[0], 1 + 2 * (x[1] > 1)]"
    until_switch = np.linspace(0.01, 0.99, 50)
    states = np.column_stack([np.zeros(50), 1 - until_switch])
    found = truth_of(code, 2, 1, 50).advance(states, np.zeros((50, 1)))
    np.testing.assert_allclose(found[:, 1], 1 + 3 * (1 - until_switch), atol=1e-7)


@pytest.mark.parametrize("rate", [1, 30, 1e3, 1e9])
def test_small_units_and_any_stiffness_give_the_exponential(rate):
    A = np.array([[-rate, rate], [-1, -0.5]])
    code = f"import numpy as np\ndef derivative(x, u):\n    return np.array({A.tolist()}) @ x"
    state = np.array([[3e-9, -1e-9]])
    found = truth_of(code, 2, 1, 1, x0=1e-9).advance(state, np.zeros((1, 1)))
    np.testing.assert_allclose(found, state @ expm(A).T, rtol=1e-6)


MIX = np.array([[1.0, 2], [3, -1]])


@pytest.mark.parametrize(
    "f",
    [
        lambda x, u: MIX @ x + np.array([0, 1]) * u,
        lambda x, u: np.array([x[1], 2]) - x.sum() * np.tanh(x) / abs(u[0]),
        lambda x, u: [np.where(x[0] > 0, 1, -x[1]), np.clip(u[0], -0.2, 0.3) ** 2],
        lambda x, u: np.maximum(x, 0) + np.clip(x, -0.1, 0.1) + np.dot(x, x) + (x[0] > u[0]),
    ],
)
def test_arithmetic_runs_on_all_paths_at_once(f):
    states, applied = np.random.default_rng(0).standard_normal((2, 2, 2))
    expected = [f(x, u) for x, u in zip(states, applied[:, :1], strict=True)]
    np.testing.assert_allclose(on_all_paths(f, states, applied[:, :1]), expected, rtol=1e-14)


@pytest.mark.parametrize(
    "slope",
    [
        "-x / max(1, np.linalg.norm(x))",
        "-x * (2 if np.any(x > 1) else 1)",
        "-x * np.maximum(1, np.max(x))",
        "[-math.sin(x[0]), -x[1]]",
        "np.negative(x, out=x)",
    ],
)
def test_no_path_sees_another_even_after_a_first_batch_that_hides_it(slope):
    code = f"import math, numpy as np\ndef derivative(x, u):\n    return {slope}"
    truth, applied = truth_of(code, 2, 0.1, 20), np.zeros((20, 1))
    states = np.full((20, 2), 0.1)
    truth.advance(states, applied)
    states[0] = 5
    expected = flow(lambda x, u: function_of(code)(x.copy(), u), states[1], 0, 0.1)
    np.testing.assert_allclose(truth.advance(states, applied)[1], expected, rtol=1e-9)


def test_a_sweep_on_whole_batches_equals_the_runs():
    scenario = with_code(CART_POLE, PENDULUM, run__steps=8)
    assert_sweep_equals_runs(scenario, paths=12, tolerance=1e-11)
    truth = scenario.true_plant(12)
    truth.advance(np.zeros((12, 4)), np.ones((12, 1)))
    assert truth.can_clone and truth.function.takes_lanes


def test_the_cart_pole_is_linearised_to_its_closed_form():
    plant = with_code(CART_POLE, PENDULUM).plant
    p = 0.006 * 0.7 + 0.5 * 0.2 * 0.09
    A = np.array([[0, p, 0, 0], [0, -0.0024, 0.03528, 0], [0, 0, 0, p], [0, -0.006, 0.4116, 0]])
    np.testing.assert_allclose(plant.continuous_A, A / p, rtol=1e-10)
    np.testing.assert_allclose(plant.continuous_B.ravel(), [0, 0.024 / p, 0, 0.06 / p], rtol=1e-10)


def test_a_next_state_is_linearised_at_its_fixed_point_and_may_take_dt():
    code = "import math\ndef next_state(x, u, dt):\n    return x[0] + dt * (u[0] - math.exp(x[0]))"
    plant = {"dt": 0.1, "u_max": 9, "x_op": 1, "u_op": math.e}
    scenario = with_code(LAG | {"plant": plant}, code, truth__code="mine.py:next_state")
    assert scenario.plant.A[0, 0] == pytest.approx(1 - 0.1 * math.e, rel=1e-10)
    assert scenario.plant.B[0, 0] == pytest.approx(0.1, rel=1e-10)


def test_a_point_that_is_no_equilibrium_is_refused_with_one_that_is():
    plant = {"dt": 3, "u_max": 10, "x_op": [12.4, 12.7, 1.8, 1.4], "u_op": [3, 3]}
    with pytest.raises(ScenarioError, match=r"plant\.x_op .* no equilibrium") as refusal:
        with_code(LAG | {"plant": plant}, TANKS)
    mend = tomllib.loads(re.search(r"Set (.*)\.$", str(refusal.value))[1])
    upper = (0.4 * 3.35 * 3 / 0.071) ** 2 / (2 * 981)
    assert mend["x_op"][2] == pytest.approx(upper, rel=1e-7)
    A = with_code(LAG | {"plant": plant | mend}).plant.continuous_A
    assert A[2, 2] == pytest.approx(-0.071 / 28 * math.sqrt(981 / 2 / upper), rel=1e-7)


@pytest.mark.parametrize("term", ["np.sign(x[0])", "abs(x[0])", "np.sqrt(x[0])"])
def test_a_point_without_a_slope_is_refused(term):
    code = f"import numpy as np\ndef derivative(x, u):\n    return u[0] - {term}"
    with pytest.raises(ScenarioError, match=r"along x\[0\].*no slope"):
        with_code(LAG | {"plant": {"dt": 1, "u_max": 1, "x_op": 0}}, code)
