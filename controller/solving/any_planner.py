"""What the kinds ask of a planner, and the one that suits a QP."""

from typing import TYPE_CHECKING, TypeAlias

from lossyloop.controller.qp.assembly import QP

if TYPE_CHECKING:
    from lossyloop.controller.solving.confined import ConfinedPlanner
    from lossyloop.controller.solving.planner import Planner

AnyPlanner: TypeAlias = "Planner | ConfinedPlanner"


def make_planner(qp: QP) -> AnyPlanner:
    """The solvers are imported here, so that a process that solves nothing starts without them."""
    if qp.problem.constraints is None:
        from lossyloop.controller.solving.planner import Planner

        return Planner(qp)
    from lossyloop.controller.solving.confined import ConfinedPlanner

    return ConfinedPlanner(qp)
