"""The controllers that `compare` tries: the user's own, and ours set up for the link."""

import math
from collections.abc import Callable, Iterator, Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from lossyloop.controller.problem import LONGEST_HORIZON
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.launch.activity import advance, doing
from lossyloop.launch.memory import require_memory_for_program
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.load import load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.stated import stated_controller_keys
from lossyloop.study.analysis.margins import exact_cost
from lossyloop.study.analysis.timing import long_stall
from lossyloop.study.comparing import families
from lossyloop.study.comparing.cases import MOST_STATES_FOR_ALL, slowest_link
from lossyloop.study.comparing.families import Family, Settings, Tuning
from lossyloop.study.comparing.results import Refusal
from lossyloop.study.comparing.trials import Candidate
from lossyloop.study.estimates.settling import second_moment

_SHARES = (0.75, 0.5, 0.25)
_MU_FACTORS = (1, 4, 16)  # from a little silence to much
_RARE_OUTAGE, _LONGEST_OUTAGE = 1e-6, 60
_PAPER_HORIZON = 4
_USUAL_CANDIDATES = 18
_GENTLER = 0.5  # decades of R
_WORDS = {
    "horizon": "horizon ",
    "mu": "mu ",
    "packet_share": "share ",
    "assumes.delay": "for delay ",
    "R": "R x",
}
# What the user chose for their own controller must not handicap ours.
_NEUTRAL = {"Qf": "riccati", "mu": 0, "protocol": "tp2", "drift": "applied", "packet_share": 1}


Tuner = Callable[[Family], Tuning]


class CandidateSet:
    """`candidates` starts with the user's own. Those that cannot be built are in `refusals`."""

    def __init__(self, scenario: Scenario, most_share: float, tuner: Tuner | None = None) -> None:
        self._base, self._tuner = scenario, tuner
        self._stated = stated_controller_keys(scenario)
        self._for_all, self._for_ours = families.integral_action(scenario)
        self._factor = 1.0  # of R, with which ours are designed
        own = Candidate(name_of(scenario), {"controller.kind": scenario.controller.kind}, scenario)
        if self._for_all:
            settings = own.settings | self._for_all
            own = Candidate(own.name, settings, load_scenario(scenario, settings))
        self.candidates = [replace(own, is_own=True)]
        self.refusals: list[Refusal] = []
        self._add_planners(most_share)
        self._add_streamers()
        self._add_retuned()
        rounded_up = scenario.rounded_up
        if rounded_up and any(each.scenario.verdict.may_be_unstable for each in self.candidates):
            self._add_for_delay(_longest_needed_lag(rounded_up))

    def _add_planners(self, most_share: float) -> None:
        kind = "guarded-ppc" if self._base.problem.modes.admits_drift else "ppc"
        if self._with_usual_horizon(kind) is None:
            return
        thrift = {"packet_share": most_share} if most_share < 1 else {}
        tuning = first = self._tuned(kind, horizon=None, **thrift)
        link: Settings = {}
        # A command that comes sooner than it was designed for does less harm than a late one.
        if first.is_cautious and (slowest := slowest_link(self._base)):
            patient = self._tuned(kind, horizon=None, assumes=slowest, **thrift)
            if patient.score < first.score:
                tuning, link = patient, {"assumes": slowest}
        self._factor = families.factor_at(tuning.best)
        self._add_horizons_and_shares(kind, most_share, link)
        if self._tuner:
            # These show what tuning gains and what caution costs, and one may be the more robust.
            gentler = families.factor_at((tuning.best[0] + _GENTLER,))
            for factor, keys in ((1, {}), (families.factor_at(first.boldest), {}), (gentler, link)):
                if usual := self._with_usual_horizon(kind, **thrift, **keys):
                    self._add(kind, factor, horizon=usual.problem.horizon, **thrift, **keys)
        self._factor = families.factor_at(first.best)

    def _add_horizons_and_shares(self, kind: str, most_share: float, keys: Settings) -> None:
        usual = self._with_usual_horizon(kind, **keys)
        if usual is None:
            return
        horizons = list(_horizons(usual))
        for horizon in horizons:
            self._add(kind, horizon=horizon, **keys)
        self._add("ppc", horizon=horizons[-1], **keys)
        if long_stall(self._base):
            self._add_for_delay(_longest_needed_lag(self._base))
        for share in sorted({*_SHARES, most_share} - {1}, reverse=True):
            thrifty = self._with_usual_horizon(kind, packet_share=share, **keys)
            if thrifty is None:
                continue
            self._add(kind, horizon=thrifty.problem.horizon, packet_share=share, **keys)
            if share == most_share:
                *_, longest = _horizons(thrifty)
                self._add(kind, horizon=longest, packet_share=share, **keys)

    def _tuned(self, kind: str, **keys: Any) -> Tuning:
        if self._tuner is None:
            return Tuning((0.0,), (0.0,), math.inf)
        if self._base.plant.limits and kind != "lqr":  # a limit that binds makes each solve slow
            keys["limits"] = "ignore"
        with doing(f"tuning {kind}"):
            return self._tuner(families.design_weights(self._base, self._settings(kind, keys, 1)))

    def _add_retuned(self) -> None:
        family = families.own_gains(self._base)
        if family is None or self._tuner is None:
            return
        kind, gains = self._base.controller.kind, family.settings
        with doing(f"retuning your {kind}"):
            best = self._tuner(family._replace(settings=lambda at: gains(at) | self._for_all)).best
        if any(best):
            settings = gains(best) | self._for_all
            scenario = load_scenario(self._base, settings)
            self.candidates.append(
                Candidate(f"{kind} (retuned)", settings, scenario, is_retuned=True)
            )

    def _add_for_delay(self, steps: int) -> None:
        """All its plans agree, so a command may come at any time until then, with no ACK."""
        delay = steps * (self._base.plant.dt or 1)
        keys = {"assumes.delivery": 1, "assumes.delay": float(f"{delay:.12g}")}
        if usual := self._with_usual_horizon("ppc", **keys):
            self._add("ppc", horizon=usual.problem.horizon, **keys)

    def _add_streamers(self) -> None:
        # Where a search would have to simulate, the planner's factor serves: they share a gain.
        lqr = self._with_usual_horizon("lqr")
        is_exact = lqr is not None and exact_cost(lqr) is not None
        self._add("lqr", families.factor_at(self._tuned("lqr").best) if is_exact else None)
        usual = self._with_usual_horizon("sparse")
        if usual is None:
            return
        # Its program grows with the square of the horizon, and gains little from a long one.
        horizon = min(usual.problem.horizon, max(usual.problem.interval + 1, _PAPER_HORIZON))
        self._add("mpc", horizon=usual.problem.horizon)
        is_slow = usual.plant.shown > MOST_STATES_FOR_ALL or usual.plant.limits is not None
        if is_slow and not usual.problem.modes.lyapunov_stable:
            reason = "it would be slow here, and has no guarantee on an unstable plant."
            self.refusals.append(Refusal("sparse", reason))
            return
        self._add("sparse", horizon=horizon)
        unit = _mu_unit(usual)
        for factor in _MU_FACTORS if unit else ():
            self._add("sparse", horizon=horizon, mu=float(f"{factor * unit:.1g}"))

    def _with_usual_horizon(self, kind: str, **keys: Any) -> Scenario | None:
        try:
            settings = self._settings(kind, {"horizon": None, **keys}, self._factor)
            return load_scenario(self._base, settings)
        except ScenarioError as error:
            self._refuse(kind, keys, error)
            return None

    def _add(self, kind: str, factor: float | None = None, **keys: Any) -> None:
        advance(len(self.candidates), _USUAL_CANDIDATES, "at most")
        factor = factor or self._factor
        settings = self._settings(kind, keys, factor)
        try:
            scenario = load_scenario(self._base, settings)
            scenario.require_accuracy()
            require_memory_for_program(scenario)
        except ScenarioError as error:
            self._refuse(kind, keys, error)
            return
        if all(scenario.fingerprint != each.scenario.fingerprint for each in self.candidates):
            self.candidates.append(Candidate(name_of(scenario, factor), settings, scenario))

    def _settings(self, kind: str, keys: Mapping[str, Any], factor: float) -> Settings:
        neutral = {key: value for key, value in _NEUTRAL.items() if key in self._stated}
        chosen = {"kind": kind, **neutral, **keys}
        settings = {f"controller.{key}": value for key, value in chosen.items()}
        return settings | families.weights(self._base, factor) | self._for_ours

    def _refuse(self, kind: str, keys: Mapping[str, Any], error: ScenarioError) -> None:
        reason = str(error).removeprefix(f"{self._base.name}: ")
        self.refusals.append(Refusal(_name(kind, keys), reason))


def name_of(scenario: Scenario, factor: float = 1) -> str:
    """Such as "ppc (horizon 20, share 0.5, R x10)", if it is designed with 10 times the R."""
    table, problem = scenario.controller, scenario.kind.restrict(scenario.problem)
    keys = {
        "horizon": None if scenario.kind.rule else problem.horizon,
        "mu": problem.mu,
        "packet_share": table.packet_share,
        "assumes.delay": table.assumes.delay if table.assumes else None,
        "R": None if factor == 1 else factor,
    }
    return _name(table.kind, keys)


def _name(kind: str, keys: Mapping[str, Any]) -> str:
    parts = [f"{word}{keys[key]:g}" for key, word in _WORDS.items() if keys.get(key)]
    return f"{kind} ({', '.join(parts)})" if parts else kind


def _longest_needed_lag(scenario: Scenario) -> int:
    return max(link.longest_needed_lag for link in scenario.command_links)


def _horizons(usual: Scenario) -> Iterator[int]:
    """The default, one that outlasts all but the rarest outages, and perhaps one between."""
    short = usual.problem.horizon
    share = min(usual.controller.packet_share or 1, usual.setting.slot_share)
    outlasting = max(
        link.used_for(share).longest_outage(_RARE_OUTAGE, _LONGEST_OUTAGE) + link.longest_needed_lag
        for link in usual.setting.command_links
    )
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
    A, B, table = scenario.plant.A, scenario.plant.B, scenario.controller
    Q, R, N = scenario.setting.stage_cost(table.Q.square, table.R.square)
    P = riccati(A, B, Q, R, N)
    if P is None:
        return 0.0
    gain = lqr_gain(A, B, R, P, N)
    start = scenario.plant.x0 - scenario.plant.resting_point.state
    noise = scenario.noise.covariance
    if not noise.any():
        noise = np.outer(start, start) / scenario.steps
    with np.errstate(all="ignore"):
        covariance = second_moment(A - B @ gain, noise, 0 * start, scenario.steps)
        typical_inputs = np.sqrt(np.diag(gain @ covariance @ gain.T))
        unit = float(np.mean(2 * np.diag(R + B.T @ P @ B) * typical_inputs))
    return unit if math.isfinite(unit) else 0.0
