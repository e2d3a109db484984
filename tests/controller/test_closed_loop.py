"""Properties of the closed loop, in one process."""

from dataclasses import replace

import numpy as np
import pytest
from support import KIND_NAMES, paper, random_scenario

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.role import Actuator
from lossyloop.controller.role import Controller
from lossyloop.launch import plan, run
from lossyloop.launch.loop import Ring
from lossyloop.launch.roles import make_plant, make_role
from lossyloop.protocol.codec import encode
from lossyloop.protocol.messages import Command
from lossyloop.protocol.ring import ACTUATOR, CHANNEL, Layout
from lossyloop.protocol.role import UP


class Tap:
    """Keeps the commands that pass into a role."""

    def __init__(self, role):
        self.role, self.commands = role, []

    def handle(self, side, message):
        self.commands += [message] * isinstance(message, Command)
        return self.role.handle(side, message)


def tapped(scenario, withhold=True):
    chain = scenario.design.chain()
    if not withhold:
        (sender,) = chain.senders
        chain = replace(chain, senders=(replace(sender, stages=sender.stages[:-1]),))  # no trigger
    controller = Controller(chain, scenario.wiring, lambda: 0.0)
    tap = Tap(make_role(CHANNEL, scenario))
    ring = Ring(Layout(), make_plant(scenario), [controller, tap, make_role(ACTUATOR, scenario)])
    return list(ring.steps()), tap.commands


@pytest.mark.parametrize("kind", KIND_NAMES)
@pytest.mark.parametrize("solver", ["daqp", "piqp"])
@pytest.mark.parametrize(("x0", "mu"), [(50, 0), (1e9, 0), (1e9, 5)])
def test_no_input_exceeds_its_bound(kind, solver, x0, mu):
    scenario = random_scenario(
        0,
        plant__x0=[x0, -x0, x0],
        controller__kind=kind,
        controller__mu=mu,
        controller__solver=solver,
        run__steps=60,
    )
    result, bound = run(scenario, in_process=True), scenario.plant.u_max
    assert (result.summary["status"], result.summary["solver_fallbacks"]) == ("completed", 0)
    assert (abs(result.commands) <= bound).all()
    assert (abs(result.applied) <= bound).all()
    assert (abs(result.applied) / bound).max() > 0.999


def test_the_actuator_enforces_the_bound_itself():
    actuator = Actuator(ActuatorRules(np.array([-1.0, -2.0]), np.array([1.0, 2.0])))
    replies = actuator.handle(UP, Command(step=0, u=[5.0, -1e300]))
    assert replies[1].message.u == [1.0, -2.0]


@pytest.mark.slow
def test_only_the_drift_constraint_holds_a_lazy_controller():
    def late_mean_square(drift):
        scenario = paper(controller__mu=1e8, controller__drift=drift, run__steps=9000)
        return (run(scenario, in_process=True).states[4500:] ** 2).sum(axis=1).mean()

    assert late_mean_square("applied") < 150
    assert late_mean_square("off") > 3000


@pytest.mark.parametrize("protocol", ["tp1", "tp2"])
@pytest.mark.parametrize("kind", KIND_NAMES)
def test_silence_saves_packets_and_changes_nothing(kind, protocol):
    scenario = paper(controller__kind=kind, controller__protocol=protocol)
    (quiet, few), (talkative, many) = tapped(scenario), tapped(scenario, withhold=False)
    assert [(step.x, step.input.u) for step in quiet] == [
        (step.x, step.input.u) for step in talkative
    ]
    assert len(many) == 300
    assert len(few) < 200 or kind != "sparse"
    assert sum(step.report.bytes for step in quiet) == sum(len(encode(packet)) for packet in few)


def test_offsets_travel_until_the_first_ack():
    scenario = paper(channel={"pattern": "011100"}, controller__mu=0, run__steps=6)
    lengths = [packet.offsets and len(packet.offsets) for packet in tapped(scenario)[1]]
    assert lengths == [2, 1, None, 2, None, None]
    tp1 = tapped(paper(controller__protocol="tp1", controller__mu=0))[1]
    assert all(packet.offsets is None for packet in tp1)


def test_controllers_on_one_seed_face_the_same_noise_and_losses():
    sparse, ppc = (run(paper(controller__kind=kind), in_process=True) for kind in ("sparse", "ppc"))
    assert (sparse.noise == ppc.noise).all()
    assert (sparse.delivered == ppc.delivered).all()
    assert (sparse.noise != run(paper(run__seed=1), in_process=True).noise).all()


def test_ppc_plays_its_newest_plan_and_then_zero():
    scenario = paper(controller__kind="ppc", channel={"pattern": "100000"}, run__steps=6)
    applied = run(scenario, in_process=True).applied[:, 0]
    assert applied == pytest.approx([*plan(scenario).eta, 0, 0], abs=1e-12)


def test_unconstrained_ppc_on_a_perfect_link_is_lqr():
    from scipy.linalg import solve_discrete_are

    scenario = paper(controller={"kind": "ppc", "R": 2}, channel__delivery=1, plant__u_max=1e3)
    A, B, result = scenario.plant.A, scenario.plant.B, run(scenario, in_process=True)
    P = solve_discrete_are(A, B, np.eye(3), [[2]])
    gain = np.linalg.solve(2 + B.T @ P @ B, B.T @ P @ A)
    assert result.applied == pytest.approx(-result.states @ gain.T, abs=1e-6)


def test_spc_feeds_back_noise_but_not_dropouts():
    policy = plan(paper(controller__kind="spc"))
    assert policy.theta.any()
    assert not policy.lambda_.any()
    assert policy.objective == policy.expected_cost


def test_metrics_follow_from_the_steps():
    scenario = random_scenario(4, controller__mu=30)
    result = run(scenario, in_process=True)
    x, u, Q, R = result.states, result.applied, scenario.problem.Q, scenario.problem.R
    expected = {
        "average_cost": np.mean([a @ Q @ a + b @ R @ b for a, b in zip(x, u, strict=True)]),
        "mean_square_state": (x**2).sum() / 300,
        "actuator_energy": (u**2).sum() / 300,
        "null_control_percent": (result.commands == 0).all(axis=1).sum() / 3,
        "packets_sent": result.sent.sum(),
        "max_abs_input": abs(u).max(),
    }
    assert all(expected.values())
    assert {name: result.summary[name] for name in expected} == pytest.approx(expected, rel=1e-12)
