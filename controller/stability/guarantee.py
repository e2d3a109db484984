"""Whether the closed loop is sure to be mean-square bounded, and if not, why.

Each assumption of docs/method/guarantee.md is checked on the numbers that the controller will use.
"""

import numpy as np

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.link import LinkModel
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import LEAST_MARGIN, LONGEST_HORIZON, Problem
from lossyloop.controller.splitting import surely_decays
from lossyloop.controller.stability.drift_defaults import drift_share, enforceable_interval
from lossyloop.controller.stability.filter_modes import has_lasting_error
from lossyloop.controller.stability.modes import Modes
from lossyloop.controller.wiring import Wiring


def reasons_against(
    kind: Kind, name: str, problem: Problem, link: LinkModel, wiring: Wiring
) -> list[str]:
    """Empty if the guarantee holds. Every noise law is symmetric, with a finite fourth moment."""
    rules = wiring.actuator
    if not np.isfinite([rules.lower, rules.upper]).all():
        return [_unbounded_reason(kind)]
    if not len(problem.modes.A_o):
        return _decay_reasons(problem)
    if kind.rule is not None:  # a better link would change nothing, so its faults are not listed
        unproved = f"no proof covers the {name} controller, since its inputs can saturate"
        return [*_plant_reasons(problem.modes), unproved]
    loop = _delay_reasons(kind, name, link, wiring) or _timing_reasons(link, wiring.lead)
    loop += _end_reasons(wiring)
    design = _design_reasons(kind, name, problem, link) + _load_reasons(problem)
    return _plant_reasons(problem.modes) + _link_reasons(link) + loop + design


def _unbounded_reason(kind: Kind) -> str:
    if kind.rule is None:
        return "an input is unbounded, and the proof needs bounded ones"
    return "an input is unbounded, so it rests on the loop's mean-square growth being below 1"


def _decay_reasons(problem: Problem) -> list[str]:
    """A Schur stable plant stays bounded under any bounded input."""
    if surely_decays(problem.plant.A, problem.modes.eigenvalues):
        return []
    return [
        "A cannot be shown to be stable: rounding alone could carry a mode to the unit circle "
        "(give it in modal coordinates, or in continuous time)"
    ]


def _plant_reasons(modes: Modes) -> list[str]:
    reasons, excess = [], modes.spectral_radius - 1
    if modes.defective:
        reasons.append(
            "A is not Lyapunov stable: a repeated eigenvalue on the unit circle has a Jordan "
            "block, as in a double integrator"
        )
    scatter = 1e-3 if modes.defective else 1e-11  # what rounding alone can do to an eigenvalue
    if excess > scatter and not modes.verified:
        shown = f"{modes.spectral_radius:.5g}" if excess > 1e-4 else f"1 + {excess:.2g}"
        reason = f"A is unstable: its spectral radius {shown} exceeds 1"
        if excess < 0.01:
            reason += " (if that comes from rounding, give A with more digits)"
        reasons.append(reason)
    if not modes.verified and not reasons:
        reasons.append(
            "A cannot be shown to be Lyapunov stable: on the unit circle it is within rounding "
            "of a Jordan block (if it has none, give it in modal or better scaled coordinates)"
        )
    if modes.reachability_index is None:
        reasons.append(
            "(A, B) is not stabilisable: a mode that does not decay is unreachable from the inputs"
        )
    return reasons


def _link_reasons(link: LinkModel) -> list[str]:
    reasons = []
    if link.effective_losses.mean_delivery == 0:
        reasons.append("the link delivers no packet in time")
    elif not link.loses_independently:
        cause = "follow a recorded trace" if link.is_replayed else "are bursty"
        reasons.append(f"losses are not independent: they {cause}")
    return reasons


def _delay_reasons(kind: Kind, name: str, link: LinkModel, wiring: Wiring) -> list[str]:
    if not (link.longest_lag or wiring.late_plans):
        if link.reliable_acks:
            return []
        return ["ACKs are not reliable: they can be lost, or come after the next step"]
    reasons = []
    if link.ack_delivery < 1:
        reasons.append("ACKs are not reliable: they can be lost")
    if link.shortest_lag != link.longest_lag:
        reasons.append(
            f"the delay is not fixed: commands come {link.shortest_lag} to {link.longest_lag} "
            "steps late"
        )
    elif wiring.lead != link.longest_lag:
        reasons.append(f"controller.lead is {wiring.lead}, not the delay of {link.longest_lag}")
    elif (wiring.link.shortest_lag, wiring.link.longest_lag) != (wiring.lead, wiring.lead):
        reasons.append("controller.assumes has another delay than the link")
    if kind.packetised and kind.uses_drift:
        reasons.append(
            f"the guard of {name} must know which plan is playing, which a delay hides "
            "(sparse and spc keep their guarantee)"
        )
    return reasons


def _timing_reasons(link: LinkModel, lead: int) -> list[str]:
    """Under exact timing, each command must act for just the step that it was planned for."""
    if isinstance(link, ExactLink) and not link.is_never_late(lead):
        return ["a command can arrive after its step has begun, and then acts for a part of it"]
    if isinstance(link, ExactLink) and link.may_be_early(lead):
        return ["the delay is not fixed: a packet that comes early can stand in for a lost one"]
    return []


def _end_reasons(wiring: Wiring) -> list[str]:
    """Of the sensor and the actuator."""
    reasons = []
    link = wiring.sensing.link if wiring.sensing else None
    if link and link.losses.mean_delivery < 1:
        reasons.append("measurements can be lost")
    if link and link.shortest_lag != link.longest_lag:
        reasons.append("the delay of measurements is not fixed")
    if wiring.sensing and has_lasting_error(wiring.sensing, wiring.model.A):
        reasons.append("the Kalman filter never corrects a mode that does not decay")
    if wiring.actuator.holds:
        reasons.append('the actuator holds its last input (actuator.idle = "hold")')
    return reasons


def _load_reasons(problem: Problem) -> list[str]:
    """Even a load on the modes that decay gives e(w) a mean, which is fed back to the others."""
    if problem.noise.mean is None or not problem.noise.mean.any():
        return []
    return ["a constant load (noise.mean) may outweigh the drift"]


def _design_reasons(kind: Kind, name: str, problem: Problem, link: LinkModel) -> list[str]:
    if not kind.uses_drift:
        return [f"the {name} controller has no drift constraint"]
    if problem.drift == "off":
        return ['the drift constraint is off (controller.drift = "off")']
    reasons, assumed = [], problem.losses
    printed_form = problem.drift == "paper" and not kind.packetised
    if printed_form and problem.protocol == "tp2" and assumed.mean_delivery < 1:
        reasons.append('under TP2, drift = "paper" constrains the command, not the applied input')
    real = link.effective_losses
    same_mean = np.isclose(assumed.mean_delivery, real.mean_delivery, rtol=1e-9, atol=0)
    if not same_mean or (real.independent and not assumed.independent):
        reasons.append("controller.assumes differs from the link's own loss law")
    if problem.has_drift:
        reasons += _faint_drift(problem, whole_plans=kind.packetised)
    return reasons


def _faint_drift(problem: Problem, *, whole_plans: bool) -> list[str]:
    modes, interval = problem.modes, problem.interval
    plan_length = problem.horizon - 1 + interval if whole_plans else interval
    if drift_share(modes, interval, problem.zeta, plan_length) >= LEAST_MARGIN:
        return []
    enough = enforceable_interval(modes, LONGEST_HORIZON - 1, whole_plans=whole_plans)
    if drift_share(modes, interval, modes.zeta_max(interval), plan_length) >= 2 * LEAST_MARGIN:
        mend = "raise controller.zeta"
    elif enough and enough > interval:
        mend = f"set controller.interval = {enough}, or sample more slowly"
    else:
        mend = "lengthen controller.interval by sampling more slowly, with a larger plant.dt"
    return [f"the drift, zeta = {problem.zeta:.2g}, is too faint for a solver to enforce ({mend})"]
