"""The whole loop as one linear system, with each link at its mean and no bound on the inputs.

It is close for slow modes, which average over many packets. Fast ones are left to the simulation.
A signal is a matrix here: the rows of its coefficients on the loop's state z and on what drives it.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lossyloop.channel.exact import ExactLink
from lossyloop.channel.laws import Mask
from lossyloop.channel.link import ROUNDING, LinkModel
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.tracking.disturbance import disturbance_filter
from lossyloop.plant.model import Array, LinearPlant, SteadyState
from lossyloop.plant.timed import before_phase, over_phase
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.analysis.gains import state_gain
from lossyloop.study.risks.settling.true_plant import AffinePlant, affine, earlier_share

_LONGEST_DELAY_LINE = 200  # entries of z. A longer delay is a chain of lags with the same mean
_ROUNDING = 1e-14  # of the largest entry in a row of a computed gain

Signals = dict[str, Array]


class MeanLoop(NamedTuple):
    """z(t+1) = transition z + offset + per_target (x_ref, u_ref) + noise. z starts with x."""

    transition: Array
    offset: Array
    per_target: Array
    covariance: Array
    start: Array
    commands: Array  # (input, z)
    couplings: Mask  # (z, z): whether an entry acts on another's next value

    def reaching(self, states: Mask) -> Mask:
        """The entries of z that can move any of these states, those included."""
        found = np.pad(states, (0, len(self.start) - len(states)))
        while (more := self.couplings[found].any(axis=0) & ~found).any():
            found |= more
        return found


class _Filter(NamedTuple):
    model: LinearPlant  # whose state is x, and then any constant disturbances
    C: Array
    gain: Array
    start: Array
    target_shift: Array  # of (x_ref, u_ref), for each disturbance


class MeanLoops:
    """Those of one scenario, at any deliveries."""

    def __init__(self, scenario: Scenario, truth: AffinePlant, input_squares: Array) -> None:
        """A lost command is a kick to the plant, whose mean square is `input_squares`."""
        self._scenario, self._truth, self._input_squares = scenario, truth, input_squares
        wiring = scenario.wiring
        self._sensors, self._C = wiring.sensors, scenario.setting.sensor.C
        self._first_estimate = (
            wiring.sensors[0].first_estimate if wiring.sensors else scenario.plant.x0
        )
        self._holds = self._by_input([each.rules.holds for each in wiring.actuators])
        self._periods = self._by_output([each.period for each in wiring.sensors])
        self._repeats = self._by_output([each.repeats for each in wiring.sensors])
        self._triggers = self._by_output([each.triggers for each in wiring.sensors], 0)
        controller = scenario.controller
        self._law = controller.law if isinstance(controller, OwnLaw) else None
        self._plan_length = 1
        if self._law is None:
            self._gain, self._filter = _tidied(state_gain(scenario)), self._make_filter()
            if not isinstance(controller, Lqr):
                self._plan_length = scenario.problem.horizon
        delay = max(_delay(scenario, link) for link in scenario.command_links)
        self._lag = int(delay + ROUNDING)
        # Under exact timing, the input before a step's own acts for the rest of the delay.
        self._B_before = earlier_share(scenario, truth, max(delay - self._lag, 0))
        self._stages = min(self._lag, max(_LONGEST_DELAY_LINE // scenario.plant.inputs, 1))

    def _by_input(self, values: Sequence[float]) -> Array:
        """A column, from a value for each actuator."""
        problem = self._scenario.problem
        return np.array(values, float)[problem.link_of_input, None]

    def _by_output(self, values: Sequence[float], of_the_state: float = 1) -> Array:
        """A column, from a value for each sensor."""
        counts = [len(each.sensor.C) for each in self._sensors] or [len(self._C)]
        return np.repeat(np.array(values or [of_the_state], float), counts)[:, None]

    def at_commands(self, delivery: float) -> MeanLoop:
        """With that delivery to every actuator, and no measurement lost."""
        return self.at([delivery] * len(self._scenario.actuators) + [1.0] * len(self._sensors))

    def at(self, deliveries: Sequence[float]) -> MeanLoop:
        """One for each of the scenario's links."""
        scenario, truth = self._scenario, self._truth
        states, inputs = truth.B.shape
        starts = self._starts()
        widths = {name: len(start) for name, start in starts.items()}
        size = sum(widths.values())
        widths |= {"one": 1, "target": states + inputs, "v": len(self._C)}
        rows = np.split(np.eye(sum(widths.values())), np.cumsum(list(widths.values()))[:-1])
        now = dict(zip(widths, rows, strict=True))

        wiring, actuators = scenario.wiring, len(scenario.actuators)
        delivery = self._by_input(deliveries[:actuators]) * scenario.setting.slot_share
        sensor_delivery = self._by_output(deliveries[actuators:])
        if wiring.trigger is not None:  # a lost measurement gets no command
            delivery *= deliveries[actuators + wiring.trigger]
        served = 1 - (1 - delivery) ** self._plan_length
        idle = now["target"][states:] * wiring.has_rest
        if self._holds.any():
            idle = np.where(self._holds, now["held"], idle)
        if self._law is None:
            command, following = self._regulate(now, sensor_delivery)
        else:
            command, following = self._follow_law(self._law, now, sensor_delivery)
        command, following["in flight"] = self._delayed(command, now["in flight"])
        applied = served * command + (1 - served) * idle
        if self._law is None:
            following["estimate"] = self._predicted(following["estimate"], applied, now)
        load, covariance = _plant_noise(scenario)
        following["x"] = truth.A @ now["x"] + truth.B @ applied
        if self._B_before.any():
            following["x"] += self._B_before @ (now["held"] - applied)
        following["x"] += np.outer(truth.offset + load, now["one"])
        following["held"] = applied[: widths["held"]]
        step = np.vstack([following[name] for name in starts])

        transition, offset, per_target, per_v = np.hsplit(
            step, [size, size + 1, size + 1 + widths["target"]]
        )
        # To a slow mode, a slow sensor is one that samples in every step, with more noise.
        noise = per_v @ (scenario.setting.sensor.covariance * self._periods) @ per_v.T
        kicks = truth.B * ((served * (1 - served))[:, 0] * self._input_squares) @ truth.B.T
        noise[:states, :states] += covariance + kicks
        couplings = transition != 0
        couplings[:states] |= truth.couplings @ (np.vstack([now["x"], applied])[:, :size] != 0)
        start = np.concatenate(list(starts.values()))
        return MeanLoop(
            transition, offset[:, 0], per_target, noise, start, command[:, :size], couplings
        )

    def _starts(self) -> Signals:
        """The parts of z, at step 0."""
        wiring = self._scenario.wiring
        is_kept = self._holds.any() or self._B_before.any() or wiring.phase
        starts = {
            "x": self._scenario.plant.x0,
            "held": wiring.first_input if is_kept else np.zeros(0),
        }
        if self._law is None:
            starts["estimate"] = self._filter.start if self._filter else np.zeros(0)
        else:
            starts["measurement"] = self._C @ self._first_estimate
            starts["memory"] = np.zeros(len(self._law.A))
        return starts | {"in flight": np.tile(wiring.first_input, self._stages)}

    def _delayed(self, command: Array, line: Array) -> tuple[Array, Array]:
        """The command that leaves the delay line, and the line one step on."""
        if not self._stages:
            return command, line
        behind = np.vstack([command, line[: -len(command)]])
        return line[-len(command) :], line + (behind - line) * self._stages / self._lag

    def _follow_law(self, law: LinearLaw, now: Signals, delivery: Array) -> tuple[Array, Signals]:
        plant = self._scenario.plant
        target_state, target_input = np.vsplit(now["target"], [plant.states])
        fresh = self._C @ now["x"] + now["v"]
        renewed = delivery / self._periods
        measured = renewed * fresh + (1 - renewed) * now["measurement"]
        error = self._C @ target_state - measured
        resting = np.outer(plant.resting_point.input, now["one"])
        answered = np.where(self._triggers, self._C @ target_state - fresh, error)
        command = law.C @ now["memory"] + law.D @ answered
        command += target_input if law.feedforward else resting
        memory = law.A @ now["memory"] + law.B @ error
        return command, {"measurement": measured, "memory": memory}

    def _regulate(self, now: Signals, delivery: Array) -> tuple[Array, Signals]:
        """The command, and the estimate after this step's measurement."""
        states = self._scenario.plant.states
        estimate, target = now["x"], now["target"]
        if self._filter:
            heard = 1 - (1 - delivery) ** self._repeats
            innovation = self._C @ now["x"] + now["v"] - self._filter.C @ now["estimate"]
            estimate = now["estimate"] + self._filter.gain @ (heard * innovation)
            target = target + self._filter.target_shift @ estimate[states:]
        deviation = estimate[:states] - target[:states]
        if phase := self._scenario.wiring.phase:
            A, B = over_phase(self._scenario.plant, phase)
            deviation = A @ deviation + B @ (now["held"] - target[states:])
        command = target[states:] - self._gain @ deviation
        return command, {"estimate": estimate if self._filter else now["estimate"]}

    def _predicted(self, estimate: Array, applied: Array, now: Signals) -> Array:
        if not self._filter:
            return estimate
        model, plant = affine(self._filter.model), self._scenario.plant
        predicted = model.A @ estimate + model.B @ applied + np.outer(model.offset, now["one"])
        if phase := self._scenario.wiring.phase:
            predicted[: plant.states] += before_phase(plant, phase) @ (now["held"] - applied)
        return np.asarray(predicted)

    def _make_filter(self) -> _Filter | None:
        """None if the controller takes the state as it is."""
        plant, wiring = self._scenario.plant, self._scenario.wiring
        kalman, reference = self._scenario.setting.kalman, wiring.reference
        gain = _tidied(kalman.gain) if kalman else np.eye(plant.states)
        if reference is None or not reference.load_steps:
            no_shift = np.zeros((plant.states + plant.inputs, 0))
            return _Filter(plant, self._C, gain, self._first_estimate, no_shift) if kalman else None
        model, C, gain, disturbance_matrix = disturbance_filter(
            plant, self._C, gain, reference.load_steps
        )
        points, setpoint = reference.steady_states.points, reference.setpoints[-1:]
        shift = (points(setpoint, disturbance_matrix.T) - points(setpoint)).T
        start = np.pad(self._first_estimate, (0, disturbance_matrix.shape[1]))
        return _Filter(model, C, _tidied(gain), start, shift)


def targets(scenario: Scenario) -> SteadyState:
    """A row for each setpoint of the schedule."""
    reference, point = scenario.wiring.reference, scenario.plant.resting_point
    return reference.targets if reference else SteadyState(point.state[None], point.input[None])


def _delay(scenario: Scenario, link: LinkModel) -> float:
    """In steps, from a sample to its command's effect, less the lead that is predicted across."""
    wiring = scenario.wiring
    sensor_lag = max((each.link.lag_quantile(0.5) for each in wiring.sensors), default=0)
    is_own_law = isinstance(scenario.controller, OwnLaw)
    if not isinstance(link, ExactLink):
        return link.lag_quantile(0.5) + sensor_lag if is_own_law else 0
    if is_own_law and link.overtaking <= 1:
        return link.total_delays.mean + sensor_lag
    usual = link.total_delays.quantile(0.5)  # a straggler is overtaken, and has no effect
    return usual + sensor_lag if is_own_law else max(usual - wiring.lead, link.phase)


def _tidied(gain: Array) -> Array:
    """Rounding would couple parts of a plant that have nothing to do with each other."""
    return np.where(abs(gain) > _ROUNDING * abs(gain).max(axis=1, keepdims=True), gain, 0.0)


def _plant_noise(scenario: Scenario) -> tuple[Array, Array]:
    """Its mean and covariance."""
    noise, is_noisy = scenario.noise, scenario.truth is None or scenario.truth.noisy
    mean = np.zeros(scenario.plant.states) if noise.mean is None else noise.mean
    return mean * is_noisy, noise.covariance * is_noisy
