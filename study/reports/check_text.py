"""The findings of `check` in plain words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.study.reports.wording import (
    Facts,
    counted,
    limit_text,
    verdict,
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
    modes = found["modes"]
    kinds = "{decaying} decaying, {marginal} on the unit circle, {growing} growing".format(**modes)
    facts = [
        ("Plant", f"{counted(found['states'], 'state')}, {counted(found['inputs'], 'input')}"),
        ("Modes", f"{kinds}; spectral radius {found['spectral_radius']:.6g}"),
        ("Reachability index", _reachability_text(found["reachability_index"])),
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


def _reachability_text(index: int | None) -> str:
    if index is None:
        return "none: the inputs cannot reach every mode that does not decay"
    if index == 0:
        return "0: every mode decays by itself"
    return f"{index} (steps that the inputs need to steer the modes that do not decay)"
