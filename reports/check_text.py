"""The findings of `check` in plain words."""

from collections.abc import Mapping
from typing import Any

from lossyloop.reports.limit_text import limit_facts
from lossyloop.reports.margins_text import margin_facts
from lossyloop.reports.wording import Facts, counted, verdict

Findings = Mapping[str, Any]


def check_facts(found: Findings) -> Facts:
    """Section by section. One that has nothing to say gives no facts."""
    return [
        ("Stability", verdict(found["reasons"])),
        *_plant_facts(found),
        *_drift_facts(found),
        *_link_facts(found),
        *_program_facts(found),
        *limit_facts(found),
        *margin_facts(found),
        *_unstable_plant_facts(found),
        *(("Note", note) for note in found["notes"]),
    ]


def _plant_facts(found: Findings) -> Facts:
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
    return facts


def _drift_facts(found: Findings) -> Facts:
    if not found["zeta"]:
        return []
    steps = counted(found["drift_interval"], "step")
    radii = f"radius {found['radius']:.5g}, epsilon {found['epsilon']:.3g}"
    if found["guard_radius"]:
        radii += f", guard_radius {found['guard_radius']:.5g}"
    return [
        ("Drift", f"inward by {found['drift_margin']:.5g} every {steps}, beyond the radii"),
        ("Radii", radii),
    ]


def _link_facts(found: Findings) -> Facts:
    facts = [("Link", _link_text(found["mean_delivery"], found["lag_steps"]))]
    sensor = found["sensor"]
    if sensor:
        quality = "exactly" if sensor["exact"] else "through a Kalman filter"
        use = f"the state is known {quality}" if sensor["filtered"] else "used unfiltered"
        facts += [
            ("Sensor", f"{counted(sensor['outputs'], 'output')}; {use}"),
            ("Sensor link", _link_text(sensor["mean_delivery"], sensor["lag_steps"])),
        ]
    return facts


def _link_text(delivery: float, lags: Mapping[str, int]) -> str:
    share = f"{100 * delivery:.4g}% of packets"
    longest = counted(lags["longest"], "step")
    if not (delivery and lags["longest"]):
        return f"{share} arrive in time"
    if lags["shortest"] == lags["longest"]:
        return f"{share} arrive, {longest} after they are sent"
    return (
        f"{share} arrive, {lags['shortest']} to {longest} after they are sent "
        f"(median {lags['median']})"
    )


def _program_facts(found: Findings) -> Facts:
    if not found["variables"]:
        return []
    text = (
        f"{counted(found['variables'], 'variable')}, horizon {found['horizon']}, "
        f"solved every {counted(found['interval'], 'step')}"
    )
    if found["lead"]:
        text += f", for a start {counted(found['lead'], 'step')} ahead"
    return [("Program", text)]


def _unstable_plant_facts(found: Findings) -> Facts:
    if found["least_delivery"] is None:
        return []
    link = "either link" if found["sensor"] else "the link"
    return [
        (
            "Least delivery",
            f"no controller works if {link} delivers {100 * found['least_delivery']:.4g}% or "
            "less, with independent losses; bursts need more",
        ),
        (
            "Time to failure",
            "with bounded inputs, noise and outages can topple an unstable plant under any "
            "controller: `lossyloop risk` says how soon",
        ),
    ]


def _reachability_text(index: int | None) -> str:
    if index is None:
        return "none: the inputs cannot reach every mode that does not decay"
    if index == 0:
        return "0: every mode decays by itself"
    return f"{index} (steps that the inputs need to steer the modes that do not decay)"
