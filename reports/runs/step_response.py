"""The response to the setpoints' steps, in words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.reports.wording import number
from lossyloop.scenario.resolved import Scenario

STEP_LABELS = {"iae": "IAE", "overshoot_percent": "Overshoot (%)", "settling_time": "Settling time"}


def step_facts(summary: Mapping[str, Any], scenario: Scenario) -> dict[str, str]:
    assert scenario.setting.reference is not None
    units = {signal.unit for signal in scenario.setting.reference.signals}
    time = "s" if scenario.plant.dt else "steps"
    unit = f"{units.pop()} {time}" if len(units) == 1 and all(units) else ""
    settling = f"{number(summary['settling_time'])} {time}, to within 2% of a step"
    if summary["settling_time"] is None:
        is_whole = summary["steps"] == scenario.steps
        settling = "none: it does not stay within 2% of a step" if is_whole else "n/a"
    texts = (f"{number(summary['iae'])} {unit}".rstrip(), number(summary["overshoot_percent"]))
    return dict(zip(STEP_LABELS.values(), (*texts, settling), strict=True))
