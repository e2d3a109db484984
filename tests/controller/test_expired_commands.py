"""A command that arrives after its last step is applied on arrival."""

import numpy as np
import pytest
from support import assert_sweep_equals_runs, loop_of

import lossyloop
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws

SCALAR = {
    "plant": {"A": 0.9, "B": 1, "dt": 1, "u_max": 50, "x0": 3},
    "noise": {"covariance": 1},
    "channel": {"delivery": 0.8},
    "controller": {"R": 10},
    "run": {"steps": 80},
}
KINDS = ["lqr", "mpc", "sparse"]


def later_than_designed(kind, designed, real, **keys):
    return loop_of(
        SCALAR,
        controller__kind=kind,
        controller__assumes={"delivery": 0.8, "delay": designed},
        channel__delay=real,
        **keys,
    )


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize(("designed", "real"), [(0, 1), (1, 2), (2, 5)])
def test_the_input_is_the_command_of_the_real_delay_before(kind, designed, real):
    scenario = later_than_designed(kind, designed, real, channel__delivery=1)
    run = lossyloop.run(scenario, in_process=True)
    assert abs(run.commands).min() > 0
    np.testing.assert_array_equal(run.applied[real:], run.commands[:-real])
    assert_sweep_equals_runs(later_than_designed(kind, designed, real), paths=2)


@pytest.mark.parametrize("keys", [{"format": 2}, {"actuator__expired": "drop"}])
def test_an_older_file_still_drops_it(keys):
    run = lossyloop.run(later_than_designed("lqr", 1, 2, **keys), in_process=True)
    assert not run.applied.any()
    again = lossyloop.load_scenario(run.scenario.table)
    assert again.table["actuator"]["expired"] == "drop"


@pytest.mark.parametrize("kind", KINDS)
def test_the_input_history_knows_it_once_acknowledged_and_expects_it_before(kind):
    link = {"delivery": 0.7, "delay": 2.5, "jitter": 1.5}
    scenario = loop_of(SCALAR, channel=link, controller__kind=kind, controller__lead=1)
    paths, applied, expected = 400, [], []
    loop = BatchLoop(scenario, paths)
    for step, chance in zip(range(40), random_draws(scenario, range(paths)), strict=False):
        _, situation, actuated = loop.advance(chance)
        history, heard = situation.outgoing[0].history, situation.outgoing[0].heard
        applied.append(actuated.applied[:, 0])
        expected.append(history.expected_inputs(heard, step + 1, step + 2)[:, 0, 0])
        if heard.settled >= 3:
            known = history.known_inputs(heard, heard.settled - 3, heard.settled + 1)
            np.testing.assert_array_equal(known[:, :, 0].T, applied[: heard.settled + 1][-4:])
    forecast, outcome = np.ravel(expected[:-1]), np.ravel(applied[1:])
    assert forecast @ outcome / (forecast @ forecast) == pytest.approx(1, abs=0.05)


def test_only_a_loop_that_it_changes_has_a_new_fingerprint():
    def fingerprints(**keys):
        scenarios = [loop_of(SCALAR, format=each, **keys) for each in (2, 3)]
        assert len({each.shared_fingerprint for each in scenarios}) == 1
        return {each.fingerprint for each in scenarios}

    assert len(fingerprints(channel__delay=2)) == 1
    assert len(fingerprints(channel__delay=2, controller__lead=1)) == 2
