"""How long the warm-up must be, and for how long the rate of failure after it will last."""

import math
from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.channel.link import LinkModel, Steps
from lossyloop.plant.model import Array
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.pilot import Pilot
from lossyloop.study.risks.settling.mean_loop import MeanLoop, MeanLoops, targets
from lossyloop.study.risks.settling.slow_links import SlowLink
from lossyloop.study.risks.settling.slow_modes import Drift, drifts
from lossyloop.study.risks.settling.true_plant import is_code, linearise

_NEGLIGIBLE = 0.02  # of the rate of failure
_RAREST = 1e-40  # no smaller rate is sought
_LENGTHENING = 1.3  # from one warm-up that is tried to the next
_FAST_GROWTH = 1.01  # a step. No pilot would miss it
_RARE_OUTAGE, _LONGEST_OUTAGE = 1e-6, 256
_MOST_GROWTH = 10  # over an outage
_DIVERGENCE_SLACK = 50  # only a drift that goes much of the way to it bears on divergence
_UNSTABLE = 1 + 1e-9
_INPUT_MARGIN = 2  # inputs so many times as far from their bounds as the states never saturate


class Outlook(NamedTuple):
    """What follows a warm-up."""

    drift_end: float  # the step up to which slow modes change nothing
    schedule_end: float  # that up to which the setpoint stays
    spell_at_start: float  # the chance of starting in a bad spell that is too long to simulate
    spell_rate: float  # that of meeting one in a step
    depletion: float  # see `SlowLink`
    drift: Drift | None  # where the loop is linear, so that it adds to the fast motion
    sides: int  # the limits that it may lead to

    @property
    def end(self) -> float:
        return min(self.drift_end, self.schedule_end)

    def obstacle(self, rate: float, steps: float) -> str | None:
        """Why a rate of failure need not last up to that step. None if it does."""
        if steps > self.end:
            return "slow_mode" if self.drift_end < self.schedule_end else "schedule"
        unseen = self.spell_at_start / steps + self.spell_rate
        is_overlooked = unseen > max(_NEGLIGIBLE * rate, _RAREST)
        return "slow_link" if is_overlooked or self.depletes(rate) else None

    def depletes(self, rate: float) -> bool:
        return self.depletion * rate > _NEGLIGIBLE

    def lasts_until_failure(self, rate: float) -> bool:
        return steps_until_all_fail(rate) <= self.end


def steps_until_all_fail(rate: float) -> float:
    """All but 0.1% of the paths."""
    return 7 / rate if rate else math.inf


def is_linear(scenario: Scenario) -> bool:
    """Apart from the bounds of the inputs. The mean loop of several links is too rough to count."""
    controller = scenario.controller
    has_trigger = (controller.packet_share or 1) < 1
    is_law = isinstance(controller, Lqr | OwnLaw) and not scenario.setting.limiter
    return is_law and scenario.is_single and not has_trigger and not is_code(scenario)


def states_to_watch(scenario: Scenario) -> Mask:
    """Those that the pilot must see settle. Only in a linear loop can the model answer for any."""
    plant, limited = scenario.plant, _limited(scenario)
    if is_linear(scenario):
        return limited
    point = np.r_[plant.x0, plant.resting_input]
    deviations = np.r_[np.sqrt(np.diag(scenario.noise.covariance)), np.zeros(plant.inputs)]
    loops = MeanLoops(scenario, linearise(scenario, point, deviations), np.zeros(plant.inputs))
    return loops.at_commands(1.0).reaching(limited)[: plant.states]


def last_change(scenario: Scenario, latest: float = math.inf) -> int:
    """Of the setpoint, up to that step."""
    starts = _setpoint_starts(scenario)
    return int(starts[starts <= latest][-1])


class Settling:
    """`warmup` is the least that serves, of those up to `patience` steps after the last change."""

    def __init__(self, scenario: Scenario, pilot: Pilot, patience: int) -> None:
        self._scenario, self._pilot = scenario, pilot
        deviations = np.sqrt(np.r_[np.diag(pilot.state_covariance), pilot.input_variances].clip(0))
        self._truth = linearise(scenario, np.r_[pilot.mean_state, pilot.mean_input], deviations)
        self._loops = MeanLoops(scenario, self._truth, pilot.mean_input**2 + pilot.input_variances)
        links = scenario.links.values()
        self._deliveries = [link.effective_losses.mean_delivery for link in links]
        self._loop = self._loops.at(self._deliveries)
        self._reaching = self._loops.at_commands(1.0).reaching(_limited(scenario))
        self._links = [self._slow_link(index, link) for index, link in enumerate(links)]
        if self._radius(self._loop) > _FAST_GROWTH:
            # The mean is then that of rare outages, and tells nothing of the usual path.
            self._loop = self._loops.at_commands(1.0)
        self._is_additive = self._stays_linear(deviations)
        self._shares, self._first_move = self._shares_of_room(), self._move_after_last_change()
        self.warmup = self._least_warmup(patience)

    def outlook(self, warmup: int) -> Outlook:
        since_change = max(warmup - self._pilot.last_change, 0)
        with np.errstate(all="ignore"):
            (drift,) = drifts(self._loop, self._shares, self._first_move, [since_change])
        at_start, rate = np.sum([link.long_spells(warmup) for link in self._links], axis=0)
        return Outlook(
            drift_end=warmup + drift.quiet_steps,
            schedule_end=self._schedule_end(),
            spell_at_start=float(at_start),
            spell_rate=float(rate),
            depletion=sum(link.depletion(warmup) for link in self._links),
            drift=drift if self._is_additive else None,
            sides=int(np.isfinite(self._scenario.plant.limits or ()).sum()),
        )

    def _least_warmup(self, patience: int) -> int:
        change = self._pilot.last_change
        waits = [self._pilot.settling - change]
        while waits[-1] * _LENGTHENING <= patience:
            waits.append(math.ceil(waits[-1] * _LENGTHENING))
        found = drifts(self._loop, self._shares, self._first_move, waits)
        quiet = np.array([drift.quiet_steps for drift in found])
        # A longer wait is worth it only if what then follows is far longer than any wait.
        is_worth_it = quiet.max() > 100 * patience
        needed = [waits[int(np.argmax(quiet >= quiet.max() / 4)) if is_worth_it else 0]]
        for link in self._links:
            needed.append(next((wait for wait in waits if link.has_settled(wait)), waits[0]))
            needed.append(link.record_warmup)
        return change + max(needed)

    def _slow_link(self, index: int, link: LinkModel) -> SlowLink:
        def radius_at(delivery: float) -> float:
            deliveries = self._deliveries.copy()
            deliveries[index] = delivery
            return self._radius(self._loops.at(deliveries))

        return SlowLink(link, radius_at, self._scenario.wiring.periods[index])

    def _radius(self, loop: MeanLoop) -> float:
        """Of the part that can move a limited state. A value that is only held is no mode."""
        identity = np.eye(len(loop.start))
        is_held = (loop.transition == identity).all(axis=1) & ~loop.covariance.any(axis=1)
        is_held &= loop.offset == 0
        # An integrator that an outage cuts off acts again when it ends.
        reaching = self._reaching | loop.reaching(_limited(self._scenario))
        kept = np.flatnonzero(reaching & ~is_held)
        part = loop.transition[np.ix_(kept, kept)]
        if not np.isfinite(part).all():
            return 1.0
        return float(abs(np.linalg.eigvals(part)).max(initial=0.0))

    def _shares_of_room(self) -> Array:
        """Rows that take z to shares of the way to a limit, to saturation and to divergence."""
        scenario, loop = self._scenario, self._loop
        states = np.eye(scenario.plant.states, len(loop.start))
        state_rooms, input_rooms = self._rooms()
        limits = (states / state_rooms[:, None])[_limited(scenario)]
        inputs = (_INPUT_MARGIN * loop.commands / input_rooms[:, None])[self._telling_inputs()]
        rows = [limits, inputs, states / (_DIVERGENCE_SLACK * scenario.divergence)]
        # A mode that the inputs hide from the limits shows when they are lost.
        outage, kicked = self._loops.at_commands(0.0), limits
        growth = math.log(max(self._radius(outage), 1.0))
        links = scenario.command_links
        longest = max(link.longest_outage(_RARE_OUTAGE, _LONGEST_OUTAGE) for link in links)
        for length in range(1, longest + 1):
            if length > 1 and length * growth > math.log(_MOST_GROWTH):
                break
            kicked = kicked @ outage.transition
            if length.bit_count() == 1:
                rows.append(kicked)
        return np.vstack(rows)

    def _rooms(self) -> tuple[Array, Array]:
        """From the mean state to its nearer limit, and from the mean input to its nearer bound."""
        plant, pilot = self._scenario.plant, self._pilot
        assert plant.limits is not None
        lower, upper = plant.limits
        states = np.minimum(upper - pilot.mean_state, pilot.mean_state - lower)
        inputs = np.minimum(plant.u_max - pilot.mean_input, pilot.mean_input - plant.u_min)
        least = np.finfo(float).tiny ** 0.25  # either may rest on its bound
        return np.maximum(states, least), np.maximum(inputs, least)

    def _telling_inputs(self) -> Mask:
        states = self._scenario.plant.states
        return np.asarray(self._truth.couplings[self._reaching[:states], states:].any(axis=0))

    def _stays_linear(self, deviations: Array) -> bool:
        """Whether a state meets its limit long before an input saturates, or a plant runs away."""
        if not is_linear(self._scenario) or self._radius(self._loops.at_commands(0.0)) > _UNSTABLE:
            return False
        shares = deviations / np.concatenate(self._rooms())
        states, inputs = np.split(shares, [self._scenario.plant.states])
        return bool(_INPUT_MARGIN * inputs[self._telling_inputs()].max(initial=0) <= states.max())

    def _move_after_last_change(self) -> Array:
        """Of the mean of z. Each earlier setpoint may have left some of its own."""
        loop, starts = self._loop, _setpoint_starts(self._scenario)
        pushes = loop.offset + np.hstack(targets(self._scenario)) @ loop.per_target.T
        move = loop.transition @ loop.start + pushes[0] - loop.start
        for row in range(1, int(np.searchsorted(starts, self._pilot.last_change, "right"))):
            for _ in range(starts[row] - starts[row - 1]):
                move = loop.transition @ move
            move = move + pushes[row] - pushes[row - 1]
        return np.asarray(move)

    def _schedule_end(self) -> float:
        scenario, starts = self._scenario, _setpoint_starts(self._scenario)
        foresight = scenario.wiring.lead + scenario.problem.horizon
        changes = (int(step) - foresight for step in starts if step > self._pilot.last_change)
        return next(changes, math.inf)


def _setpoint_starts(scenario: Scenario) -> Steps:
    reference = scenario.wiring.reference
    return np.zeros(1, np.int64) if reference is None else reference.starts


def _limited(scenario: Scenario) -> Mask:
    assert scenario.plant.limits is not None
    return np.asarray(np.isfinite(scenario.plant.limits).any(axis=0))
