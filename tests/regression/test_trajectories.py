"""Every kind, on every sort of link, still does what it did when its trajectory was stored."""

import numpy as np
import pytest
from stored_loops import NAMES, TRAJECTORIES, scenario_named, trajectory


@pytest.mark.parametrize("name", NAMES)
def test_a_stored_trajectory(name):
    with np.load(TRAJECTORIES) as stored:
        expected = stored[name]
    sizes = abs(expected).max(axis=(0, 1)) + 1e-12
    np.testing.assert_allclose(
        trajectory(scenario_named(name)) / sizes, expected / sizes, atol=1e-7
    )
