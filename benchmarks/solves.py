"""Solve times and path throughput.

Times are the processor's, and ours and the peer take turns, so a busy machine slows both alike.
"""

import time
from collections.abc import Callable, Iterator, Sequence
from functools import partial

import numpy as np
from numpy.typing import NDArray
from peers.cvxpy_qp import CvxpyPeer
from problems import closed_loop_states, objectives, paper, random_plant
from tables import Result, duration, speed_up

from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.solving.choice import first_solver
from lossyloop.controller.solving.planner import Planner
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
    """A new planner, which has learnt nothing."""
    chosen = load_scenario(scenario, {"controller.solver": solver})
    return partial(_solve_with, Planner(QP(chosen.problem)))


def _race(qp: QP, runners: Sequence[Solve], states: Array, turns: int = 5) -> Array:
    """Each runner's mean time for a solve. Their objectives must agree."""
    seconds = np.zeros(len(runners))
    answers: list[list[Array]] = [[] for _ in runners]
    for stretch in np.array_split(states, turns):
        for number, runner in enumerate(runners):
            started = time.process_time()
            answers[number] += [runner(state) for state in stretch]
            seconds[number] += time.process_time() - started
    first, *others = (objectives(qp, each, states) for each in answers)
    for other in others:
        np.testing.assert_allclose(other, first, rtol=1e-6)
    return seconds / len(states)


def against_cvxpy() -> Iterator[Result]:
    for mu, must in ((0, 15), (100, 8)):
        scenario = random_plant(12, 3, 8, mu)
        qp = QP(scenario.problem)
        runners = [_ours(scenario), CvxpyPeer(qp).solve]
        ours, peer = _race(qp, runners, closed_loop_states(scenario, 75))
        yield speed_up(f"12 states, mu = {mu}, one solve", ours, peer, must)
    yield _cold_runs("The paper's example, the solves of one 300-step run", 0, 40)
    yield _cold_runs("The same with mu = 1000", 1000, None)


def _cold_runs(work: str, mu: float, must: float | None) -> Result:
    """The mean of runs on 15 seeds, each with a new planner."""
    qp = QP(paper(mu).problem)
    peer, rounds = CvxpyPeer(qp), []
    for seed in range(15):
        scenario = paper(mu, **{"run.seed": seed})
        states = closed_loop_states(scenario, 100)
        rounds.append(len(states) * _race(qp, [_ours(scenario), peer.solve], states, turns=1))
    own_seconds, peer_seconds = np.mean(rounds, axis=0)
    return speed_up(work, own_seconds, peer_seconds, must)


def auto_against_each_solver() -> Iterator[Result]:
    sizes = [(3, 1, 4), (4, 1, 5), (4, 2, 4), (5, 2, 5), (6, 2, 6), (7, 2, 7), (10, 3, 7)]
    for mu in (0, 100):
        for size in sizes:
            scenario = random_plant(*size, mu)
            qp = QP(scenario.problem)
            states = closed_loop_states(scenario, 100 if qp.layout.size < 200 else 15)
            runners = [_ours(scenario, solver) for solver in ("auto", "daqp", "admm", "piqp")]
            auto, daqp, admm, piqp = _race(qp, runners, states)
            best = min(daqp, admm, piqp)
            cells = {
                "States, inputs, horizon": ", ".join(map(str, size)),
                "mu": str(mu),
                "Variables": str(qp.layout.size),
                "DAQP": duration(daqp),
                "ADMM": duration(admm),
                "PIQP": duration(piqp),
                "`auto` / the best": f"{auto / best:.2f}",
            }
            yield Result(cells, bool(auto <= 1.5 * best))


def _plain_path(
    scenario: Scenario, peer: CvxpyPeer, qp: QP, noise: Array, arrives: NDArray[np.bool_]
) -> float:
    """The average cost of one path under TP2, as one would write it by hand."""
    plant, problem, x = scenario.plant, scenario.problem, scenario.plant.x0
    total = 0.0
    for step in range(scenario.steps):
        now = step % problem.interval
        if now == 0:
            eta, theta, lambda_ = qp.layout.unpack(peer.solve(x))
            e, nu = np.zeros((problem.horizon - 1, plant.states)), np.zeros(problem.horizon - 1)
        rows = slice(now * plant.inputs, (now + 1) * plant.inputs)
        if arrives[step]:
            u = plant.u_max * (eta[rows] + theta[rows] @ e.ravel() + lambda_[rows] @ nu)
        elif nu.any():
            u = plant.u_max * eta[rows]
        else:
            u = np.zeros(plant.inputs)
        total += float(x @ problem.Q @ x + u @ problem.R @ u)
        x = plant.A @ x + plant.B @ u + noise[step]
        e[now], nu[now] = np.tanh(noise[step] / 2), arrives[step]
    return float(total / scenario.steps)


def sweep_against_a_plain_loop() -> Iterator[Result]:
    yield _sweep("12 states, mu = 0, a sweep of 100, per path", random_plant(12, 3, 8, 0), 100, 30)
    yield _sweep("The paper's example, a sweep of 1,000, per path", paper(0), 1000, 150)


def _sweep(work: str, scenario: Scenario, paths: int, must: float) -> Result:
    """The whole of `sweep`, set-up included, against the peer's loop without its set-up."""
    qp = QP(scenario.problem)
    peer, rounds = CvxpyPeer(qp), []
    for seed in range(3):
        ours = run(load_scenario(scenario, {"run.seed": seed}), in_process=True)
        started = time.process_time()
        cost = _plain_path(scenario, peer, qp, ours.noise, ours.delivered)
        between = time.process_time()
        sweep(scenario, paths=paths, jobs=1)
        rounds.append(((time.process_time() - between) / paths, between - started))
        np.testing.assert_allclose(cost, ours.summary["average_cost"], rtol=1e-3)
    own_seconds, peer_seconds = np.mean(rounds, axis=0)
    return speed_up(work, own_seconds, peer_seconds, must)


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
            started = time.process_time()
            scenario = random_plant(states, inputs, horizon, mu, memory)
            qp = QP(scenario.problem)
            solve = partial(_solve_with, Planner(qp))
            set_up = time.process_time() - started
            path = closed_loop_states(scenario, 100 if states < 10 else 20)
            cells = {
                "States, inputs, horizon": f"{states}, {inputs}, {horizon}",
                "memory": str(memory or "all"),
                "mu": str(mu),
                "Variables": f"{qp.layout.size:,}",
                "Solver": first_solver(scenario.problem, qp.layout.size),
                "Set-up": duration(set_up),
                "Mean solve": duration(_race(qp, [solve], path)[0]),
            }
            yield Result(cells)
