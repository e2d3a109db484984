"""The exact figures, against a reference table, closed forms, python-control and the simulator."""

import math

import control
import numpy as np
import pytest
from linear_loops import POLE_ON_CART, changed, lqr_by_python_control, random_loop
from support import BURSTY, cli, paper
from threadpoolctl import threadpool_limits

from lossyloop.controller.stability import mean_square
from lossyloop.controller.stability.moments import Effort
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.reports.checks.text import check_facts
from lossyloop.scenario.stability.loops import Loop
from lossyloop.study import check, checking, sweep
from lossyloop.study.analysis import margins as figures

FIGURES = ("mean_square_growth", "predicted_cost", "critical_delivery", "delay_margin_steps")
KINDS = ("lqr", "gain", "dynamic", "pid")


@pytest.fixture(autouse=True)
def little_effort(monkeypatch):
    monkeypatch.setattr(figures, "_DELAY_EFFORT", 1e9)
    with threadpool_limits(1):
        yield


def system_of(scenario):
    return Loop(scenario).on(scenario.command_links)


def growth_by_kronecker(system):
    squares = np.array([np.kron(flow, flow) for flow in system.matrices])
    by_state = np.tensordot(system.chances[0], squares, 1)
    rows = [list(column[:, None, None] * by_state) for column in system.transitions[0].T]
    return abs(np.linalg.eigvals(np.block(rows))).max()


def scalar(a, K, **overrides):
    tables = {
        "plant": {"A": a, "B": 1, "u_max": 1e6, "dt": 1},
        "noise": {"covariance": 1},
        "channel": {"delivery": 0.8},
        "controller": {"K": K},
    }
    return changed(tables, **overrides)


@pytest.mark.parametrize("kind", ["lqr", "linear"])
@pytest.mark.parametrize(
    ("idle", "critical", "growth", "cost"),
    [("zero", 0.332552, 0.942967, 0.0337104), ("hold", 0.474787, 0.947505, 0.0330321)],
)
def test_the_cart_pole_under_its_lqr_gain(kind, idle, critical, growth, cost):
    K = lqr_by_python_control(changed(POLE_ON_CART))
    found = check(
        changed(POLE_ON_CART, controller__kind=kind, controller__K=K, actuator__idle=idle)
    )
    assert [found[name] for name in FIGURES[:3]] == pytest.approx([growth, cost, critical], 1e-5)
    assert found["predicted_cost"] > max(found["cost_limit"], found.get("tp1_cost_limit", 0))


def test_a_scalar_loop_has_its_closed_form():
    found = check(scalar(1.5, 1.5))
    growth = 0.2 * 1.5**2
    expected = [growth, (1 + 0.8 * 1.5**2) / (1 - growth), 1 - 1 / 1.5**2, 0]
    assert [found[name] for name in FIGURES] == pytest.approx(expected, 1e-6)
    unstable = check(scalar(1.5, 1.5, channel__delivery=0.5))
    assert (unstable["predicted_cost"], unstable["delay_margin_steps"]) == (math.inf, None)
    assert unstable["critical_delivery"] == pytest.approx(expected[2], 1e-6)


def test_the_critical_delivery_of_a_bursty_link_is_that_of_its_good_state():
    found = check(scalar(1.1, 1.1, channel=BURSTY))
    assert found["critical_delivery_key"] == "delivery_good"
    losing = np.diag([1 - found["critical_delivery"], 0.9]) @ [[0.8, 0.2], [0.3, 0.7]]
    assert 1.1**2 * np.linalg.eigvals(losing).max() == pytest.approx(1, abs=1e-6)


def test_a_gain_that_needs_losses_or_no_packets_at_all():
    too_high = check(scalar(0.5, 1.7, channel__delivery=1))
    assert too_high["mean_square_growth"] == pytest.approx(1.2**2)
    # The growth is (1 - p) 0.5^2 + p 1.2^2.
    stable_range = [too_high["critical_delivery"], too_high["critical_delivery_upper"]]
    assert stable_range == pytest.approx([0, 0.75 / 1.19], abs=1e-5)
    hopeless = check(scalar(1.5, 4))
    assert "no higher channel.delivery" in hopeless["no_exact_figure"]["critical_delivery"]
    gentle = check(scalar(0.5, 0.1))
    assert (gentle["critical_delivery"], gentle["delay_margin_steps"]) == (0, None)
    assert "at least" in dict(check_facts(checking.check(scalar(0.5, 0.1))))["Delay margin"]


@pytest.mark.parametrize("kind", KINDS)
def test_the_jump_system_takes_the_steps_that_the_simulator_takes(kind):
    for seed in range(24 if kind == "lqr" else 6):
        tables = random_loop(seed, kind, radius=(0.7, 0.95))
        channel, holds = tables["channel"], tables["actuator"]["idle"] == "hold"
        if seed % 4 == 0:
            tables["controller"]["assumes"] = {"delivery": 0.5, "delay": channel["delay"]}
        if kind != "lqr" or not ("sensor" in tables or (holds and channel["delay"] >= 1)):
            channel["ack_delivery"] = 0.5  # these loops have no use for ACKs
        scenario = changed(tables)
        system, sensing = system_of(scenario), next(iter(scenario.wiring.sensors), None)
        lag = scenario.link.longest_lag
        sensor_lag = sensing.link.longest_lag if sensing and kind == "lqr" else 0
        loop, z, drawn = BatchLoop(scenario, 1), np.zeros(system.size), []
        for step, chance in zip(range(60), random_draws(scenario, [0]), strict=False):
            drawn.append(chance)
            outcome = int(not drawn[max(step - lag, 0)].slots[0].carried.item())
            if sensing:
                outcome += 2 * (not drawn[max(step - sensor_lag, 0)].sensors[0].slot.carried.item())
                chance = chance._replace(sensors=[chance.sensors[0]._replace(noise=0)])
            loop.advance(chance)
            z = system.matrices[outcome] @ z
            z[:3] += chance.noise[0]
            np.testing.assert_allclose(z[:3], loop.state.x[0], atol=1e-8, err_msg=f"{seed} {step}")


@pytest.mark.parametrize("scenario_format", [2, None])
@pytest.mark.parametrize("meets", ["a longer delay", "the other rounding", "a short lead"])
def test_lqr_as_designed_takes_the_steps_that_the_simulator_takes(meets, scenario_format):
    for seed in range(9):
        tables = random_loop(seed, "lqr", radius=(0.7, 0.95))
        tables["truth"] = {"B": 1.2 * tables["plant"]["B"]}
        tables["channel"] = {"delivery": 0.7, "delay": seed % 3 + 0.7}
        if "sensor" in tables:
            tables["sensor"]["channel"] = {"delay": seed % 4}
        if meets == "a longer delay":
            tables["controller"]["assumes"] = {"delivery": 0.6, "delay": seed % 3}
            tables["channel"]["delay"] = seed % 3 + 1 + seed % 2
        elif meets == "a short lead":
            tables["controller"]["lead"] = seed % 3
            tables["channel"]["delay"] = 3
        scenario = changed(tables, format=scenario_format)
        if meets == "the other rounding":
            scenario = scenario.other_rounding
        system, lag = system_of(scenario), scenario.link.longest_lag
        loop, z, drawn = BatchLoop(scenario, 1), np.zeros(system.size), []
        for step, chance in zip(range(50), random_draws(scenario, [0]), strict=False):
            drawn.append(chance)
            if chance.sensors:
                chance = chance._replace(sensors=[chance.sensors[0]._replace(noise=0)])
            loop.advance(chance)
            z = system.matrices[int(not drawn[max(step - lag, 0)].slots[0].carried.item())] @ z
            z[:3] += chance.noise[0]
            np.testing.assert_allclose(z[:3], loop.state.x[0], atol=1e-8, err_msg=f"{seed} {step}")


@pytest.mark.slow
@pytest.mark.parametrize("kind", KINDS)
def test_the_cost_of_random_loops_is_that_of_a_sweep(kind):
    compared = 0
    for seed in range(6):
        scenario = changed(random_loop(seed, kind), run__steps=700)
        scenario = changed(scenario, channel__delay=math.floor(scenario.actuators[0].channel.delay))
        system = system_of(scenario)
        if mean_square.growth(system, Effort(1e11)) < 0.97:  # else a short sweep would not settle
            (cell,) = sweep(scenario, paths=100, warmup=200, jobs=1).cells
            cost, error = mean_square.cost(system, Effort(1e11)), cell["average_cost_stderr"]
            assert abs(cell["average_cost"] - cost) < 4 * error, seed
            assert error < 0.05 * cost
            compared += 1
    assert compared >= 2


@pytest.mark.slow
@pytest.mark.parametrize(
    "changes",
    [
        {"channel__delay": 1.3, "channel__jitter": 1.2},
        {"channel__delay": 1.3, "channel__jitter": 1.2, "actuator__idle": "hold"},
        {"channel__reorder": 0.4, "channel__duplicate": 0.5, "channel__delivery": 1},
        {"channel__jitter": 1.5, "sensor__channel": {"delivery": 0.7, "delay": 2, "jitter": 1}},
    ],
)
def test_the_cost_with_packets_that_overtake_is_that_of_a_sweep(changes):
    scenario = scalar(0.95, 0.3, run__steps=1500, **changes)
    (cell,) = sweep(scenario, paths=200, warmup=100, jobs=1).cells
    cost, error = check(scenario)["predicted_cost"], cell["average_cost_stderr"]
    assert abs(cell["average_cost"] - cost) < 4 * error < 0.04 * cost


@pytest.mark.parametrize("kind", KINDS)
def test_the_growth_by_iteration_is_that_of_the_whole_matrix(kind, monkeypatch):
    monkeypatch.setattr(mean_square, "_SMALL", 0)
    for seed in range(3):
        system = system_of(changed(random_loop(seed, kind, states=2), channel__delay=0))
        assert mean_square.growth(system, Effort(1e11)) == pytest.approx(
            growth_by_kronecker(system), abs=1e-6
        )


def test_that_holds_too_where_packets_overtake(monkeypatch):
    monkeypatch.setattr(mean_square, "_SMALL", 0)
    for K in (0.3, 0.9):
        system = system_of(scalar(1, K, channel__delay=2, channel__jitter=2, actuator__idle="hold"))
        growth = growth_by_kronecker(system)
        assert mean_square.growth(system, Effort(1e11)) == pytest.approx(growth, abs=1e-5)
        assert mean_square.is_stable(system, Effort(1e11)) == (growth < 1)


def delay_margin_by_poles(plant, controller):
    for steps in range(100):
        delay = control.ss(control.tf([1], [1] + [0] * steps, plant.dt))
        if abs(control.feedback(controller * plant * delay).poles()).max() >= 1:
            return steps - 1
    return None


@pytest.mark.slow
def test_the_delay_margin_is_that_of_python_controls_poles():
    margins = []
    for seed in range(8):
        rng = np.random.default_rng(seed)
        slow, fast, gain = rng.uniform([-0.2, 3, 3], [1, 10, 15])
        plant = control.ss(control.tf([fast], np.poly([-slow, -fast]))).sample(0.02)
        lead = control.tf([gain / 2, gain, gain / 10], [0.1, 1, 0])
        tables = {
            "plant": {"model": plant, "u_max": 1},
            "noise": {"covariance": 1},
            "channel": {"delivery": 1},
            "sensor": {},
            "controller": {"model": lead},
        }
        expected = delay_margin_by_poles(plant, control.ss(lead).sample(0.02, "bilinear"))
        assert check(tables)["delay_margin_steps"] == expected
        late = changed(tables, channel__delay=0.02, sensor__channel__delay=0.02)
        assert check(late)["delay_margin_steps"] == (expected - 2 if expected >= 2 else None)
        margins.append(expected)
    assert len(set(margins)) > 3


def test_the_delay_margin_on_a_lossy_link_is_where_the_growth_passes_1():
    margin = check(scalar(1.02, 0.12, channel=BURSTY))["delay_margin_steps"]
    last, beyond = (
        growth_by_kronecker(system_of(scalar(1.02, 0.12, channel=BURSTY | {"delay": delay})))
        for delay in (margin, margin + 1)
    )
    assert margin > 3
    assert last < 1 < beyond


def test_units_do_not_matter():
    scenario = changed(POLE_ON_CART, channel=BURSTY | {"delivery_bad": 0.5}, actuator__idle="hold")
    plant, K, units = scenario.plant, lqr_by_python_control(scenario), np.logspace(-4, 5, 4)
    plain = changed(scenario, controller__kind="linear", controller__K=K)
    scaled = changed(
        plain,
        plant={
            "A": units[:, None] * plant.A / units,
            "B": units * plant.B[:, 0],
            "u_max": 1,
            "dt": 1,
        },
        noise__covariance=np.diag(scenario.noise.covariance) * units**2,
        controller__Q=np.diag(scenario.weight("Q")) / units**2,
        controller__K=K / units,
    )
    found, expected = check(scaled), check(plain)
    assert not expected["no_exact_figure"]
    assert [found[name] for name in FIGURES] == pytest.approx([expected[name] for name in FIGURES])


def test_a_mode_left_on_the_unit_circle_is_neither_stable_nor_given_a_cost():
    pid = {"kind": "pid", "outputs": 3, "kp": 40, "kd": 3}
    found = checking.check(
        changed(POLE_ON_CART, controller=pid, plant__A="[0 1 0 0;0 0 2.7 0;0 0 0 1;0 0 31 0]")
    )
    assert found.exact.mean_square_growth == pytest.approx(1, abs=1e-9)
    assert (found.exact.mean_square_stable, found.exact.predicted_cost) == (False, None)
    assert "on the edge" in dict(check_facts(found))["Mean-square growth"]


NOISY = {"C": [[1, 0, 0, 0], [0, 0, 1, 0]], "covariance": 1e-6}


@pytest.mark.parametrize(
    ("changes", "reason"),
    [
        ({"channel__jitter": 0.03}, "delay is not fixed: commands"),
        ({"channel__reorder": 0.1}, "delay is not fixed: commands"),
        ({"sensor__channel__jitter": 0.03}, "delay is not fixed: measurements"),
        ({"channel": {"pattern": "110"}}, "replays a trace"),
        ({"sensor": NOISY, "channel__ack_delivery": 0.9}, "ACKs can be lost"),
        ({"sensor": NOISY, "channel__delay": 0.01, "channel__jitter": 0.005}, "their delay varies"),
        ({"sensor": NOISY | {"channel": {"delivery": 0.9}}}, "lost measurements"),
        ({"sensor__channel__delivery": 0.9, "channel__delay": 0.04}, "come later"),
        ({"controller__lead": 2}, "lead is 2, not the delay of 0"),
        ({"controller__assumes": {"delivery": 1, "delay": 0.02}}, "assumes another delay"),
    ],
)
def test_it_says_why_there_is_no_figure(changes, reason):
    found = checking.check(changed(POLE_ON_CART, **changes))
    assert [getattr(found.exact, name) for name in FIGURES] == [None] * 4
    assert reason in " ".join(text for _, text in check_facts(found))


def test_late_commands_that_are_dropped_count_as_losses():
    dropping = check(scalar(1.2, 1, channel__delay=0.5, channel__jitter=1, actuator__late="drop"))
    lossier = check(scalar(1.2, 1, channel__delivery=0.8 * 0.75))
    assert dropping["predicted_cost"] == pytest.approx(lossier["predicted_cost"])
    assert dropping["critical_delivery"] * 0.75 == pytest.approx(lossier["critical_delivery"])
    dropping = check(scalar(1.2, 1, actuator__late="drop"))
    assert "drops late commands" in dropping["no_exact_figure"]["delay_margin_steps"]


@pytest.mark.slow
def test_fifty_states_have_all_their_figures():
    for kind in ("gain", "dynamic"):
        found = check(random_loop(0, kind, states=50, radius=(0.9, 0.95)))
        assert set(found["no_exact_figure"]) <= {"delay_margin_steps", "delay_margin_seconds"}


@pytest.mark.slow
def test_only_linear_kinds_have_figures_and_they_name_their_limit():
    assert "mean_square_growth" not in check(paper())
    shown = cli("check", "--set", "controller.kind=lqr").stdout
    assert "ignore saturation" in " ".join(shown.split())
    assert "Program" not in shown
