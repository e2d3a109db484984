"""What the kinds ask of a planner, and the one that suits a program."""

from typing import TYPE_CHECKING, TypeAlias

from lossyloop.controller.program.assembly import Program

if TYPE_CHECKING:
    from lossyloop.controller.solving.confined import ConfinedPlanner
    from lossyloop.controller.solving.planner import Planner

AnyPlanner: TypeAlias = "Planner | ConfinedPlanner"


def make_planner(program: Program) -> AnyPlanner:
    """The solvers are imported here, so that a process that solves nothing starts without them."""
    if program.problem.confinement is None:
        from lossyloop.controller.solving.planner import Planner

        return Planner(program)
    from lossyloop.controller.solving.confined import ConfinedPlanner

    return ConfinedPlanner(program)
