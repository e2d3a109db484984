"""`risk` with several links, against closed forms and plain sampling."""

import numpy as np
import pytest
from several import side_by_side

from lossyloop import load_scenario, risk
from lossyloop.study.sweeps.paths import blocks

pytestmark = pytest.mark.slow


def holds(found, key, truth):
    """Within its 95% interval, widened so that chance cannot fail the test."""
    low, high = found[f"{key}_low"], found[f"{key}_high"]
    return low / 1.3 < truth < high * 1.3 and high < 3 * low


def test_the_rates_of_independent_loops_add_up():
    """Dead-beat: after k losses in a row, x is the sum of k + 1 noises that have grown by 1.5."""
    from scipy.stats import norm

    loop = {
        "plant": {"A": 1.5, "B": 1, "u_max": 1e6, "x_max": [60]},
        "noise": {"covariance": [1]},
        "channel": {"delivery": 0.9},
        "controller": {"kind": "linear", "K": 1.5 * np.eye(3), "Q": [1]},
    }
    deliveries = [0.9, 0.95, 0.88]
    links = {f"actuators.loop{k}.channel.delivery": p for k, p in enumerate(deliveries, 1)}
    rng, lengths = np.random.default_rng(0), np.arange(1, 30)
    # The first crossing of an outage, from the last step but one on in closed form.
    walks = np.cumsum(rng.standard_normal((200_000, 29)) / 1.5**lengths, axis=1) * 1.5**lengths
    is_inside = np.logical_and.accumulate(abs(walks) <= 60, axis=1)
    crossings = (is_inside * norm.sf(60 - 1.5 * abs(walks))).mean(axis=0)
    rate = sum(p * (1 - p) ** lengths @ crossings for p in deliveries)
    found = risk(load_scenario(side_by_side(loop, 3), links), paths=2048, steps=150, jobs=1)
    assert rate < 1e-7
    assert holds(found, "mean_steps_to_failure", 1 / rate), (found, 1 / rate)
    assert list(found["typical_failure"]["outage_steps"])[2] == "commands to loop3"


@pytest.mark.long
def test_slow_sensors_and_a_medium_against_plain_sampling():
    loop = {
        "plant": {"A": 1.05, "B": 1, "u_max": 6, "x_max": [14], "dt": 1},
        "noise": {"covariance": [1]},
        "channel": {"delivery": 0.8},
        "medium": {"slots": 1},
        "sensors": {
            "near": {"C": [1, 0], "covariance": 1, "channel": {"delivery": 0.8, "delay": 1}},
            "far": {"C": [0, 1], "covariance": 1, "period": 3, "channel": {"delivery": 0.8}},
        },
        "controller": {"kind": "lqr", "Q": [1]},
        "run": {"steps": 200},
    }
    scenario, paths = load_scenario(side_by_side(loop, 2)), 4000
    failed = np.zeros(paths, bool)
    for block in blocks(scenario, list(range(paths)), np.zeros(paths, bool)):
        failed |= (abs(block.states) > 14).any(axis=(0, 2))
    found = risk(scenario, paths=1024, steps=200, jobs=1)
    assert holds(found, "failure_probability", failed.mean()), (found, failed.mean())
