"""The same loop under exact timing, wherever no packet can overtake another. Times are in steps.

Each command then arrives within a *frame* of its own: one step, from the earliest time at which
it can act. A step of the jump system is a frame. The plant's state is that at the frame's start,
one sample is taken within it, and the controller answers an earlier sample as the frame begins.
The outcomes are a loss, and the nodes of a Gauss rule for the time of arrival.
With several actuators, each link's delay must be fixed, and the frame is that of the quickest.
"""

import math
from collections.abc import Callable, Iterator
from functools import cache
from itertools import pairwise
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.channel.distribution import Distribution
from lossyloop.channel.exact import NO_DELAY, ExactLink
from lossyloop.channel.laws import TraceLoss
from lossyloop.channel.link import ROUNDING, LinkModel, Steps
from lossyloop.controller.stability.arrivals import Lags
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure, Outcome
from lossyloop.controller.stability.quadrature import Node, gauss_nodes, nodes_needed
from lossyloop.plant.held_input import Piece
from lossyloop.plant.model import Array
from lossyloop.plant.timed import held_input
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.stability.loops import Links, Loop
from lossyloop.scenario.stability.signals import Feedback, Latest, Signals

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

    def on(self, links: Links, assumed: Links | None = None) -> JumpSystem:
        scenario = self._scenario
        timed = [link for link in links if isinstance(link, ExactLink)]
        assumed = assumed or scenario.setting.command_links
        spans = [self._span(number, link) for number, link in enumerate(timed)]
        is_recorded = any(
            each.is_replayed and not _is_steady(each)
            for link in links
            for each in self._links(link)
        )
        if is_recorded and not scenario.is_single:
            raise NoFigure("a link replays a recording (`lossyloop fit` gives a law for it)")
        if len(timed) > 1:
            return self._at_fixed_times(timed, assumed, spans)
        (link,), ((start, _),) = timed, spans
        is_direct = scenario.wiring.direct
        feedback = self._own_law(0) if is_direct else self._timed_regulator(timed, assumed)
        if is_recorded:
            return self._replayed(link, self._frame(start, feedback, 1))
        nodes = self._nodes(link, start)
        return self._random(link, self._frame(start, feedback, len(nodes)), nodes)

    def _span(self, actuator: int, link: ExactLink) -> tuple[float, float]:
        """The least and the most time from a sample until its command acts."""
        delays = link.total_delays
        earliest = self._scenario.wiring.lead + link.phase  # a packet that comes sooner waits
        start, end = max(delays.shortest, earliest), max(delays.longest, earliest)
        if end - start > 1 + ROUNDING or any(0 < each.reorder < 1 for each in self._links(link)):
            raise NoFigure("packets can overtake each other")
        if end > earliest + ROUNDING:
            self._require_late_commands_used(actuator, link)
        return start, end

    def _links(self, link: LinkModel) -> list[LinkModel]:
        """Those whose transits add up to a command's delay."""
        return [link, self._waited_for] if self._waited_for else [link]

    def _require_late_commands_used(self, actuator: int, link: ExactLink) -> None:
        """Each for a whole period, or until the next."""
        wiring, table = self._scenario.wiring, self._scenario.actuators[actuator]
        rules = wiring.actuators[actuator].rules
        if table.late == "drop" and (link.punctuality < 1 or not rules.holds):
            raise NoFigure(f'the actuator drops late commands ({table.key}.late = "drop")')
        if not (rules.holds or wiring.direct or rules.applies_expired):
            raise NoFigure(f'the actuator cuts late commands short ({table.key}.expired = "drop")')

    def _timed_regulator(self, links: list[ExactLink], assumed: Links) -> Feedback:
        """`lqr` sees the links in whole steps, as their ACKs count them."""
        wiring = self._scenario.wiring
        lead = wiring.lead
        if any(link.delays is not None and not _is_steady(link) for link in links):
            raise NoFigure("the delays replay a recording")
        if not any(link.effective_losses.mean_delivery for link in links):
            return self._no_input()
        if any(each.link.shortest_lag != each.link.longest_lag for each in self._sensors):
            raise NoFigure("the delay of measurements is not fixed")
        is_lossless = not (self._loses_measurements or wiring.medium) and all(
            each.effective_losses.mean_delivery == 1 for each in (*links, *assumed)
        )
        pairs = zip(links, assumed, strict=True)
        if is_lossless and all(real.longest_lag <= own.longest_lag <= lead for real, own in pairs):
            # Whatever the timing of packets and ACKs, it takes each command to act as planned.
            planned = [LinkModel(link.losses, delay=lead, usable_lag=lead) for link in links]
            acks = [self._certain_acks(link) for link in links]
            return self._regulator(planned, planned, acks, on_arrival=True)
        if any(link.shortest_lag != link.longest_lag for link in links):
            raise NoFigure("ACKs count a command of lqr for one step or the next, by chance")
        if any(link.may_be_early(lead) for link in links):
            raise NoFigure("a packet of lqr that comes early stands in for one that was lost")
        link, *others = links
        if others or link.has_fixed_ack_lag or not link.is_never_late(lead):
            return self._regulator(links, assumed, links, on_arrival=True)
        return self._with_uncertain_ack(link, assumed)

    def _with_uncertain_ack(self, link: ExactLink, assumed: Links) -> Feedback:
        """Each ACK leaves as its step begins, and may or may not be back for one later sample."""
        unheard = link.longest_ack_lag
        slowest = [LinkModel(link.losses, link.ack_delivery, delay=unheard, usable_lag=unheard)]
        late = self._regulator([link], assumed, slowest, on_arrival=True)
        early = self._regulator([link], assumed, slowest, on_arrival=True, hears_sooner=True)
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
        over, ends = cache(self._motion.over), [node.time for node in nodes]

        def outcomes(measured: Lags, came: Lags) -> Iterator[tuple[float, Outcome]]:
            for share, feedback in frame.feedback.ways():
                way = frame._replace(feedback=feedback)
                if not share:
                    continue
                if came == (None,) or not self._is_sent(measured):
                    yield share, self._step(way, over, measured, ends, None)
                    continue
                for place, node in enumerate(nodes):
                    sooner = [*ends[:place], max(node.time - node.gap, 0), *ends[place + 1 :]]
                    step = self._step(way, over, measured, sooner, (node.time, place))
                    yield share * node.chance, step

        return self._system(frame.signals, self._arrivals_on([LinkModel(link.losses)]), outcomes)

    def _at_fixed_times(
        self, links: list[ExactLink], assumed: Links, spans: list[tuple[float, float]]
    ) -> JumpSystem:
        """Several actuators, each of which changes its input at its own time in the frame."""
        if any(end - start > ROUNDING for start, end in spans):
            raise NoFigure("the delay is not fixed on the link of each of several actuators")
        if self._waited_for and self._waited_for.effective_losses.mean_delivery < 1:
            raise NoFigure("several actuators go without a command when a measurement is lost")
        start = min(start for start, _ in spans)
        lags = [math.floor(end - start + ROUNDING) for _, end in spans]
        times = [max(end - start - lag, 0) for (_, end), lag in zip(spans, lags, strict=True)]
        if self._scenario.wiring.direct:
            feedback = self._own_law(max(lags))
        elif any(lags):
            raise NoFigure("lqr predicts over links whose delays differ")
        else:
            feedback = self._timed_regulator(links, assumed)
        frame, over = self._frame(start, feedback, 1), cache(self._motion.over)
        signals, changes_at = frame.signals, self._by_input(times)

        def outcomes(measured: Lags, came: Lags) -> Iterator[tuple[float, Outcome]]:
            y, before = signals.past("sample", _sample(start)[0]), signals.past("in force")
            commands, latest = feedback.step(signals, y, measured, came)
            latest["in force"] = after = self._applied(commands, came, before)
            yield (
                1.0,
                self._through_frame(
                    frame,
                    over,
                    latest,
                    times,
                    lambda time: np.where(time >= changes_at, after, before),
                ),
            )

        in_frames = [
            LinkModel(link.losses, delay=lag, usable_lag=lag)
            for link, lag in zip(links, lags, strict=True)
        ]
        return self._system(signals, self._arrivals_on(in_frames), outcomes)

    def _replayed(self, link: ExactLink, frame: _Frame) -> JumpSystem:
        """Where nothing is left to chance, one whole replay is one step of a linear system."""
        links = self._links(link)
        period = math.lcm(*(each.period for each in links))
        is_sure = all(map(_is_sure, links)) and self._scenario.wiring.direct
        if not self._waited_for:
            is_sure &= not self._loses_measurements and len(self._measurements[0].lags) == 1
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
            measured = (self._sensor_lag if is_measured[position] else None,)
            arrival = (times[position], 0) if arrives[position] else None
            outcomes.append(self._step(frame, over, measured, [times[position - 1]], arrival))
        return JumpSystem.in_turn(outcomes)

    def _step(
        self,
        frame: _Frame,
        over: Callable[[float], Piece],
        measured: Lags,
        ends: list[float],
        arrival: tuple[float, int] | None,
    ) -> Outcome:
        """One frame, with the time and the node of its command, if that arrives.

        `ends` are the times at which the command before runs out, by the node of its arrival.
        """
        signals = frame.signals
        y, came = signals.past("sample", _sample(frame.start)[0]), None if arrival is None else 0
        command, latest = frame.feedback.step(signals, y, measured, (came,))
        ends = [1.0] if self._holds else ends
        stored = signals.past("in force").reshape(len(ends), len(command), -1)
        arrived, place = arrival or (1.0, 0)
        in_force = stored if self._holds and arrival is None else np.zeros_like(stored)
        if arrival:
            in_force[0 if self._holds else place] = command
        latest["in force"] = np.vstack(list(in_force))

        def input_from(time: float) -> Array:
            return command if time >= arrived else stored[np.array(ends) > time].sum(axis=0)

        changes = [arrived, *(end for end in ends if end < arrived)]
        return self._through_frame(frame, over, latest, changes, input_from)

    def _through_frame(
        self,
        frame: _Frame,
        over: Callable[[float], Piece],
        latest: Latest,
        changes: list[float],
        input_from: Callable[[float], Array],
    ) -> Outcome:
        """The plant's motion and its sample, under an input that changes at these times."""
        signals, states, (_, sample_time) = frame.signals, self._plant.states, _sample(frame.start)
        x = signals.past("x")
        cost = np.zeros((x.shape[1],) * 2)
        for first, last in pairwise(sorted({0.0, sample_time, 1.0, *changes})):
            piece, z = over(last - first), np.vstack([x, input_from(first)])
            x, cost = x + piece.change[:states] @ z, cost + z.T @ piece.cost @ z
            if last == sample_time:
                x = x + signals.noises[:states]
                latest["sample"] = frame.feedback.reads @ (self._C @ x + signals.noises[states:])
        latest["x"] = x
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
