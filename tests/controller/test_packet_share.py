"""controller.packet_share: few packets at little cost, and the guarantee kept."""

import numpy as np
import pytest
from plants import CART_POLE_LOOP, MOTOR_LOOP
from support import BURSTY, assert_sweep_equals_runs, loop_of, paper, simulate

from lossyloop.launch import ScenarioError
from lossyloop.study import check, sweep

LATE_AND_LOSSY = {
    "channel": {"delivery": 0.8, "delay": 0.05, "jitter": 0.02, "ack_delivery": 0.8},
    "sensor": {
        "C": [[1, 0, 0, 0], [0, 0, 1, 0]],
        "covariance": 1e-6,
        "channel": {"delivery": 0.8, "delay": 0.03, "jitter": 0.02},
    },
}


def cell_of(scenario, paths, warmup):
    (cell,) = sweep(scenario, paths=paths, warmup=warmup, jobs=1).cells
    return cell | {"share": cell["packets_sent"] / (scenario.steps - warmup)}


def test_half_the_packets_cost_little_on_the_papers_plant():
    scenario = paper(
        controller={"kind": "guarded-ppc", "R": 2, "packet_share": 0.5},
        channel__delivery=0.9,
        run__steps=900,
    )
    cell = cell_of(scenario, 100, 100)
    assert cell["guaranteed"]
    assert cell["share"] == pytest.approx(0.5, abs=0.02)
    assert cell["average_cost"] < 1.07 * cell["cost_limit"]


@pytest.mark.slow
def test_fewer_packets_cost_little_on_the_cart_pole():
    """Beside the same paths with every packet, which cancels most of the sampling error."""
    scenario = loop_of(CART_POLE_LOOP, channel__delivery=0.9, run__steps=1200)
    shares = {"controller.packet_share": [1, 0.5, 0.25]}
    every, half, quarter = sweep(scenario, shares, paths=100, warmup=200, jobs=1).cells
    for cell, share, most in ((half, 0.5, 1.04), (quarter, 0.25, 1.10)):
        assert cell["packets_sent"] / 1000 == pytest.approx(share, abs=0.02)
        assert every["average_cost"] < cell["average_cost"] < most * every["average_cost"]


@pytest.mark.parametrize(
    "tables",
    [{"channel": BURSTY | {"delivery_bad": 0.3}}, LATE_AND_LOSSY],
    ids=["bursty", "late and lossy"],
)
def test_the_share_is_met_on_any_link(tables):
    scenario = loop_of(CART_POLE_LOOP | tables, controller__packet_share=0.4, run__steps=600)
    cell = cell_of(scenario, 10, 100)
    assert not cell["diverged"]
    assert cell["share"] == pytest.approx(0.4, abs=0.02)


def test_it_beats_sending_by_the_clock():
    priced = loop_of(CART_POLE_LOOP, channel__delivery=1, controller__packet_share=0.25)
    clocked = loop_of(CART_POLE_LOOP, channel={"pattern": "1000"})
    costs = [
        cell_of(loop_of(each, run__steps=700), 30, 100)["average_cost"]
        for each in (priced, clocked)
    ]
    assert costs[0] < costs[1]


@pytest.mark.slow
def test_the_guard_holds_a_plant_that_no_cost_cares_about():
    controller = {"kind": "ppc", "Q": 0, "Qf": 0, "packet_share": 0.25}
    scenario = paper(controller=controller, noise__covariance=5, run__steps=3000)
    kinds = {"controller.kind": ["ppc", "guarded-ppc"]}
    result = sweep(scenario, kinds, paths=30, jobs=1)
    plain, guarded = result.mean_square
    assert result.cells[1]["guaranteed"]
    assert guarded[2000:].mean() < 1.15 * guarded[1000:2000].mean() < plain[-1] / 8


def test_far_outside_the_ball_every_packet_of_the_guard_is_sent():
    """So the drift is that of the controller without a share."""
    far = {"controller__kind": "guarded-ppc", "plant__x0": [1e4, -1e4, 1e4], "run__steps": 60}
    every = simulate(paper(**far, controller__horizon=8), 5)
    few = simulate(paper(**far, controller__horizon=8, controller__packet_share=0.01), 5)
    assert np.array_equal(few.applied, every.applied)
    assert (few.sizes > 0).mean() > 0.3


def test_a_short_plan_is_refreshed_before_an_input_that_matters():
    """An empty buffer applies exactly zero, which a plan for a noisy plant never does."""
    scenario = loop_of(
        CART_POLE_LOOP,
        channel__delivery=1,
        controller__horizon=4,
        controller__packet_share=0.4,
        plant__x0=[1, 0, 0, 0],
        run__steps=100,
    )
    steps = simulate(scenario, 20)
    wanted = steps.commands**2
    missed = wanted[steps.applied == 0].sum() / wanted.sum()
    by_chance = (1 - 0.4) ** 4
    assert missed < by_chance / 10


def test_a_setpoint_is_held_through_the_silence():
    reference = {"track": ["speed"], "setpoint": [1]}
    scenario = loop_of(
        MOTOR_LOOP, reference=reference, controller__kind="ppc", controller__packet_share=0.2
    )
    steps = simulate(loop_of(scenario, run__steps=600), 20)
    assert steps.states[300:, :, 0].mean() == pytest.approx(1, abs=0.003)
    assert (steps.sizes[300:] > 0).mean() == pytest.approx(0.2, abs=0.02)


def test_a_path_of_a_sweep_is_its_run():
    tables = CART_POLE_LOOP | LATE_AND_LOSSY
    assert_sweep_equals_runs(loop_of(tables, controller__packet_share=0.3, run__steps=80), paths=2)


@pytest.mark.parametrize("kind", ["sparse", "mpc", "lqr"])
def test_a_kind_without_whole_plans_refuses_a_share(kind):
    with pytest.raises(ScenarioError, match=r"controller\.packet_share is 0\.5.*guarded-ppc"):
        check(paper(controller={"kind": kind, "packet_share": 0.5}))


def test_a_share_of_one_is_no_share():
    assert paper(controller__packet_share=1).fingerprint == paper().fingerprint
