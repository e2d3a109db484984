"""Solve times and path throughput."""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from cvxpy_peer import CvxpyPeer
from problems import closed_loop_states, objectives, paper, random_plant
from tables import Result, duration, speed_up

from lossyloop.controller.program.assembly import Program
from lossyloop.controller.solving.planner import Planner, first_solver
from lossyloop.launch import Scenario, load_scenario, run
from lossyloop.plant.model import Array
from lossyloop.study import sweep

Solve = Callable[[Array], Array]


def _solve_with(planner: Planner, state: Array) -> Array:
    solution = planner.solve(state[None])
    if solution.fell_back[0]:
        raise RuntimeError("a solver failed, so its time would mean nothing")
    return np.asarray(solution.z[0])


def _ours(scenario: Scenario, solver: str = "auto") -> Solve:
    chosen = load_scenario(scenario, {"controller.solver": solver})
    return partial(_solve_with, Planner(Program(chosen.problem)))


def _race(program: Program, runners: Sequence[Solve], states: Array) -> Array:
    """Each runner's time at each state. They take turns, so a busy spell slows all alike."""
    times: list[list[float]] = [[] for _ in runners]
    answers: list[list[Array]] = [[] for _ in runners]
    for stretch in np.array_split(states, 10):
        for runner, own_times, own_answers in zip(runners, times, answers, strict=True):
            for state in stretch:
                started = time.perf_counter()
                own_answers.append(runner(state))
                own_times.append(time.perf_counter() - started)
    first, *others = (objectives(program, each, states) for each in answers)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-6)
    return np.array(times)


def against_cvxpy() -> Iterator[Result]:
    for work, scenario, count, target in (
        ("The paper's example, mu = 0", paper(0), 1000, 40),
        ("The paper's example, mu = 1000", paper(1000), 1000, 20),
        ("12 states, 3 inputs, horizon 8, mu = 0", random_plant(12, 3, 8, 0), 100, 3),
        ("12 states, 3 inputs, horizon 8, mu = 100", random_plant(12, 3, 8, 100), 100, 3),
    ):
        program = Program(scenario.problem)
        times = _race(
            program,
            [_ours(scenario), CvxpyPeer(program).solve],
            closed_loop_states(scenario, count),
        )
        ours, peer = np.median(times, axis=1)
        cells, met = speed_up(work, ours, peer, target)
        early, early_peer = np.median(times[:, :100], axis=1)
        more = {
            "Of means": f"{times[1].mean() / times[0].mean():.2g}",
            "First 100 solves": f"{early_peer / early:.2g}",
        }
        yield Result(cells | more, met)


def auto_against_each_solver() -> Iterator[Result]:
    sizes = [
        (3, 1, 4),
        (4, 1, 5),
        (4, 2, 4),
        (5, 2, 4),
        (5, 2, 5),
        (6, 2, 6),
        (7, 2, 7),
        (8, 2, 8),
        (10, 3, 7),
    ]
    for mu in (0, 100):
        for size in sizes:
            scenario = random_plant(*size, mu)
            program = Program(scenario.problem)
            states = closed_loop_states(scenario, 200 if program.layout.size < 300 else 30)
            runners = [_ours(scenario, solver) for solver in ("auto", "daqp", "piqp")]
            auto, daqp, piqp = np.median(_race(program, runners, states), axis=1)
            cells = {
                "States, inputs, horizon": ", ".join(map(str, size)),
                "mu": str(mu),
                "Variables": str(program.layout.size),
                "DAQP": duration(daqp),
                "PIQP": duration(piqp),
                "`auto` / the better": f"{auto / min(daqp, piqp):.2f}",
            }
            yield Result(cells, bool(auto <= 1.5 * min(daqp, piqp)))


def _plain_path(
    scenario: Scenario, peer: CvxpyPeer, program: Program, noise: Array, arrives: Array
) -> float:
    """The average cost of one path under TP2, as one would write it by hand."""
    plant = scenario.plant
    problem = scenario.problem
    x = scenario.plant.x0
    total = 0.0
    for step in range(scenario.steps):
        now = step % problem.interval
        if now == 0:
            eta, theta, lambda_ = (15 * part for part in program.layout.unpack(peer.solve(x)))
            e = np.zeros((problem.horizon - 1, plant.states))
            nu = np.zeros(problem.horizon - 1)
        command = eta[now] + theta[now] @ e.ravel() + lambda_[now] @ nu
        buffered = eta[now] if nu.any() else 0.0
        u = np.array([command if arrives[step] else buffered])
        total += x @ problem.Q @ x + u @ problem.R @ u
        x = plant.A @ x + plant.B @ u + noise[step]
        e[now] = np.tanh(noise[step] / 2)
        nu[now] = arrives[step]
    return float(total / scenario.steps)


def sweep_against_a_plain_loop() -> Iterator[Result]:
    scenario = paper(0)
    paths = 1000
    rounds = []
    program = Program(scenario.problem)
    peer = CvxpyPeer(program)
    for seed in range(9):
        ours = run(paper(0, **{"run.seed": seed}), in_process=True)
        started = time.perf_counter()
        cost = _plain_path(scenario, peer, program, ours.noise, ours.delivered.astype(float))
        between = time.perf_counter()
        sweep(scenario, paths=paths, jobs=1)
        rounds.append(((time.perf_counter() - between) / paths, between - started))
        np.testing.assert_allclose(cost, ours.summary["average_cost"], rtol=1e-3)
    own_seconds, peer_seconds = np.median(rounds, axis=0)
    yield speed_up("One path of 300 steps, in a sweep of 1,000", own_seconds, peer_seconds, 30)


def set_up_and_solve_times() -> Iterator[Result]:
    for states, inputs, horizon, memory in (
        (3, 1, 4, None),
        (6, 2, 6, None),
        (12, 3, 8, None),
        (12, 3, 20, 1),
        (24, 4, 12, 1),
        (48, 6, 20, 1),
        (48, 6, 20, 2),
    ):
        for mu in (0, 100):
            started = time.perf_counter()
            scenario = random_plant(states, inputs, horizon, mu, memory)
            program = Program(scenario.problem)
            solve = partial(_solve_with, Planner(program))
            set_up = time.perf_counter() - started
            path = closed_loop_states(scenario, 100 if states < 10 else 20)
            cells = {
                "States, inputs, horizon": f"{states}, {inputs}, {horizon}",
                "memory": str(memory or "all"),
                "mu": str(mu),
                "Variables": f"{program.layout.size:,}",
                "Solver": first_solver(scenario.problem, program.layout.size),
                "Set-up": duration(set_up),
                "Median solve": duration(float(np.median(_race(program, [solve], path)))),
            }
            yield Result(cells)
