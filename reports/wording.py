"""The words and number formats that all commands and reports share."""

import math
from collections.abc import Iterable

Facts = list[tuple[str, str]]

LABELS = {
    "average_cost": "Average cost",
    "mean_square_state": "Mean square state",
    "mean_square_bound": "Mean-square bound",
    "actuator_energy": "Actuator energy",
    "null_control_percent": "Null controls (%)",
    "packets_sent": "Packets sent",
    "bytes_sent": "Bytes sent",
    "max_abs_input": "Largest input",
    "solves": "Solves",
}
# Only a scenario with a reference, or with state limits, has these.
OPTIONAL_LABELS = {
    "tracking_rms": "Tracking error (rms)",
    "limit_violation_percent": "Over a limit (%)",
}
OF_A_QP = ("null_control_percent", "solves")  # they say nothing of a controller that solves none
NO_CONTROLLER = "infinite: no controller can work on this link"


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    if 1e3 <= abs(value) < 1e9:
        return f"{value:,.0f}"
    return f"{value:z.4g}"


def rough_number(value: float) -> str:
    """To two significant digits."""
    return number(float(f"{value:.2g}"))


def with_error(value: float | None, error: float | None) -> str:
    if not error or math.isnan(error):
        return number(value)
    return f"{number(value)} ± {rough_number(error)}"


def time_unit(seconds: float) -> tuple[str, float]:
    """The name and the seconds of the unit in which a network's times are quoted."""
    return ("ms", 1e-3) if seconds < 1 else ("s", 1.0)


def short_time(seconds: float) -> str:
    unit, length = time_unit(seconds)
    return f"{seconds / length:g} {unit}"


def bound_text(bound: float | None) -> str:
    if bound is None:
        return ""
    return "infinite" if math.isinf(bound) else number(bound)


def bound_caveat(non_gaussian_noise: str | None) -> str | None:
    return non_gaussian_noise and (
        f"The noise is {non_gaussian_noise}, not Gaussian, so the lower bound holds for linear "
        "estimators only: a nonlinear filter might cost less."
    )


def listed_facts(label: str, lines: Iterable[str]) -> Facts:
    """Under one label."""
    return [("" if row else label, line) for row, line in enumerate(lines)]


def reason_facts(reasons: Iterable[str]) -> Facts:
    """All that stands against a guarantee of stability."""
    return listed_facts("Against a guarantee", reasons)
