"""White noise in continuous time, and a constant load."""

import tomllib

import numpy as np
import pytest
from scipy.integrate import quad_vec
from scipy.linalg import expm
from support import assert_sweep_equals_runs, paper

from lossyloop.launch import ScenarioError, load_scenario, run


def continuous(A, dt, overrides=None, **noise):
    plant = {"A": A, "B": np.ones(len(A)), "continuous": True, "dt": dt, "u_max": 1}
    tables = {"plant": plant, "noise": noise, "channel": {"delivery": 1}}
    return load_scenario(tables | {"controller": {"kind": "ppc"}}, overrides)


@pytest.mark.parametrize("dt", [1e-5, 0.02, 3])
def test_a_double_integrator_has_the_textbook_covariance(dt):
    found = continuous([[0, 1], [0, 0]], dt, intensity=[0, 2]).noise.covariance
    np.testing.assert_allclose(found, [[2 * dt**3 / 3, dt**2], [dt**2, 2 * dt]], rtol=1e-13)


def test_a_stiff_plant_keeps_its_slow_mode():
    rates = np.array([-1e9, -0.01, 2])
    intensity = np.array([[3, 1, 1], [1, 2, 0], [1, 0, 1]])
    sums = rates[:, None] + rates
    found = continuous(np.diag(rates), 0.5, intensity=intensity).noise.covariance
    np.testing.assert_allclose(found, intensity * np.expm1(sums * 0.5) / sums, rtol=1e-12)


def test_the_covariance_is_the_integral_in_any_units():
    A, root = np.random.default_rng(0).standard_normal((2, 4, 4))
    expected, _ = quad_vec(lambda t: expm(A * t) @ root @ root.T @ expm(A.T * t), 0, 0.7)
    units = np.array([1e-4, 1, 1e3, 10])
    square = np.outer(units, units)
    scenario = continuous(A * units[:, None] / units, 0.7, intensity=root @ root.T * square)
    np.testing.assert_allclose(scenario.noise.covariance / square, expected, rtol=1e-9)


def test_an_override_of_one_displaces_the_other_and_unfair_sample_times_are_noted():
    scenario = continuous([[-1]], 0.1, {"noise.covariance": 3, "plant.dt": 0.2}, intensity=1)
    assert scenario.noise.covariance == [[3]]
    assert "give noise.intensity" in scenario.warning
    scenario = continuous([[-1]], 0.1, {"noise.intensity": 2, "plant.dt": 0.2}, covariance=1)
    assert scenario.noise.covariance[0, 0] == pytest.approx(1 - np.exp(-0.4))
    assert scenario.warning == ""
    assert load_scenario(tomllib.loads(scenario.to_toml())).table == scenario.table


def test_intensity_is_refused_where_it_has_no_meaning():
    with pytest.raises(ScenarioError, match=r"noise\.intensity .* continuous-time"):
        paper(noise__intensity=1)
    with pytest.raises(ScenarioError, match=r"beside noise\.covariance"):
        continuous([[-1]], 0.1, intensity=1, covariance=1)


def test_a_load_shifts_the_recorded_noise_and_the_controller_is_not_told():
    load = [0.5, 0, -1]
    plain, loaded = paper(run__steps=20), paper(run__steps=20, noise__mean=load)
    without, under = (run(each, in_process=True) for each in (plain, loaded))
    np.testing.assert_allclose(under.noise - without.noise, np.tile(load, (20, 1)), atol=1e-14)
    np.testing.assert_array_equal(under.commands[0], without.commands[0])
    assert loaded.table["controller"] == plain.table["controller"]
    assert (
        loaded.fingerprint != plain.fingerprint == paper(run__steps=20, noise__mean=0).fingerprint
    )
    assert_sweep_equals_runs(loaded, paths=2)
