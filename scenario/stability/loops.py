"""The loop that a sweep simulates, without its input bounds, as a jump system."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property
from typing import TYPE_CHECKING

import numpy as np

from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.stability.arrivals import (
    Arrivals,
    Lag,
    Lags,
    arrivals_of,
    periodic_arrivals,
    together,
    varying_delay,
    visited_losses,
)
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure, Outcome
from lossyloop.controller.stages.estimators import Replay, samplings
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.timed import before_phase, over_phase
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw
from lossyloop.scenario.stability.periodic_gains import PeriodicGains
from lossyloop.scenario.stability.signals import Feedback, Latest, Signals

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

_MOST_OUTCOMES = 20  # of a step, on the two links of a loop that has no more
_MOST_ENTRIES = 2e7  # of the matrices of all outcomes

Links = Sequence[LinkModel]  # one for each actuator


def is_linear(scenario: "Scenario") -> bool:
    return isinstance(scenario.controller, Lqr | OwnLaw)


class Loop:
    def __init__(self, scenario: "Scenario") -> None:
        """`scenario` has a linear kind of controller, which knows the model and not [truth]."""
        if scenario.reference and scenario.reference.offset_free:
            raise NoFigure("the estimate of the load (reference.offset_free) is a loop of its own")
        true_plant = scenario.truth.source if scenario.truth else scenario.plant
        if not isinstance(true_plant, LinearPlant):
            raise NoFigure("the plant that is simulated is the code of [truth], not the model")
        self._true_plant = true_plant
        self._scenario, self._plant = scenario, scenario.plant
        wiring = scenario.wiring
        if wiring.medium and wiring.medium.schedule == "priority":
            raise NoFigure("slots go by priority, so the loop is not linear")
        self._inputs = [actuator.inputs for actuator in wiring.actuators]
        self._holding = self._by_input([actuator.rules.holds for actuator in wiring.actuators])
        self._holds = bool(self._holding.any())
        self._sensors, self._C = wiring.sensors, scenario.setting.sensor.C
        # The link of the sensor whose measurements the controller answers as they arrive, if any.
        self._waited_for = None if wiring.trigger is None else wiring.sensors[wiring.trigger].link
        self._measurements = [self._arrivals_from(number) for number in range(len(self._sensors))]
        self._measurements = self._measurements or [Arrivals.at_fixed_lag(bernoulli(1), 0)]
        self._sensor_lag = min(min(each.lags) for each in self._measurements)
        self._loses_measurements = any(each.may_miss for each in self._measurements)
        self._periodic_gains = None
        estimator = None if scenario.is_single else scenario.design.chain().estimator
        if isinstance(estimator, Replay) and estimator.varying:
            self._periodic_gains = PeriodicGains(estimator.varying, self._sensors)
            self._measurements = [Arrivals.clock(self._periodic_gains.cycle)]
            self._sensor_lag, self._loses_measurements = self._periodic_gains.longest_lag, False
        controller = scenario.controller
        law = controller.law if isinstance(controller, OwnLaw) else None
        self._law = law or LinearLaw.gain(regulator_gain(scenario.problem))

    def on(self, links: Links, assumed: Links | None = None) -> JumpSystem:
        """With `links` for the commands. Raises NoFigure if that loop is no such system.

        The controller stays as it was designed, unless it is to assume other links.
        """
        scenario, commands = self._scenario, self._arrivals_on(links)
        if scenario.wiring.direct:
            return self._closed(self._own_law(max(max(each.lags) for each in commands)), commands)
        for sensing in self._sensors:
            _require_fixed_lag(sensing.link, "measurements")
        for link in links:
            _require_fixed_lag(link, "commands")
        skips = [self._skips_commands(number, link) for number, link in enumerate(links)]
        if all(skips) or not any(link.effective_losses.mean_delivery for link in links):
            return self._closed(self._no_input(), commands)
        if any(skips):
            raise NoFigure("the commands of lqr come after their step on some links")
        assumed = assumed or scenario.setting.command_links
        return self._closed(self._regulator(links, assumed, links), commands)

    def _by_input(self, values: Sequence[float]) -> Array:
        """A column with each actuator's value at its inputs."""
        column = np.zeros((self._plant.inputs, 1))
        for inputs, value in zip(self._inputs, values, strict=True):
            column[inputs] = value
        return column

    def _arrivals_from(self, sensor: int) -> Arrivals:
        sensing, scenario = self._sensors[sensor], self._scenario
        if sensing.triggers:
            return Arrivals.at_fixed_lag(visited_losses(sensing.link), 0)
        if scenario.is_single:
            return arrivals_of(sensing.link, "measurements")
        packets = scenario.sensors[sensor].link_label
        return periodic_arrivals(sensing.link, packets, sensing.period, sensing.phase)

    def _arrivals_on(self, links: Links) -> list[Arrivals]:
        scenario, count = self._scenario, len(links)
        if scenario.is_single:
            return [arrivals_of(link, "commands") for link in links]
        medium, turns = scenario.wiring.medium, np.ones((count, count), bool)
        if medium:
            for step in range(count):
                turns[medium.turns(step, count)[medium.slots :], step] = False
        return [
            periodic_arrivals(link, table.link_label, turns=own.tolist() if medium else [True])
            for link, table, own in zip(links, scenario.actuators, turns, strict=True)
        ]

    def _skips_commands(self, actuator: int, link: LinkModel) -> bool:
        """Whether it passes over those of `lqr`, since they come after their step."""
        wiring = self._scenario.wiring
        rules = wiring.actuators[actuator].rules
        return link.longest_lag > wiring.lead and not (rules.holds or rules.applies_expired)

    def _is_sent(self, measured: Lags) -> bool:
        """A controller that waits for a measurement sends nothing if that is lost."""
        trigger = self._scenario.wiring.trigger
        return trigger is None or not self._loses_measurements or measured[trigger] is not None

    def _arriving(self, signals: Signals, command: Array, lags: Lags, later: int = 0) -> Array:
        """Each actuator's part of the command that was sent its lag, and `later` steps, ago."""
        arriving = np.zeros_like(command)
        for inputs, lag in zip(self._inputs, lags, strict=True):
            arriving[inputs] = signals.ago("command", (lag or 0) + later, command)[inputs]
        return arriving

    def _applied(self, commands: Array, lags: Lags, before: Array | float) -> Array:
        """An actuator that gets no command holds the input `before`, or applies zero."""
        arrived = self._by_input([lag is not None for lag in lags])
        return np.where(arrived, commands, self._holding * before)

    def _no_input(self) -> Feedback:
        nothing = 0 * self._plant.B.T
        return Feedback({}, np.eye(0, len(self._C)), lambda z, *_: (nothing @ z.past("x"), {}))

    def _own_law(self, longest_lag: int) -> Feedback:
        """The user's law. Where nothing is periodic, the sensor's least delay can follow it."""
        law, order = self._law, len(self._law.A)
        sensor_lag = self._sensor_lag if self._scenario.is_single else 0
        sensors = [each.sensor for each in self._sensors]
        rows = [each.rows for each in samplings(sensors, [1] * len(sensors))]
        # Store [B; D] y in place of y if that has fewer entries.
        taken = np.vstack([law.B, law.D])
        before, after = np.eye(len(self._C)), taken
        if len(rows) < 2:
            rows = [slice(None)]
            if len(taken) < len(self._C):
                before, after = taken, np.eye(len(taken))

        def step(signals: Signals, y: Array, measured: Lags, came: Lags) -> tuple[Array, Latest]:
            def newest(lag: Lag) -> Array:
                if lag is None:
                    return signals.past("measurement")
                return signals.ago("y", lag - sensor_lag, y)

            last = np.vstack([newest(lag)[own] for lag, own in zip(measured, rows, strict=True)])
            driven, memory = -after @ last, signals.past("memory")
            command = law.C @ memory + driven[order:]
            latest = {
                "y": y,
                "measurement": last,
                "memory": law.A @ memory + driven[:order],
                "command": command,
            }
            return self._arriving(signals, command, came, sensor_lag), latest

        histories = {
            "y": (len(before), max(max(each.lags) for each in self._measurements) - sensor_lag),
            "measurement": (len(before), int(self._loses_measurements)),
            "memory": (order, 1),
            "command": (self._plant.inputs, longest_lag + sensor_lag),
        }
        return Feedback(histories, before, step)

    def _regulator(
        self,
        links: Links,
        assumed: Links,
        acks: Links,
        *,
        on_arrival: bool = False,
        hears_sooner: bool = False,
    ) -> Feedback:
        """The filter, predictor and gain of `lqr`: u = -K x^, with x^ at its plan's start.

        x^ <- A x^ + B u, and x^ <- x^ + L (y - C x^) at each measurement. An input that no ACK has
        reported counts at its expected value. Times are in steps before the present one.
        With `on_arrival`, the step is worked out when its command arrives, and not at its sample.
        With `hears_sooner`, one more ACK is back than the links `acks` would bring.
        """
        plant, wiring, sensor_lag = self._plant, self._scenario.wiring, self._sensor_lag
        lead, phase = wiring.lead, wiring.phase
        lag = _shared([link.longest_lag for link in links])
        assumed_lag = _shared([link.longest_lag for link in assumed])
        for link, designed_for in zip(links, assumed, strict=True):
            _require_timely(lead, designed_for, link)
        gain, periodic = self._kalman_gain(), self._periodic_gains
        is_filtered = gain is not None or periodic is not None
        needs_acks = is_filtered or (self._holds and lead > 0) or phase > 0
        unheard = _shared([self._unheard_steps(link) for link in acks]) if needs_acks else 0
        is_replayed = not self._scenario.is_single and any(link.is_replayed for link in links)
        if (wiring.medium or is_replayed) and lead + unheard:
            raise NoFigure("lqr predicts its inputs over a delay, behind [medium] or a record")
        if self._waited_for and self._loses_measurements and self._holds and lead + unheard:
            raise NoFigure("lqr predicts from which measurements were lost")
        delivery = self._by_input([link.effective_losses.mean_delivery for link in assumed])
        settled = max(unheard, sensor_lag)  # the newest estimate that no later packet will change
        oldest = settled + 1 + (phase > 0)  # of the inputs that it needs
        if hears_sooner and needs_acks:
            unheard -= 1
        postponed = lag if on_arrival else 0
        # The actuator's steps begin `phase` after the samples.
        A_phase, B_phase, B_before = np.eye(plant.states), 0 * plant.B, 0 * plant.B
        if phase:
            A_phase, B_phase = over_phase(plant, phase)
            B_before = before_phase(plant, phase)

        def expected_inputs(signals: Signals) -> dict[int, Array]:
            inputs = {}
            if needs_acks:
                for ago in range(oldest, unheard, -1):
                    inputs[ago] = signals.past("u", ago + postponed)
            for ago in range(unheard, -lead, -1):
                inputs[ago] = delivery * signals.past("command", ago + assumed_lag)
                if self._holds:
                    inputs[ago] = inputs[ago] + self._holding * (1 - delivery) * inputs[ago + 1]
            return inputs

        def gains_by_age(measured: Lag) -> dict[int, Array]:
            """With periodic gains, `measured` is the step of their cycle."""
            if measured is None:
                return {}
            if periodic:
                return periodic.at(measured, settled, plant.states)
            assert gain is not None
            return dict.fromkeys(range(sensor_lag, settled + 1), gain)

        def step(signals: Signals, y: Array, measured: Lags, came: Lags) -> tuple[Array, Latest]:
            inputs, latest, state = expected_inputs(signals), {"y": y}, y
            if is_filtered:
                state, gains = signals.past("estimate"), gains_by_age(measured[0])
                for ago in range(settled, -1, -1):
                    state = plant.A @ state + plant.B @ inputs[ago + 1]
                    if phase:
                        state = state + B_before @ (inputs[ago + 2] - inputs[ago + 1])
                    if ago in gains:
                        state = state + gains[ago] @ (signals.ago("y", ago, y) - self._C @ state)
                    if ago == settled:
                        latest["estimate"] = state
            if phase:
                state = A_phase @ state + B_phase @ inputs[1]
            for ahead in range(lead):
                state = plant.A @ state + plant.B @ inputs[-ahead]
            latest["command"] = -self._law.D @ state * self._is_sent(measured)
            command = self._arriving(signals, latest["command"], came)
            latest["u"] = self._applied(command, came, signals.past("u") if needs_acks else 0.0)
            return command, latest

        histories = {"command": (plant.inputs, max(lag - postponed, assumed_lag + unheard))}
        if needs_acks:
            histories["u"] = (plant.inputs, oldest + postponed)
        if not is_filtered:
            return Feedback(histories, np.asarray(np.linalg.pinv(self._C)), step)
        histories |= {"estimate": (plant.states, 1), "y": (len(self._C), settled)}
        return Feedback(histories, np.eye(len(self._C)), step)

    def _kalman_gain(self) -> Array | None:
        """The steady one. None if `lqr` has the exact state, or periodic gains."""
        if not self._sensors or self._periodic_gains:
            return None
        (sensing,) = self._sensors
        if sensing.sensor.is_exact:
            is_stale = self._loses_measurements or self._sensor_lag
            if self._waited_for or not is_stale:
                return None
        elif self._loses_measurements:
            raise NoFigure(
                "the Kalman filter of lqr goes back over lost measurements, which later packets "
                "repeat"
            )
        return sensing.kalman.gain if sensing.kalman else None

    def _unheard_steps(self, link: LinkModel) -> int:
        """How many past inputs no ACK has told of yet."""
        unheard = link.longest_ack_lag
        if link.ack_delivery < 1:
            raise NoFigure("lqr estimates from the inputs that ACKs report, and ACKs can be lost")
        if not link.has_fixed_ack_lag:
            raise NoFigure("lqr estimates from the inputs that ACKs report, and their delay varies")
        if unheard >= ACK_WINDOW:
            raise NoFigure(f"ACKs take {ACK_WINDOW} steps or more, beyond what lqr keeps track of")
        if self._loses_measurements and not self._waited_for and unheard > self._sensor_lag:
            raise NoFigure("measurements can be lost, and the ACKs of lqr come later than they do")
        return unheard

    def _closed(self, feedback: Feedback, commands: list[Arrivals]) -> JumpSystem:
        """z(t+1) = F_k z(t) + G_k (w, v) for each outcome k, with the cost x'Qx + u'Ru."""
        plant, scenario = self._true_plant, self._scenario
        ways = len(self._measurements[0].chances) * len(commands[0].chances)
        if scenario.is_single and ways > _MOST_OUTCOMES:
            raise NoFigure("the delay is not fixed on either link, and varies widely")
        own = {"x": (plant.states, 1), "u": (plant.inputs, int(self._holds))}
        signals = Signals(own | feedback.histories, plant.states + len(self._C))
        x = signals.past("x")
        w, v = signals.noises[: plant.states], signals.noises[plant.states :]
        y = feedback.reads @ (self._C @ x + v)

        def outcomes(measured: Lags, came: Lags) -> Iterator[tuple[float, Outcome]]:
            u, latest = feedback.step(signals, y, measured, came)
            u = self._applied(u, came, signals.past("u") if self._holds else 0.0)
            step = signals.following(latest | {"x": plant.A @ x + plant.B @ u + w, "u": u})
            cost = x.T @ scenario.weight("Q") @ x + u.T @ scenario.weight("R") @ u
            yield 1.0, self._outcome(step, cost)

        return self._system(signals, commands, outcomes)

    def _system(
        self,
        signals: Signals,
        commands: list[Arrivals],
        outcomes_of: Callable[[Lags, Lags], Iterable[tuple[float, Outcome]]],
    ) -> JumpSystem:
        """The Markov jump linear system whose chain is the product of all the links'.

        `outcomes_of` the measurements and the commands that arrive gives each with its share.
        """
        joint, sensors = together([*self._measurements, *commands]), len(self._measurements)
        if len(joint.chances) * signals.size**2 > _MOST_ENTRIES:
            raise NoFigure("the loop is too large to work it out in a few seconds")
        outcomes, chances = [], []
        for lags, chance in joint.chances.items():
            for share, outcome in outcomes_of(lags[:sensors], lags[sensors:]):
                outcomes.append(outcome)
                chances.append(share * chance)
        return JumpSystem.of(outcomes, np.stack(chances, -1), joint.transitions, joint.stationary)

    def _outcome(self, step: Array, cost: Array) -> Outcome:
        """From the next z as a signal, and the step's cost as a weight on (z, w, v)."""
        size, covariance = len(step), self._covariance
        noise = step[:, size:] @ covariance @ step[:, size:].T
        noise_cost = float(np.sum(cost[size:, size:] * covariance))
        return Outcome(step[:, :size], noise, cost[:size, :size], noise_cost)

    @cached_property
    def _covariance(self) -> Array:
        """Of (w, v)."""
        from scipy.linalg import block_diag

        scenario = self._scenario
        is_noisy = scenario.truth is None or scenario.truth.noisy
        W, V = scenario.noise.covariance * is_noisy, scenario.setting.sensor.covariance
        return np.asarray(block_diag(W, V))


def _require_timely(lead: int, assumed: LinkModel, link: LinkModel) -> None:
    """A packet of `lqr` that may come early has several commands that could be applied."""
    lag = link.longest_lag
    if assumed.effective_losses.mean_delivery == 0:
        raise NoFigure("controller.assumes delivers nothing")
    if assumed.shortest_lag != assumed.longest_lag or assumed.longest_lag > lag:
        raise NoFigure("the controller assumes another delay, which is longer or not fixed")
    if lead > assumed.longest_lag:
        raise NoFigure(f"controller.lead is {lead}, not the delay of {assumed.longest_lag}")


def _shared(steps: list[int]) -> int:
    if len(set(steps)) > 1:
        raise NoFigure("lqr predicts over links whose delays differ")
    return steps[0]


def _require_fixed_lag(link: LinkModel, packets: str) -> None:
    if link.shortest_lag != link.longest_lag:
        raise varying_delay(link, packets)
