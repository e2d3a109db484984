"""The stage that a rate limit adds to the chain of a predictive kind."""

from lossyloop.controller.stages.stage import Situation, Stateless


class InputInForce(Stateless):
    """Tells the QP which input its plan must start from: that of the step before the plan."""

    def step(self, state: None, situation: Situation) -> None:
        target = situation.target
        assert target is not None
        in_force = situation.expected_inputs_from(situation.step - 1)[:, 0]
        situation.target = target._replace(input_before=in_force - target.input)
