"""The guarantee on several links: its drift, its verdict, and the motion that it bounds."""

import copy
import itertools

import numpy as np
import pytest
from scipy.linalg import block_diag
from support import BURSTY, loop_of, rotation, simulate, slow

from lossyloop.actuator.buffer import Buffer
from lossyloop.controller.stages.history import Acks
from lossyloop.plant.sensor import Readings

YES = np.array([True])
DELIVERIES = np.array([0.9, 0.25])
# With Q = 0, nothing but the drift constraint holds the oscillator and the integrator.
MARGINAL = {
    "plant": {
        "A": block_diag(rotation(0.7), 1),
        "B": [[1, 0.4], [0, -0.5], [0.6, 1]],
        "u_max": [1, 2],
        "continuous": False,
        "dt": 1,
    },
    "noise": {"covariance": 0.02},
    "channel": {"delivery": DELIVERIES[0]},
    "actuators": {
        "near": {"inputs": [1]},
        "far": {"inputs": [2], "channel": {"delivery": DELIVERIES[1]}},
    },
    "controller": {"Q": 0, "interval": 2, "horizon": 3},
}
SENSORS = {
    "quick": {"C": [[1, 0, 0]], "covariance": 0.01},
    "slow": {"C": [[0, 0, 1]], "covariance": 0.01, "period": 5, "channel": {"delay": 2}},
}


class Loop:
    """The chain and the buffers of one path without noise, on losses of our choice."""

    def __init__(self, scenario):
        self.scenario, self.chain = scenario, scenario.design.chain()
        self.buffers = [Buffer(actuator.rules) for actuator in scenario.wiring.actuators]

    def start(self):
        return self.chain.start(1), [buffer.start(1) for buffer in self.buffers]

    def play(self, state, x, first, pattern):
        controller, stored = state
        for step, arrivals in enumerate(pattern, first):
            self.chain.measure(controller, 0, Readings(step, x[None, None]), YES)
            for n, own in enumerate(self.chain.step(controller, step).outgoing):
                arrives = own.sent & bool(arrivals[n])
                taken = self.buffers[n].receive(stored[n], step, own.packets, arrives)
                acks = Acks(step, np.where(taken, step, -1)[:, None])
                self.chain.acknowledge(controller, n, acks, YES)
            x = self.move(stored, x, step)
        return x

    def move(self, stored, x, step):
        parts = [
            buffer.apply(own, step)[0] for buffer, own in zip(self.buffers, stored, strict=True)
        ]
        return self.scenario.plant.predict(x, np.concatenate(parts))

    def committed(self, state, x, step):
        """x_o once the buffers have played out, rotated back to step 0."""
        modes, stored = self.scenario.problem.modes, copy.deepcopy(state[1])
        for later in range(step, 12):
            x = self.move(stored, x, later)
        return np.linalg.matrix_power(modes.A_o.T, 12) @ modes.projection @ x


@pytest.mark.parametrize(("Q", "mu"), [(0, 0), slow(1, 0), slow(1, 1e4)])
@pytest.mark.parametrize(
    ("kind", "protocol"),
    [("sparse", "tp1"), ("sparse", "tp2"), slow("spc", "tp2"), ("guarded-ppc", "tp2")],
)
def test_the_mean_move_over_all_loss_patterns_is_inward(kind, protocol, Q, mu):
    """The first interval leaves unrelated plans behind, of another age at each actuator."""
    chosen = {"controller__kind": kind, "controller__protocol": protocol, "controller__Q": Q}
    scenario = loop_of(MARGINAL, **chosen, controller__mu=mu)
    problem, loop, rng = scenario.problem, Loop(scenario), np.random.default_rng(0)
    assert scenario.verdict.guaranteed
    margin, inward = problem.drift_delivery * problem.zeta, []
    assert margin > DELIVERIES.min() * problem.zeta
    to_step_2 = problem.modes.A_o @ problem.modes.A_o
    for _ in range(2):
        state = loop.start()
        loop.play(state, 3 * problem.guard_radius * rng.standard_normal(3), 0, [(1, 1), (1, 0)])
        x = 30 * problem.guard_radius * rng.standard_normal(3)
        before, after = to_step_2 @ loop.committed(state, x, 2), 0.0
        for bits in itertools.product((0, 1), repeat=4):
            pattern, branch = np.reshape(bits, (2, 2)), copy.deepcopy(state)
            end = loop.committed(branch, loop.play(branch, x, 2, pattern), 4)
            after += np.where(pattern, DELIVERIES, 1 - DELIVERIES).prod() * to_step_2 @ end
        is_large = abs(before) >= problem.radius + problem.epsilon
        inward += list((np.sign(before) * (before - after))[is_large])
    assert min(inward) >= margin * (1 - 1e-5)
    if not Q:  # then any more would only cost input
        assert min(inward) == pytest.approx(margin, rel=1e-5)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("kind", "changes"),
    [
        ("sparse", {}),
        ("guarded-ppc", {}),
        ("spc", {"channel__delay": 1, "sensors": SENSORS}),
    ],
)
def test_the_mean_square_levels_off_where_without_the_drift_it_grows(kind, changes):
    chosen = changes | {"controller__kind": kind, "run__steps": 1500}
    means = {}
    for drift in ("applied", "off"):
        scenario = loop_of(MARGINAL, **chosen, controller__drift=drift)
        assert scenario.verdict.guaranteed == (drift == "applied")
        squares = (simulate(scenario, 30).states ** 2).sum(axis=2)
        means[drift] = squares.reshape(3, -1).mean(axis=1)  # by thirds of the run
    assert means["off"][2] > 1.3 * means["off"][1]
    assert means["applied"][2] < 1.2 * means["applied"][1] < means["off"][2] / 3


@pytest.mark.parametrize(
    ("changes", "words"),
    [
        ({}, None),
        ({"channel__delay": 2}, None),
        ({"sensors": SENSORS}, None),
        ({"medium__slots": 2}, None),
        ({"medium__slots": 1}, "shared medium"),
        ({"actuators__far__channel": BURSTY}, "for far, losses are not independent"),
        ({"actuators__near__channel__ack_delivery": 0.9}, "for near, ACKs"),
        ({"actuators__far__channel__delay": 2}, "for near, controller.lead is 2"),
        ({"actuators__far__idle": "hold"}, "for far, the actuator holds"),
        ({"actuators__far__channel__delivery": 0}, "for far, the link delivers no packet"),
        ({"actuators__far__channel__delivery": 0, "controller__interval": 3}, None),
        ({"actuators__far__channel__delivery": 1e-7}, "improve the link"),
        ({"controller__assumes": {"delivery": 0.9}}, "for far, controller.assumes"),
        ({"controller__drift": "paper", "controller__protocol": "tp1"}, "deliveries differ"),
        ({"sensors": SENSORS, "sensors__slow__channel__delivery": 0.9}, "for slow, measurements"),
    ],
)
def test_the_verdict_names_the_link_at_fault(changes, words):
    verdict = loop_of(MARGINAL, **changes).verdict
    assert verdict.guaranteed == (words is None)
    assert words is None or words in verdict.reasons[0]
