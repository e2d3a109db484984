"""Under exact timing, the report and the live page show when each input took effect."""

from pathlib import Path

import numpy as np
import pytest
from pages import panels_and_text
from small_steps import SERVO
from support import loop_of

from lossyloop import run
from lossyloop.reports.live.feed import Feed


def test_a_command_is_drawn_for_one_period_from_its_arrival():
    """Every other packet is lost, so the input is on from 0.3 ms to 1.3 ms, and so forth."""
    link = {"delays": [0.3e-3, np.nan]}
    scenario = loop_of(
        SERVO, plant__x0=[0.01, 0], channel=link, actuator__idle="zero", run__steps=6
    )
    result = run(scenario, out="here", in_process=True)
    panels, page = panels_and_text("here")
    (applied,) = [line for line in panels["u1"].lines if line.get_label() == "applied"]
    times, inputs = applied.get_xydata()[::2].T
    assert times == pytest.approx(1e-3 * (np.arange(6) + 0.3))
    assert inputs == pytest.approx(result.commands[:, 0] * np.tile([1, 0], 3))
    delays = panels["Delay from sample to effect [ms]"].lines[0].get_ydata()
    np.testing.assert_allclose(delays, np.tile([0.3, np.nan], 3))
    assert "a time average" in page

    news = Feed(Path("here")).news("", -1)
    assert news["layout"]["timing"]
    live = np.array([row[-2:] for row in news["rows"]], float)
    np.testing.assert_allclose(live, np.column_stack([np.full(6, 0.3), delays]))
    assert "a time average" in dict(news["facts"])["Average cost"]
