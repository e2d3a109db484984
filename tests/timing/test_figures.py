"""What `check` computes under exact timing, against reference values and closed forms."""

import math

import numpy as np
import pytest
from small_steps import SERVO
from support import example, loop_of

import lossyloop

MS = 1e-3


def link(delay, jitter=0, delivery=1):
    return {"delay": delay * MS, "jitter": jitter * MS, "delivery": delivery}


def assert_figures(found, growth, cost, bound):
    assert found["mean_square_growth"] == pytest.approx(growth, rel=1e-5)
    assert found["predicted_cost"] == pytest.approx(cost, rel=1e-4)
    assert found["cost_limit"] == pytest.approx(bound, rel=1e-5)
    assert found["stability"] == ("stable" if growth < 1 else "unstable")


@pytest.mark.parametrize(
    ("channel", "growth", "cost", "bound"),
    [
        (link(0), 0.243539, 2.40961e-5, 5.13209e-6),
        (link(0.3), 0.429111, 3.39306e-5, 9.75105e-6),
        (link(0.6), 0.775193, 6.58742e-5, 1.67701e-5),
        (link(0.6, 0.3), 0.793782, 7.05326e-5, 1.72561e-5),
        (link(0.6, 0.3, 0.9), 0.940051, 2.17889e-4, 2.32006e-5),
        (link(0.9), 1.08023, math.inf, 2.67051e-5),
    ],
)
def test_the_servo(channel, growth, cost, bound):
    assert_figures(lossyloop.check(loop_of(SERVO, channel=channel)), growth, cost, bound)


def test_the_servo_with_jitter_on_both_links():
    scenario = loop_of(SERVO, channel=link(0.3, 0.2), sensor={"channel": link(0.25, 0.2)})
    found = lossyloop.check(scenario)
    assert found["mean_square_growth"] == pytest.approx(0.739238, rel=1e-5)
    assert found["predicted_cost"] == pytest.approx(5.90884e-5, rel=1e-4)
    one_link = lossyloop.check(loop_of(SERVO, channel=link(0.55, 0.2)))["cost_limit"]
    assert found["cost_limit"] == pytest.approx(one_link, rel=0.05)


def cart_pole(channel):
    plant = example("cart-pole", actuator__timing="exact").table["plant"]
    gain = [-7.63090, -8.46037, 48.00828, 8.40421]
    return loop_of(
        SERVO,
        plant={key: plant[key] for key in ("A", "B", "dt", "continuous")} | {"u_max": np.inf},
        noise={"intensity": [5e-5, 5e-3, 5e-5, 5e-3]},
        channel=channel,
        controller={"kind": "linear", "K": gain, "Q": [10, 1, 100, 1], "R": 0.1},
    )


@pytest.mark.parametrize(
    ("channel", "growth", "cost", "bound"),
    [
        (link(0), 0.947387, 0.0329760, 0.0329040),
        (link(12, 6, 0.9), 0.947738, 0.0362528, 0.0350654),
        (link(26), 0.947999, 0.0419157, 0.0369638),
        (link(30, 8, 0.9), 0.948133, 0.0512070, 0.0381132),
        (link(50, 0, 0.9), 1.08645, math.inf, 0.0420188),
    ],
)
def test_the_cart_pole(channel, growth, cost, bound):
    assert_figures(lossyloop.check(cart_pole(channel)), growth, cost, bound)


def test_the_delay_margins():
    for scenario, margin in [
        (loop_of(SERVO), 0.817508),
        (loop_of(SERVO, channel=link(0, 0, 0.9)), 0.690084),
        (loop_of(SERVO, channel=link(0.2), controller__compute_time=0.1 * MS), 0.517508),
        (cart_pole(link(0)), 43.2585),
    ]:
        found = lossyloop.check(scenario)
        assert found["delay_margin_seconds"] == pytest.approx(margin * MS, rel=1e-5)
        assert found["delay_margin_steps"] == int(margin * MS / scenario.plant.dt)


def integrator(gain, delay=0, **changes):
    plant = {"continuous": True, "dt": 1, "A": 0, "B": 1, "u_max": np.inf}
    controller = {"kind": "linear", "K": gain, "Q": 1, "R": 1e-12}
    keys = {"noise": {"intensity": 1}, "channel": {"delivery": 1, "delay": delay}} | changes
    return loop_of(SERVO, plant=plant, controller=controller, **keys)


def test_the_first_example_of_jittertime():
    found = lossyloop.check(integrator((3 + 3**0.5) / (2 + 3**0.5)))
    assert found["predicted_cost"] == pytest.approx((3 + 3**0.5) / 6, rel=1e-7)
    assert found["cost_limit"] == pytest.approx(0.5, rel=1e-5)  # the mean age of a sample


@pytest.mark.parametrize("gain", [1.25, 2.5, 3.8])
def test_the_stable_delays_of_zhang_branicky_and_phillips(gain):
    shortest, longest = max(1 / 2 - 1 / gain, 0), 1 / gain
    for delay in np.linspace(0.005, 0.995, 23):
        assert integrator(gain, delay).verdict.mean_square_stable == (shortest < delay < longest)
    found = lossyloop.check(integrator(gain, shortest + 0.01))
    assert found["delay_margin_seconds"] == pytest.approx(longest - shortest - 0.01, abs=1e-6)


def test_cloostermans_delays_are_stable_alone_and_unstable_in_turn():
    def checked(channel):
        changes = {"plant__A": [[0, 1], [0, 0]], "plant__B": [0, 126.7], "channel": channel}
        return lossyloop.check(loop_of(SERVO, controller__K=[50, 11.8], **changes))

    for delay in (0.2, 0.6):
        assert checked(link(delay))["mean_square_growth"] ** 0.5 == pytest.approx(0.99576, abs=1e-5)
    found = checked({"delays": [0.2 * MS, 0.6 * MS]})
    assert found["mean_square_growth"] == pytest.approx(1.01150, rel=1e-4)

    def step(delay):
        def pushed(time):
            return 126.7 * np.array([time**2 / 2, time])

        new = pushed((1 - delay) * MS)
        state = np.array([[1, MS], [0, 1]]) - np.outer(new, [50, 11.8])
        return np.vstack([np.column_stack([state, pushed(MS) - new]), [-50, -11.8, 0]])

    radius = abs(np.linalg.eigvals(step(0.2) @ step(0.6))).max()
    assert found["mean_square_growth"] == pytest.approx(radius, rel=1e-9)
    assert found["stability"] == "unstable"
