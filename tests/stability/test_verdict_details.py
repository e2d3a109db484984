"""Each figure and reason that `check` gives, against closed forms and docs/method/guarantee.md."""

import re

import numpy as np
import pytest
from plain_plants import assert_reasons, discrete, integrator
from scipy.linalg import block_diag, solve_discrete_are, solve_discrete_lyapunov
from support import rotation

from lossyloop.study import check

DELIVERY = 0.6  # that of `scenario_of`


@pytest.mark.parametrize(
    ("changes", "causes"),
    [
        ({"channel__delivery": 0}, ["delivers no packet"]),
        ({"channel__delay": 1, "format": 1}, ["delivers no packet", "ACKs"]),
        ({"channel__ack_delivery": 0.999}, ["ACKs"]),
        ({"channel__delay": 0.25, "channel__jitter": 0.24}, ["rounded up"]),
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
