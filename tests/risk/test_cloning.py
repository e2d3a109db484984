"""A clone goes on just as a path would that had its parent's past."""

import numpy as np
import pytest
from support import BURSTY, loop_of

from lossyloop import ScenarioError, risk
from lossyloop.controller.kinds.linear import GainControl
from lossyloop.scenario.kinds.registry import KINDS
from lossyloop.study.risks.cloning import clone, hides_state
from lossyloop.study.risks.population import Population

OSCILLATOR = {
    "plant": {
        "A": [[0.8, -0.6], [0.6, 0.8]],
        "B": [1, 0.3],
        "dt": 1,
        "u_max": 1.5,
        "x0": [4, 0],
        "x_max": 12,
    },
    "noise": {"covariance": 0.5},
    "channel": {"delivery": 0.6},
}
LAWS = {
    "sparse": {"mu": 1, "horizon": 3},
    "spc": {"horizon": 3},
    "mpc": {"horizon": 3},
    "ppc": {"horizon": 4},
    "guarded-ppc": {"horizon": 4, "guard_radius": 2},
    "lqr": {},
    "linear": {"K": [[0.4, -0.1]]},
    "pid": {"kp": 0.3, "ki": 0.05, "kd": 0.1},
}
TIMING = {"delay": 1.4, "jitter": 1, "reorder": 0.2, "duplicate": 0.2}
SURROUNDINGS = {
    "plain": {},
    "unsure ACKs": {"channel": BURSTY | {"ack_delivery": 0.5}, "actuator__idle": "hold"},
    "late": {
        "channel": BURSTY | TIMING | {"ack_delivery": 0.7},
        "sensor": {"C": [[1, 0]], "covariance": 0.1, "channel": BURSTY | TIMING},
        "reference": {"setpoint": [[0, 0.02], [8, 0.05]], "time": "steps", "offset_free": True},
    },
    "replayed": {"channel": {"delivery": 0.8, "delays": [0.2, 1.5, np.nan, 2.5, 0.1]}},
}
CLONED_AT, STEPS = (7, 12), 20


class Luck:
    """In the place of a generator, so that each path's timing follows from its past."""

    def __init__(self, numbers):
        self._numbers = iter(numbers)

    def random(self, _):
        return next(self._numbers)


def take_step(population, step, sources):
    """Each path meets the chance of the one that `sources` names."""
    rng, paths, links = np.random.default_rng(step), len(sources), len(population.links)
    lost = rng.random((paths, links))[sources] < population.loss_chances()
    normals = rng.standard_normal((paths, population.normals))[sources]
    return population.advance(lost, normals, Luck(rng.random((links, 5, paths))[:, :, sources]))


def assert_clones_follow(scenario):
    assert not hides_state(scenario)
    paths = 7
    own = np.arange(paths)
    parents = {CLONED_AT[0]: own // 2 * 2, CLONED_AT[1]: np.where(own % 3 == 2, own - 1, own)}
    cloned, replayed = Population(scenario, paths), Population(scenario, paths)
    for step in range(STEPS):
        if step in parents:
            children = np.flatnonzero(parents[step] != own)
            cloned.clone(parents[step][children], children)
        ancestors = own
        for later in sorted(parents, reverse=True):
            if step < later:
                ancestors = parents[later][ancestors]
        found, expected = take_step(cloned, step, own), take_step(replayed, step, ancestors)
        if step >= CLONED_AT[-1]:
            np.testing.assert_allclose(found.applied, expected.applied, atol=1e-4)
            np.testing.assert_array_equal(found.sent, expected.sent)
    np.testing.assert_allclose(cloned.states, replayed.states, atol=1e-4)
    assert found.applied.std() > 0.01


def oscillator(kind, surroundings, **keys):
    tables = OSCILLATOR | {"controller": {"kind": kind, **LAWS.get(kind, {}), **keys}}
    changes = SURROUNDINGS[surroundings]
    if kind == "pid":
        changes = {"sensor": {"C": [[1, 0]]}} | changes
    if kind == "linear":
        gain = [[0.4]] if "sensor" in changes else LAWS[kind]["K"]
        tables["controller"] = {"kind": kind, "K": gain}
    return loop_of(tables, **changes)


@pytest.mark.parametrize("surroundings", SURROUNDINGS)
@pytest.mark.parametrize("kind", [kind for kind in KINDS if kind != "python"])
def test_every_kind_on_every_link(kind, surroundings):
    assert_clones_follow(oscillator(kind, surroundings))


@pytest.mark.parametrize("surroundings", ["plain", "late"])
@pytest.mark.parametrize("kind", ["ppc", "guarded-ppc"])
def test_the_trigger_threshold(kind, surroundings):
    assert_clones_follow(oscillator(kind, surroundings, packet_share=0.4))


def test_an_array_that_happens_to_number_the_paths_is_copied():
    state = {"origins": np.arange(4)}
    clone(state, 4, np.array([0]), np.array([3]))
    assert state["origins"].tolist() == [0, 1, 2, 0]


@pytest.mark.parametrize("state", [[np.zeros(3)], [object()]])
def test_what_belongs_to_no_path_is_no_state(state):
    with pytest.raises(TypeError):
        clone(state, 4, np.array([0]), np.array([3]))


def test_a_stage_that_hides_some_of_its_state_is_found_out(monkeypatch):
    decide, hidden = GainControl.decide, {}

    def smoothed(control, situation):
        decision = decide(control, situation)
        decision.plans = hidden[control] = (decision.plans + hidden.get(control, 0)) / 2
        return decision

    monkeypatch.setattr(GainControl, "decide", smoothed)
    scenario = oscillator("lqr", "plain")
    assert hides_state(scenario)
    with pytest.raises(ScenarioError, match="does not declare"):
        risk(scenario, jobs=1)
