"""The loop that a sweep simulates, without its input bounds, as a jump system.

A signal is a matrix here: the row of its coefficients on the loop's state z and this step's noises.
So one step of the loop is written as it runs, once for each outcome on the two links.
"""

from collections.abc import Callable
from functools import cached_property
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.stability.arrivals import (
    Arrivals,
    Lag,
    arrivals_of,
    varying_delay,
    visited_losses,
)
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure, Outcome
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.timed import before_phase, over_phase
from lossyloop.protocol.messages import ACK_WINDOW
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario

_LARGEST_LOOP = 1000  # entries of z
_MOST_OUTCOMES = 20  # of a step, on the two links together

Latest = dict[str, Array]  # by signal: what a step adds to its history


class Signals:
    """z holds the last few values of some signals, the newest first."""

    def __init__(self, histories: dict[str, tuple[int, int]], noises: int) -> None:
        """`histories` gives each signal's width, and how many of its values are kept."""
        self.size = sum(width * depth for width, depth in histories.values())
        if self.size > _LARGEST_LOOP:
            raise NoFigure(f"with its delays, the loop has over {_LARGEST_LOOP:,} states")
        rows = np.eye(self.size + noises)
        self.noises = rows[self.size :]
        self._past: dict[str, list[Array]] = {}
        for name, (width, depth) in histories.items():
            self._past[name] = [rows[ago * width : (ago + 1) * width] for ago in range(depth)]
            rows = rows[width * depth :]

    def past(self, name: str, ago: int = 1) -> Array:
        return self._past[name][ago - 1]

    def ago(self, name: str, steps: int, present: Array) -> Array:
        return self.past(name, steps) if steps else present

    def following(self, latest: Latest) -> Array:
        """z, one step on."""
        shifted = ([latest[name], *past[:-1]] for name, past in self._past.items() if past)
        return np.vstack([rows for history in shifted for rows in history])


# From what is read of y, and the lags of the measurement and the command that arrive, to that
# command. It is the one that would have come if the lag is None.
Step = Callable[[Signals, Array, Lag, Lag], tuple[Array, Latest]]


class Feedback(NamedTuple):
    """A controller with its delays."""

    histories: dict[str, tuple[int, int]]
    reads: Array  # all that it needs of y is this times y
    step: Step
    alternative: tuple[float, Step] | None = None  # with the chance that it takes the step's place

    def ways(self) -> list[tuple[float, "Feedback"]]:
        if self.alternative is None:
            return [(1.0, self)]
        chance, step = self.alternative
        return [(1 - chance, self), (chance, self._replace(step=step))]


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
        self._holds = scenario.wiring.actuator.holds
        self._sensing = sensing = scenario.wiring.sensing
        self._C = scenario.setting.sensor.C
        # The sensor's link, if the controller answers each measurement as it arrives.
        self._waited_for = sensing.link if sensing and sensing.triggers else None
        self._measurements = Arrivals.at_fixed_lag(bernoulli(1), 0)
        if self._waited_for:
            self._measurements = Arrivals.at_fixed_lag(visited_losses(self._waited_for), 0)
        elif sensing:
            self._measurements = arrivals_of(sensing.link, "measurements")
        self._sensor_lag = min(self._measurements.lags)
        self._loses_measurements = self._measurements.may_miss
        controller = scenario.controller
        law = controller.law if isinstance(controller, OwnLaw) else None
        self._law = law or LinearLaw.gain(regulator_gain(scenario.problem))

    def on(self, link: LinkModel, assumed: LinkModel | None = None) -> JumpSystem:
        """With `link` for the commands. Raises NoFigure if that loop is no such system.

        The controller stays as it was designed, unless it is to assume another link.
        """
        wiring = self._scenario.wiring
        commands = arrivals_of(link, "commands")
        if wiring.direct:
            return self._closed(self._own_law(max(commands.lags)), commands)
        if self._sensing:
            _require_fixed_lag(self._sensing.link, "measurements")
        _require_fixed_lag(link, "commands")
        if not link.effective_losses.mean_delivery or self._skips_commands(link.longest_lag):
            return self._closed(self._no_input(), commands)
        return self._closed(self._regulator(link, assumed or wiring.link, link), commands)

    def _skips_commands(self, lag: int) -> bool:
        """Whether the actuator passes over those of `lqr`, since they come after their step."""
        wiring = self._scenario.wiring
        return lag > wiring.lead and not (self._holds or wiring.actuator.applies_expired)

    def _no_input(self) -> Feedback:
        nothing = 0 * self._plant.B.T
        return Feedback({}, np.eye(0, len(self._C)), lambda z, *_: (nothing @ z.past("x"), {}))

    def _own_law(self, longest_lag: int) -> Feedback:
        """The user's law. It is time-invariant, so the sensor's least delay can follow it."""
        law, sensor_lag = self._law, self._sensor_lag
        order = len(law.A)
        # Store [B; D] y in place of y if that has fewer entries.
        taken = np.vstack([law.B, law.D])
        before, after = np.eye(len(self._C)), taken
        if len(taken) < len(self._C):
            before, after = taken, np.eye(len(taken))

        def step(signals: Signals, y: Array, measured: Lag, lag: Lag) -> tuple[Array, Latest]:
            if measured is None:
                last = signals.past("measurement")
            else:
                last = signals.ago("y", measured - sensor_lag, y)
            driven, memory = -after @ last, signals.past("memory")
            command = law.C @ memory + driven[order:]
            latest = {
                "y": y,
                "measurement": last,
                "memory": law.A @ memory + driven[:order],
                "command": command,
            }
            return signals.ago("command", (lag or 0) + sensor_lag, command), latest

        histories = {
            "y": (len(before), max(self._measurements.lags) - sensor_lag),
            "measurement": (len(before), int(self._loses_measurements)),
            "memory": (order, 1),
            "command": (self._plant.inputs, longest_lag + sensor_lag),
        }
        return Feedback(histories, before, step)

    def _regulator(
        self,
        link: LinkModel,
        assumed: LinkModel,
        acks: LinkModel,
        *,
        on_arrival: bool = False,
        hears_sooner: bool = False,
    ) -> Feedback:
        """The filter, predictor and gain of `lqr`: u = -K x^, with x^ at its plan's start.

        x^ <- A x^ + B u, and x^ <- x^ + L (y - C x^) at each measurement. An input that no ACK has
        reported counts at its expected value. Times are in steps before the present one.
        With `on_arrival`, the step is worked out when its command arrives, and not at its sample.
        With `hears_sooner`, one more ACK is back than the link `acks` would bring.
        """
        plant, lag, sensor_lag = self._plant, link.longest_lag, self._sensor_lag
        wiring, assumed_lag = self._scenario.wiring, assumed.longest_lag
        lead, phase = wiring.lead, wiring.link.phase
        _require_timely(lead, assumed, link)
        gain = self._kalman_gain()
        needs_acks = gain is not None or (self._holds and lead > 0) or phase > 0
        unheard = self._unheard_steps(acks) if needs_acks else 0
        if self._waited_for and self._loses_measurements and self._holds and lead + unheard:
            raise NoFigure("lqr predicts from which measurements were lost")
        delivery = assumed.effective_losses.mean_delivery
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
                    inputs[ago] = inputs[ago] + (1 - delivery) * inputs[ago + 1]
            return inputs

        def step(signals: Signals, y: Array, measured: Lag, came: Lag) -> tuple[Array, Latest]:
            inputs, latest, state = expected_inputs(signals), {"y": y}, y
            if gain is not None:
                state = signals.past("estimate")
                for ago in range(settled, -1, -1):
                    state = plant.A @ state + plant.B @ inputs[ago + 1]
                    if phase:
                        state = state + B_before @ (inputs[ago + 2] - inputs[ago + 1])
                    if measured is not None and ago >= sensor_lag:
                        state = state + gain @ (signals.ago("y", ago, y) - self._C @ state)
                    if ago == settled:
                        latest["estimate"] = state
            if phase:
                state = A_phase @ state + B_phase @ inputs[1]
            for ahead in range(lead):
                state = plant.A @ state + plant.B @ inputs[-ahead]
            is_sent = measured is not None or not self._waited_for
            latest["command"] = -self._law.D @ state * is_sent
            command = latest["u"] = signals.ago("command", came or 0, latest["command"])
            if came is None:
                latest["u"] = signals.past("u") if self._holds and needs_acks else 0 * command
            return command, latest

        histories = {"command": (plant.inputs, max(lag - postponed, assumed_lag + unheard))}
        if needs_acks:
            histories["u"] = (plant.inputs, oldest + postponed)
        if gain is None:
            return Feedback(histories, np.asarray(np.linalg.pinv(self._C)), step)
        histories |= {"estimate": (plant.states, 1), "y": (len(self._C), settled)}
        return Feedback(histories, np.eye(len(self._C)), step)

    def _kalman_gain(self) -> Array | None:
        """None if `lqr` has the exact state."""
        sensing = self._sensing
        if sensing is None:
            return None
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

    def _closed(self, feedback: Feedback, commands: Arrivals) -> JumpSystem:
        """z(t+1) = F_k z(t) + G_k (w, v) for each outcome k, with the cost x'Qx + u'Ru.

        This is a Markov jump linear system, whose chain is the product of the two links'.
        """
        plant, scenario, measurements = self._true_plant, self._scenario, self._measurements
        if len(measurements.chances) * len(commands.chances) > _MOST_OUTCOMES:
            raise NoFigure("the delay is not fixed on either link, and varies widely")
        own = {"x": (plant.states, 1), "u": (plant.inputs, int(self._holds))}
        signals = Signals(own | feedback.histories, plant.states + len(self._C))
        x = signals.past("x")
        w, v = signals.noises[: plant.states], signals.noises[plant.states :]
        y = feedback.reads @ (self._C @ x + v)
        chances, outcomes = [], []
        for measured, lag in product(measurements.chances, commands.chances):
            chance = np.kron(measurements.chances[measured], commands.chances[lag])
            if not chance.any():
                continue
            u, latest = feedback.step(signals, y, measured, lag)
            if lag is None:
                u = signals.past("u") if self._holds else np.zeros_like(u)
            step = signals.following(latest | {"x": plant.A @ x + plant.B @ u + w, "u": u})
            cost = x.T @ scenario.weight("Q") @ x + u.T @ scenario.weight("R") @ u
            chances.append(chance)
            outcomes.append(self._outcome(step, cost))
        return JumpSystem.of(outcomes, np.array(chances).T, *measurements.beside(commands))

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


def _require_fixed_lag(link: LinkModel, packets: str) -> None:
    if link.shortest_lag != link.longest_lag:
        raise varying_delay(link, packets)
