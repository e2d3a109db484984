"""Whether the closed loop is sure to be mean-square bounded, and if not, why.

Each assumption of docs/method/guarantee.md is checked on the numbers that the controller will use.
"""

import math
from collections.abc import Sequence

import numpy as np

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.laws import MarkovLoss
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import LONGEST_PERIOD, Sensing
from lossyloop.controller.kinds.catalogue import Kind
from lossyloop.controller.problem import LEAST_MARGIN, LONGEST_HORIZON, Problem
from lossyloop.controller.splitting import surely_decays
from lossyloop.controller.stability.drift_defaults import drift_share, enforceable_interval
from lossyloop.controller.stability.filter_modes import has_lasting_error
from lossyloop.controller.stability.modes import Modes
from lossyloop.controller.wiring import Actuation, Wiring


def reasons_against(
    kind: Kind, name: str, problem: Problem, links: Sequence[LinkModel], wiring: Wiring
) -> list[str]:
    """Empty if the guarantee holds. `links` are the actuators' real ones.

    Every noise law is symmetric, with a finite fourth moment.
    """
    if not all(np.isfinite([own.rules.lower, own.rules.upper]).all() for own in wiring.actuators):
        return [_unbounded_reason(kind)]
    if not len(problem.modes.A_o):
        return _decay_reasons(problem)
    if kind.rule is not None:  # a better link would change nothing, so its faults are not listed
        unproved = f"no proof covers the {name} controller, since its inputs can saturate"
        return [*_plant_reasons(problem.modes), unproved]
    if wiring.medium:
        unproved = "no proof covers a shared medium, on which a command may have to wait for a slot"
        return [*_plant_reasons(problem.modes), unproved]
    of_links = [
        _link_reasons(link, is_needed=not (problem.has_drift and delivery == 0))
        + (_delay_reasons(kind, name, link, own.link, wiring) or _timing_reasons(link, wiring.lead))
        for own, link, delivery in zip(wiring.actuators, links, problem.deliveries, strict=True)
    ]
    return [
        *_plant_reasons(problem.modes),
        *_named(wiring.actuators, of_links),
        *_sensor_reasons(wiring),
        *_named(wiring.actuators, [_idle_reasons(own) for own in wiring.actuators]),
        *_design_reasons(kind, name, problem, links, wiring),
        *_load_reasons(problem),
    ]


def _named(parts: Sequence[Actuation | Sensing], reasons: list[list[str]]) -> list[str]:
    """Each reason once, with the names of those that it is true of, unless it is of all."""
    names: dict[str, list[str]] = {}
    for part, own in zip(parts, reasons, strict=True):
        for reason in own:
            names.setdefault(reason, []).append(part.name)
    return [
        reason if len(those) == len(parts) else f"for {', '.join(those)}, {reason}"
        for reason, those in names.items()
    ]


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


def _link_reasons(link: LinkModel, *, is_needed: bool) -> list[str]:
    reasons = []
    if link.effective_losses.mean_delivery == 0:
        reasons += ["the link delivers no packet in time"] if is_needed else []
    elif not link.loses_independently:
        cause = "follow a recorded trace" if link.is_replayed else "are bursty"
        reasons.append(f"losses are not independent: they {cause}")
    return reasons


def _delay_reasons(
    kind: Kind, name: str, link: LinkModel, assumed: LinkModel, wiring: Wiring
) -> list[str]:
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
    elif (assumed.shortest_lag, assumed.longest_lag) != (wiring.lead, wiring.lead):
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


def _sensor_reasons(wiring: Wiring) -> list[str]:
    sensors = wiring.sensors
    reasons = _named(sensors, [_measurement_reasons(sensing.link) for sensing in sensors])
    if any(has_lasting_error(sensing, wiring.model.A) for sensing in sensors):
        reasons.append("the Kalman filter never corrects a mode that does not decay")
    # Within this, a scenario whose samples do not detect the plant is refused.
    if math.lcm(*(sensing.period for sensing in sensors)) > LONGEST_PERIOD:
        reasons.append("the sensors' common period is too long to show that they see every mode")
    if wiring.trigger is not None and len(sensors) > 1:
        reasons.append("no proof covers a controller that one of several sensors triggers")
    return reasons


def _measurement_reasons(link: LinkModel) -> list[str]:
    reasons = []
    if link.losses.mean_delivery < 1:
        reasons.append("measurements can be lost")
    if link.shortest_lag != link.longest_lag:
        reasons.append("the delay of measurements is not fixed")
    return reasons


def _idle_reasons(actuator: Actuation) -> list[str]:
    held = 'the actuator holds its last input (actuator.idle = "hold")'
    return [held] if actuator.rules.holds else []


def _load_reasons(problem: Problem) -> list[str]:
    """Even a load on the modes that decay gives e(w) a mean, which is fed back to the others."""
    if problem.noise.mean is None or not problem.noise.mean.any():
        return []
    return ["a constant load (noise.mean) may outweigh the drift"]


def _design_reasons(
    kind: Kind, name: str, problem: Problem, links: Sequence[LinkModel], wiring: Wiring
) -> list[str]:
    if not kind.uses_drift:
        return [f"the {name} controller has no drift constraint"]
    if problem.drift == "off":
        return ['the drift constraint is off (controller.drift = "off")']
    reasons = []
    if problem.drift == "paper" and not kind.packetised:
        printed_form = 'drift = "paper" constrains the command, not the applied input'
        if problem.protocol == "tp2" and not problem.is_lossless:
            reasons.append(f"under TP2, {printed_form}")
        elif np.ptp(problem.deliveries):
            reasons.append(f"the links' deliveries differ, and {printed_form}")
    pairs = zip(problem.links, links, strict=True)
    of_laws = [_law_reasons(own.losses, link.effective_losses) for own, link in pairs]
    reasons += _named(wiring.actuators, of_laws)
    if problem.has_drift:
        reasons += _faint_drift(problem, whole_plans=kind.packetised)
    return reasons


def _law_reasons(assumed: MarkovLoss, real: MarkovLoss) -> list[str]:
    same_mean = np.isclose(assumed.mean_delivery, real.mean_delivery, rtol=1e-9, atol=0)
    if same_mean and (assumed.independent or not real.independent):
        return []
    return ["controller.assumes differs from the link's own loss law"]


def _faint_drift(problem: Problem, *, whole_plans: bool) -> list[str]:
    modes, interval = problem.modes, problem.interval
    plan_length = problem.horizon - 1 + interval if whole_plans else interval
    share = drift_share(modes, interval, problem.zeta, plan_length)
    if share * (problem.drift_delivery / problem.deliveries.max()) >= LEAST_MARGIN:
        return []
    enough = enforceable_interval(modes, LONGEST_HORIZON - 1, whole_plans=whole_plans)
    if share >= LEAST_MARGIN:
        mend = "improve the link that delivers least"
    elif drift_share(modes, interval, modes.zeta_max(interval), plan_length) >= 2 * LEAST_MARGIN:
        mend = "raise controller.zeta"
    elif enough and enough > interval:
        mend = f"set controller.interval = {enough}, or sample more slowly"
    else:
        mend = "lengthen controller.interval by sampling more slowly, with a larger plant.dt"
    return [f"the drift, zeta = {problem.zeta:.2g}, is too faint for a solver to enforce ({mend})"]
