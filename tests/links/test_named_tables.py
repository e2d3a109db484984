"""The keys of several sensors and actuators, and of their medium."""

import tomllib

import jsonschema
import numpy as np
import pytest
from several import example, platoon

from lossyloop import ScenarioError, load_scenario, schema
from lossyloop.scenario.examples import example_text
from lossyloop.study.sweeps.paths import blocks

TWO_INPUTS = {
    "plant": {"A": [[0.9, 0.1], [0, 1]], "B": [[1, 0], [0, 1]], "u_max": [1, 2], "dt": 0.1},
    "noise": {"covariance": 0.1},
    "controller": {"kind": "ppc"},
    "run": {"steps": 30},
}
ONE_EACH = {"left": {"inputs": 1}, "right": {"inputs": [2]}}


def links(channel, own, overrides=None):
    actuators = ONE_EACH | {"right": {"inputs": [2], "channel": own}}
    tables = TWO_INPUTS | {"channel": channel, "actuators": actuators}
    return load_scenario(tables, overrides).command_links


def test_a_link_takes_the_keys_that_it_leaves_out_from_channel():
    left, right = links({"delivery": 0.8, "delay": 0.2}, {"delivery": 0.3})
    assert (left.losses.mean_delivery, right.losses.mean_delivery) == (0.8, 0.3)
    assert left.delay == right.delay == 2


def test_a_link_inherits_nothing_that_contradicts_its_own_keys():
    bursts = {"delivery_good": 1, "delivery_bad": 0, "good_to_bad": 0.1, "bad_to_good": 0.3}
    shared = {"kind": "gilbert-elliott", **bursts, "delays": [0.1, 0.3]}
    _, right = links(shared, {"delivery": 0.5, "delay": 0.2})
    assert right.losses.independent and right.delays is None and right.delay == 2
    _, right = links(shared, {"bad_to_good": 0.1})
    assert right.losses.mean_delivery == pytest.approx(0.5)
    np.testing.assert_allclose(right.delays, [1, 3])


def test_an_override_of_channel_reaches_the_links_that_inherit_it():
    left, right = links({"delivery": 0.8}, {"delivery": 0.3}, {"channel.delivery": 0.1})
    assert (left.losses.mean_delivery, right.losses.mean_delivery) == (0.1, 0.3)
    with pytest.raises(ScenarioError, match=r"channel\.delivery \(overridden\) has no effect"):
        platoon(overrides={"channel.delivery": 0.1})


def test_each_actuator_has_the_limits_of_its_own_inputs_in_its_own_order():
    plant = TWO_INPUTS["plant"] | {"B": np.eye(2, 3), "u_max": [1, 2, 3]}
    actuators = {"a": {"inputs": [3, 1]}, "b": {"inputs": "u2", "rate_max": 7, "idle": "hold"}}
    tables = {"plant": plant, "actuator": {"rate_max": [10, 20, 30]}, "actuators": actuators}
    a, b = load_scenario(TWO_INPUTS | tables | {"channel": {"delivery": 1}}).wiring.actuators
    assert a.rules.upper.tolist() == [3, 1] and b.rules.upper.tolist() == [2]
    np.testing.assert_allclose(
        [*a.rules.limiter.max_change, *b.rules.limiter.max_change], [3, 1, 0.7]
    )
    assert b.rules.holds and not a.rules.holds


@pytest.mark.slow
@pytest.mark.parametrize("name", ["platoon", "vehicle"])
def test_a_stored_scenario_reads_back_the_same_and_fits_the_schema(name):
    scenario = example(name, {"medium.slots": 2})
    stored = tomllib.loads(scenario.to_toml())
    assert load_scenario(stored).table == scenario.table
    jsonschema.validate(stored, schema())
    jsonschema.validate(tomllib.loads(example_text(name)), schema())


def test_one_named_sensor_and_actuator_give_what_unnamed_ones_do():
    sensor = {"C": [1, 1], "covariance": 0.1, "channel": {"delivery": 0.7, "delay": 0.1}}
    channel = {"delivery": 0.6, "delay": 0.1, "jitter": 0.1, "ack_delivery": 0.8}
    plain = {"sensor": sensor, "channel": channel}
    named = {"sensors": {"s": sensor}, "actuators": {"a": {"channel": channel}}}
    first, second = (
        next(blocks(load_scenario(TWO_INPUTS | each), [0, 1], np.zeros(2, bool)))
        for each in (plain, named)
    )
    np.testing.assert_array_equal(first.applied, second.applied)


OSCILLATOR = {"plant.A": [[0, 1], [-1, 0]], "sensor": {"C": [1, 0], "period": 0.2}}


@pytest.mark.parametrize(
    ("overrides", "words"),
    [
        (
            {"actuators.right": None, "actuators.left.inputs": 1},
            "actuators has none for the input 'u2'",
        ),
        ({"actuators.right.inputs": [1, 2]}, "actuators.right.inputs .*'u1' as actuators.left"),
        ({"actuators.right.inputs": [2, 2]}, "'u2' twice"),
        ({"actuators.right.inputs": None}, "actuators.right.inputs .*is missing"),
        ({"actuators.right.inputs": [3]}, "holds 3, which is no input"),
        ({"actuators.right.inputs": ["brake"]}, "'brake'.*Choose from u1, u2"),
        ({"actuators.right.inputs": [True]}, "numbers from 1"),
        ({"actuators.right.chanel": {}}, "actuators.right.chanel .*Did you mean channel"),
        ({"actuators.right.channel.delivery": 2}, "actuators.right.channel.delivery"),
        ({"channel.delivery": 2}, ": channel.delivery"),
        ({"actuators.inputs": [1]}, r"\[actuators.NAME\]"),
        ({"actuators.a b": {"inputs": 1}}, "'a b'. Use up to 40 letters"),
        ({"actuators.LEFT": {"inputs": 1}}, "'LEFT' twice"),
        ({"actuator.timing": "tick", "actuators.right.timing": "ideal"}, "one timing"),
        ({"actuators": {f"a{k}": {} for k in range(33)}}, "33 tables, but the limit is 32"),
        ({"sensors.gps.period": 0.25}, "sensors.gps.period .*no whole multiple"),
        ({"sensors.gps": {"period": 0.2, "phase": 0.2}}, "sensors.gps.phase .*less than"),
        ({"sensors.gps": {}, "sensor": {}}, r"beside \[sensors\]"),
        (
            {"sensors.a.C": [1, 0], "sensors.b.C": [2, 0], "plant.A": np.eye(2)},
            r"\(a, b\).*not detectable",
        ),
        (OSCILLATOR, "sensor.period .*not detectable"),
        ({"sensors.a.first_estimate": [1, 0], "sensors.b.first_estimate": [0, 1]}, "one filter"),
        ({"medium.slots": 0}, "medium.slots"),
        ({"medium": {"slots": 1, "schedule": "fair"}}, "round-robin"),
    ],
)
def test_a_mistake_is_refused_by_name(overrides, words):
    tables = TWO_INPUTS | {"channel": {"delivery": 0.9}, "actuators": ONE_EACH}
    with pytest.raises(ScenarioError, match=words):
        load_scenario(tables, overrides)
