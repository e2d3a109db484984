"""Budgets of delay and jitter within a step, and a link's whole specification."""

import json
import shutil
import tomllib
from pathlib import Path

import pytest
from small_steps import SERVO
from support import ROOT, cli, example, loop_of

import lossyloop
from lossyloop.scenario.errors import ScenarioError

UNSTATED = SERVO | {"actuator": {"idle": "hold"}}
WALK = {
    "plant": {"A": 1, "B": 1, "dt": 0.1, "u_max": float("inf")},
    "noise": {"covariance": 1},
    "channel": {"delivery": 0.5},
    "controller": {"kind": "linear", "K": 0.2},
}


def fresh_cost(scenario, corner, paths, warmup, **more):
    keys = {
        f"{name}.{key}": value for name, table in corner.items() for key, value in table.items()
    }
    there = lossyloop.load_scenario(scenario, keys | {"run.seed": 20_260} | more)
    (cell,) = lossyloop.sweep(there, paths=paths, warmup=warmup, jobs=1).summary["cells"]
    assert not cell["diverged"]
    return cell["average_cost"]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("key", "overrides", "cost", "seconds"),
    [
        ("channel.delay", {}, 6.58742e-5, 0.6e-3),
        ("channel.delay", {}, 1e6, 0.817508e-3),
        ("channel.jitter", {"channel__delay": 0.6e-3}, 7.05326e-5, 0.3e-3),
        ("sensor.channel.delay", {"channel__delay": 0.2e-3}, 6.58742e-5, 0.4e-3),
        (
            "sensor.channel.jitter",
            {"sensor": {"C": [[1, 0], [0, 1]], "channel": {"delay": 0.6e-3}}},
            7.05326e-5,
            0.3e-3,
        ),
    ],
)
def test_a_part_of_a_step_is_found(key, overrides, cost, seconds):
    found = lossyloop.budget(loop_of(UNSTATED, **overrides), key=key, max_cost=cost, jobs=1)
    assert found["exact"]
    assert found[key.rpartition(".")[2]] == pytest.approx(seconds, rel=3e-4)


def test_a_stated_rounding_is_kept():
    rounded = loop_of(UNSTATED, actuator__timing="tick")
    assert lossyloop.budget(rounded, key="channel.delay", max_cost=1, jobs=1)["delay"] == 0


@pytest.mark.long
@pytest.mark.slow
def test_the_servo_meets_its_cost_at_the_worst_corner():
    servo = example("servo", run__steps=250)
    found = lossyloop.budget(
        servo, key="link", max_cost=1e-4, chance=0.1, paths=50, warmup=50, jobs=1, out="link"
    )
    assert 0 < found["jitter"] < found["delay"] < found["latency"] < 0.8175e-3
    assert found["latency"] == pytest.approx(found["delay"] + found["jitter"])
    assert (found["period"], found["survival_seconds"]) == (1e-3, 1e-3 * found["survival_steps"])
    assert fresh_cost(servo, found["corner"], 100, 50) <= 1e-4
    twice = {"channel.delay": 2 * found["delay"], "channel.delivery": 2 * found["delivery"] - 1}
    assert not lossyloop.check(lossyloop.load_scenario(servo, twice))["predicted_cost"] <= 1e-4
    assert "Survival time" in lossyloop.report("link").read_text()


@pytest.mark.long
@pytest.mark.slow
def test_the_cart_pole_meets_its_cost_at_the_worst_corner():
    cart = example("cart-pole", run__steps=150, plant__x0=0, plant__x_max=None)
    found = lossyloop.budget(cart, key="link", max_cost=0.25, paths=20, warmup=50, jobs=1)
    assert found["jitter"] > 0
    assert found["delivery"] < 1
    assert found["survival_seconds"] is None
    assert fresh_cost(cart, found["corner"], 100, 50) <= 0.25


@pytest.mark.slow
def test_a_discrete_plant_gets_whole_steps_and_keys_to_paste():
    Path("walk.toml").write_text(loop_of(WALK).to_toml())
    said = cli(
        "budget", "walk.toml", "--for", "link", "--max-cost", 6, "--paths", 30, "--out", "link"
    ).stdout
    assert max(map(len, said.splitlines())) <= 100
    corner = tomllib.loads(said[said.index("[channel]") :])
    found = json.loads(Path("link/summary.json").read_text())
    assert corner == found["corner"]
    assert found["latency"] in (0.1, 0.2, 0.3)
    assert fresh_cost("walk.toml", corner, 100, 0, **{"actuator.timing": "tick"}) <= 6
    run = lossyloop.run(loop_of(WALK), in_process=True).summary
    assert run["bytes_sent"] / run["packets_sent"] <= found["bytes"]


@pytest.mark.slow
def test_a_stored_specification_gets_its_report():
    shutil.copytree(ROOT / "tests/data/link-1", "link")
    assert "Where the loop holds" in lossyloop.report("link").read_text()


@pytest.mark.parametrize(
    ("overrides", "options", "message"),
    [
        ({"plant__dt": None}, {"key": "link", "max_cost": 6}, "needs plant.dt"),
        ({"plant__dt": None}, {"key": "channel.jitter", "max_cost": 6}, "needs plant.dt"),
        ({}, {"key": "link"}, "max_cost"),
        ({}, {"key": "link", "max_cost": 0.1}, "no command link .* cost is 2"),
        ({"controller__K": 3}, {"key": "link", "max_cost": 6}, "no command link .* unstable"),
        ({}, {"max_cost": 6, "chance": 0.1}, "chance is only for"),
        ({"channel__histogram": [[0.1, 1]]}, {"key": "channel.jitter", "max_cost": 6}, "histogram"),
    ],
)
def test_bad_questions(overrides, options, message):
    with pytest.raises(ScenarioError, match=message):
        lossyloop.budget(loop_of(WALK, **overrides), paths=20, jobs=1, **options)
