"""Findings in plain words, shared by the terminal and the reports."""

import math
from collections.abc import Mapping
from typing import Any

from lossyloop.scenario.resolved import Scenario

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
# The paper's figures: each one's title, and the label of its vertical axis.
FIGURES = {
    "bound": ("Mean-square bound, mu = 1000", "Largest mean of |x|²"),
    "energy": ("Actuator energy, mu = 1000", "Mean of u'u"),
    "sparsity": ("Null controls, mu = 1000", "Share of steps (%)"),
    "excess-tp2": ("Cost of the baselines over sparse, TP2", "Extra cost (%)"),
    "excess-tp1": ("Cost of the baselines over sparse, TP1", "Extra cost (%)"),
    "bursty-tp1": ("Cost on the Gilbert-Elliott link, TP1", "Average cost"),
    "bursty-tp2": ("Cost on the Gilbert-Elliott link, TP2", "Average cost"),
}
NO_CONTROLLER = "infinite: no controller can work on this link"


def number(value: float | None) -> str:
    if value is None or math.isnan(value):
        return "n/a"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e9 else f"{value + 0:.4g}"


def with_error(value: float | None, error: float | None) -> str:
    if not error or math.isnan(error):
        return number(value)
    return f"{number(value)} ± {number(float(f'{error:.2g}'))}"


def limit_text(limit: float | None) -> str:
    return NO_CONTROLLER if limit is None or math.isinf(limit) else number(limit)


def verdict(reasons: list[str]) -> str:
    if reasons:
        return f"not guaranteed: {'; '.join(reasons)}"
    return "guaranteed: the state stays bounded in mean square"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'s' * (count != 1)}"


def run_facts(summary: Mapping[str, Any], scenario: Scenario) -> Facts:
    facts = [(label, number(summary[name])) for name, label in LABELS.items() if name in summary]
    if times := summary.get("solve_seconds"):
        median = 1e3 * times["median"]
        facts[-1] = (
            "Solves",
            f"{summary['solves']:,}, median {number(float(f'{median:.2g}'))} ms, "
            f"{counted(summary['solver_fallbacks'], 'fallback')}",
        )
    if summary.get("late_packets") or summary.get("realtime"):
        facts.append(("Late packets", number(summary["late_packets"])))
    if dropped := sum(summary.get("dropped_messages", {}).values()):
        facts.append(("Dropped messages", number(dropped)))
    if timing := summary.get("realtime"):
        facts.append(
            ("Overruns", f"{counted(timing['overruns'], 'step')} had no input by the deadline")
        )
        if timing["missed_inputs"]:
            facts.append(
                (
                    "Missed inputs",
                    f"{timing['missed_inputs']:,} of those got no answer from the actuator",
                )
            )
        if latency := timing["latency_seconds"]:
            parts = (
                f"{name} {number(1e3 * latency[name])}" for name in ("median", "p90", "p99", "max")
            )
            facts.append(("Latency (ms)", ", ".join(parts)))
    overran = overrun_reasons(summary)
    return [*facts, ("Stability", "not guaranteed" if scenario.reasons else verdict(overran))]


def overrun_reasons(summary: Mapping[str, Any]) -> list[str]:
    """The guarantee is about the scenario's link, which real lateness makes worse."""
    overruns = (summary.get("realtime") or {}).get("overruns")
    return (
        [f"overruns in {counted(overruns, 'step')} add to the modelled losses"] if overruns else []
    )


def _drift_facts(found: Mapping[str, Any]) -> Facts:
    steps = counted(found["drift_interval"], "step")
    radii = f"radius {found['radius']:.5g}, epsilon {found['epsilon']:.3g}"
    if found["guard_radius"]:
        radii += f", guard_radius {found['guard_radius']:.5g}"
    return [
        ("Drift", f"inward by {found['drift_margin']:.5g} every {steps}, beyond the radii"),
        ("Radii", radii),
    ]


def check_facts(found: Mapping[str, Any]) -> Facts:
    modes, index = found["modes"], found["reachability_index"]
    kinds = "{decaying} decaying, {marginal} on the unit circle, {growing} growing".format(**modes)
    reach = "none: the inputs cannot reach every mode that does not decay"
    if index is not None:
        reach = f"{index} (steps that the inputs need to steer the modes that do not decay)"
    facts = [
        ("Plant", f"{counted(found['states'], 'state')}, {counted(found['inputs'], 'input')}"),
        ("Modes", f"{kinds}; spectral radius {found['spectral_radius']:.6g}"),
        ("Reachability index", "0: every mode decays by itself" if index == 0 else reach),
    ]
    if found["zeta_max"] is not None:
        used = f"; {found['zeta']:.5g} is used" if found["zeta"] else ""
        facts.append(("Range of zeta", f"0 to {found['zeta_max']:.5g}{used}"))
    if found["zeta"]:
        facts += _drift_facts(found)
    program = f"{counted(found['variables'], 'variable')}, horizon {found['horizon']}"
    facts += [
        ("Link", f"{100 * found['mean_delivery']:.4g}% of packets arrive in time"),
        ("Program", f"{program}, solved every {counted(found['interval'], 'step')}"),
        ("Least possible cost", limit_text(found["cost_limit"])),
    ]
    if "tp1_cost_limit" in found:
        facts.append(
            ("Least cost under TP1", limit_text(found["tp1_cost_limit"]).replace("no ", "no TP1 "))
        )
    return [
        *facts,
        ("Stability", verdict(found["reasons"])),
        *(("Note", note) for note in found["notes"]),
    ]


def reproduction_settings(settings: Mapping[str, Any]) -> str:
    return (
        "The paper omits these settings, and ours are: {steps} steps, seed {seed}, drift on the "
        "{drift} input, zeta {zeta:.4g}, radius {radius:.4g}, epsilon {epsilon:g}, and a "
        "mean-square bound taken from step {bound_from_step} on. Each point has {paths} paths."
    ).format(**settings)


def observation_rows(summary: Mapping[str, Any]) -> list[list[str]]:
    return [
        [
            str(each["number"]),
            each["claim"],
            "held" if each["held"] else "not held",
            each["evidence"],
        ]
        for each in summary["observations"]
    ]


def agreement(points: list[dict[str, Any]]) -> str:
    if points[0]["quantity"].endswith("percent"):
        gaps = [point["ours"] - point["published"] for point in points]
        return f"{min(gaps):+.1f} to {max(gaps):+.1f} percentage points"
    gaps = [100 * (point["ours"] / point["published"] - 1) for point in points]
    return f"{min(gaps):+.1f}% to {max(gaps):+.1f}%"
