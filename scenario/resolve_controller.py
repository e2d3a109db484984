"""The [controller] table, checked and resolved."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.channel.laws import MarkovLoss
from lossyloop.controller.kinds.catalogue import KINDS
from lossyloop.controller.problem import LONGEST_HORIZON, SATURATIONS
from lossyloop.controller.program.cost import correlated_groups
from lossyloop.controller.riccati import riccati
from lossyloop.controller.solving.planner import DAQP_MOST_VARIABLES, SOLVER_NAMES
from lossyloop.controller.stability.drift_defaults import (
    USUAL_SHARE,
    OptimalMotion,
    enforceable_interval,
    guard_radius,
)
from lossyloop.controller.stability.modes import Modes, analyse
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.section import Section

MOST_VARIABLES = 200_000
MOST_HESSIAN_ENTRIES = 50_000_000
_LONGEST_USUAL_INTERVAL = 30  # a longer one makes a large program, so the user must ask for it


@dataclass(frozen=True, eq=False)
class Setting:
    """What a controller is designed for."""

    plant: LinearPlant
    noise: Noise
    losses: MarkovLoss


def resolve_controller(section: Section, setting: Setting, notes: list[str]) -> dict[str, Any]:
    plant = setting.plant
    table: dict[str, Any] = {
        "kind": section.choice("kind", KINDS, "sparse"),
        "protocol": section.choice("protocol", ("tp1", "tp2"), "tp2"),
        "mu": section.number("mu", 0.0),
        "drift": section.choice("drift", ("applied", "paper", "off"), "applied"),
        "saturation": section.choice("saturation", SATURATIONS, "sigmoid"),
        "solver": section.choice("solver", SOLVER_NAMES, "auto"),
    }
    if "horizon" in section:  # refuse an oversized program before any slow analysis
        _require_size(section, table, setting, section.integer("horizon", 1, 1, LONGEST_HORIZON))
    modes = analyse(plant)
    drifting = KINDS[table["kind"]].uses_drift and table["drift"] != "off" and modes.admits_drift
    horizon, interval = _horizon_and_interval(section, table["kind"], modes, drifting)
    table |= {"horizon": horizon, "interval": interval}
    table["memory"] = _require_size(section, table, setting, horizon)
    if horizon * np.log10(max(modes.spectral_radius, 1)) > 120:
        raise section.error(
            "horizon",
            f"is {horizon}, over which A (spectral radius {modes.spectral_radius:.4g}) overflows. "
            "Shorten it or, if A is a continuous-time matrix, set plant.continuous and plant.dt.",
        )
    Q = section.weight("Q", plant.states, "state")
    R = section.weight("R", plant.inputs, "input", definite=True)
    table |= {"Q": Q, "Qf": _terminal_cost(section, table["kind"], plant, Q, R, notes), "R": R}
    return table | _drift(section, setting, modes, table, drifting=drifting)


def _horizon_and_interval(
    section: Section, kind: str, modes: Modes, drifting: bool
) -> tuple[int, int]:
    # An unstable plant cannot afford to go several steps without a new solve.
    index = (modes.reachability_index or 1) if modes.lyapunov_stable else 1
    interval = section.integer("interval", 1, 1, LONGEST_HORIZON) if "interval" in section else None
    usual_interval = index
    if interval is None and KINDS[kind].uses_drift and modes.admits_drift:
        longest = section.integer("horizon", _LONGEST_USUAL_INTERVAL, 1, LONGEST_HORIZON)
        whole_plans = KINDS[kind].packetised
        usual_interval = enforceable_interval(modes, longest, whole_plans=whole_plans) or index
    usual = min(max((interval or usual_interval) + 1, 4), LONGEST_HORIZON)
    horizon = section.integer("horizon", usual, 1, LONGEST_HORIZON)
    for key, value in (("horizon", horizon), ("interval", interval or index)):
        if drifting and value < index:
            raise section.error(
                key,
                f"is {value}, below the plant's reachability index {index}. "
                f'Make it at least {index}, or give up the guarantee with drift = "off".',
            )
    if interval is None:
        interval = min(usual_interval, horizon)
    if interval > horizon:
        raise section.error(
            "interval", f"is {interval}, but must be at most the horizon, {horizon}."
        )
    return horizon, interval


def _require_size(section: Section, table: dict[str, Any], setting: Setting, horizon: int) -> int:
    """Gives the memory."""
    memory = min(section.integer("memory", horizon, 0, 10**6), horizon - 1)
    kind, inputs, covariance = (
        KINDS[table["kind"]],
        setting.plant.inputs,
        setting.noise.stated_covariance,
    )
    remembered = inputs * np.minimum(np.arange(horizon), memory * kind.feedback).astype(float)
    groups = np.bincount(correlated_groups(covariance)[np.diag(covariance) > 0])
    sure_link = setting.losses.mean_delivery == 1 and not table["mu"]  # it needs no Lambda
    first_block = inputs * horizon + (0 if sure_link else remembered.sum())
    variables = int(first_block + remembered.sum() * groups.sum())
    entries = int(
        (first_block**2 if kind.feedback else 0) + (remembered**2).sum() * (groups**2).sum()
    )
    for count, most, what in (
        (variables, MOST_VARIABLES, "decision variables"),
        (entries, MOST_HESSIAN_ENTRIES, "Hessian entries"),
    ):
        if count > most:
            raise section.error(
                "horizon",
                f"is {horizon}, which gives {count:,} {what}; the limit is {most:,}. Shorten it, "
                "or feed back fewer past steps with controller.memory, such as memory = 1.",
            )
    if table["solver"] == "daqp" and variables > DAQP_MOST_VARIABLES:
        raise section.error(
            "solver",
            f'is "daqp", which takes at most {DAQP_MOST_VARIABLES:,} variables, not {variables:,}. '
            'Use "auto", or lower controller.memory.',
        )
    return memory


def _terminal_cost(
    section: Section, kind: str, plant: LinearPlant, Q: Array, R: Array, notes: list[str]
) -> Array:
    stated = section.values.get("Qf", "riccati")
    if isinstance(stated, str) and stated.strip().isalpha():
        section.choice("Qf", ("riccati",), "riccati")
    else:
        Qf = section.weight("Qf", plant.states, "state")
        if not KINDS[kind].riccati_terminal:
            return Qf
    cost = riccati(plant.A, plant.B, Q, R)
    if cost is None:
        notes.append("The Riccati equation has no solution, so Qf is Q.")
    return Q if cost is None else cost


def _drift(
    section: Section, setting: Setting, modes: Modes, table: dict[str, Any], *, drifting: bool
) -> dict[str, float]:
    """Without a drift constraint, only the numbers that were stated are kept."""
    radius_is_zeta = isinstance(section.values.get("radius"), str)
    if radius_is_zeta:
        section.choice("radius", ("zeta",), "zeta")
    keys = [key for key in ("zeta", "radius", "epsilon", "guard_radius") if key in section]
    stated = {
        key: section.number(key, 0, positive=key != "epsilon")
        for key in keys
        if key != "radius" or not radius_is_zeta
    }
    if not drifting:
        return stated
    bound = modes.zeta_max(table["interval"])
    zeta = stated.get("zeta", USUAL_SHARE * bound)
    if zeta > bound:
        raise section.error(
            "zeta",
            f"is {zeta:g}, but the inputs can only sustain a drift below {bound:.6g}. "
            "Lower it, or raise plant.u_max.",
        )
    covariance, delivery = setting.noise.covariance, setting.losses.mean_delivery
    radius = stated.get("radius", zeta)
    if "radius" not in section and delivery > 0:
        motion = OptimalMotion(setting.plant, modes, table["Q"], table["R"], covariance)
        mu = table["mu"] if table["kind"] == "sparse" else 0.0
        radius = max(zeta, motion.radius(delivery, mu))
    defaults = {"zeta": zeta, "radius": radius, "epsilon": min(0.02, radius / 100)}
    if delivery > 0:
        defaults["guard_radius"] = guard_radius(
            modes, covariance, delivery, table["interval"], zeta, radius
        )
    return defaults | stated
