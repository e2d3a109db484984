"""`risk` under exact timing, against small steps and against the loop that it simulates."""

import numpy as np
import pytest
from small_steps import PARTS, SERVO, simulate_gain
from support import cli, cli_json, loop_of

import lossyloop
from lossyloop.launch.streams import sensor_slots
from lossyloop.study.analysis.margins import exact_figures
from lossyloop.study.risks.links import LinkState
from lossyloop.study.risks.settling.mean_loop import MeanLoops
from lossyloop.study.risks.settling.true_plant import affine

MS = 1e-3
SHAKING = {  # stable if its delay were rounded down
    "plant__u_max": 24,
    "plant__x_max": [0.1, np.inf],
    "channel": {"delivery": 0.99, "delay": 0.9 * MS},
    "actuator": {},
}


def mean_steps_by_small_steps(delay, jitter, limit, steps, paths):
    """And its standard error. Paths that outlast the run are taken to fail at the late rate."""
    rng, kick = np.random.default_rng(0), np.array([0, (MS / PARTS) ** 0.5])
    commanded = rng.uniform(delay - jitter, delay + jitter, (steps, paths))
    commanded[rng.random(commanded.shape) > 0.99] = np.inf
    states, _ = simulate_gain(
        *([[0, 1], [0, -10]], [[0], [2000]], [150, 0.45], np.eye(2), 1, MS, [0, 0]),
        *(np.zeros_like(commanded), commanded),
        holds=False,
        kicks=lambda: kick * rng.standard_normal((paths, 1)),
        u_max=24,
    )
    crossed = abs(states[:, :, 0]) > limit
    failed = crossed.any(axis=0)
    lives = np.where(failed, crossed.argmax(axis=0), steps)
    if failed.all():
        return lives.mean(), lives.std() / paths**0.5
    settled = steps // 3
    late = lives > settled
    wait = (lives[late] - settled).sum() / (failed & late).sum()
    return lives.mean() + wait * (1 - failed.mean()), wait / (failed & late).sum() ** 0.5


@pytest.mark.long
@pytest.mark.slow
def test_a_stable_servo_fails_as_often_as_in_small_steps():
    changes = {"channel__delay": 0.5 * MS, "channel__jitter": 0.2 * MS}
    scenario = loop_of(SERVO, **SHAKING | {"plant__x_max": [2.5e-4, np.inf]}, **changes)
    found = lossyloop.risk(scenario, paths=1024, jobs=1)
    mean, stderr = mean_steps_by_small_steps(0.5, 0.2, 2.5e-4, 240, 600)
    assert stderr < 0.15 * mean
    assert found["converged"]
    assert found["mean_steps_to_failure_low"] - 3 * stderr < mean
    assert mean < found["mean_steps_to_failure_high"] + 3 * stderr


@pytest.mark.long
@pytest.mark.slow
def test_a_short_study_of_the_shaking_servo_bounds_its_time_in_small_steps():
    found = lossyloop.risk(loop_of(SERVO, **SHAKING), paths=1024, steps=100, jobs=1)
    mean, stderr = mean_steps_by_small_steps(0.9, 0, 0.1, 600, 200)
    assert mean / 2 < found["mean_steps_to_failure_low"] < mean + 3 * stderr
    assert mean - 3 * stderr < (found["mean_steps_to_failure_high"] or np.inf)


@pytest.mark.slow
def test_every_command_calls_the_shaking_servo_unstable(tmp_path):
    path = tmp_path / "servo.toml"
    path.write_text(loop_of(SERVO, run__steps=50, **SHAKING).to_toml())
    short = "--jobs", 1, "--paths", 1024, "--steps", 100
    for command, *more in (["check"], ["run", "--in-process"], ["risk", *short]):
        assert cli_json(command, path, *more)["stability"] == "unstable"
    (cell,) = cli_json("sweep", path, "--paths", 2, "--jobs", 1, "--no-report")["cells"]
    assert cell["stability"] == "unstable"
    assert "watched at the samples" in cli("risk", path, *short).stdout


@pytest.mark.parametrize(
    "changes",
    [
        {"channel__delay": 0.9 * MS},
        {"channel__delay": 2.3 * MS, "controller__K": [20, 0.1], "truth": {"B": [0, 2500]}},
        {"channel__delay": 0.4 * MS, "controller": {"kind": "lqr", "Q": [1e4, 0], "R": 10}},
        {
            "channel__delay": 0.6 * MS,
            "sensor": {"C": [1, 0], "covariance": 1e-7},
            "controller": {"kind": "lqr", "Q": [1e4, 0], "R": 10},
            "truth": {"B": [0, 2500]},
        },
    ],
)
def test_without_chance_the_mean_loop_is_the_loop(changes):
    scenario = loop_of(SERVO, **changes)
    plant = scenario.truth.source if scenario.truth else scenario.plant
    loop = MeanLoops(scenario, affine(plant), np.zeros(1)).at_commands(1.0)
    growth = abs(np.linalg.eigvals(loop.transition)).max() ** 2
    assert growth == pytest.approx(exact_figures(scenario)[0].mean_square_growth, rel=1e-6)


@pytest.mark.parametrize(
    "channel", [{"delay": 2 * MS, "jitter": 2 * MS}, {"delays": np.array([3, np.nan, 0.2, 1]) * MS}]
)
def test_overtaken_measurements_are_dropped_as_in_a_run(channel):
    link = loop_of(SERVO, sensor__channel=channel).wiring.sensors[0].link
    state, rng = LinkState(link, 200), np.random.default_rng(0)
    cloned = [state.advance(state.loss_chances() == 1, rng).carried for _ in range(200)]
    run = [
        slot.carried for _, slot in zip(range(200), sensor_slots(link, 0, range(200)), strict=False)
    ]
    assert np.mean(cloned) == pytest.approx(np.mean(run), abs=0.01)
    assert np.mean(run) < 0.75
