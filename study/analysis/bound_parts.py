"""Where the lower bound comes from, and so what is worth improving."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lossyloop.channel.exact import ExactLink, ExactSensorLink
from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.lower_bound import Feedback, Regulator
from lossyloop.study.analysis.within_step import without_delay


@dataclass(frozen=True)
class BoundParts:
    total: float
    floor: float  # with no loss, delay or sensor error
    parts: dict[str, float] | None  # they add up to the total; None if it is infinite
    without: dict[str, float]  # the bound without each fault that the loop has


def bound_parts(scenario: Scenario) -> BoundParts:
    regulator = Regulator(scenario)
    feedback = Feedback.of(scenario)
    return BoundParts(
        total=regulator.bound(feedback),
        floor=regulator.bound(Feedback()),
        parts=_parts(regulator, feedback, scenario.is_exact),
        without={name: regulator.bound(mended) for name, mended in _mends(feedback).items()},
    )


def _parts(regulator: Regulator, feedback: Feedback, is_exact: bool) -> dict[str, float] | None:
    """The faults are put in one by one, and each part is what its fault adds to those before."""
    prompt = Feedback(
        without_delay(feedback.commands), without_delay(feedback.measurements), feedback.kalman
    )
    stages = {
        "sampling" if is_exact else "noise": Feedback(),
        "sensing": Feedback(kalman=feedback.kalman),
        "loss": prompt,
        "delay": feedback,
    }
    totals = {"noise": regulator.noise_cost}
    totals |= {name: regulator.bound(stage) for name, stage in stages.items()}
    if math.inf in totals.values():
        return None
    return dict(zip(totals, np.diff([0.0, *totals.values()]).tolist(), strict=True))


def _mends(feedback: Feedback) -> dict[str, Feedback]:
    """The feedback without one of its faults, for each that it has."""
    mends = {}
    if feedback.kalman is not None:
        mends["sensing"] = replace(feedback, kalman=None)
    for name, link in feedback.links.items():
        if link.markov_losses.mean_delivery < 1:
            mends[f"{name}.loss"] = feedback.with_link(name, _lossless(link))
        if isinstance(link, ExactLink | ExactSensorLink):
            if link.longest_transit or link.reorder:
                mends[f"{name}.delay"] = feedback.with_link(name, _at_once(link))
        elif link.longest_lag or link.punctuality < 1:
            mends[f"{name}.delay"] = feedback.with_link(name, without_delay(link))
        if isinstance(link, ExactLink) and link.compute_time:
            mends["controller.compute_time"] = feedback.with_link(
                name, replace(link, compute_time=0.0)
            )
    return mends


def _at_once(link: LinkModel) -> LinkModel:
    """Without its transit, but with any compute time."""
    delays = without_delay(link).delays
    return replace(link, delay=0.0, jitter=0.0, reorder=0.0, histogram=None, delays=delays)


def _lossless(link: LinkModel) -> LinkModel:
    delays = None if link.delays is None else link.replayed_transit(np.arange(len(link.delays)))
    return replace(link, losses=bernoulli(1), delays=delays)
