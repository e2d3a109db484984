"""The one place that decides whether a loop is stable. Every command and page gives its answer.

There are two kinds of evidence: the proofs of docs/method/guarantee.md, and for a linear
controller the exact growth of the loop's second moments. Where delays are rounded, both are sought
under both roundings.
"""

from contextlib import suppress
from dataclasses import dataclass, replace
from typing import TYPE_CHECKING, Any, Literal

import numpy as np
from threadpoolctl import threadpool_limits

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.link import ROUNDING, LinkModel
from lossyloop.controller.stability import mean_square
from lossyloop.controller.stability.guarantee import reasons_against
from lossyloop.controller.stability.jump_system import NoFigure
from lossyloop.controller.stability.moments import EFFORT, Effort
from lossyloop.controller.tracking.room import reasons_without_room
from lossyloop.scenario.stability.loops import is_linear
from lossyloop.scenario.stability.timed_loops import linear_loop
from lossyloop.scenario.stability.verdict_text import stability_sentence
from lossyloop.scenario.truth import reasons_from_truth

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

Status = Literal[
    "guaranteed",  # proved, input bounds and all
    "stable",  # in mean square, as long as no input saturates
    "bounded",  # by a stable plant and bounded inputs, which may swing between their bounds
    "unproved",
    "undecided",  # unstable under one rounding of the delays, and not under the other
    "unstable",  # in mean square, as long as no input saturates
]

ROUNDED = {"ideal": 'rounded down (timing = "ideal")', "tick": 'rounded up (timing = "tick")'}


@dataclass(frozen=True)
class Verdict:
    status: Status
    reasons: tuple[str, ...] = ()  # clauses against a guarantee, the gravest first
    mean_square_stable: bool | None = None  # None if there is no exact figure, or it is withheld
    # Of the loop as designed, with its delays rounded the other way. None if none is rounded.
    other_rounding: "Verdict | None" = None

    @property
    def guaranteed(self) -> bool:
        return self.status == "guaranteed"

    @property
    def may_be_unstable(self) -> bool:
        """Whether it is under some rounding. A simulated figure then gives no comfort."""
        return self.status in ("unstable", "undecided")

    @property
    def sentence(self) -> str:
        return stability_sentence(self.status, self.reasons)

    def record(self) -> dict[str, Any]:
        """The verdict's keys in the JSON of every command."""
        return {
            "stability": self.status,
            "guaranteed": self.guaranteed,
            "reasons": list(self.reasons),
        }


def decide(scenario: "Scenario") -> Verdict:
    own, rounded = _as_rounded(scenario), scenario.other_rounding
    if rounded is None:
        return own
    other = _as_rounded(rounded)
    own = replace(own, other_rounding=other)
    is_own_unstable, is_other_unstable = own.status == "unstable", other.status == "unstable"
    timing = rounded.rounding
    if is_other_unstable and not is_own_unstable:
        return _withheld(own, other, timing)
    # A receiver that acts on ticks is modelled exactly, whereas no delay is really rounded down.
    if timing == "ideal" or own.status == other.status:
        return own
    if is_own_unstable:
        return _withheld(own, own, "ideal") if other.mean_square_stable else own
    if own.guaranteed or own.mean_square_stable:
        caveat = f"with delays {ROUNDED[timing]}, {_new_reason(other, own)}"
        return Verdict(other.status, (caveat, *own.reasons), other.mean_square_stable, other)
    return own


def _withheld(own: Verdict, unstable: Verdict, timing: str) -> Verdict:
    reason = (
        f"the verdict depends on timing within a step: with delays {ROUNDED[timing]}, "
        f"{unstable.reasons[0]}"
    )
    return Verdict("undecided", (reason,), None, own.other_rounding)


def _new_reason(other: Verdict, own: Verdict) -> str:
    fresh = [reason for reason in other.reasons if reason not in own.reasons]
    return fresh[0] if fresh else "there is no exact figure"


def _as_rounded(scenario: "Scenario") -> Verdict:
    """The verdict with the delays as this scenario rounds them."""
    reasons = _reasons_against_proof(scenario)
    is_bounded_anyway = not reasons and not len(scenario.problem.modes.A_o)
    stable, caveat = None, _design_caveat(scenario)
    if is_linear(scenario):
        try:
            with np.errstate(all="ignore"), threadpool_limits(1):
                system = linear_loop(scenario).on(scenario.command_links)
                stable = mean_square.is_stable(system, Effort(EFFORT))
                growth = None
                with suppress(NoFigure):
                    growth = None if stable else mean_square.growth(system, Effort(EFFORT / 10))
        except NoFigure as obstacle:
            caveat = str(obstacle)
    if stable is False:
        return Verdict("unstable", (_instability(growth, is_bounded_anyway),), False)
    if scenario.setting.limiter:
        return _with_limiter(scenario, reasons, is_bounded_anyway, stable)
    if reasons:
        return Verdict("stable" if stable else "unproved", tuple(reasons), stable)
    if is_bounded_anyway and caveat and not stable:
        reason = (
            f"only boundedness is known, since {caveat}: the plant is stable, but the inputs may "
            "swing between their bounds"
        )
        return Verdict("bounded", (reason,))
    return Verdict("guaranteed", (), stable)


def limiter_keys(scenario: "Scenario") -> str:
    """Those of the first actuator that has a rate limit or a resolution. Empty if none has."""
    return next((each.limiter_keys for each in scenario.actuators if each.limiter_keys), "")


def _with_limiter(
    scenario: "Scenario", reasons: list[str], is_bounded_anyway: bool, stable: bool | None
) -> Verdict:
    """No proof of a drift and no exact figure allows for it, and it may sustain a limit cycle."""
    keys = limiter_keys(scenario)
    if is_bounded_anyway:
        reason = (
            f"only boundedness is known: the plant is stable, but {keys} may keep the loop in a "
            "limit cycle"
        )
        return Verdict("bounded", (reason,), stable)
    reason = f"no proof or exact figure allows for {keys}, which may make the loop oscillate"
    return Verdict("unproved", (*reasons, reason), stable)


def _reasons_against_proof(scenario: "Scenario") -> list[str]:
    problem, name = scenario.problem, scenario.controller.kind
    reasons = reasons_against(scenario.kind, name, problem, scenario.command_links, scenario.wiring)
    if len(problem.modes.A_o) and not problem.modes.room:
        reasons += reasons_without_room(scenario.plant, scenario.setting.reference)
    return reasons + reasons_from_truth(scenario.truth)


def _design_caveat(scenario: "Scenario") -> str | None:
    """Why a controller that is not linear may work against a plant that is stable by itself."""
    if scenario.kind.rule is not None:
        return f"nothing is known of the {scenario.controller.kind} controller"
    if scenario.truth is not None:
        return "the plant of [truth] is not the model"
    for table, link, own in zip(
        scenario.actuators, scenario.command_links, scenario.wiring.actuators, strict=True
    ):
        if _longest_delay(link) > _longest_delay(own.link) + ROUNDING:
            return f"{table.link_label} come later than the controller assumes"
    return None


def _longest_delay(link: LinkModel) -> float:
    return link.total_delays.longest if isinstance(link, ExactLink) else link.longest_lag


def _instability(growth: float | None, is_bounded_anyway: bool) -> str:
    text = "the loop is unstable in mean square"
    if growth is not None:
        shown = f"{growth:.4g}" if growth > 1.001 else f"{growth:.6g}"
        text += f" (growth {shown} a step)"
        if shown == "1":
            text = "the loop is on the edge of stability, with a mode that does not decay"
    return f"{text}, and bounded only because its inputs saturate" if is_bounded_anyway else text
