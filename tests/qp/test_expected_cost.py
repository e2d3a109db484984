"""The program's expected cost, against rollouts through the real channel and actuator."""

import itertools

import numpy as np
import pytest
from support import BURSTY, random_scenario

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.role import Actuator
from lossyloop.channel.laws import bernoulli
from lossyloop.channel.link import LinkModel
from lossyloop.channel.role import Channel, LinkProxy
from lossyloop.controller.problem import SATURATIONS
from lossyloop.controller.qp.assembly import QP
from lossyloop.launch.draws import link_slots
from lossyloop.protocol.messages import Command
from lossyloop.protocol.role import DOWN, UP

PROMPT = LinkModel(bernoulli(1))

cases = pytest.mark.parametrize(
    ("protocol", "channel", "interval"),
    list(itertools.product(["tp1", "tp2"], [{"delivery": 0.4}, BURSTY], [2, 4])),
)


def random_policy(scenario):
    qp = QP(scenario.problem)
    z = np.random.default_rng(1).standard_normal(qp.layout.size)
    return qp.policy(z / qp.peaks(z)[qp.row], scenario.plant.x0)


def rollout(problem, policy, slots, noise):
    plant, horizon, inputs = problem.plant, problem.horizon, problem.plant.inputs
    rules = ActuatorRules(-plant.u_max, plant.u_max)
    channel, actuator = Channel([LinkProxy(PROMPT, slots, inputs, horizon)]), Actuator(rules)
    offsets = policy.eta.reshape(horizon, inputs)
    e, nu = np.zeros((horizon, plant.states)), np.zeros(horizon)
    x, cost = plant.x0, 0.0
    for step in range(horizon):
        commands = policy.eta + policy.theta @ e[:-1].ravel() + policy.lambda_ @ nu[:-1]
        u = commands.reshape(horizon, inputs)[step]
        unloaded = problem.protocol == "tp2" and not nu.any()
        later = offsets[step + 1 : problem.interval].tolist() if unloaded else None
        (packet,) = channel.handle(UP, Command(step=step, u=u.tolist(), offsets=later))
        ack, applied = actuator.handle(UP, packet.message)
        nu[step] = channel.handle(DOWN, ack.message)[0].message.history & 1
        if step < problem.interval:  # later steps are costed as if delivered
            u = np.array(applied.message.u)
        cost += x @ problem.Q @ x + u @ problem.R @ u
        x = plant.A @ x + plant.B @ u + noise[step]
        e[step] = SATURATIONS[problem.saturation](noise[step])
    return cost + x @ problem.Qf @ x


@pytest.mark.slow
@cases
def test_sampled(protocol, channel, interval):
    scenario = random_scenario(
        interval,
        channel=channel,
        plant__x0=[0.5, -0.5, 0.2],
        controller__protocol=protocol,
        controller__interval=interval,
        controller__saturation="clip" if interval == 2 else "sigmoid",
    )
    policy, rng, slots = (
        random_policy(scenario),
        np.random.default_rng(2),
        link_slots(scenario, [0]),
    )
    costs = [
        rollout(scenario.problem, policy, slots, scenario.noise.sample(rng, 4)) for _ in range(4000)
    ]
    error = np.std(costs) / np.sqrt(len(costs))
    assert error < 0.02 * policy.expected_cost
    assert np.mean(costs) == pytest.approx(policy.expected_cost, abs=4 * error)


def chance(law, pattern):
    """Summed over every path of the hidden state."""
    total = 0.0
    for states in itertools.product(range(len(law.delivery)), repeat=len(pattern)):
        moves = np.prod([law.transition[pair] for pair in itertools.pairwise(states)])
        delivery = law.delivery[list(states)]
        total += (
            law.stationary[states[0]] * moves * np.where(pattern, delivery, 1 - delivery).prod()
        )
    return total


@cases
def test_enumerated_without_noise(protocol, channel, interval):
    scenario = random_scenario(
        3,
        channel=channel,
        noise__covariance=0,
        controller__protocol=protocol,
        controller__interval=interval,
    )
    policy, total = random_policy(scenario), 0.0
    for pattern in itertools.product((False, True), repeat=4):
        slots = (PROMPT.slot_of(np.array([bit]), np.zeros((4, 1)), np.zeros(1)) for bit in pattern)
        total += chance(scenario.problem.links[0].losses, pattern) * rollout(
            scenario.problem, policy, slots, np.zeros((4, 3))
        )
    assert total == pytest.approx(policy.expected_cost, rel=1e-10)
