"""The controllers that `compare` tries: the user's own, and ours set up for the link."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.controller.problem import LONGEST_HORIZON
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.launch.activity import advance
from lossyloop.launch.memory import require_memory_for_program
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stated import stated_controller_keys
from lossyloop.study.analysis.timing import long_stall
from lossyloop.study.comparing.results import Refusal
from lossyloop.study.estimates.settling import second_moment

_SHARES = (0.75, 0.5, 0.25)
_MU_FACTORS = (1, 4, 16)  # from a little silence to much
_RARE_OUTAGE, _LONGEST_OUTAGE = 1e-6, 60
_PAPER_HORIZON = 4
_USUAL_CANDIDATES = 14
_WORDS = {"horizon": "horizon", "mu": "mu", "packet_share": "share", "assumes.delay": "for delay"}
# What the user chose for their own controller must not handicap ours.
_NEUTRAL = {"Qf": "riccati", "mu": 0, "protocol": "tp2", "drift": "applied", "packet_share": 1}


@dataclass(frozen=True, eq=False)
class Candidate:
    name: str
    settings: dict[str, Any]  # the overrides that make it of the user's scenario
    scenario: Scenario
    is_own: bool = False


class CandidateSet:
    """`candidates` starts with the user's own. Those that cannot be built are in `refusals`."""

    def __init__(self, scenario: Scenario, most_share: float) -> None:
        self._base = scenario
        self._stated = stated_controller_keys(scenario)
        own = {"controller.kind": scenario.controller.kind}
        self.candidates = [Candidate(name_of(scenario), own, scenario, is_own=True)]
        self.refusals: list[Refusal] = []
        self._add_planners(most_share)
        self._add_streamers()
        rounded_up = scenario.rounded_up
        if rounded_up and any(each.scenario.verdict.may_be_unstable for each in self.candidates):
            self._add_for_delay(rounded_up.link.longest_needed_lag)

    def _add_planners(self, most_share: float) -> None:
        kind = "guarded-ppc" if self._base.problem.modes.admits_drift else "ppc"
        usual = self._with_usual_horizon(kind)
        if usual is None:
            return
        horizons = list(_horizons(usual))
        for horizon in horizons:
            self._add(kind, horizon=horizon)
        self._add("ppc", horizon=horizons[-1])
        if long_stall(self._base):
            self._add_for_delay(self._base.link.longest_needed_lag)
        for share in sorted({*_SHARES, most_share} - {1}, reverse=True):
            thrifty = self._with_usual_horizon(kind, packet_share=share)
            if thrifty is None:
                continue
            self._add(kind, horizon=thrifty.problem.horizon, packet_share=share)
            if share == most_share:
                *_, longest = _horizons(thrifty)
                self._add(kind, horizon=longest, packet_share=share)

    def _add_for_delay(self, steps: int) -> None:
        """All its plans agree, so a command may come at any time until then, with no ACK."""
        delay = steps * (self._base.plant.dt or 1)
        keys = {"assumes.delivery": 1, "assumes.delay": float(f"{delay:.12g}")}
        if usual := self._with_usual_horizon("ppc", **keys):
            self._add("ppc", horizon=usual.problem.horizon, **keys)

    def _add_streamers(self) -> None:
        self._add("lqr")
        usual = self._with_usual_horizon("sparse")
        if usual is None:
            return
        # Its program grows with the square of the horizon, and gains little from a long one.
        horizon = min(usual.problem.horizon, max(usual.problem.interval + 1, _PAPER_HORIZON))
        self._add("mpc", horizon=usual.problem.horizon)
        self._add("sparse", horizon=horizon)
        unit = _mu_unit(self._base)
        for factor in _MU_FACTORS if unit else ():
            self._add("sparse", horizon=horizon, mu=float(f"{factor * unit:.1g}"))

    def _with_usual_horizon(self, kind: str, **keys: Any) -> Scenario | None:
        try:
            return load_scenario(self._base, self._settings(kind, {"horizon": None, **keys}))
        except ScenarioError as error:
            self._refuse(kind, keys, error)
            return None

    def _add(self, kind: str, **keys: Any) -> None:
        advance(len(self.candidates), _USUAL_CANDIDATES, "at most")
        settings = self._settings(kind, keys)
        try:
            scenario = load_scenario(self._base, settings)
            scenario.require_accuracy()
            require_memory_for_program(scenario)
        except ScenarioError as error:
            self._refuse(kind, keys, error)
            return
        if all(scenario.fingerprint != each.scenario.fingerprint for each in self.candidates):
            self.candidates.append(Candidate(name_of(scenario), settings, scenario))

    def _settings(self, kind: str, keys: Mapping[str, Any]) -> dict[str, Any]:
        neutral = {key: value for key, value in _NEUTRAL.items() if key in self._stated}
        chosen = {"kind": kind, **neutral, **keys}
        return {f"controller.{key}": value for key, value in chosen.items()}

    def _refuse(self, kind: str, keys: Mapping[str, Any], error: ScenarioError) -> None:
        reason = str(error).removeprefix(f"{self._base.name}: ")
        self.refusals.append(Refusal(_name(kind, keys), reason))


def name_of(scenario: Scenario) -> str:
    """Such as "ppc (horizon 20, share 0.5)"."""
    table, problem = scenario.controller, scenario.kind.restrict(scenario.problem)
    keys = {
        "horizon": None if scenario.kind.rule else problem.horizon,
        "mu": problem.mu,
        "packet_share": table.packet_share,
        "assumes.delay": table.assumes.delay if table.assumes else None,
    }
    return _name(table.kind, keys)


def _name(kind: str, keys: Mapping[str, Any]) -> str:
    parts = [f"{word} {keys[key]:g}" for key, word in _WORDS.items() if keys.get(key)]
    return f"{kind} ({', '.join(parts)})" if parts else kind


def _horizons(usual: Scenario) -> Iterator[int]:
    """The default, one that outlasts all but the rarest outages, and perhaps one between."""
    short = usual.problem.horizon
    link = usual.setting.link.used_for(usual.controller.packet_share or 1)
    outlasting = link.longest_outage(_RARE_OUTAGE, _LONGEST_OUTAGE) + link.longest_needed_lag
    longer = min(2 * short, short + 10)
    long = min(max(outlasting + _PAPER_HORIZON, longer), LONGEST_HORIZON)
    yield short
    if long >= 3 * short:
        yield round(math.sqrt(short * long))
    yield long


def _mu_unit(scenario: Scenario) -> float:
    """About the mu at which a typical LQR input is no longer worth its price, or else 0.

    With the Riccati solution P, input i saves about (R + B'PB)_ii u_i^2 and costs mu |u_i|. Its
    optimum is then zero for mu >= 2 (R + B'PB)_ii |u_i|. This is the mean of that, at RMS inputs.
    """
    A, B, R = scenario.plant.A, scenario.plant.B, scenario.weight("R")
    P = riccati(A, B, scenario.weight("Q"), R)
    if P is None:
        return 0.0
    gain = lqr_gain(A, B, R, P)
    start = scenario.plant.x0 - scenario.plant.resting_point.state
    noise = scenario.noise.covariance
    if not noise.any():
        noise = np.outer(start, start) / scenario.steps
    with np.errstate(all="ignore"):
        covariance = second_moment(A - B @ gain, noise, 0 * start, scenario.steps)
        typical_inputs = np.sqrt(np.diag(gain @ covariance @ gain.T))
        unit = float(np.mean(2 * np.diag(R + B.T @ P @ B) * typical_inputs))
    return unit if math.isfinite(unit) else 0.0
