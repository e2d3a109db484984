"""The kinds that solve a QP, in C against Python, where their constraints bind."""

import numpy as np
import pytest
from builds import loaded
from chain_cases import GUARDED, OVEN, RECIPE, SPRING
from compiled_loops import CompiledChain, gap, path_of, replayed
from support import example, loop_of, paper, scenario_of

import lossyloop

STEPS = 150
UNSTABLE = [[1.5, 1], [0, 1.2]], [0, 1]


def badly_scaled():
    """Two inputs whose units lie ten orders apart, and a limit that the plan rides."""
    return scenario_of(
        [[1.02, 1e-5], [0, 0.9]],
        [[0, 1e-9], [1e6, 0]],
        plant__x0=[2e-3, 5],
        plant__u_max=[2e-6, 3e4],
        plant__x_max=[np.inf, 12],
        noise__covariance=[1e-10, 1],
        controller={"kind": "ppc", "horizon": 10, "Q": [1e8, 1e-3], "R": [1e10, 1e-10]},
    )


def sparse_on_two_links():
    return loop_of(
        OVEN,
        controller={"kind": "sparse", "horizon": 3, "interval": 3, "mu": 0.5, "R": 0.02},
        actuators__roof={"inputs": [1]},
        actuators__floor={"inputs": [2], "channel": {"delivery": 0.6, "ack_delivery": 0.7}},
        actuator__rate_max=5,
        reference__preview=True,
        **RECIPE,
    )


class WatchedChain(CompiledChain):
    def start(self, paths):
        super().start(paths)
        self.decisions = []

    def outcome(self, now):
        names = ("iterations", "softened", "urgent", "fell_back")
        self.decisions.append({name: getattr(self.controller.decision, name) for name in names})
        return super().outcome(now)

    def steps_with(self, name):
        return sum(bool(decision[name]) for decision in self.decisions)


LOOPS = {
    "sparse": (lambda: paper(channel__ack_delivery=0.7, controller__mu=100), "iterations"),
    "beyond a limit": (lambda: example("cart-pole", plant__x0=[2.3, 0, 0.3, 0]), "softened"),
    "guarded": (lambda: loop_of(SPRING, **GUARDED, plant__x_max=[5, np.inf]), "urgent"),
    "badly scaled": (badly_scaled, "iterations"),
    "two links": (sparse_on_two_links, "iterations"),
}


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "precision", "tolerance"),
    [
        ("sparse", "double", 1e-9),
        ("beyond a limit", "double", 1e-9),
        ("beyond a limit", "float", 1e-4),
        ("guarded", "double", 1e-9),
        ("badly scaled", "float", 1e-4),
        ("two links", "double", 1e-4),  # Python solves this one by an interior point
    ],
)
def test_it_follows_python(tmp_path, name, precision, tolerance):
    make, feature = LOOPS[name]
    scenario = make()
    chain = WatchedChain(scenario, loaded(scenario, tmp_path, precision))
    assert gap(path_of(scenario, STEPS), path_of(scenario, STEPS, chain)) < tolerance
    assert chain.steps_with(feature) >= 3 and not chain.steps_with("fell_back")
    assert replayed(tmp_path).returncode == 0


def first_command(build, state):
    controller, command = build.ffi.new("ll_controller *"), build.ffi.new("ll_command *")
    build.lib.ll_controller_init(controller)
    build.lib.ll_controller_measure(controller, 0, list(state))
    assert build.lib.ll_controller_step(controller, 0, command)
    assert controller.decision.fell_back and controller.decision.iterations == 0
    return np.array([row[0] for row in command.values])[: max(command.offsets, 0) + 1]


@pytest.mark.slow
def test_out_of_iterations_it_follows_lqr_within_the_bounds(tmp_path):
    scenario = scenario_of(*UNSTABLE, plant__u_min=-0.8, controller={"kind": "ppc", "horizon": 6})
    build = loaded(scenario, tmp_path, "double", "-DLL_MOST_ITERATIONS=0")
    (A, B), K = map(np.array, UNSTABLE), np.ravel(lossyloop.check(scenario)["gain"])
    state, inputs = np.array([0.5, 0.2]), []
    plan = first_command(build, state)
    for _ in range(6):
        inputs.append(np.clip(-K @ state, -0.8, 1))
        state = A @ state + B * inputs[-1]
    assert plan == pytest.approx(inputs) and min(inputs) == -0.8 < max(inputs)


@pytest.mark.slow
def test_out_of_iterations_it_still_drifts_inward(tmp_path):
    scenario = scenario_of(1, 1, controller={"kind": "sparse", "zeta": 0.4, "radius": 2})
    build = loaded(scenario, tmp_path, "double", "-DLL_MOST_ITERATIONS=0")
    assert first_command(build, [50]) == pytest.approx([-0.4])
    assert first_command(build, [-50]) == pytest.approx([0.4])


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: paper(controller__horizon=8), "controller.memory"),
        (
            lambda: scenario_of(*UNSTABLE, controller={"kind": "spc", "horizon": 16, "memory": 1}),
            "controller.horizon",
        ),
        (
            lambda: scenario_of(
                0.5 * np.eye(4),
                np.ones(4),
                plant__x_max=5,
                controller={"kind": "ppc", "horizon": 130},
            ),
            "650",
        ),
    ],
)
@pytest.mark.slow
def test_what_the_solver_cannot_take_is_refused_with_a_mend(tmp_path, make, words):
    record = lossyloop.export(make(), out=tmp_path)
    assert not record["controller"] and words in record["refusal"]


@pytest.mark.parametrize(
    ("changes", "words"),
    [({"noise__covariance": 1e-6}, "faint noise"), ({"plant__u_max": 1e4}, "plant.u_max")],
)
@pytest.mark.slow
def test_it_warns_where_float_loses_a_policy(tmp_path, changes, words):
    def warns(scenario, precision):
        record = lossyloop.export(scenario, out=tmp_path, precision=precision, overwrite=True)
        return any(words in warning for warning in record["warnings"])

    assert warns(paper(**changes), "float")
    assert not warns(paper(**changes), "double") and not warns(paper(), "float")
