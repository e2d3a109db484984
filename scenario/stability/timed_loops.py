"""The same loop under exact timing, wherever no packet can overtake another. Times are in steps.

Each command then arrives within a *frame* of its own: one step, from the earliest time at which
it can act. A step of the jump system is a frame. The plant's state is that at the frame's start,
one sample is taken within it, and the controller answers an earlier sample as the frame begins.
The outcomes are a loss, and the nodes of a Gauss rule for the time of arrival.
"""

import math
from collections.abc import Callable
from functools import cache
from itertools import pairwise, product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.exact import NO_DELAY, ExactLink
from lossyloop.channel.laws import TraceLoss
from lossyloop.channel.link import ROUNDING, LinkModel, Steps
from lossyloop.controller.stability.arrivals import Lag, arrivals_of
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure, Outcome
from lossyloop.controller.stability.quadrature import Node, gauss_nodes, nodes_needed
from lossyloop.plant.held_input import Piece
from lossyloop.plant.model import Array
from lossyloop.plant.timed import held_input
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.stability.loops import Feedback, Loop, Signals

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

_GRID = 400  # equally likely transits that stand for a jitter
_MOST_SUMS = 10**6  # of the delays of the two links
_LONGEST_REPLAY = 200  # steps
_NODES = 4  # of the Gauss rule on a slow plant ...
_NODES_WITH_GAPS = 10  # ... and where a command can run out before the next one arrives


def linear_loop(scenario: "Scenario") -> Loop:
    return TimedLoop(scenario) if scenario.is_exact else Loop(scenario)


class _Frame(NamedTuple):
    start: float  # from a sample to the frame of its command
    feedback: Feedback
    signals: Signals


def _sample(start: float) -> tuple[int, float]:
    """How many frames before its command's a sample is taken, and at what time in that frame."""
    age = math.floor(start + ROUNDING) + 1
    return age, min(age - start, 1.0)


class TimedLoop(Loop):
    def __init__(self, scenario: "Scenario") -> None:
        super().__init__(scenario)
        self._motion = held_input(self._true_plant, scenario.weight("Q"), scenario.weight("R"))
        self._noise_cost = scenario.timed_plant(1).noise_cost

    def on(self, link: LinkModel, assumed: LinkModel | None = None) -> JumpSystem:
        assert isinstance(link, ExactLink)
        wiring, delays = self._scenario.wiring, link.total_delays
        earliest = wiring.lead + link.phase  # a packet that comes sooner waits
        start, end = max(delays.shortest, earliest), max(delays.longest, earliest)
        if end - start > 1 + ROUNDING or any(0 < each.reorder < 1 for each in self._links(link)):
            raise NoFigure("packets can overtake each other")
        if end > earliest + ROUNDING:
            self._require_late_commands_used(link)
        if wiring.direct:
            feedback = self._own_law(0)
        else:
            feedback = self._timed_regulator(link, assumed or wiring.link)
        if any(each.is_replayed and not _is_steady(each) for each in self._links(link)):
            return self._replayed(link, self._frame(start, feedback, 1))
        nodes = self._nodes(link, start)
        return self._random(link, self._frame(start, feedback, len(nodes)), nodes)

    def _links(self, link: LinkModel) -> list[LinkModel]:
        """Those whose transits add up to a command's delay."""
        return [link, self._waited_for] if self._waited_for else [link]

    def _require_late_commands_used(self, link: ExactLink) -> None:
        """Each for a whole period, or until the next."""
        wiring = self._scenario.wiring
        if self._scenario.actuator.late == "drop" and (link.punctuality < 1 or not self._holds):
            raise NoFigure('the actuator drops late commands (actuator.late = "drop")')
        if not (self._holds or wiring.direct or wiring.actuator.applies_expired):
            raise NoFigure('the actuator cuts late commands short (actuator.expired = "drop")')

    def _timed_regulator(self, link: ExactLink, assumed: LinkModel) -> Feedback:
        """`lqr` sees the link in whole steps, as its ACKs count them."""
        assert isinstance(assumed, ExactLink)
        lead = self._scenario.wiring.lead
        if link.delays is not None and not _is_steady(link):
            raise NoFigure("the delays replay a recording")
        if not link.effective_losses.mean_delivery:
            return self._no_input()
        if self._sensing and self._sensing.link.shortest_lag != self._sensing.link.longest_lag:
            raise NoFigure("the delay of measurements is not fixed")
        is_lossless = not self._loses_measurements and all(
            each.effective_losses.mean_delivery == 1 for each in (link, assumed)
        )
        if is_lossless and link.longest_lag <= assumed.longest_lag <= lead:
            # Whatever the timing of packets and ACKs, it takes each command to act as planned.
            planned = LinkModel(link.losses, delay=lead, usable_lag=lead)
            return self._regulator(planned, planned, self._certain_acks(link), on_arrival=True)
        if link.shortest_lag != link.longest_lag:
            raise NoFigure("ACKs count a command of lqr for one step or the next, by chance")
        if link.may_be_early(lead):
            raise NoFigure("a packet of lqr that comes early stands in for one that was lost")
        if link.has_fixed_ack_lag or not link.is_never_late(lead):
            return self._regulator(link, assumed, link, on_arrival=True)
        return self._with_uncertain_ack(link, assumed)

    def _with_uncertain_ack(self, link: ExactLink, assumed: LinkModel) -> Feedback:
        """Each ACK leaves as its step begins, and may or may not be back for one later sample."""
        unheard = link.longest_ack_lag
        slowest = LinkModel(link.losses, link.ack_delivery, delay=unheard, usable_lag=unheard)
        late = self._regulator(link, assumed, slowest, on_arrival=True)
        early = self._regulator(link, assumed, slowest, on_arrival=True, hears_sooner=True)
        time_left = unheard + link.sensor_transits.shortest - link.phase
        chance = float(link.arrived_by(np.array(time_left - 2 * ROUNDING)))
        return late._replace(alternative=(chance, early.step))

    @staticmethod
    def _certain_acks(link: LinkModel) -> LinkModel:
        """What no ACK has told yet is expected rightly, so they might as well come at once."""
        is_in_time = link.longest_ack_lag < ACK_WINDOW
        return LinkModel(link.losses, link.ack_delivery) if is_in_time else link

    def _nodes(self, link: ExactLink, start: float) -> list[Node]:
        """The motion is smooth in the time of arrival, except where that passes the sample."""
        sensed = _transits(self._waited_for) if self._waited_for else NO_DELAY
        commanded = _transits(link)
        if len(sensed.values) * len(commanded.values) > _MOST_SUMS:
            raise NoFigure("the histograms of both links are too fine")
        delays = sensed.plus(commanded).shifted(link.compute_time - start)
        times = np.clip(delays.values, 0, 1)
        plant = self._true_plant
        poles = np.linalg.eigvals(plant.matrices(continuous=True)[0]) * (plant.dt or 1)
        nodes = []
        for first, last in pairwise([-1, ROUNDING, _sample(start)[1], 1]):
            inside = (first < times) & (times <= last)
            if inside.any():
                part = Distribution.of(times[inside], delays.chances[inside])
                least = _NODES if self._holds else _NODES_WITH_GAPS
                count = nodes_needed(poles, part.longest - part.shortest, least)
                share = float(delays.chances[inside].sum())
                nodes += [n._replace(chance=n.chance * share) for n in gauss_nodes(part, count)]
        return nodes

    def _frame(self, start: float, feedback: Feedback, nodes: int) -> _Frame:
        """A command that runs out is stored under the node of its arrival, which tells when."""
        plant = self._true_plant
        histories = {
            "x": (plant.states, 1),
            "in force": (plant.inputs * (1 if self._holds else nodes), 1),
            "sample": (len(feedback.reads), _sample(start)[0]),
        }
        signals = Signals(histories | feedback.histories, plant.states + len(self._C))
        return _Frame(start, feedback, signals)

    def _random(self, link: LinkModel, frame: _Frame, nodes: list[Node]) -> JumpSystem:
        measurements = self._measurements
        commands = arrivals_of(LinkModel(link.losses), "commands")
        over = cache(self._motion.over)
        outcomes, chances = [], []
        ways = product(measurements.chances, commands.chances, frame.feedback.ways())
        for measured, lag, (share, feedback) in ways:
            frame = frame._replace(feedback=feedback)
            chance = share * np.kron(measurements.chances[measured], commands.chances[lag])
            if not chance.any():
                continue
            ends = [node.time for node in nodes]
            if lag is None or (measured is None and self._waited_for):
                outcomes.append(self._step(frame, over, measured, ends, None))
                chances.append(chance)
                continue
            for place, node in enumerate(nodes):
                sooner = [*ends[:place], max(node.time - node.gap, 0), *ends[place + 1 :]]
                outcomes.append(self._step(frame, over, measured, sooner, (node.time, place)))
                chances.append(chance * node.chance)
        return JumpSystem.of(outcomes, np.array(chances).T, *measurements.beside(commands))

    def _replayed(self, link: ExactLink, frame: _Frame) -> JumpSystem:
        """Where nothing is left to chance, one whole replay is one step of a linear system."""
        links = self._links(link)
        period = math.lcm(*(each.period for each in links))
        is_sure = all(map(_is_sure, links)) and self._scenario.wiring.direct
        if not self._waited_for:
            is_sure &= not self._loses_measurements and len(self._measurements.lags) == 1
        if not is_sure:
            raise NoFigure("a link replays a recording (`lossyloop fit` gives a law for it)")
        if period > _LONGEST_REPLAY:
            raise NoFigure(
                f"a link replays a recording of over {_LONGEST_REPLAY} steps (`lossyloop fit` "
                "gives a law for it)"
            )
        positions = np.arange(period)
        delays = sum(_recorded_transits(each, positions) for each in links) + link.compute_time
        times = np.clip(delays - frame.start, 0, 1)
        is_measured = links[-1].recorded_delivery(positions) | (len(links) == 1)
        arrives = is_measured & link.recorded_delivery(positions)
        over, outcomes = cache(self._motion.over), []
        for position in range(period):
            measured = self._sensor_lag if is_measured[position] else None
            arrival = (times[position], 0) if arrives[position] else None
            outcomes.append(self._step(frame, over, measured, [times[position - 1]], arrival))
        return JumpSystem.in_turn(outcomes)

    def _step(
        self,
        frame: _Frame,
        over: Callable[[float], Piece],
        measured: Lag,
        ends: list[float],
        arrival: tuple[float, int] | None,
    ) -> Outcome:
        """One frame, with the time and the node of its command, if that arrives.

        `ends` are the times at which the command before runs out, by the node of its arrival.
        """
        signals, states = frame.signals, self._plant.states
        sample_age, sample_time = _sample(frame.start)
        y = signals.past("sample", sample_age)
        command, latest = frame.feedback.step(signals, y, measured, None if arrival is None else 0)
        ends = [1.0] if self._holds else ends
        stored = signals.past("in force").reshape(len(ends), len(command), -1)
        arrived, place = arrival or (1.0, 0)
        x, cost = signals.past("x"), np.zeros((command.shape[1],) * 2)
        changes = {0.0, sample_time, 1.0, arrived, *(end for end in ends if end < arrived)}
        for first, last in pairwise(sorted(changes)):
            u = command if first >= arrived else stored[np.array(ends) > first].sum(axis=0)
            piece, z = over(last - first), np.vstack([x, u])
            x, cost = x + piece.change[:states] @ z, cost + z.T @ piece.cost @ z
            if last == sample_time:
                x = x + signals.noises[:states]
                latest["sample"] = frame.feedback.reads @ (self._C @ x + signals.noises[states:])
        in_force = stored if self._holds and arrival is None else np.zeros_like(stored)
        if arrival:
            in_force[0 if self._holds else place] = command
        latest |= {"x": x, "in force": np.vstack(list(in_force))}
        outcome = self._outcome(signals.following(latest), cost)
        return outcome._replace(noise_cost=outcome.noise_cost + self._noise_cost)


def _transits(link: LinkModel) -> Distribution:
    transits = link.transits
    if link.jitter:
        spread = link.jitter * ((2 * np.arange(_GRID) + 1) / _GRID - 1)
        transits = Distribution.of(np.maximum(link.delay + spread, 0))
    return transits.shifted(link.reorder)  # which is 0 or 1 here


def _recorded_transits(link: LinkModel, positions: Steps) -> Array:
    if link.delays is None:
        return np.full(len(positions), link.delay + link.reorder)
    return link.replayed_transit(positions) + link.reorder


def _is_steady(link: LinkModel) -> bool:
    """Whether a record loses nothing, and has a single delay."""
    return link.losses.independent and link.delays is not None and not np.ptp(link.delays)


def _is_sure(link: LinkModel) -> bool:
    has_sure_losses = isinstance(link.losses, TraceLoss) or link.losses.mean_delivery == 1
    return has_sure_losses and not link.jitter and link.histogram is None
