"""The lower bound on several links, against reference values, one link's, and LQR's."""

import math
import tomllib

import numpy as np
import pytest
from linear_loops import changed
from scipy.linalg import block_diag, solve_discrete_are
from support import BURSTY

from lossyloop.scenario.examples import example_text
from lossyloop.study import check
from lossyloop.study.analysis.bounds import actuators
from lossyloop.study.analysis.bounds.feedback import Feedback
from lossyloop.study.analysis.lower_bound import Regulator, lower_bound
from lossyloop.study.estimates.tails import has_wild_outages_together

PLATOON, VEHICLE = (tomllib.loads(example_text(name)) for name in ("platoon", "vehicle"))
# A stage in SI units: its position is in metres, and is held to micrometres.
STAGE = {
    "plant": {
        "continuous": True,
        "dt": 1e-3,
        "A": [[0, 1, 0], [2e3, -5, 4], [0, 0, -300]],
        "B": [[0, 0], [0, 0.01], [300, 0]],
        "u_max": 1e3,
    },
    "noise": {"intensity": [0, 1e-8, 1e-4]},
    "channel": {"delivery": 1},
    "controller": {"kind": "lqr", "Q": [1e12, 1e5, 0], "R": 1e3},
}


def two_links(first, second):
    return {"a": {"inputs": [1], "channel": first}, "b": {"inputs": [2], "channel": second}}


def platoon(deliveries, **overrides):
    links = {f"actuators__truck{k}__channel__delivery": p for k, p in enumerate(deliveries, 1)}
    return changed(PLATOON, **links, **overrides)


@pytest.mark.parametrize(
    ("deliveries", "bound", "worst"),
    [
        ((0.6, 0.6, 0.6), 0.551952, None),
        ((0.9, 0.6, 0.3), 0.594599, "truck3"),
        ((0.3, 0.6, 0.9), 0.667289, "truck1"),
    ],
)
def test_the_platoon(deliveries, bound, worst):
    found = check(platoon(deliveries))
    assert found["cost_limit"] == pytest.approx(bound, abs=1e-6)
    assert not found["cost_limit_loose"]
    assert worst is None or found["link_to_improve"] == f"actuators.{worst}.channel"


def test_the_bound_says_that_it_leaves_out_the_medium():
    found = check(platoon((0.9, 0.9, 0.9), medium__slots=1))
    assert found["cost_limit"] == pytest.approx(0.476117, abs=1e-6)
    assert "[medium]" in found["cost_limit_loose"][0]


@pytest.mark.slow
@pytest.mark.parametrize(
    ("period", "delivery", "bound", "within"),
    [(0.01, 1, 0.218532, 1e-5), (0.1, 1, 0.450038, 1e-4), (0.1, 0.7, 0.530, 0.01)],
)
def test_an_imu_and_a_gps(period, delivery, bound, within):
    scenario = changed(
        VEHICLE, sensors__gps__period=period, sensors__gps__channel__delivery=delivery
    )
    assert lower_bound(scenario) == pytest.approx(bound, rel=within)


@pytest.mark.parametrize(
    ("link", "slack"),
    [
        ({"delivery": 0.6, "delay": 2e-3}, 0),
        ({"delivery": 0.6, "delay": 2e-3, "jitter": 2e-3, "timing": "tick"}, 0),
        (BURSTY | {"delay": 1e-3}, 0),
        ({"delivery": 0.6, "delay": 1.3e-3}, 0),
        (BURSTY | {"delay": 0.4e-3}, 0),
        ({"delivery": 0.6, "delay": 1.3e-3, "jitter": 0.9e-3}, 0.02),
    ],
)
def test_beside_an_actuator_that_never_hears_it_is_the_bound_of_one_link(link, slack):
    link = dict(link)
    tables = STAGE | {"actuator": {"timing": link.pop("timing")} if "timing" in link else {}}
    tables |= {"plant": STAGE["plant"] | {"B": [[0, 0], [0, 1], [300, 0]]}, "channel": {}}
    several = lower_bound(changed(tables | {"actuators": two_links(link, {"delivery": 0})}))
    alone = lower_bound(changed(tables | {"channel": link}, plant__B=[0, 0, 300]))
    assert alone * (1 - slack - 1e-6) <= several <= alone * (1 + 1e-6)


def test_with_unequal_delays_and_no_loss_it_is_the_cost_of_lqr():
    scenario = changed(
        STAGE | {"actuators": two_links({"delay": 1e-3}, {"delay": 2e-3})},
        plant__B=[[0, 0], [0, 1], [300, 0]],
    )
    plant, W = scenario.plant, scenario.noise.covariance
    # The state goes on with u1(t-1), u2(t-2) and u2(t-1).
    A, B = np.zeros((6, 6)), np.eye(6)[:, [3, 5]]
    A[:3, :5], A[4, 5] = np.hstack([plant.A, plant.B]), 1
    P = solve_discrete_are(
        A, B, block_diag(scenario.weight("Q"), np.zeros((3, 3))), 1e3 * np.eye(2)
    )
    assert lower_bound(scenario) == pytest.approx(np.sum(P[:3, :3] * W), rel=1e-7)


def test_independent_loops_add_up():
    links = [{"delivery": 0.7, "delay": 1, "jitter": 1}, BURSTY]
    base = {"noise": {"covariance": 1}, "controller": {"kind": "lqr"}}
    loops = [
        base | {"plant": {"A": a, "B": 1, "u_max": 9, "dt": 1}, "channel": link}
        for a, link in zip((1.2, 0.9), links, strict=True)
    ]
    plant = {"A": np.diag([1.2, 0.9]), "B": np.eye(2), "u_max": 9, "dt": 1}
    both = changed(base | {"plant": plant, "actuators": two_links(*links)})
    assert lower_bound(both) == pytest.approx(sum(lower_bound(changed(each)) for each in loops))


@pytest.mark.parametrize(("margin", "is_finite"), [(0.9, True), (1.1, False)])
def test_an_unstable_plant_needs_either_of_two_links(margin, is_finite):
    link = {"delivery": 1 - math.sqrt(margin) / 2}
    tables = {"noise": {"covariance": 1}, "controller": {"kind": "lqr"}}
    plant = {"A": 2, "B": [[1, 1]], "u_max": 9, "dt": 1}
    scenario = changed(tables | {"plant": plant, "actuators": two_links(link, link)})
    assert math.isfinite(lower_bound(scenario)) == is_finite


def test_an_unstable_plant_outgrows_the_outages_of_a_slow_sensor():
    tables = {
        "plant": {"A": 1.2, "B": 1, "u_max": 9, "dt": 1},
        "noise": {"covariance": 1},
        "channel": {"delivery": 1},
        "sensor": {"period": 3, "covariance": 1, "channel": {"delivery": 1 - 1.01 / 1.2**6}},
        "controller": {"kind": "lqr"},
    }
    assert lower_bound(changed(tables)) == math.inf


def test_in_groups_it_is_lower_and_says_so(monkeypatch):
    scenario = platoon((0.9, 0.6, 0.3))
    monkeypatch.setattr(actuators, "_LARGEST_PASS", 1)
    cost, caveats = Regulator(scenario).with_caveats(Feedback.of(scenario))
    assert 0.56 < cost < 0.594599
    assert caveats == {actuators.GROUPED}


@pytest.mark.slow
@pytest.mark.parametrize(
    "link", [{"delivery": 0.6, "delay": 2e-3}, {"delay": 2e-3, "jitter": 2e-3}, BURSTY]
)
def test_beside_a_sensor_that_sees_nothing_it_is_the_bound_of_one_sensor(link):
    sensor = {"C": [1, 0, 0], "covariance": 1e-12, "channel": link}
    tables = STAGE | {"channel": {"delivery": 0.7}, "actuator": {"timing": "tick"}}
    blind = {"C": [0, 0, 1], "covariance": 1e6, "period": 2e-3}
    alone = lower_bound(changed(tables | {"sensor": sensor}))
    several = lower_bound(changed(tables | {"sensors": {"a": sensor, "b": blind}}))
    assert 0.985 * alone < several <= alone


def test_wild_outages_need_every_link_that_could_help():
    tables = {"noise": {"covariance": 1}, "controller": {"kind": "lqr"}}
    tables |= {"plant": {"A": 1.2, "B": [[1, 1]], "u_max": 9, "dt": 1}}
    for other, is_wild in ((0.1, True), (0.9, False)):  # the losses' product against 1.2^-6
        scenario = changed(
            tables | {"actuators": two_links({"delivery": 0.5}, {"delivery": other})}
        )
        assert has_wild_outages_together(Regulator(scenario), Feedback.of(scenario)) == is_wild


def test_a_record_on_one_of_several_links_is_left_out_and_no_link_is_named():
    found = check(
        changed(
            STAGE | {"channel": {}, "actuators": two_links({"pattern": "1000"}, {"delivery": 0.9})}
        )
    )
    assert "record" in found["cost_limit_loose"][0]
    assert found["link_to_improve"] is None
