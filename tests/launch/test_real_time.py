"""Runs that follow the wall clock. They assert safety and recovery, never speed."""

import numpy as np
import pytest
from support import finish, nodes_of, recorded, sets, wait_for

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.role import Actuator
from lossyloop.launch import load_run, load_scenario, plan, run
from lossyloop.protocol.codec import Rejected
from lossyloop.protocol.messages import Command, Deadline
from lossyloop.protocol.role import DOWN, UP
from lossyloop.reports.run_text import run_facts


def rows():
    lines = open("here/steps.csv").read().splitlines()[1:]  # noqa: SIM115
    return [line.split(",") for line in lines]


def await_control():
    """Until commands arrive again."""
    start = recorded("here")
    wait_for(lambda: sum(row[-1] == "packet" for row in rows()[start + 5 :]) > 10)


def await_outage():
    """Until the buffer has run dry."""
    start = recorded("here")
    wait_for(lambda: [row[-1] for row in rows()[start:][-15:]] == ["zero"] * 15)


def assert_no_stale_offset(result, played):
    """Each comes from a plan made, within its interval, at a state that the controller saw."""
    for step in played:
        recent = result.commands[max(step - 3, 0) : step, 0]
        if result.source[step] == "packet" and result.applied[step, 0] in recent:
            continue  # a command that expired on its way is applied on arrival
        starts = range(step - step % 3, step)
        plans = (
            plan(load_scenario(result.scenario, {"plant.x0": result.states[at]})).eta[step - at]
            for at in starts
        )
        assert any(offset == pytest.approx(result.applied[step, 0], abs=1e-6) for offset in plans)


@pytest.mark.parametrize(("kind", "late"), [("sparse", "use"), ("guarded-ppc", "drop")])
@pytest.mark.slow
def test_the_loop_outlives_its_controller_and_its_channel(spawn, kind, late):
    settings = sets(
        plant__dt=0.02,
        run__steps=10**5,
        controller__mu=0,
        controller__kind=kind,
        channel__delivery=0.8,
        actuator__late=late,
    )
    launcher = spawn("run", "--realtime", "--out", "here", *settings)
    wait_for(lambda: recorded("here") > 0)
    for role in ("controller", "channel"):
        await_control()
        victim = nodes_of(launcher)[role]
        victim.suspend()
        await_outage()
        victim.kill()
    await_control()
    controller = nodes_of(launcher)["controller"]
    controller.suspend()
    await_outage()
    controller.resume()
    await_control()
    launcher.terminate()
    assert finish(launcher, 130).count("is starting again") == 2

    result = load_run("here")
    assert [int(row[0]) for row in rows()] == list(range(result.summary["steps"]))
    assert abs(result.applied).max() <= 15
    arrived = result.source == "packet"
    # A controller can be stopped between its command and its report.
    reported = arrived & ~np.isnan(result.commands[:, 0])
    from_late_plan = reported & (result.applied != result.commands)[:, 0]
    played = np.flatnonzero((result.source == "buffer") | from_late_plan)
    timing = result.summary["realtime"]
    assert timing["overruns"] >= 45
    assert "not guaranteed" in dict(run_facts(result.summary, result.scenario))["Stability"]
    assert timing["skipped_states"] == np.isnan(result.commands).sum() >= 30
    if kind == "sparse":
        assert_no_stale_offset(result, played)
    else:
        assert not from_late_plan.any()
        # A plan has at most 5 offsets. The record lacks its packet only if that input was missed.
        unexplained = [step for step in played if not arrived[max(step - 5, 0) : step].any()]
        assert len(unexplained) <= 5 * timing["missed_inputs"]


@pytest.mark.slow
def test_steps_follow_the_clock_and_meet_the_same_losses(spawn):
    settings = sets(plant__dt=0.05, run__steps=40, controller__mu=0, channel__delay=0.01)
    finish(spawn("run", "--realtime", "--no-report", "--out", "here", *settings))
    real = load_run("here")
    simulated = run(real.scenario, in_process=True)
    assert real.summary["wall_seconds"] >= 2
    assert real.summary["realtime"]["latency_seconds"]["median"] >= 0.0099
    assert (real.noise == simulated.noise).all()
    assert real.delivered.any()
    assert not (real.delivered & ~simulated.delivered).any()


def test_a_command_that_misses_its_deadline_leaves_no_trace():
    actuator = Actuator(ActuatorRules(-np.ones(1), np.ones(1)))
    assert actuator.handle(DOWN, Deadline(step=0))[1].message.source == "zero"
    assert actuator.handle(UP, Command(step=0, u=[1.0], offsets=[[1.0]])) == []
    ack, applied = (reply.message for reply in actuator.handle(DOWN, Deadline(step=1)))
    assert (actuator.late, ack.history, applied.u) == (1, 0, [0.0])
    with pytest.raises(Rejected):
        actuator.handle(UP, Command(step=7, u=[1.0]))
