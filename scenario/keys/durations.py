"""A length of time: seconds, or a number with a unit."""

import math
import re
from typing import Annotated, Any

from lossyloop.scenario.keys.values import Amount, JsonSchema, Rule
from lossyloop.scenario.place import Place

_DAY = 86_400.0
_SECONDS = {
    **dict.fromkeys(("ms", "millisecond"), 1e-3),
    **dict.fromkeys(("", "s", "sec", "second"), 1.0),
    **dict.fromkeys(("min", "minute"), 60.0),
    **dict.fromkeys(("h", "hr", "hour"), 3600.0),
    **dict.fromkeys(("d", "day"), _DAY),
    "week": 7 * _DAY,
    "month": 365.25 / 12 * _DAY,
    **dict.fromkeys(("y", "yr", "year"), 365.25 * _DAY),
}
_FORM = r"^\s*((?:\d+\.?\d*|\.\d+)(?:[eE][-+]?\d+)?)\s*([a-zA-Z]*)\s*$"

FORMS = 'seconds, or a number with a unit such as "90 min", "8 h", "30 days" or "1 year"'


def seconds_in(text: str) -> float | None:
    """None if it is no positive, finite length of time. A year has 365.25 days."""
    match = re.match(_FORM, text)
    if not match:
        return None
    unit = match[2].lower()
    factor = _SECONDS.get(unit) or (_SECONDS.get(unit[:-1]) if unit.endswith("s") else None)
    seconds = float(match[1]) * (factor or 0)
    return seconds if 0 < seconds < math.inf else None


class _Duration(Rule):
    def check(self, value: Any, place: Place) -> float:
        seconds = seconds_in(value) if isinstance(value, str) else value
        if seconds is None:
            raise place.wrong(value, f"{FORMS}.")
        return Amount(positive=True).check(seconds, place)

    def schema(self) -> JsonSchema:
        return {"anyOf": [Amount(positive=True).schema(), {"type": "string", "pattern": _FORM}]}


Duration = Annotated[float, _Duration()]
