"""The kinds of controller: which program each solves, and how it uses the answer."""

from collections.abc import Callable
from dataclasses import dataclass, replace

from lossyloop.controller.kinds.control import Control
from lossyloop.controller.kinds.guard import GuardedControl
from lossyloop.controller.kinds.packetised import PacketisedControl
from lossyloop.controller.kinds.streaming import StreamingControl
from lossyloop.controller.problem import Problem, nominal
from lossyloop.controller.program.assembly import Program
from lossyloop.controller.program.policy import Policy
from lossyloop.controller.solving.confined import AnyPlanner, make_planner
from lossyloop.controller.targets import Aim
from lossyloop.plant.model import Array


def _streaming(_: Problem, planner: AnyPlanner) -> Control:
    return StreamingControl(planner)


def _packetised(_: Problem, planner: AnyPlanner) -> Control:
    return PacketisedControl(planner)


def _guarded(problem: Problem, planner: AnyPlanner) -> Control:
    return GuardedControl(problem, planner) if problem.has_drift else PacketisedControl(planner)


@dataclass(frozen=True)
class Kind:
    restrict: Callable[[Problem], Problem]  # from the user's problem to the one that is solved
    drive: Callable[[Problem, AnyPlanner], Control]
    uses_drift: bool
    feedback: bool = False  # its policy has gains as well as offsets
    packetised: bool = False  # it sends whole plans, whatever the protocol
    riccati_terminal: bool = False  # it takes the Riccati cost, whatever Qf is

    def control(self, problem: Problem) -> Control:
        return self.drive(problem, self._planner(problem))

    def plan(self, problem: Problem, state: Array, aim: Aim | None) -> tuple[Policy, bool]:
        """The first policy of a run from the deviation `state`, and whether its solver failed."""
        planner = self._planner(problem)
        control = self.drive(problem, planner)
        if isinstance(control, GuardedControl):
            planner = control.planner_for(state)
        return planner.policy(state, aim)

    def _planner(self, problem: Problem) -> AnyPlanner:
        return make_planner(Program(self.restrict(problem)))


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
