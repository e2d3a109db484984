"""One closed-loop run, or one plan, from a scenario."""

import logging
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace
from threadpoolctl import threadpool_limits

from lossyloop.actuator.role import Actuator
from lossyloop.controller.qp.policy import Policy
from lossyloop.launch.lifetime import deferred_interruption
from lossyloop.launch.loop import Ring
from lossyloop.launch.memory import require_memory_for_program
from lossyloop.launch.nodes.packing import require_fit
from lossyloop.launch.nodes.processes import Processes
from lossyloop.launch.nodes.serve_plant import INTERRUPTED, Progress, throttled
from lossyloop.launch.nodes.supervisor import Supervisor
from lossyloop.launch.record.folders import (
    SUMMARY_FILE,
    DiskFull,
    to_json,
    write_whole,
)
from lossyloop.launch.record.recorder import Recorder, ending
from lossyloop.launch.record.results import Run, read_summary, summary_from_steps
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.protocol.messages import Stop, Transport
from lossyloop.protocol.ring import NodeId
from lossyloop.scenario.errors import ScenarioError, argument, override
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.tables.truth import BOUND_OF_THE_MODEL
from lossyloop.scenario.user_code.watch import CodeFailure

# Marks a warning that the command line leaves out, if it gives its answer in words.
IN_THE_ANSWER = {"is_in_answer": True}

log = logging.getLogger("lossyloop")


def plan(scenario: Source = None) -> Policy:
    """Solve the controller's QP once, at x0.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.

    Returns:
        The Policy u = eta + Theta e(w) + Lambda nu, with its expected cost. With a setpoint it
        gives the deviation from the steady-state input.
    """
    scenario = load_scenario(scenario)
    if scenario.kind.rule is not None:
        raise ScenarioError(
            f"{scenario.name}: controller.kind is {scenario.controller.kind}, which solves no "
            "QP, so it has no plan to show. Use check or run."
        )
    scenario.require_accuracy()
    require_memory_for_program(scenario)
    with threadpool_limits(1):
        policy, fell_back = scenario.design.first_policy()
    if fell_back:
        log.warning(_fallback_text(1, 1))
    return policy


def require_mode(
    scenario: Scenario,
    *,
    realtime: bool,
    in_process: bool = False,
    external: Sequence[NodeId] = (),
    transport: Transport = "tcp",
) -> None:
    scenario.require_accuracy()
    require_memory_for_program(scenario)
    if in_process and (realtime or external):
        mode = argument("realtime", True) if realtime else argument("external")
        raise ScenarioError(
            f"{mode} needs separate processes. Leave out {argument('in_process', True)}."
        )
    if realtime and not scenario.plant.dt:
        raise ScenarioError(
            f"{scenario.name}: plant.dt is missing, and real time needs the seconds per step. "
            f"Add it, such as {override('plant.dt', 0.01)}."
        )
    if transport not in ("tcp", "udp"):
        raise ScenarioError(
            f'{argument("transport")} is {transport!r}, but must be "tcp" or "udp".'
        )
    if transport == "udp":
        if not realtime:
            raise ScenarioError(
                f"{argument('transport', 'udp')} needs {argument('realtime', True)}, since lock "
                "step would wait for ever for a lost datagram."
            )
        require_fit(scenario)


def warn_about(scenario: Scenario, *, shows_bound: bool = False) -> None:
    """A loop that may be unstable is worth stopping, so that is said before it runs."""
    if scenario.reasons:
        extra = None if scenario.verdict.may_be_unstable else IN_THE_ANSWER
        log.warning(scenario.verdict.sentence, extra=extra)
    for note in scenario.notes:
        if shows_bound or note != BOUND_OF_THE_MODEL:
            log.warning(note)


def solver_warnings(summary: Mapping[str, Any]) -> Iterator[str]:
    if count := summary.get("solver_fallbacks"):
        yield _fallback_text(count, summary["solves"])
    if softened := summary.get("softened_steps"):
        yield (
            f"The controller had to soften the state limits in {softened:,} of "
            f"{summary['steps']:,} steps."
        )


def _fallback_text(count: int, solves: int) -> str:
    return (
        f"The solver failed in {count:,} of {solves:,} solves. Another solver, or else the "
        "always-feasible policy, took its place."
    )


def execute(
    scenario: Scenario,
    folder: Path,
    *,
    in_process: bool = False,
    realtime: bool = False,
    external: Sequence[NodeId] = (),
    transport: Transport = "tcp",
    progress: Progress = lambda _: None,
    waiting: Processes | None = None,
) -> Run:
    """Run into a folder that is already claimed."""
    warn_about(scenario)
    stop = None
    if in_process:
        try:
            _run_in_process(scenario, folder, throttled(progress))
        except (CodeFailure, DiskFull) as failure:  # which left no summary
            stop = Stop(status="failed", reason=str(failure))
    else:
        nodes = Supervisor(scenario, folder, realtime, external, progress, transport, waiting or {})
        stop = nodes.run()
    return finish_run(scenario, folder, stop, external[0].role if external else None)


def finish_run(
    scenario: Scenario, folder: Path, stop: Stop | None, external: str | None = None
) -> Run:
    """Completes the summary. `stop` is why the run ended, if the plant's node may not know."""
    if (folder / SUMMARY_FILE).exists():
        summary = read_summary(folder)
    else:
        summary = summary_from_steps(scenario, folder, stop or INTERRUPTED)
    if stop and summary["status"] != "completed" and not summary["diverged"]:
        summary |= {"status": stop.status, "reason": stop.reason}
    summary["external"] = external
    summary |= run_verdict(scenario, summary).record()
    try:
        write_whole(folder / SUMMARY_FILE, to_json(summary))
    except DiskFull as error:
        if str(error) not in summary["reason"]:
            log.warning(str(error))
    for text in solver_warnings(summary):
        log.warning(text)
    return Run(scenario, summary, folder)


def _run_in_process(scenario: Scenario, folder: Path, progress: Progress) -> None:
    with threadpool_limits(1), deferred_interruption() as interruption:
        ring = Ring.of(scenario)
        recorder = Recorder(scenario, folder)
        try:
            for step in ring.steps():
                recorder.add(step)
                progress(recorder.steps)
                if interruption.requested or recorder.failure:
                    break
            stop = ending(ring.plant) if ring.plant.finished else INTERRUPTED
        except CodeFailure as failure:
            stop = Stop(status="failed", reason=str(failure))
        if recorder.failure:
            stop = Stop(status="failed", reason=recorder.failure)
        late = [role.late for role in ring.roles if isinstance(role, Actuator)]
        stop = replace(stop, dropped=ring.dropped, late=sum(late))
        recorder.finish(stop, late, diverged=ring.plant.diverged)
