"""`check`, `fit`, `sweep`, `budget` and `reproduce` still give the results that were stored."""

import json

import pytest
from stored_results import COMMANDS, RESULTS, result
from support import slow


def leaves(value, place=""):
    if not (isinstance(value, dict | list) and value):
        return {place: repr(value) if isinstance(value, dict | list) else value}
    entries = value.items() if isinstance(value, dict) else enumerate(value)
    return {
        at: leaf for key, each in entries for at, leaf in leaves(each, f"{place}/{key}").items()
    }


@pytest.mark.parametrize("name", [slow(name) if name == "reproduce" else name for name in COMMANDS])
def test_a_stored_result(name):
    expected = json.loads(RESULTS.read_text())[name]
    assert leaves(result(name)) == {
        place: pytest.approx(leaf, rel=1e-5, abs=1e-9) if isinstance(leaf, float) else leaf
        for place, leaf in leaves(expected).items()
    }
