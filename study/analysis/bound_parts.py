"""Where the lower bound comes from, and so what is worth improving."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.bounds.feedback import PERFECT_LINK, Feedback, LinkName
from lossyloop.study.analysis.bounds.within_step import without_delay
from lossyloop.study.analysis.lower_bound import RECORDS, Regulator


@dataclass(frozen=True)
class BoundParts:
    total: float
    floor: float  # with no loss, delay or sensor error
    parts: dict[str, float] | None  # they add up to the total; None if it is infinite
    without: dict[str, float]  # the bound without each fault that the loop has
    caveats: list[str]  # why the best controller may cost more than the total

    @property
    def link_to_improve(self) -> LinkName | None:
        """That whose loss or delay costs most, if to be rid of it would lower the bound."""
        if RECORDS in self.caveats:  # the worst link may be one whose faults were left out
            return None
        faults = [name for name in self.without if name.endswith((".loss", ".delay"))]
        worst = min(faults, key=lambda name: self.without[name], default=None)
        if worst is None or self.without[worst] >= self.total * (1 - 1e-9):
            return None
        return worst.rpartition(".")[0]


def bound_parts(scenario: Scenario) -> BoundParts:
    regulator = Regulator(scenario)
    feedback = Feedback.of(scenario)
    total, caveats = regulator.with_caveats(feedback)
    return BoundParts(
        total=total,
        floor=regulator.bound(Feedback()),
        parts=_parts(regulator, feedback, total, scenario.is_exact),
        without={name: regulator.bound(mended) for name, mended in _mends(feedback).items()},
        caveats=sorted(caveats),
    )


def _parts(
    regulator: Regulator, feedback: Feedback, total: float, is_exact: bool
) -> dict[str, float] | None:
    """The faults are put in one by one, and each part is what its fault adds to those before."""
    perfect_links = dict.fromkeys(feedback.measurements, PERFECT_LINK)
    sensed = replace(feedback, commands=Feedback().commands, measurements=perfect_links)
    prompt = feedback
    for name, link in feedback.links.items():
        if _has_delay(link) or (isinstance(link, ExactLink) and link.compute_time):
            prompt = prompt.with_link(name, without_delay(link))
    totals = {"noise": regulator.noise_cost}
    totals |= {
        "sampling" if is_exact else "noise": regulator.bound(Feedback()),
        "sensing": regulator.bound(sensed),
        "loss": total if prompt is feedback else regulator.bound(prompt),
        "delay": total,
    }
    if math.inf in totals.values():
        return None
    values = list(totals.values())
    if not feedback.is_single:  # a bound that is sampled or loose may fall as a fault is added
        values = np.minimum.accumulate(values[::-1])[::-1].tolist()
    return dict(zip(totals, np.diff([0.0, *values]).tolist(), strict=True))


def _mends(feedback: Feedback) -> dict[str, Feedback]:
    """The feedback without one of its faults, for each that it has."""
    mends = {}
    if feedback.sensors:
        mends["sensing"] = Feedback(feedback.commands)
    elif feedback.kalman is not None:
        mends["sensing"] = replace(feedback, kalman=None)
    for name, sensing in feedback.sensors.items():
        if sensing.period > 1:
            sensors = {**feedback.sensors, name: replace(sensing, period=1, phase=0)}
            mends[name.removesuffix("channel") + "period"] = replace(feedback, sensors=sensors)
    computed_at_once = feedback
    for name, link in feedback.links.items():
        if link.markov_losses.mean_delivery < 1:
            mends[f"{name}.loss"] = feedback.with_link(name, _lossless(link))
        if _has_delay(link):
            is_timed = isinstance(link, ExactLink | ExactSensorLink)
            prompt = _at_once(link) if is_timed else without_delay(link)
            mends[f"{name}.delay"] = feedback.with_link(name, prompt)
        if isinstance(link, ExactLink) and link.compute_time:
            computed_at_once = computed_at_once.with_link(name, replace(link, compute_time=0.0))
            mends["controller.compute_time"] = computed_at_once
    return mends


def _has_delay(link: LinkModel) -> bool:
    if isinstance(link, ExactLink | ExactSensorLink):
        return bool(link.longest_transit or link.reorder)
    return bool(link.longest_lag or link.punctuality < 1)


def _at_once(link: LinkModel) -> LinkModel:
    """Without its transit, but with any compute time."""
    delays = without_delay(link).delays
    return replace(link, delay=0.0, jitter=0.0, reorder=0.0, histogram=None, delays=delays)


def _lossless(link: LinkModel) -> LinkModel:
    delays = None if link.delays is None else link.replayed_transit(np.arange(len(link.delays)))
    return replace(link, losses=bernoulli(1), delays=delays)
