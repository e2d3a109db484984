"""Times to failure, against quadrature."""

import pytest
from failing_loops import SMALL, failure_probability, mean_steps, scalar, scalar_kernel

from lossyloop import risk


def test_one_failure_in_two_billion_steps():
    found = risk(scalar(0.9, 20), mission=1e6, steps=300, **SMALL)
    kernel = scalar_kernel(0.9, 20)
    assert found["mean_steps_to_failure"] == pytest.approx(mean_steps(kernel), rel=0.3)
    chance = failure_probability(kernel, 10**6)
    assert found["failure_probability"] == pytest.approx(chance, rel=0.3)
