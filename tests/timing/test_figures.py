"""What `check` computes under exact timing, against reference values and closed forms."""

import math

import numpy as np
import pytest
from small_steps import PARTS, SERVO, simulate_gain
from support import BURSTY, example, loop_of, simulate

import lossyloop
from lossyloop import load_scenario
from lossyloop.study.analysis.lower_bound import lower_bound
from lossyloop.study.analysis.margins import exact_cost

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


GAIN = {"controller__K": [40, 0.2]}
PID = {"controller": {"kind": "pid", "outputs": 1, "kp": 20, "ki": 200, "kd": 0.15, "R": 1e-3}}
LQR = {"controller": {"kind": "lqr", "Q": [1e4, 0], "R": 0.3}}
ZERO, ENCODER = {"actuator__idle": "zero"}, {"C": [1, 0], "covariance": 1e-9}
TICKS = link(0.5, 0, 0.9) | {"timing": "tick"}
LOOPS = {
    "gaps": GAIN | ZERO | {"channel": link(0.6, 0.45, 0.9)},
    "both links": GAIN | ZERO | {"channel": link(0.1, 0.4), "sensor__channel": link(0.5, 0.2, 0.9)},
    "bursts": GAIN | {"channel": BURSTY | {"delivery_bad": 0.6, "delay": 0.9 * MS}},
    "truth": GAIN
    | {"channel": link(0.3, 0.2), "truth": {"A": [[0, 1], [0, -300]], "B": [0, 2600]}},
    "log": GAIN | ZERO | {"channel": {"delays": np.array([0.2, 0.9, np.nan, 0.5, 1.1]) * MS}},
    "noise per step": GAIN | {"channel": link(0.7, 0.2), "noise": {"covariance": [1e-9, 1e-3]}},
    "pid": PID
    | {"channel": link(0.5, 0.2, 0.9), "sensor": ENCODER | {"channel": link(0.2, 0, 0.9)}},
    "pid on ticks": PID | ZERO | {"channel": link(0.5), "sensor": ENCODER | {"channel": TICKS}},
    "lqr": LQR | {"channel": link(1.4, 0, 0.9)},
    "lqr with a filter": LQR | ZERO | {"channel": link(2.3, 0, 0.9), "sensor": ENCODER},
    "lqr with jitter": LQR | {"channel": link(1.2, 0.4), "sensor": ENCODER},
    "lqr with uncertain ACKs": LQR | {"channel": link(0.45, 0.25, 0.9), "sensor": ENCODER},
    "lqr with late ACKs": LQR | {"channel": link(0.6, 0.35, 0.9), "sensor": ENCODER},
    "lqr unanswered": LQR | {"channel": link(0.15, 0, 0.95), "sensor__channel": link(0.2, 0, 0.9)},
    "lqr too late": LQR | ZERO | {"channel": link(1), "controller__assumes": link(0.3)},
}


@pytest.mark.long
@pytest.mark.slow
@pytest.mark.parametrize("name", LOOPS)
def test_the_predicted_cost_is_that_of_the_simulated_loop(name):
    scenario = loop_of(SERVO, run__steps=400, **LOOPS[name])
    costs, predicted = simulate(scenario, 400).costs[100:].mean(axis=0), exact_cost(scenario)
    assert abs(costs.mean() - predicted) < 3.5 * costs.std() / 400**0.5 < 0.08 * predicted
    assert lower_bound(scenario, 100) < predicted


@pytest.mark.slow
@pytest.mark.parametrize("idle", ["hold", "zero"])
def test_the_predicted_cost_is_that_of_small_steps(idle):
    rng, shape = np.random.default_rng(0), (160, 300)
    sensed, commanded = rng.uniform(0.05, 0.45, shape), rng.uniform(0.1, 0.5, shape)
    commanded[rng.random(shape) > 0.95] = np.inf
    kick = np.array([0, (MS / PARTS) ** 0.5])
    _, costs = simulate_gain(
        *([[0, 1], [0, -10]], [[0], [2000]], [100, 0.4], np.diag([1e4, 0]), 1e-3, MS, [0, 0]),
        *(sensed, commanded),
        holds=idle == "hold",
        kicks=lambda: kick * rng.standard_normal((shape[1], 1)),
    )
    links = {"channel": link(0.3, 0.2, 0.95), "sensor__channel": link(0.25, 0.2)}
    predicted = exact_cost(loop_of(SERVO, controller__K=[100, 0.4], actuator__idle=idle, **links))
    means = costs[30:].mean(axis=0)
    assert abs(means.mean() - predicted) < 3.5 * means.std() / shape[1] ** 0.5 < 0.06 * predicted


def test_the_gaps_that_jitter_leaves_cost_what_a_closed_form_says():
    """With no effect on the plant, u is white, and it is off for a sixth of the jitter's range."""
    changes = {"plant__A": -1e3, "plant__B": 1e-9, "noise": {"covariance": 1}, "controller__R": 1}
    scenario = load_scenario(
        integrator(1, channel={"delivery": 1, "delay": 0.5, "jitter": 0.45}, actuator__idle="zero"),
        {key.replace("__", "."): each for key, each in changes.items()} | {"controller.Q": 0},
    )
    assert exact_cost(scenario) == pytest.approx(1 - 0.9 / 6, rel=1e-5)


def test_the_margin_is_the_first_loss_of_stability():
    """Delayed feedback damps an oscillator in one range of delays, and again a period later."""
    plant = {"continuous": True, "dt": 1, "A": [[0, 1], [-1, -0.01]], "B": [0, 1], "u_max": np.inf}

    def loop(delay):
        channel = {"delivery": 1, "delay": delay}
        return loop_of(SERVO, plant=plant, channel=channel, controller__K=[0, 0.05])

    margin = lossyloop.check(loop(0))["delay_margin_seconds"]
    delays = [*np.linspace(0, margin - 1e-4, 9), margin + 1e-4, 5.5]
    assert [loop(each).verdict.mean_square_stable for each in delays] == 9 * [True] + [False, True]


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"channel": link(0.6, 0.55)}, "overtake"),
        ({"channel": link(0.3, 0.3), "sensor__channel": link(0.3, 0.3)}, "overtake"),
        ({"channel": link(0.2) | {"reorder": 0.1}}, "overtake"),
        ({"channel": {"delays": [0.1 * MS, 0.2 * MS], "delivery": 0.9}}, "recording"),
        ({"channel": link(0.7), "actuator__late": "drop"}, "drops late"),
        (LQR | {"channel": link(1.2, 0.1, 0.9)}, "comes early"),
    ],
)
def test_it_says_why_there_is_no_figure(changes, reason):
    found = lossyloop.check(loop_of(SERVO, **changes))
    assert (found["mean_square_growth"], found["stability"]) == (None, "unproved")
    assert reason in found["no_exact_figure"]["delay_margin_seconds"]


def test_a_sensor_link_that_rounds_is_judged_both_ways():
    found = lossyloop.check(loop_of(SERVO, sensor__channel=link(0.9) | {"timing": "ideal"}))
    assert (found["stability"], found["other_rounding"]["timing"]) == ("undecided", "tick")
    assert any('sensor.channel.timing = "ideal"' in note for note in found["notes"])


@pytest.mark.parametrize("kind", ["lqr", "ppc"])
def test_the_gains_are_those_of_the_sampled_cost(kind):
    """For dx = u dt + dw and the cost x^2, they are JitterTime's gain and Kalman's."""
    changes = {"controller": {"kind": kind, "Q": 1, "R": 1e-12}, "sensor.covariance": 1}
    found = lossyloop.check(load_scenario(integrator(1), changes))
    assert found["gain"] == [[pytest.approx((3 + 3**0.5) / (2 + 3**0.5))]]
    assert found["kalman_gain"] == [[pytest.approx((5**0.5 - 1) / 2)]]
    assert lossyloop.check(integrator(1))["gain"] is None


@pytest.mark.parametrize(
    ("kind", "channel", "reason"),
    [
        ("spc", {"delay": 0.2}, None),
        ("guarded-ppc", {"delay": 0.15, "jitter": 0.05}, None),
        ("spc", {"delay": 2.7}, None),
        ("spc", {"delay": 0.3}, "ACKs"),  # a loss is reported only at mid-step
        ("spc", {"delay": 0.7}, "ACKs"),
        ("spc", {"delay": 1.3, "jitter": 0.1}, "early"),
        ("spc", {"delay": 0.3, "reorder": 0.1}, "not fixed"),
        ("guarded-ppc", {"delay": 1.3}, "guard"),
    ],
)
def test_the_guarantee_needs_each_command_to_act_for_its_own_step(kind, channel, reason):
    changes = {"plant.u_max": 3, "actuator.idle": "zero", "controller": {"kind": kind}}
    scenario = load_scenario(integrator(1, channel={"delivery": 0.8} | channel), changes)
    assert scenario.verdict.guaranteed == (reason is None)
    assert reason is None or reason in " ".join(scenario.reasons)
    if reason is None:
        assumed = {"controller.assumes": scenario.table["channel"]}
        later = load_scenario(scenario, assumed | {"channel.delay": channel["delay"] + 0.05})
        assert "after its step has begun" in " ".join(later.reasons)


def test_acks_that_are_sometimes_in_time_cost_a_little_less_than_late_ones():
    def cost(channel):
        return exact_cost(loop_of(SERVO, channel=channel, sensor=ENCODER, **LQR))

    late = cost(link(0.7, 0, 0.9))
    assert cost(link(0.6, 0.1, 0.9)) == pytest.approx(late)
    assert cost(link(0.499, 0.201, 0.9)) == pytest.approx(late, rel=1e-3)  # 1 in 200 is in time
    assert 0.98 * late < cost(link(0.45, 0.25, 0.9)) < late
