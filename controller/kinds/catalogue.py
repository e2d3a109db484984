"""The kinds of controller: which program each solves, and how it uses the answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from lossyloop.controller.kinds.control import Control
from lossyloop.controller.kinds.guard import GuardedControl
from lossyloop.controller.kinds.linear import GainControl, LawControl, LinearLaw
from lossyloop.controller.kinds.packetised import PacketisedControl
from lossyloop.controller.kinds.streaming import Streaming, StreamingWithAcks
from lossyloop.controller.problem import Problem, nominal
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import Policy
from lossyloop.controller.riccati import lqr_gain, riccati
from lossyloop.controller.solving.planner import Planner
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array


def _streaming(problem: Problem, planner: Planner) -> Control:
    return Streaming(planner) if problem.delayed else StreamingWithAcks(planner)


def _packetised(_: Problem, planner: Planner) -> Control:
    return PacketisedControl(planner)


def _guarded(problem: Problem, planner: Planner) -> Control:
    return GuardedControl(problem, planner) if problem.has_drift else PacketisedControl(planner)


def _no_program(_: Problem, planner: Planner) -> Control:
    raise TypeError("this kind solves no program")


@dataclass(frozen=True)
class Kind:
    restrict: Callable[[Problem], Problem]  # from the user's problem to the one that is solved
    drive: Callable[[Problem, Planner], Control]
    uses_drift: bool
    feedback: bool = False  # its policy has gains as well as offsets
    packetised: bool = False  # it sends whole plans, whatever the protocol
    riccati_terminal: bool = False  # it takes the Riccati cost, whatever Qf is
    rule: Callable[[Problem], Control] | None = None  # in place of `drive`, if it solves nothing

    def control(self, problem: Problem) -> Control:
        if self.rule is not None:
            return self.rule(problem)
        return self.drive(problem, self._planner(problem))

    def plan(
        self, problem: Problem, state: Array, target: Target | None = None
    ) -> tuple[Policy, bool]:
        """The first policy of a run from the deviation `state`, and whether its solver failed."""
        planner = self._planner(problem)
        control = self.drive(problem, planner)
        if isinstance(control, GuardedControl):
            planner = control.planner_for(state)
        return planner.policy(state, target)

    def _planner(self, problem: Problem) -> Planner:
        return Planner(QP(self.restrict(problem)))


def without_program(rule: Callable[[Problem], Control]) -> Kind:
    return Kind(nominal, _no_program, uses_drift=False, rule=rule)


def own_law(law: LinearLaw) -> Kind:
    return without_program(lambda problem: LawControl(law, problem.plant))


def regulator_gain(problem: Problem) -> Array:
    """The K of `lqr`, for a problem that has one."""
    A, B = problem.plant.A, problem.plant.B
    cost = riccati(A, B, problem.Q, problem.R, problem.N)
    assert cost is not None
    return lqr_gain(A, B, problem.R, cost, problem.N)


# scenario/kinds/ gives each its name and its keys.
SPARSE = Kind(lambda problem: problem, _streaming, uses_drift=True, feedback=True)
SPC = Kind(
    lambda problem: replace(problem, mu=0.0, dropout_feedback=False),
    _streaming,
    uses_drift=True,
    feedback=True,
)
MPC = Kind(nominal, _streaming, uses_drift=False)
PPC = Kind(nominal, _packetised, uses_drift=False, packetised=True)
GUARDED_PPC = Kind(nominal, _guarded, uses_drift=True, packetised=True, riccati_terminal=True)
LQR = without_program(lambda problem: GainControl(regulator_gain(problem), problem.plant))
