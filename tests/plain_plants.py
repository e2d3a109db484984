"""Small discrete plants, for the tests of the modes and of the guarantee."""

from support import scenario_of

from lossyloop.study import check


def discrete(A, B, **overrides):
    return scenario_of(A, B, **{"plant__continuous": False, "plant__x0": 0} | overrides)


def integrator(**overrides):
    return discrete([[1]], [1], **overrides)


def assert_reasons(scenario, *causes):
    found = check(scenario)
    assert found["guaranteed"] == (not causes)
    assert len(found["reasons"]) == len(causes), found["reasons"]
    for cause, reason in zip(causes, found["reasons"], strict=True):
        assert cause in reason
