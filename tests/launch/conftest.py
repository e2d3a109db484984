import os
from contextlib import suppress

import pytest


@pytest.fixture
def priority():
    """Where it may, the test and all that it starts go before the machine's other work."""
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_RR, os.sched_param(1))
    yield
    with suppress(AttributeError, OSError):
        os.sched_setscheduler(0, os.SCHED_OTHER, os.sched_param(0))
