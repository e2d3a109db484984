"""Packetised predictive control: solve every step, and send the whole plan."""

from lossyloop.controller.solving.planner import Planner
from lossyloop.controller.stages.stage import Decision, Situation, uniform


class PacketisedControl:
    def __init__(self, planner: Planner) -> None:
        self._planner, self._layout = planner, planner.qp.layout
        self.plan_length = self._layout.horizon

    def decide(self, situation: Situation) -> Decision:
        paths = len(situation.states)
        solution = self._planner.solve(situation.states, target=situation.target)
        return Decision(
            plans=self._layout.offset_plan(solution.z, self.plan_length),
            offset_counts=uniform(self.plan_length - 1, paths),
            solved=uniform(True, paths),
            fell_back=solution.fell_back,
            departs=solution.departs,
            softened=solution.softened,
        )
