"""Whether the closed loop is sure to be mean-square bounded, and if not, why."""

import numpy as np

from lossyloop.channel.laws import TraceLoss
from lossyloop.channel.link import LinkModel
from lossyloop.controller.kinds import KINDS
from lossyloop.controller.modes import Modes
from lossyloop.controller.problem import Problem


def reasons_against(kind: str, problem: Problem, link: LinkModel) -> list[str]:
    """Empty if the guarantee holds. Every noise law has the finite fourth moment that it needs."""
    if not len(problem.modes.A_o):
        return []  # a Schur stable plant stays bounded under any bounded input
    return (
        _plant_reasons(problem.modes) + _link_reasons(link) + _design_reasons(kind, problem, link)
    )


def _plant_reasons(modes: Modes) -> list[str]:
    reasons, radius = [], modes.spectral_radius
    if modes.defective:
        reasons.append(
            "A is not Lyapunov stable: a repeated eigenvalue on the unit circle has a Jordan "
            "block, as in a double integrator"
        )
    if not modes.lyapunov_stable and radius > 1 + 1e-3 * modes.defective:
        shown = f"{radius:.5g}" if radius > 1.0001 else f"{radius:.10g}"
        reason = f"A is unstable: its spectral radius {shown} exceeds 1"
        if radius < 1.01:
            reason += " (if that comes from rounding, give A with more digits)"
        reasons.append(reason)
    if modes.reachability_index is None:
        reasons.append(
            "(A, B) is not stabilisable: a mode that does not decay is unreachable from the inputs"
        )
    return reasons


def _link_reasons(link: LinkModel) -> list[str]:
    reasons = []
    if link.effective_losses.mean_delivery == 0:
        reasons.append("the link delivers no packet in time")
    elif not link.losses.independent:
        cause = "follow a recorded trace" if isinstance(link.losses, TraceLoss) else "are bursty"
        reasons.append(f"losses are not independent: they {cause}")
    if not link.reliable_acks:
        reasons.append("ACKs are not reliable: they can be lost, or come after the next step")
    return reasons


def _design_reasons(kind: str, problem: Problem, link: LinkModel) -> list[str]:
    if not KINDS[kind].uses_drift:
        return [f"the {kind} controller has no drift constraint"]
    if problem.drift == "off":
        return ['the drift constraint is off (controller.drift = "off")']
    reasons, assumed = [], problem.losses
    printed_form = problem.drift == "paper" and not KINDS[kind].packetised
    if printed_form and problem.protocol == "tp2" and assumed.mean_delivery < 1:
        reasons.append('under TP2, drift = "paper" constrains the command, not the applied input')
    real = link.effective_losses
    same_mean = np.isclose(assumed.mean_delivery, real.mean_delivery, rtol=1e-9, atol=0)
    if not same_mean or (real.independent and not assumed.independent):
        reasons.append("controller.assumes differs from the link's own loss law")
    return reasons
