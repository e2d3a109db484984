"""The gains with which our controllers work where no constraint binds."""

from lossyloop.controller.kinds.catalogue import regulator_gain
from lossyloop.controller.riccati import stages_backward
from lossyloop.plant.model import Array
from lossyloop.scenario.kinds.linear import Lqr
from lossyloop.scenario.resolved import Scenario


def state_gain(scenario: Scenario) -> Array:
    """K of u = -K x, for the state at a plan's start. A predictive kind's is of its first input."""
    if isinstance(scenario.controller, Lqr):
        return regulator_gain(scenario.problem)
    problem = scenario.kind.restrict(scenario.problem)
    A, B = problem.plant.A, problem.plant.B
    *_, first = stages_backward(A, B, problem.Q, problem.R, problem.Qf, problem.horizon, problem.N)
    return first.gain


def feedback_gain(scenario: Scenario) -> Array | None:
    """That of a kind which applies it afresh in every step."""
    has_gain = isinstance(scenario.controller, Lqr) or scenario.kind.packetised
    return state_gain(scenario) if has_gain and not scenario.controller.user_file else None


def kalman_gain(scenario: Scenario) -> Array | None:
    """L of x(t|t) = x(t|t-1) + L (y - C x(t|t-1)), if the controller has a steady filter."""
    sensors = scenario.wiring.sensors
    if not sensors or sensors[0].kalman is None or scenario.wiring.direct:
        return None
    return sensors[0].kalman.gain
