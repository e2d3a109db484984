"""The modes of a plant and their split, against the parts that it was built from."""

from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from plain_plants import assert_reasons, discrete
from scipy.linalg import block_diag, companion
from support import rotation

from lossyloop.controller import splitting
from lossyloop.controller.splitting import balanced, possible_repeats
from lossyloop.controller.stability.modes import analyse
from lossyloop.study import check


def mixed(A, seed=0):
    T = np.random.default_rng(seed).standard_normal((len(A), len(A)))
    return T @ A @ np.linalg.inv(T)


def jordan(value, size):
    return value * np.eye(size) + np.eye(size, k=1)


TURNING_JORDAN = np.kron(np.eye(2), rotation(0.7)) + np.eye(4, k=2)


@pytest.mark.parametrize(
    ("A", "counts", "causes"),
    [
        (np.diag([0.5, 1 - 1e-7]), (2, 0, 0), []),
        (np.diag([0.5, 1, -1]), (1, 2, 0), []),
        (np.diag([1, 1, 1.5]), (0, 2, 1), ["unstable"]),
        (mixed(block_diag(rotation(1), rotation(1), 3)), (0, 4, 1), ["unstable"]),
        (np.diag([1, 1.5]), (0, 1, 1), ["spectral radius 1.5 exceeds"]),
        (
            np.diag([0.5, 1.0005]),
            (1, 0, 1),
            ["spectral radius 1.0005 exceeds 1 (if that comes from"],
        ),
        (mixed(np.diag([0.5, 1, 1 + 1e-6])), (1, 1, 1), ["1 + 1e-06 exceeds"]),
        (mixed(block_diag(1, 1, rotation(1), rotation(1), 0.2)), (1, 6, 0), []),
        (mixed(block_diag(jordan(0.9999, 2), 1)), (2, 1, 0), []),
        (jordan(1.5, 2), (0, 0, 2), ["unstable"]),
        (jordan(1.0005, 2), (0, 0, 2), ["unstable"]),
        (jordan(-1, 2), (0, 2, 0), ["has a Jordan block"]),
        (block_diag(jordan(1, 2), 1), (0, 3, 0), ["has a Jordan block"]),
        (block_diag(jordan(1, 2), 1.5), (0, 2, 1), ["has a Jordan block", "unstable"]),
        (mixed(block_diag(jordan(1, 3), 0.5)), (1, 3, 0), ["has a Jordan block"]),
        (mixed(block_diag(jordan(1, 3), 0.999)), (1, 3, 0), ["has a Jordan block"]),
        (mixed(block_diag(TURNING_JORDAN, 0.5)), (1, 4, 0), ["has a Jordan block"]),
        (np.array([[1, 1e-9], [0, 1]]), (0, 2, 0), ["has a Jordan block"]),
    ],
)
def test_the_modes_are_those_that_the_plant_was_built_from(A, counts, causes):
    scenario = discrete(A, np.eye(len(A)))
    assert_reasons(scenario, *causes)
    found = check(scenario)
    assert found["modes"] == dict(zip(("decaying", "marginal", "growing"), counts, strict=True))
    assert found["spectral_radius"] == pytest.approx(abs(np.linalg.eigvals(A)).max())
    assert (found["zeta_max"] is None) == (bool(causes) or not counts[1])
    assert (found["zeta"] is None) == (found["zeta_max"] is None)


def test_units_are_evened_out_at_fast_sampling_and_beside_a_lone_state():
    A = block_diag(0.5, [[1, 1e-2], [-1e-10, 1]], 0.7)[[1, 0, 2, 3]][:, [1, 0, 2, 3]]
    even, units = balanced(A)
    assert even == pytest.approx(A * units / units[:, None])
    assert abs(even[0, 2] / even[2, 0]) == pytest.approx(1, rel=0.8)


def test_repeats_are_looked_for_at_every_width():
    values = 1 + np.array([0, *5 * 10.0 ** np.arange(-14, -2)], complex)
    assert sorted(map(len, possible_repeats(values))) == list(range(2, 13))


def test_the_orthogonal_part_keeps_the_scale_of_the_state():
    modes = discrete(mixed(block_diag(rotation(1), 1)), np.eye(3)).problem.modes
    assert abs(np.linalg.det(modes.projection)) == pytest.approx(1)


def skewed_oscillator(gap):
    T = np.array([[1, 1], [1, 1 + gap]])
    return T @ rotation(1) @ np.linalg.inv(T)


def test_growth_that_rounding_hides_is_not_guaranteed():
    """The exact determinant is the square of the spectral radius."""
    hidden = 0
    for A in map(skewed_oscillator, np.logspace(-4, -6, 49)):
        a, b, c, d = map(Fraction, A.ravel())
        if a * d - b * c > 1 and abs(np.linalg.eigvals(A)).max() < 1 - 1e-8:
            hidden += 1
            assert "cannot be shown" in discrete(A, np.eye(2), controller__kind="mpc").reasons[0]
    assert hidden


def test_slow_poles_are_trusted_unless_their_form_is_too_frail():
    def is_trusted(A):
        return splitting.surely_decays(A, np.linalg.eigvals(A))

    assert is_trusted(jordan(0.9999, 6))
    assert is_trusted(jordan(0, 6))
    assert is_trusted(companion(np.poly([0.999] * 4)))
    assert not is_trusted(companion(np.poly([0.999] * 5)))
    assert not is_trusted(np.eye(2))


def test_a_length_that_is_kept_only_roughly_proves_nothing():
    scenario = discrete(skewed_oscillator(1e-3), np.eye(2))
    assert_reasons(scenario, "cannot be shown to be Lyapunov stable")
    assert scenario.problem.modes.admits_drift
    assert not replace(scenario.problem.modes, stretch=2e-6).admits_drift


def in_units(A, unit):
    units = np.array([1, unit, 1 / unit])
    return units[:, None] * A / units


@pytest.mark.parametrize(
    "A",
    [
        *(in_units(mixed(block_diag(rotation(1), 0.5)), unit) for unit in (1e3, 1e4, 1e9)),
        np.array([[1, 1], [0, 0.5]]),
        np.array([[0, -1 - 1e-6], [1 / (1 + 1e-6), 0]]),
        np.array([[0, -1 - 1e-9], [1 / (1 + 1e-9), 0]]),
    ],
)
def test_the_orthogonal_part_moves_by_itself_and_keeps_its_length(A):
    modes = analyse(discrete(A, np.eye(len(A)), controller__kind="lqr").plant)
    assert modes.verified
    assert modes.projection @ A == pytest.approx(modes.A_o @ modes.projection, rel=1e-9)
    assert np.linalg.svd(modes.A_o, compute_uv=False) == pytest.approx(1, abs=1e-12)


def test_a_split_plant_keeps_its_coordinates_and_each_input_its_unit():
    modes = discrete(block_diag(rotation(1), 0.5), np.diag([1, 1e-15, 1])).problem.modes
    assert (modes.projection == np.eye(2, 3)).all()
    assert modes.reachability_index == 1
    assert discrete(np.diag([1, 0.5]), [1e-11, 1]).problem.modes.reachability_index == 1
    modes = discrete(np.diag([0.5, 0.2]), [1, 1]).problem.modes
    assert (modes.projection.shape, modes.A_o.shape, modes.stretch) == ((0, 2), (0, 0), 0)


def test_the_stretch_counts_what_leaks_in_from_other_modes_and_rounding(monkeypatch):
    def stretch(A, basis):
        """When the Schur form comes with a poor basis. Only the last mode is said to decay."""
        size = len(A) - 1
        monkeypatch.setattr("scipy.linalg.schur", lambda A, sort: (A, np.diag(basis), size))
        return splitting.split(np.array(A), np.array([1] * size + [0.5])).stretch

    assert stretch([[1.25, 0.5], [0, 0.5]], [4.0, 1]) == pytest.approx(0.25 + 0.5)
    exact = stretch([[1, 0, 0], [0, 1, 0], [1, 0, 0.5]], [8, 1e-3, 1])
    assert exact / np.finfo(float).eps == pytest.approx(8000)


def fails(*_, **__):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize(
    ("name", "stand_in"),
    [
        ("scipy.linalg.schur", fails),
        ("scipy.linalg.schur", lambda A, sort: (A, A, 0)),
        ("numpy.linalg.eig", fails),
        (f"{splitting.__name__}._invariant_metric_root", lambda A: A * np.nan),
    ],
)
def test_a_split_that_fails_claims_nothing(monkeypatch, name, stand_in):
    A = mixed(block_diag(rotation(1), 0.5))
    monkeypatch.setattr(name, stand_in)
    projection, A_o, stretch = splitting.split(A, np.linalg.eigvals(A))
    assert stretch == np.inf
    assert projection @ A == pytest.approx(A_o @ projection)


def test_rounding_is_not_blamed_for_plain_growth():
    (reason,) = discrete(1.02, 1).reasons
    assert "unstable" in reason and "radius 1.02 " in reason and "rounding" not in reason


@pytest.mark.parametrize("unit", [1e-12, 1, 1e12])
@pytest.mark.parametrize("seed", range(3))
def test_a_mode_is_reachable_or_not_in_any_coordinates_and_units(unit, seed):
    T = np.random.default_rng(seed).standard_normal((4, 4))
    A = T @ block_diag(rotation(1), 1, 0.5) @ np.linalg.inv(T)
    for columns, index in [
        ([[1, 0, 1, 0]], 3),
        ([[1, 0, 0, 0], [0, 0, 1, 1], [0, 0, 0, 0]], 2),
        ([[1, 0, 0, 1]], None),
        ([[0, 0, 0, 1]], None),
        ([[1, 0, 0, 0], [0, 0, 0, 1e9]], None),
    ]:
        B = unit * T @ np.transpose(columns)
        scenario = discrete(A, B, controller__Q=0)
        assert scenario.problem.modes.reachability_index == index
        assert ["not stabilisable" in reason for reason in scenario.reasons] == (
            [] if index else [True]
        )
