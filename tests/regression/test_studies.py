"""`compare` and `risk` still give the results that were stored."""

import json

import pytest
from stored_studies import COMMANDS, RESULTS, result
from support import slow
from test_results import leaves

QUICK = ("compare-plain", "compare-hopeless", "risk-plain")


@pytest.mark.slow
@pytest.mark.parametrize("name", [name if name in QUICK else slow(name) for name in COMMANDS])
def test_a_stored_study(name):
    expected = leaves(json.loads(RESULTS.read_text())[name])
    assert leaves(result(name)) == {
        place: pytest.approx(leaf, rel=1e-5, abs=1e-9) if isinstance(leaf, float) else leaf
        for place, leaf in expected.items()
    }
