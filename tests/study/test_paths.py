"""Path k of a sweep is the run of that path, on every link."""

import numpy as np
import pytest
from support import (
    BURSTY,
    KIND_NAMES,
    assert_sweep_equals_runs,
    paper,
    random_scenario,
    scenario_of,
)

from lossyloop import run, sweep
from lossyloop.study.sweeps.paths import Batch, bundles, simulate, simulate_bundle

LINKS = {
    "bursty": BURSTY,
    "lost ACKs": {"delivery": 0.7, "ack_delivery": 0.5},
    "rare ACKs": {"delivery": 0.3, "ack_delivery": 0.03},
    "late ACKs": {"delivery": 0.8, "delay": 0.7},
    "all at once": {
        "pattern": "1101110001",
        "ack_delivery": 0.7,
        "delay": 0.9,
        "jitter": 1.5,
        "duplicate": 0.2,
        "reorder": 0.2,
    },
}


@pytest.mark.parametrize("link", LINKS)
@pytest.mark.parametrize(
    ("kind", "protocol"), [*((kind, "tp2") for kind in KIND_NAMES), ("sparse", "tp1")]
)
def test_a_batch_equals_the_four_roles(kind, protocol, link):
    controller = {"kind": kind, "protocol": protocol, "mu": 10, "memory": 1, "guard_radius": 4}
    changes = {f"controller__{key}": value for key, value in controller.items()}
    assert_sweep_equals_runs(
        random_scenario(
            2,
            format=1,
            plant__dt=1,
            channel=LINKS[link],
            controller__radius=2,
            run__steps=140,
            **changes,
        ),
        paths=3,
    )


@pytest.mark.parametrize("kind", ["sparse", "guarded-ppc"])
def test_a_bundle_gives_each_batch_what_it_would_get_alone(kind):
    scenario = paper(controller__kind=kind, channel__jitter=0.5, plant__dt=1, run__steps=150)
    batches = [Batch(0, scenario.packed, first, 100, 20) for first in range(0, 600, 100)]
    first, _ = bundles(scenario, batches, 600)
    together = simulate_bundle(first)
    assert len(together) == 3
    alone = simulate(first[2])
    assert together[2].keys() == alone.keys()
    for name, expected in alone.items():
        np.testing.assert_allclose(together[2][name], expected, rtol=1e-8, err_msg=name)


def test_a_sweep_that_lost_one_batch_of_a_bundle_resumes_to_the_same_numbers(tmp_path):
    scenario = paper(run__steps=30)
    whole = sweep(scenario, paths=400, out=tmp_path, jobs=1)
    (tmp_path / "batches/cell-0-paths-100-100.npz").unlink()
    assert sweep(scenario, paths=400, out=tmp_path, jobs=2).cells == whole.cells


def test_a_sweep_counts_the_steps_that_its_runs_soften(caplog):
    """From 3, an input of at most 1 cannot bring an integrator under 0.5 in the first two steps."""
    beyond = {"plant__x0": 3, "plant__x_max": 0.5, "noise__covariance": 0, "channel__delivery": 1}
    scenario = scenario_of(1, 1, controller__kind="ppc", run__steps=10, **beyond)
    assert run(scenario, in_process=True).summary["softened_steps"] == 2
    assert sweep(scenario, paths=3, jobs=1).cells[0]["softened_steps"] == 6
    assert "in 6 steps" in caplog.text
