import os
from contextlib import suppress

import pytest


@pytest.hookimpl(tryfirst=True)
def pytest_collection_modifyitems(items):
    """These tests take turns: nodes that start with priority would stall another test's loop.

    Those with the image are among them, so that it is built once.
    """
    for item in items:
        if {"priority", "image"} & set(item.fixturenames):
            item.add_marker(pytest.mark.xdist_group("in-turn"))


@pytest.fixture
def priority():
    """Where it may, the test and all that it starts go before the machine's other work."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    yield
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
