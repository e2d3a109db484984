"""Chosen losses, injected into the four real processes."""

import numpy as np
import pytest
from support import paper

from lossyloop.launch import load_scenario, plan, run

# Each pattern of an interval, and what is applied under TP2: Command, Offset or zero.
TP2 = {
    "000": "000",
    "001": "00C",
    "010": "0CO",
    "011": "0CC",
    "100": "COO",
    "101": "COC",
    "110": "CCO",
    "111": "CCC",
}
TP1 = {pattern: pattern.replace("1", "C") for pattern in TP2}
SOURCES = {"C": "packet", "O": "buffer", "0": "zero"}


@pytest.mark.slow
@pytest.mark.parametrize(("protocol", "table"), [("tp1", TP1), ("tp2", TP2)])
@pytest.mark.parametrize(
    "patterns", [[*TP2, "000", "001"], ["000"] * 3, ["111"] * 3], ids=["all", "blackout", "perfect"]
)
def test_applied_inputs(protocol, table, patterns):
    """The commands come from the plant's own noise, so the controller must have recovered it."""
    scenario = paper(
        channel={"pattern": "".join(patterns)},
        controller__assumes={"delivery": 0.5},
        controller__protocol=protocol,
        controller__mu=0,
        run__steps=3 * len(patterns),
    )
    result = run(scenario)
    assert result.summary["status"] == "completed"
    for index, pattern in enumerate(patterns):
        steps = slice(3 * index, 3 * index + 3)
        policy = plan(load_scenario(scenario, {"plant.x0": result.states[3 * index]}))
        assert abs(policy.theta[1:3]).max() > 0.1
        nu = np.array(list(pattern), float)
        e = np.tanh(result.noise[steps] / 2).ravel()
        commands = (policy.eta + policy.theta @ e + policy.lambda_ @ nu)[:3]
        choices = {"C": commands, "O": policy.eta, "0": np.zeros(3)}
        expected = [choices[what][step] for step, what in enumerate(table[pattern])]
        assert result.commands[steps, 0] == pytest.approx(commands, abs=1e-8)
        assert result.applied[steps, 0] == pytest.approx(expected, abs=1e-8)
        assert result.source[steps].tolist() == [SOURCES[what] for what in table[pattern]]
        assert result.delivered[steps].tolist() == nu.astype(bool).tolist()
    A, B = scenario.plant.A, scenario.plant.B
    following = result.states @ A.T + result.applied @ B.T + result.noise
    assert result.states[1:] == pytest.approx(following[:-1], abs=1e-12)
