"""The whole loop as one linear system, with each link at its mean and no bound on the inputs.

It is close for slow modes, which average over many packets. Fast ones are left to the simulation.
A signal is a matrix here: the rows of its coefficients on the loop's state z and on what drives it.
"""

from typing import NamedTuple

import numpy as np

from lossyloop.channel.laws import Mask
from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.riccati import stages_backward
from lossyloop.controller.tracking.load import load_filter
from lossyloop.plant.model import Array, LinearPlant, SteadyState
from lossyloop.scenario.kinds.linear import Lqr, OwnLaw
from lossyloop.scenario.resolved import Scenario
from lossyloop.study.risks.settling.true_plant import AffinePlant, affine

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
        sensing = scenario.wiring.sensing
        self._C = sensing.sensor.C if sensing else np.eye(scenario.plant.states)
        self._first_estimate = sensing.first_estimate if sensing else scenario.plant.x0
        controller = scenario.controller
        self._law = controller.law if isinstance(controller, OwnLaw) else None
        self._plan_length = 1
        if self._law is None:
            self._gain, self._filter = _tidied(_state_gain(scenario)), self._make_filter()
            if not isinstance(controller, Lqr):
                self._plan_length = scenario.problem.horizon
        lag = scenario.link.lag_quantile(0.5) + (sensing.link.lag_quantile(0.5) if sensing else 0)
        self._lag = lag if self._law else 0  # the other kinds predict across it
        self._stages = min(self._lag, max(_LONGEST_DELAY_LINE // scenario.plant.inputs, 1))

    def at(self, delivery: float, sensor_delivery: float = 1.0) -> MeanLoop:
        scenario, truth = self._scenario, self._truth
        states, inputs = truth.B.shape
        starts = self._starts()
        widths = {name: len(start) for name, start in starts.items()}
        size = sum(widths.values())
        widths |= {"one": 1, "target": states + inputs, "v": len(self._C)}
        rows = np.split(np.eye(sum(widths.values())), np.cumsum(list(widths.values()))[:-1])
        now = dict(zip(widths, rows, strict=True))

        served = 1 - (1 - delivery) ** self._plan_length
        rules = scenario.wiring.actuator
        idle = now["held"] if rules.holds else now["target"][states:] * (rules.rest is not None)
        if self._law is None:
            command, following = self._regulate(now, served, idle, sensor_delivery)
        else:
            command, following = self._follow_law(self._law, now, sensor_delivery)
        applied = served * command + (1 - served) * idle
        load, covariance = _plant_noise(scenario)
        following["x"] = truth.A @ now["x"] + truth.B @ applied
        following["x"] += np.outer(truth.offset + load, now["one"])
        following["held"] = applied[: widths["held"]]
        step = np.vstack([following[name] for name in starts])

        transition, offset, per_target, per_v = np.hsplit(
            step, [size, size + 1, size + 1 + widths["target"]]
        )
        sensing = scenario.wiring.sensing
        noise = per_v @ sensing.sensor.covariance @ per_v.T if sensing else np.zeros((size, size))
        kicks = truth.B * (served * (1 - served) * self._input_squares) @ truth.B.T
        noise[:states, :states] += covariance + kicks
        couplings = transition != 0
        couplings[:states] |= truth.couplings @ (np.vstack([now["x"], applied])[:, :size] != 0)
        start = np.concatenate(list(starts.values()))
        return MeanLoop(
            transition, offset[:, 0], per_target, noise, start, command[:, :size], couplings
        )

    def _starts(self) -> Signals:
        """The parts of z, at step 0."""
        rules = self._scenario.wiring.actuator
        held = rules.first_input if rules.holds else np.zeros(0)
        starts = {"x": self._scenario.plant.x0, "held": held}
        if self._law is None:
            return starts | {"estimate": self._filter.start if self._filter else np.zeros(0)}
        return starts | {
            "measurement": self._C @ self._first_estimate,
            "memory": np.zeros(len(self._law.A)),
            "in flight": np.tile(rules.first_input, self._stages),
        }

    def _follow_law(self, law: LinearLaw, now: Signals, delivery: float) -> tuple[Array, Signals]:
        plant = self._scenario.plant
        target_state, target_input = np.vsplit(now["target"], [plant.states])
        measured = delivery * (self._C @ now["x"] + now["v"]) + (1 - delivery) * now["measurement"]
        error = self._C @ target_state - measured
        resting = np.outer(plant.resting_point.input, now["one"])
        command = law.C @ now["memory"] + law.D @ error
        command += target_input if law.feedforward else resting
        line = now["in flight"]
        if self._stages:
            behind = np.vstack([command, line[: -plant.inputs]])
            command = line[-plant.inputs :]
            line = line + (behind - line) * self._stages / self._lag
        memory = law.A @ now["memory"] + law.B @ error
        return command, {"measurement": measured, "memory": memory, "in flight": line}

    def _regulate(
        self, now: Signals, served: float, idle: Array, delivery: float
    ) -> tuple[Array, Signals]:
        states, sensing = self._scenario.plant.states, self._scenario.wiring.sensing
        estimate, target = now["x"], now["target"]
        if self._filter:
            heard = 1 - (1 - delivery) ** (sensing.repeats if sensing else 1)
            innovation = self._C @ now["x"] + now["v"] - self._filter.C @ now["estimate"]
            estimate = now["estimate"] + heard * self._filter.gain @ innovation
            target = target + self._filter.target_shift @ estimate[states:]
        command = target[states:] - self._gain @ (estimate[:states] - target[:states])
        if not self._filter:
            return command, {"estimate": now["estimate"]}
        model, applied = affine(self._filter.model), served * command + (1 - served) * idle
        predicted = model.A @ estimate + model.B @ applied + np.outer(model.offset, now["one"])
        return command, {"estimate": predicted}

    def _make_filter(self) -> _Filter | None:
        """None if the controller takes the state as it is."""
        plant, wiring = self._scenario.plant, self._scenario.wiring
        kalman, reference = wiring.sensing and wiring.sensing.kalman, wiring.reference
        gain = _tidied(kalman.gain) if kalman else np.eye(plant.states)
        if reference is None or not reference.load_steps:
            no_shift = np.zeros((plant.states + plant.inputs, 0))
            return _Filter(plant, self._C, gain, self._first_estimate, no_shift) if kalman else None
        model, C, gain, disturbance_matrix = load_filter(plant, self._C, gain, reference.load_steps)
        points, setpoint = reference.steady_states.points, reference.setpoints[-1:]
        shift = (points(setpoint, disturbance_matrix.T) - points(setpoint)).T
        start = np.pad(self._first_estimate, (0, disturbance_matrix.shape[1]))
        return _Filter(model, C, _tidied(gain), start, shift)


def targets(scenario: Scenario) -> SteadyState:
    """A row for each setpoint of the schedule."""
    reference, point = scenario.wiring.reference, scenario.plant.resting_point
    return reference.targets if reference else SteadyState(point.state[None], point.input[None])


def _state_gain(scenario: Scenario) -> Array:
    """That of a predictive kind is its first input, where no constraint binds."""
    if isinstance(scenario.controller, Lqr):
        return regulator_gain(scenario.problem)
    problem = scenario.kind.restrict(scenario.problem)
    A, B = problem.plant.A, problem.plant.B
    *_, first = stages_backward(A, B, problem.Q, problem.R, problem.Qf, problem.horizon)
    return first.gain


def _tidied(gain: Array) -> Array:
    """Rounding would couple parts of a plant that have nothing to do with each other."""
    return np.where(abs(gain) > _ROUNDING * abs(gain).max(axis=1, keepdims=True), gain, 0.0)


def _plant_noise(scenario: Scenario) -> tuple[Array, Array]:
    """Its mean and covariance."""
    noise, is_noisy = scenario.noise, scenario.truth is None or scenario.truth.noisy
    mean = np.zeros(scenario.plant.states) if noise.mean is None else noise.mean
    return mean * is_noisy, noise.covariance * is_noisy
