"""Path k of a sweep is the run of that path, on every link."""

import pytest
from support import BURSTY, KIND_NAMES, assert_sweep_equals_runs, random_scenario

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
