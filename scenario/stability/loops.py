"""The loop that a sweep simulates, without its input bounds, as a jump system.

A signal is a matrix here: the row of its coefficients on the loop's state z and this step's noises.
So one step of the loop is written as it runs, once for each outcome on the two links.
"""

from collections.abc import Callable
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np

from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.controller.estimation.sensing import Sensing
from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.stability.arrivals import Arrivals, Lag, arrivals_of, varying_delay
from lossyloop.controller.stability.jump_system import JumpSystem, NoFigure
from lossyloop.plant.model import Array, LinearPlant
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


class Feedback(NamedTuple):
    """A controller with its delays."""

    histories: dict[str, tuple[int, int]]
    # From y and the lags of the measurement and the command that arrive, to that command.
    step: Callable[[Signals, Array, Lag, int], tuple[Array, Latest]]


def is_linear(scenario: "Scenario") -> bool:
    return isinstance(scenario.controller, Lqr | OwnLaw)


class Loop:
    def __init__(self, scenario: "Scenario") -> None:
        """`scenario` has a linear kind of controller, which knows the model and not [truth]."""
        _require_modelled(scenario)
        self._true_plant = _true_plant(scenario)
        self._scenario, self._plant = scenario, scenario.plant
        self._holds = scenario.wiring.actuator.holds
        self._sensing = sensing = scenario.wiring.sensing
        self._C = scenario.setting.sensor.C
        self._measurements = Arrivals.at_fixed_lag(bernoulli(1), 0)
        if sensing:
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
        return self._closed(self._regulator(link, assumed or wiring.link), commands)

    def _skips_commands(self, lag: int) -> bool:
        """Whether the actuator passes over those of `lqr`, since they come after their step."""
        wiring = self._scenario.wiring
        return lag > wiring.lead and not (self._holds or wiring.actuator.applies_expired)

    def _no_input(self) -> Feedback:
        return Feedback({}, lambda signals, *_: (0 * self._plant.B.T @ signals.past("x"), {}))

    def _own_law(self, longest_lag: int) -> Feedback:
        """The user's law. It is time-invariant, so the sensor's least delay can follow it."""
        law, sensor_lag = self._law, self._sensor_lag
        order = len(law.A)
        # Store [B; D] y in place of y if that has fewer entries.
        taken = np.vstack([law.B, law.D])
        before, after = np.eye(len(self._C)), taken
        if len(taken) < len(self._C):
            before, after = taken, np.eye(len(taken))

        def step(signals: Signals, y: Array, measured: Lag, lag: int) -> tuple[Array, Latest]:
            if measured is None:
                last = signals.past("measurement")
            else:
                last = signals.ago("y", measured - sensor_lag, before @ y)
            driven, memory = -after @ last, signals.past("memory")
            command = law.C @ memory + driven[order:]
            latest = {
                "y": before @ y,
                "measurement": last,
                "memory": law.A @ memory + driven[:order],
                "command": command,
            }
            return signals.ago("command", lag + sensor_lag, command), latest

        histories = {
            "y": (len(before), max(self._measurements.lags) - sensor_lag),
            "measurement": (len(before), int(self._loses_measurements)),
            "memory": (order, 1),
            "command": (self._plant.inputs, longest_lag + sensor_lag),
        }
        return Feedback(histories, step)

    def _regulator(self, link: LinkModel, assumed: LinkModel) -> Feedback:
        """The filter, predictor and gain of `lqr`: u = -K x^, with x^ `lead` steps ahead.

        x^ <- A x^ + B u, and x^ <- x^ + L (y - C x^) at each measurement. An input that no ACK has
        reported counts at its expected value. Times are in steps before the present one.
        """
        plant, lag, sensor_lag = self._plant, link.longest_lag, self._sensor_lag
        lead, assumed_lag = self._scenario.wiring.lead, assumed.longest_lag
        _require_timely(lead, assumed, link)
        sensing, gain = self._filter(), None
        if sensing is not None and sensing.kalman is not None:
            gain = sensing.kalman.gain
        needs_acks = gain is not None or (self._holds and lead > 0)
        unheard = self._unheard_steps(link) if needs_acks else 0
        delivery = assumed.effective_losses.mean_delivery
        settled = max(unheard, sensor_lag)  # the newest estimate that no later packet will change

        def expected_inputs(signals: Signals) -> dict[int, Array]:
            inputs = {}
            if needs_acks:
                inputs = {ago: signals.past("u", ago) for ago in range(settled + 1, unheard, -1)}
            for ago in range(unheard, -lead, -1):
                inputs[ago] = delivery * signals.past("command", ago + assumed_lag)
                if self._holds:
                    inputs[ago] = inputs[ago] + (1 - delivery) * inputs[ago + 1]
            return inputs

        def step(signals: Signals, y: Array, measured: Lag, lag: int) -> tuple[Array, Latest]:
            inputs, latest, state = expected_inputs(signals), {"y": y}, signals.past("x")
            if gain is not None:
                state = signals.past("estimate")
                for ago in range(settled, -1, -1):
                    state = plant.A @ state + plant.B @ inputs[ago + 1]
                    if measured is not None and ago >= sensor_lag:
                        state = state + gain @ (signals.ago("y", ago, y) - self._C @ state)
                    if ago == settled:
                        latest["estimate"] = state
            for ahead in range(lead):
                state = plant.A @ state + plant.B @ inputs[-ahead]
            latest["command"] = -self._law.D @ state
            return signals.ago("command", lag, latest["command"]), latest

        histories = {"command": (plant.inputs, max(lag, assumed_lag + unheard))}
        if needs_acks:
            histories["u"] = (plant.inputs, settled + 1)
        if gain is not None:
            histories |= {"estimate": (plant.states, 1), "y": (len(self._C), settled)}
        return Feedback(histories, step)

    def _filter(self) -> Sensing | None:
        """None if `lqr` has the exact state."""
        sensing = self._sensing
        if sensing is None:
            return None
        if sensing.sensor.is_exact:
            return sensing if self._loses_measurements or self._sensor_lag else None
        if self._loses_measurements:
            raise NoFigure(
                "the Kalman filter of lqr goes back over lost measurements, which later packets "
                "repeat"
            )
        return sensing

    def _unheard_steps(self, link: LinkModel) -> int:
        """How many past inputs no ACK has told of yet."""
        unheard = link.longest_ack_lag
        if link.ack_delivery < 1:
            raise NoFigure("lqr estimates from the inputs that ACKs report, and ACKs can be lost")
        if unheard and not link.has_fixed_transit:
            raise NoFigure("lqr estimates from the inputs that ACKs report, and their delay varies")
        if unheard >= ACK_WINDOW:
            raise NoFigure(f"ACKs take {ACK_WINDOW} steps or more, beyond what lqr keeps track of")
        if self._loses_measurements and unheard > self._sensor_lag:
            raise NoFigure("measurements can be lost, and the ACKs of lqr come later than they do")
        return unheard

    def _closed(self, feedback: Feedback, commands: Arrivals) -> JumpSystem:
        """z(t+1) = F_k z(t) + G_k (w, v) for each outcome k, with the cost x'Qx + u'Ru.

        This is a Markov jump linear system, whose chain is the product of the two links'.
        """
        from scipy.linalg import block_diag

        plant, scenario, measurements = self._true_plant, self._scenario, self._measurements
        outcomes = len(measurements.chances) * len(commands.chances)
        if outcomes > _MOST_OUTCOMES:
            raise NoFigure("the delay is not fixed on either link, and varies widely")
        own = {"x": (plant.states, 1), "u": (plant.inputs, int(self._holds))}
        signals = Signals(own | feedback.histories, plant.states + len(self._C))
        x, size = signals.past("x"), signals.size
        w, v = signals.noises[: plant.states], signals.noises[plant.states :]
        V = scenario.setting.sensor.covariance
        is_noisy = scenario.truth is None or scenario.truth.noisy
        covariance = block_diag(scenario.noise.covariance * is_noisy, V)
        chances, steps, costs = [], [], []
        for measured, lag in product(measurements.chances, commands.chances):
            chance = np.kron(measurements.chances[measured], commands.chances[lag])
            if not chance.any():
                continue
            u, latest = feedback.step(signals, self._C @ x + v, measured, lag or 0)
            if lag is None:
                u = signals.past("u") if self._holds else np.zeros_like(u)
            chances.append(chance)
            steps.append(signals.following(latest | {"x": plant.A @ x + plant.B @ u + w, "u": u}))
            costs.append(x.T @ scenario.weight("Q") @ x + u.T @ scenario.weight("R") @ u)
        if not np.isfinite(steps).all():
            raise NoFigure("the prediction over the delay overflows")
        return JumpSystem(
            flows=np.array([step[:, :size] for step in steps]),
            noises=np.array([step[:, size:] @ covariance @ step[:, size:].T for step in steps]),
            weights=np.array([cost[:size, :size] for cost in costs]),
            noise_costs=np.array([np.sum(cost[size:, size:] * covariance) for cost in costs]),
            chances=np.array(chances).T,
            transition=np.asarray(np.kron(measurements.transition, commands.transition)),
            stationary=np.outer(measurements.stationary, commands.stationary).ravel(),
        )


def _require_modelled(scenario: "Scenario") -> None:
    if scenario.reference and scenario.reference.offset_free:
        raise NoFigure("the estimate of the load (reference.offset_free) is a loop of its own")


def _require_timely(lead: int, assumed: LinkModel, link: LinkModel) -> None:
    """A packet of `lqr` that may come early has several commands that could be applied."""
    lag = link.longest_lag
    if assumed.effective_losses.mean_delivery == 0:
        raise NoFigure("controller.assumes delivers nothing")
    if assumed.shortest_lag != assumed.longest_lag or assumed.longest_lag > lag:
        raise NoFigure("the controller assumes another delay, which is longer or not fixed")
    if lead > assumed.longest_lag:
        raise NoFigure(f"controller.lead is {lead}, not the delay of {assumed.longest_lag}")


def _true_plant(scenario: "Scenario") -> LinearPlant:
    plant = scenario.truth.source if scenario.truth else scenario.plant
    if not isinstance(plant, LinearPlant):
        raise NoFigure("the plant that is simulated is the code of [truth], not the model")
    return plant


def _require_fixed_lag(link: LinkModel, packets: str) -> None:
    if link.shortest_lag != link.longest_lag:
        raise varying_delay(link, packets)
