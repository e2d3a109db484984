"""Where the lower bound comes from, and so what is worth improving."""

import math
from dataclasses import dataclass, replace

import numpy as np

from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.lower_bound import Feedback, Regulator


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
        parts=_parts(regulator, feedback),
        without={name: regulator.bound(mended) for name, mended in _mends(feedback).items()},
    )


def _parts(regulator: Regulator, feedback: Feedback) -> dict[str, float] | None:
    """The faults are put in one by one, and each part is what its fault adds to those before."""
    prompt = Feedback(_prompt(feedback.commands), _prompt(feedback.measurements), feedback.kalman)
    stages = {
        "noise": Feedback(),
        "sensing": Feedback(kalman=feedback.kalman),
        "loss": prompt,
        "delay": feedback,
    }
    totals = [regulator.bound(stage) for stage in stages.values()]
    if math.inf in totals:
        return None
    return dict(zip(stages, np.diff(totals, prepend=0.0).tolist(), strict=True))


def _mends(feedback: Feedback) -> dict[str, Feedback]:
    """The feedback without one of its faults, for each that it has."""
    mends = {}
    if feedback.kalman is not None:
        mends["sensing"] = replace(feedback, kalman=None)
    for name, link in feedback.links.items():
        if link.markov_losses.mean_delivery < 1:
            mends[f"{name}.loss"] = feedback.with_link(name, _lossless(link))
        if link.longest_lag or link.punctuality < 1:
            mends[f"{name}.delay"] = feedback.with_link(name, _prompt(link))
    return mends


def _prompt(link: LinkModel) -> LinkModel:
    delays = None if link.delays is None else link.delays * 0  # a lost packet stays lost
    return LinkModel(link.losses, delays=delays)


def _lossless(link: LinkModel) -> LinkModel:
    delays = None if link.delays is None else link.replayed_transit(np.arange(len(link.delays)))
    return replace(link, losses=bernoulli(1), delays=delays)
