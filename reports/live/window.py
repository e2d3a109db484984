"""The last steps of a run, as the rows that the live page draws, and their layout."""

from collections import deque
from collections.abc import Mapping
from typing import Any

import numpy as np

from lossyloop.launch.record.columns import columns_of, row_type
from lossyloop.reports.figures.style import time_scale
from lossyloop.reports.runs import packets
from lossyloop.reports.runs.effects import DELAY_LABEL, TIMING_NOTE, Effects
from lossyloop.reports.runs.links import MEASUREMENTS, CommandLink, command_links, sensor_links
from lossyloop.reports.runs.panels import InputPanel, Panel, Rows, input_panels, state_panels
from lossyloop.scenario.resolved import Scenario

WINDOW = 1000  # steps

_MOST_STATES = 8
_MOST_INPUTS = 4


class _Commands:
    """One actuator's link, whose fate, source and depth stand in a row from `place` on."""

    def __init__(self, link: CommandLink) -> None:
        self.link, self.place = link, 1 + 3 * link.number
        self.fates = packets.Fates(link, may_be_real_time=True)  # the folder does not say
        self.depth = packets.BufferDepth(link)
        self.effects = Effects(link) if link.scenario.is_exact else None


class Window:
    """A row holds, in this order:

    the step; the fate, source and depth of each actuator; with several sensors, whether each was
    overdue; the panels' series; and under exact timing, the Effect of each actuator.
    """

    def __init__(self, scenario: Scenario) -> None:
        self.rows: deque[list[Any]] = deque(maxlen=WINDOW)
        self._scenario = scenario
        self._commands = list(map(_Commands, command_links(scenario)))
        self._sensors = [sensor for sensor in sensor_links(scenario) if sensor.name]
        states, inputs = state_panels(scenario), input_panels(scenario)
        ranked = sorted(
            states, key=lambda panel: (panel.setpoint is None, np.isinf(panel.limits).all())
        )
        shown = [panel for panel in states if panel in ranked[:_MOST_STATES]]
        self._panels: list[Panel] = [*shown, *inputs[:_MOST_INPUTS]]
        self._left_out = len(states) + len(inputs) - len(self._panels)

    def layout(self) -> dict[str, Any]:
        scenario = self._scenario
        no_rows = np.empty(0, row_type(columns_of(scenario)))
        by_play = any(each.fates.by_play for each in self._commands)
        unit, step = time_scale(scenario.steps, scenario.plant.dt)
        return {
            "steps": scenario.steps,
            "dt": scenario.plant.dt,
            "time": {"label": f"Time [{unit}]" if scenario.plant.dt else "Step", "step": step},
            "window": WINDOW,
            "note": packets.BY_PLAY_NOTE if by_play else "",
            "timing": {"label": DELAY_LABEL, "note": TIMING_NOTE} if scenario.is_exact else None,
            "actuators": [each.link.name for each in self._commands],
            "sensors": [each.name for each in self._sensors],
            "sources": packets.SOURCES,
            "measurements": MEASUREMENTS,
            "hasDepth": self._commands[0].depth.is_known,
            "leftOut": self._left_out,
            "panels": [
                {
                    "label": panel.signal.label,
                    "limits": _plain(np.array(panel.limits)),
                    "series": list(panel.series(no_rows)),
                    **self._particulars(panel),
                }
                for panel in self._panels
            ],
        }

    def _particulars(self, panel: Panel) -> dict[str, Any]:
        if isinstance(panel, InputPanel):
            (link,) = (each.link for each in self._commands if panel.place in each.link.inputs)
            return {"actuator": link.number}
        return {} if panel.target is None else {"target": panel.target}

    def fates(self, summary: Mapping[str, Any], *, has_datagrams: bool) -> dict[str, Any]:
        """Of all the rows, one link after another, since later steps may change them."""
        steps = np.array([row[0] for row in self.rows], np.int64)
        codes: list[int] = []
        for each in self._commands:
            each.fates.take_account_of(summary, has_datagrams=has_datagrams)
            own = np.array([row[each.place] for row in self.rows], np.int8)
            codes += each.fates.settled(own, steps).tolist()
        return {
            "fates": codes,
            "fateNames": max((each.fates.names for each in self._commands), key=len),
        }

    def skip(self) -> None:
        """The next rows do not follow on from the last."""
        for each in self._commands:
            each.depth = packets.BufferDepth(each.link)

    def add(self, rows: Rows) -> None:
        links = [(each, each.link.columns(rows)) for each in self._commands]
        columns = [rows["step"]]
        for each, own in links:
            columns += [each.fates.of(own), packets.sources(own), each.depth.of(own)]
        columns += [sensor.is_overdue(rows) for sensor in self._sensors]
        with np.errstate(all="ignore"):
            for panel in self._panels:
                columns += panel.series(rows).values()
        for each, own in links:
            columns += each.effects.of(own) if each.effects else ()
        self.rows.extend(_plain(np.column_stack(columns)[-WINDOW:]))
        by_step = {row[0]: row for row in self.rows}
        for each, own in links:
            for step in by_step.keys() & each.fates.played(own).tolist():
                by_step[step][each.place] = packets.ARRIVED


def _plain(values: np.ndarray[Any, Any]) -> list[Any]:
    """JSON has null for what is not finite."""
    plain = values.astype(object)
    plain[~np.isfinite(values)] = None
    return list(plain.tolist())
