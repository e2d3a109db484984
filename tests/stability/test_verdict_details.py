"""Each figure and reason that `check` gives, against closed forms and docs/guarantee.md."""

import re
from dataclasses import replace
from fractions import Fraction

import numpy as np
import pytest
from scipy.linalg import block_diag, companion, solve_discrete_are, solve_discrete_lyapunov
from support import rotation, scenario_of

from lossyloop.controller.stability import splitting
from lossyloop.controller.stability.modes import analyse
from lossyloop.controller.stability.splitting import balanced, possible_repeats
from lossyloop.study import check

DELIVERY = 0.6  # that of `scenario_of`


def discrete(A, B, **overrides):
    return scenario_of(A, B, **{"plant__continuous": False, "plant__x0": 0} | overrides)


def integrator(**overrides):
    return discrete([[1]], [1], **overrides)


def assert_reasons(scenario, *causes):
    found = check(scenario)
    assert found["guaranteed"] == (not causes)
    assert len(found["reasons"]) == len(causes), found["reasons"]
    for cause, reason in zip(causes, found["reasons"], strict=True):
        assert cause in reason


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


def test_the_stretch_counts_what_leaks_in_from_other_modes_and_rounding():
    A, projection = np.array([[1.25, 0.5], [0, 0.5]]), np.array([[4.0, 0]])
    assert splitting._measured(A, projection, A[:1, :1]).stretch == pytest.approx(0.25 + 0.5)
    exact = splitting._measured(np.eye(2), np.diag([8, 1e-3]), np.eye(2))
    assert exact.stretch / np.finfo(float).eps == pytest.approx(8000)


def fails(*_, **__):
    raise np.linalg.LinAlgError


@pytest.mark.parametrize(
    ("name", "stand_in"),
    [
        ("scipy.linalg.schur", fails),
        ("scipy.linalg.schur", lambda A, sort: (A, A, 0)),
        (f"{splitting.__name__}._invariant_metric_root", fails),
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
    assert discrete(1.02, 1).reasons == ["A is unstable: its spectral radius 1.02 exceeds 1"]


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


@pytest.mark.parametrize(
    ("changes", "causes"),
    [
        ({"channel__delivery": 0}, ["delivers no packet"]),
        ({"channel__delay": 1, "format": 1}, ["delivers no packet", "ACKs"]),
        ({"channel__ack_delivery": 0.999}, ["ACKs"]),
        ({"channel__delay": 0.25, "channel__jitter": 0.24}, []),
        ({"controller__drift": "off"}, ["constraint is off"]),
        ({"controller__kind": "mpc"}, ["mpc controller has no drift"]),
        ({"controller__kind": "ppc"}, ["ppc controller has no drift"]),
        ({"controller__kind": "lqr"}, ["its inputs can saturate"]),
        ({"controller__kind": "lqr", "plant__u_max": np.inf}, ["mean-square growth"]),
        ({"plant__u_max": np.inf}, ["the proof needs bounded ones"]),
        ({"plant__u_min": -np.inf}, ["the proof needs bounded ones"]),
        ({"plant__u_min": -0.1, "plant__x_max": 1, "reference__setpoint": 0.5}, []),
        ({"noise__mean": 0}, []),
        ({"noise__mean": 2}, ["constant load"]),
        ({"actuator__idle": "hold"}, ["holds its last input"]),
        ({"channel": {"pattern": "110"}}, ["recorded trace"]),
        ({"channel__delay": 2}, []),
        ({"channel__delay": 2, "channel__ack_delivery": 0.999}, ["ACKs"]),
        ({"channel__delay": 2, "channel__jitter": 0.1}, ["come 1 to 2 steps late"]),
        ({"channel__delay": 2, "controller__lead": 1}, ["lead is 1, not the delay of 2"]),
        ({"channel__delay": 2, "controller__lead": 3}, ["lead is 3, not the delay of 2"]),
        ({"channel__delay": 2, "controller__lead": 0}, ["lead is 0"]),
        ({"controller__lead": 1}, ["not the delay of 0"]),
        ({"channel__delay": 2, "controller__assumes": {"delivery": 0.6}}, ["lead is 0"]),
        (
            {"channel__delay": 2, "controller__kind": "guarded-ppc"},
            ["guard of guarded-ppc must know"],
        ),
        ({"channel__delay": 2, "controller__kind": "ppc"}, ["has no drift"]),
        ({"sensor__covariance": 1, "controller__kind": "guarded-ppc"}, []),
        ({"sensor__covariance": 1, "sensor__channel__delay": 2}, []),
        ({"sensor__channel__delivery": 0.999}, ["measurements can be lost"]),
        ({"sensor__channel": {"delays": [0, np.nan]}}, ["measurements can be lost"]),
        ({"sensor__channel__reorder": 0.1}, ["delay of measurements"]),
        ({"controller__assumes": {"delivery": 0.600001}}, ["assumes"]),
        ({"controller__assumes": {"delivery": 2e-9}, "channel__delivery": 1e-9}, ["assumes"]),
    ],
)
def test_each_broken_assumption_has_its_reason(changes, causes):
    assert_reasons(integrator(plant__dt=1, **changes), *causes)


@pytest.mark.parametrize(
    ("delay", "jitter", "reorder", "in_time"),
    [
        (0.99, 0, 0.25, 0.75),
        (1, 0, 0, 0),
        (1.5, 0, 0, 0),
        (0.9, 0.4, 0, 0.625),  # uniform on [0.5, 1.3]
        (1.1, 0.4, 0.2, 0.375 * 0.8),
        (0.3, 0.2, 0.2, 0.8),
        (2, 0.5, 0, 0),
    ],
)
def test_a_late_packet_counts_as_lost(delay, jitter, reorder, in_time):
    link = {"delivery": 0.6, "delay": delay, "jitter": jitter, "reorder": reorder}
    found = check(integrator(plant__dt=1, channel=link, actuator__late="drop"))
    assert found["mean_delivery"] == pytest.approx(0.6 * in_time)


@pytest.mark.parametrize(("kind", "plan_length"), [("sparse", 3), ("guarded-ppc", 7)])
def test_the_faintest_drift_is_a_millionth_of_what_a_plan_can_do(kind, plan_length):
    """Each input of a plan moves an integrator by at most 1."""
    design = {"kind": kind, "horizon": 5, "interval": 3}
    least = 1e-6 * plan_length
    assert_reasons(integrator(controller=design | {"zeta": 1.01 * least}))
    assert_reasons(integrator(controller=design | {"zeta": 0.99 * least}), "raise controller.zeta")


@pytest.mark.parametrize(("kind", "plan_length"), [("sparse", 1), ("guarded-ppc", 4)])
def test_a_larger_zeta_is_advised_only_where_there_is_room_for_one(kind, plan_length):
    """Two integrators, one with a weak input: zeta's bound is that input over sqrt(2)."""
    design = {"kind": kind, "horizon": 4, "interval": 1, "zeta": 1e-7}
    for share, mend in [(2.1e-6, "raise controller.zeta"), (1.9e-6, "larger plant.dt")]:
        B = np.diag([1, share * plan_length * np.sqrt(2)])
        assert_reasons(discrete(np.eye(2), B, controller=design), mend)


def effects(angle, steps):
    """Of each input on an oscillator with B = (1, 0), in the frame that turns with it."""
    turns = angle * np.arange(1, steps + 1)
    return np.array([np.cos(turns), -np.sin(turns)])


def zeta_bound(angle, interval):
    return 1 / (np.sqrt(2) * np.linalg.norm(np.linalg.pinv(effects(angle, interval)), 2))


@pytest.mark.parametrize("angle", [2e-6, 4e-6, 9e-6, 1.5e-5])
@pytest.mark.parametrize("kind", ["spc", "guarded-ppc"])
def test_the_default_interval_is_the_first_with_four_times_the_faintest_drift(kind, angle):
    def is_enough(interval):
        length = 2 * interval + 3 if kind == "guarded-ppc" else interval
        return 0.9 * zeta_bound(angle, interval) >= 4e-6 * abs(effects(angle, length)[0]).sum()

    def resolved(**design):
        return discrete(rotation(angle), [1, 0], controller={"kind": kind, "Q": 0} | design)

    first = next(filter(is_enough, range(2, 1000)), None)
    for horizon in (first - 1, first, 200):
        if 2 <= horizon <= 200:
            table = resolved(horizon=horizon, memory=0).table["controller"]
            assert table["interval"] == (first if first <= horizon else 2)
    for reason in resolved(interval=2).reasons:
        advised = re.findall(r"interval = (\d+)", reason)
        assert advised == ([str(first)] if first < 200 else [])


@pytest.mark.parametrize(
    ("kind", "interval", "variables"),
    # Five offsets; each later step has a gain for each earlier step's two noises, and its loss.
    [("sparse", 3, 5 + 10 * 3), ("spc", 3, 5 + 10 * 2), ("guarded-ppc", 1, 5)],
)
def test_the_figures_of_an_oscillator(kind, interval, variables):
    design = {"kind": kind, "horizon": 5, "interval": 3, "radius": 2, "epsilon": 0.125}
    noise = [0.5, 0.25]
    scenario = discrete(rotation(1), [1, 0], noise__covariance=noise, controller=design)
    found, zeta, s, p = check(scenario), 0.9 * zeta_bound(1, 3), sum(noise), DELIVERY
    guard_radius = 4 * (np.sqrt(s * (3 + 1 / p)) + s * 3 / (2 * 2 * p * zeta)) + np.sqrt(2) * 2
    expected = {
        "states": 2,
        "inputs": 1,
        "reachability_index": 2,
        "zeta_max": zeta_bound(1, 3),
        "zeta": zeta,
        "drift_margin": p * zeta,
        "drift_interval": 3,
        "radius": 2,
        "epsilon": 0.125,
        "guard_radius": guard_radius if kind == "guarded-ppc" else None,
        "mean_delivery": p,
        "horizon": 5,
        "interval": interval,
        "variables": variables,
        "stabilised": False,
    }
    assert {key: found[key] for key in expected} == pytest.approx(expected)
    assert found["notes"] == []
    assert found["cost_limit"] > s


def test_without_a_drift_constraint_only_its_bound_is_given():
    found = check(discrete(rotation(1), [1, 0], controller={"kind": "ppc", "interval": 1}))
    assert found["zeta_max"] == pytest.approx(zeta_bound(1, 2))
    assert [found[key] for key in ("zeta", "drift_margin", "radius", "guard_radius")] == [None] * 4


def lqr(A, B, Q, R):
    P = solve_discrete_are(A, B, Q, R)
    return P, np.linalg.solve(R + B.T @ P @ B, B.T @ P @ A)


def scalar_lqr(b, q):
    """An integrator's cost and gain, with R = 1."""
    cost = q / 2 + np.sqrt(q**2 / 4 + q / b**2)
    return cost, b * cost / (1 + b**2 * cost)


def radius_of(scenario):
    return scenario.table["controller"]["radius"]


@pytest.mark.parametrize("size", [1e-3, 1e3])
@pytest.mark.parametrize("q", [1e-8, 0.01, 1])
def test_the_default_radius_of_an_integrator(q, size):
    b, u_max, p = 0.5, 3 * size, DELIVERY
    cost, gain = scalar_lqr(b, q)
    saturating = u_max / gain

    def radius(**changes):
        quiet = {"plant__u_max": u_max, "noise__covariance": 0, "controller__Q": q}
        return radius_of(discrete([[1]], [b], **quiet | changes))

    assert radius() == pytest.approx(2 * saturating)
    assert radius(plant__x0=-5 * saturating) == pytest.approx(10 * saturating)
    variance = saturating * u_max
    spread = np.sqrt(variance / (1 - (1 - b * gain) ** 2))
    reach = spread / np.sqrt(p) + variance / (p * b * u_max)
    assert radius(noise__covariance=variance) == pytest.approx(8 * reach)
    # An input u saves 2 b P x u, to first order, and the regulariser charges mu u.
    idle = 2 * b * cost * saturating
    assert radius(controller__mu=0.99 * idle) == pytest.approx(2 * saturating)
    assert radius(controller__mu=1.01 * idle) == pytest.approx(0.9 * b * u_max)


def test_the_default_radius_of_two_integrators():
    b, u_max, p = np.array([0.5, 2]), np.array([3, 0.25]), DELIVERY
    cost, gain = scalar_lqr(b, 0.01)
    saturating = u_max / gain

    def radius(**changes):
        quiet = {"plant__u_max": u_max, "noise__covariance": 0, "controller__Q": 0.01}
        return radius_of(discrete(np.eye(2), np.diag(b), **quiet | changes))

    assert radius() == pytest.approx(2 * saturating.max())
    assert radius(plant__x0=[300, 400]) == pytest.approx(1000)
    variances = np.array([20, 30])
    spread = np.sqrt((variances / (1 - (1 - b * gain) ** 2)).sum())
    reach = spread / np.sqrt(p) + variances.sum() / (p * (b * u_max).min())
    assert radius(noise__covariance=variances) == pytest.approx(8 * reach)
    idle = (2 * b * cost * u_max).sum() * saturating.max() / u_max.max()
    assert radius(controller__mu=0.99 * idle) == pytest.approx(2 * saturating.max())
    assert radius(controller__mu=1.01 * idle) == pytest.approx(0.9 * 0.5 / np.sqrt(2))
    # What LQR does not hold has neither a saturating size nor a usual spread.
    blind = radius(controller__Q=[0, 0.01], plant__u_max=[0.01, 0.25], noise__covariance=variances)
    assert blind == pytest.approx(2 * saturating[1])
    small = radius(controller__Q=[0, 0.01], plant__u_max=1e-3)
    assert small == pytest.approx(2e-3 / gain[1])


@pytest.mark.parametrize("seed", range(4))
def test_the_default_radius_follows_a_simulation_of_lqr(seed):
    """An integrator among decaying modes, in coordinates that mix them all."""
    rng = np.random.default_rng(seed)
    T, B = rng.standard_normal((3, 3)), rng.standard_normal((3, 1))
    A = T @ block_diag(1, 0.9 * rotation(0.5)) @ np.linalg.inv(T)
    P, K = lqr(A, B, np.eye(3), np.eye(1))
    flows = np.array([np.linalg.matrix_power(A - B @ K, step) for step in range(200)])
    left = np.linalg.inv(T)[0] / np.linalg.norm(np.linalg.inv(T)[0])
    mode = T[:, 0] / (left @ T[:, 0])
    saturating, zeta = 1 / abs(K @ flows @ mode).max(), 0.9 * abs(left @ B[:, 0])

    def radius(**changes):
        return radius_of(discrete(A, B, **{"noise__covariance": 0} | changes))

    # The default looks at two steps in each octave, so it may just miss a peak.
    assert radius() == pytest.approx(max(2 * saturating, zeta), rel=0.02)
    x0 = 1e3 * T[:, 1]  # x_o starts at zero
    assert radius(plant__x0=x0) == pytest.approx(2 * abs(left @ flows @ x0).max(), rel=0.05)
    spread = np.sqrt(left @ solve_discrete_lyapunov(A - B @ K, 9 * np.eye(3)) @ left)
    reach = spread / np.sqrt(DELIVERY) + 9 / (DELIVERY * abs(left @ B[:, 0]))
    assert radius(noise__covariance=9) == pytest.approx(8 * reach, rel=1e-4)
    idle = radius() * abs(B[:, 0] @ P @ mode)
    assert radius(controller__mu=0.99 * idle) == radius()
    assert radius(controller__mu=1.01 * idle) == pytest.approx(zeta)


def test_the_default_radius_of_a_noisy_oscillator():
    """Over many turns, an input of 1 pushes each component by sqrt(1/2) a step."""
    A, B = rotation(0.4), np.array([[1.0], [0.0]])
    closed = A - B @ lqr(A, B, np.eye(2), np.eye(1))[1]
    spread = np.sqrt(np.trace(solve_discrete_lyapunov(closed, 4 * np.eye(2))))
    reach = spread / np.sqrt(DELIVERY) + 8 / (DELIVERY * np.sqrt(0.5))
    assert radius_of(discrete(A, B, noise__covariance=4)) == pytest.approx(8 * reach, rel=1e-5)


@pytest.mark.parametrize("times", [99, 101])
@pytest.mark.parametrize("ordinary", ["x0", "noise"])
@pytest.mark.parametrize("name", ["radius", "guard_radius", "the size at which"])
def test_the_guarantee_means_little_from_100_times_the_ordinary_motion(name, ordinary, times):
    variance, gain = 1e-8, scalar_lqr(1, 0.01)[1]
    x0 = 2e-3 if ordinary == "x0" else 0
    size = times * max(x0, np.sqrt(variance / (1 - (1 - gain) ** 2)))
    design = {"Q": 0.01, "interval": 3, "radius": 1e-3, "epsilon": 0, "guard_radius": 1e3}
    design |= {
        "radius": {"radius": 0.75 * size, "epsilon": 0.25 * size},
        "guard_radius": {"kind": "guarded-ppc", "guard_radius": size},
        "the size at which": {"zeta": variance * 3 / (2 * DELIVERY * size)},
    }[name]
    scenario = integrator(
        plant__x0=x0, plant__u_max=1e-3, noise__covariance=variance, controller=design
    )
    notes = check(scenario)["notes"]
    assert len(notes) == (times > 100)
    for note in notes:
        assert f"means little here: {name}" in note
        assert f"{size:.3g}, is 101 times" in note


def test_it_is_not_said_to_mean_little_where_there_is_no_guarantee_or_no_motion():
    for changes in ({"channel__ack_delivery": 0.5}, {"noise__covariance": 0}):
        assert check(integrator(controller__radius=1e6, **changes))["notes"] == []
