"""Delays that are drawn from a table."""

import tomllib
from itertools import islice
from pathlib import Path

import numpy as np
import pytest
from small_steps import SERVO
from support import cli, loop_of, simulate

import lossyloop
from lossyloop.launch.draws import link_slots
from lossyloop.scenario.errors import ScenarioError

ROWS = [[0.0002, 6], [0.0013, 3], [0.0027, 1]]


def servo(histogram, **overrides):
    return loop_of(SERVO, channel__histogram=histogram, **overrides)


def saved(text):
    Path("bins.csv").write_text(text)
    return "bins.csv"


@pytest.mark.parametrize(
    ("timing", "chances"),
    [("ideal", [0.6, 0.3, 0.1]), ("tick", [0, 0.6, 0.3, 0.1]), ("exact", [0.6, 0.3, 0, 0.1])],
)
def test_draws_and_lags_follow_the_weights(timing, chances):
    scenario = servo(ROWS, actuator__timing=timing)
    assert scenario.link.lag_chances == pytest.approx(chances)
    slots = list(islice(link_slots(scenario, range(50)), 400))
    transits, lags = np.array([[slot.transit, slot.lag] for slot in slots]).swapaxes(0, 1)
    assert np.unique(transits) == pytest.approx([0.2, 1.3, 2.7])
    assert np.bincount(lags.astype(int).ravel()) / lags.size == pytest.approx(chances, abs=0.015)
    assert abs(np.corrcoef(transits[1:].ravel(), transits[:-1].ravel())[0, 1]) < 0.03


@pytest.mark.parametrize("timing", ["ideal", "exact"])
@pytest.mark.parametrize("bins", [1, 3000])
def test_rare_long_bins_keep_their_chances(timing, bins):
    bulk = [[seconds, 1 / bins] for seconds in np.linspace(1e-4, 3e-4, bins)]
    link = servo([*bulk, [0.0201, 1e-6], [0.0402, 1e-10]], actuator__timing=timing).link
    assert link.longest_lag == 40
    assert link.lag_chances[[20, 40]] == pytest.approx([1e-6, 1e-10], rel=1e-4, abs=0)


def test_the_two_links_add_up():
    sensor = {"C": np.eye(2), "channel": {"histogram": [[0.0001, 1], [0.0051, 1e-7]]}}
    link = servo([[0.0001, 1], [0.0101, 1e-3]], sensor=sensor).link
    assert link.lag_chances[[5, 10, 15]] == pytest.approx([1e-7, 1e-3, 1e-10], rel=2e-3, abs=0)


@pytest.mark.parametrize("kind", ["linear", "ppc"])
def test_one_bin_is_a_fixed_delay(kind):
    binned = servo([[0.0006, 5], [0.1, 0]], controller__kind=kind, run__steps=30)
    fixed = loop_of(SERVO, channel__delay=0.0006, controller__kind=kind, run__steps=30)
    assert simulate(binned, 2).costs == pytest.approx(simulate(fixed, 2).costs, rel=1e-9)


def test_a_controller_may_assume_one():
    assumed = {"histogram": [[0.0003, 1], [0.0023, 9]]}
    scenario = loop_of(SERVO, controller__kind="lqr", controller__assumes=assumed)
    assert (scenario.controller.lead, scenario.link.phase) == (2, pytest.approx(0.3))


@pytest.mark.parametrize(
    "text",
    [
        "0.0002,6\n0.0013,3\n0.0027,1\n",
        "seconds,weight\n0.0002,0.6\n0.0013,0.3\n0.0027,0.1\n",
        "count;delay (ms)\n6;0,2\n3;1,3\n1;2,7\n",
        "rtt_us,percent\n400,60\n2600,30\n5400,10\n",
        "from_ms,to_ms,count\n0,0.2,6\n0.2,1.3,3\n1.3,2.7,1\n",
        "latency_ms,cdf\n0.2,0.6\n1.3,0.9\n2.7,1\n",
    ],
)
def test_a_file_is_stored_inline(text):
    scenario = servo(saved(text))
    Path("bins.csv").unlink()
    again = lossyloop.load_scenario(tomllib.loads(scenario.to_toml()))
    assert again.fingerprint == scenario.fingerprint
    assert again.link.transits.values == pytest.approx([0.2, 1.3, 2.7])
    assert again.link.transits.chances == pytest.approx([0.6, 0.3, 0.1])


@pytest.mark.parametrize(
    ("histogram", "message"),
    [
        ([], "rows such as"),
        ([0.001, 0.002], "row 1"),
        ([[0.001, 1], [-0.001, 1]], "row 2"),
        ([[np.nan, 1]], "delivery"),
        ([[0.001, 0]], "only weights of 0"),
        ([[2, 900], [3, 70]], "Give it in seconds"),
        ("one_way_ms,count\n2,5\ntimeout,1\n", "line 3.*delivery"),
        ("one_way_ms,count\n2,5\n3,-1\n", "line 3"),
        ("one_way_ms,rssi\n2,5\n3,1\n", "no column of counts"),
        ("0.001,0.5\n0.002,0.8\n0.003,0.9\n0.004,1\n", "running totals"),
    ],
)
def test_bad_histograms(histogram, message):
    with pytest.raises(ScenarioError, match=f"channel.histogram.*{message}"):
        servo(saved(histogram) if isinstance(histogram, str) else histogram)


def test_it_is_the_only_law_of_delay_on_its_link():
    for rival in ({"jitter": 0.001}, {"delays": [0.001]}):
        with pytest.raises(ScenarioError, match=r"beside channel\.histogram"):
            loop_of(SERVO | {"channel": {"histogram": ROWS, **rival}})
        overridden = loop_of(SERVO | {"channel": {"delivery": 1, **rival}}, channel__histogram=ROWS)
        assert overridden.fingerprint == servo(ROWS).fingerprint


def test_fit_offers_it_with_the_losses():
    log = saved("one_way_ms,count\n0.2,54\n1.3,27\n2.7,9\ntimeout,10\n")
    link = loop_of(SERVO | tomllib.loads(cli("fit", log).stdout)).link
    assert link.losses.mean_delivery == pytest.approx(0.9)
    assert link.transits.values == pytest.approx([0.2, 1.3, 2.7])
    assert link.transits.chances == pytest.approx([0.6, 0.3, 0.1])
