"""One closed-loop run, or one plan, from a scenario."""

import logging
import tempfile
from os import PathLike
from pathlib import Path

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
    claim_run_folder,
    to_json,
    write_whole,
)
from lossyloop.launch.record.recorder import Recorder, ending
from lossyloop.launch.record.results import Run, detached, read_summary, summary_from_steps
from lossyloop.launch.record.run_verdict import run_verdict
from lossyloop.protocol.messages import Stop, Transport
from lossyloop.scenario.errors import ScenarioError, argument, override
from lossyloop.scenario.load import Source, load_scenario
from lossyloop.scenario.resolved import Scenario
from lossyloop.scenario.user_code.watch import CodeFailure

log = logging.getLogger("lossyloop")


def run(
    scenario: Source = None,
    *,
    out: str | PathLike[str] | None = None,
    in_process: bool = False,
    realtime: bool = False,
    transport: Transport = "tcp",
    overwrite: bool = False,
) -> Run:
    """Run the closed loop once, as four processes.

    Warnings go to the "lossyloop" logger. After Ctrl-C the folder is completed, and then
    KeyboardInterrupt is raised.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.
        out: The folder for the results. Without it, none is kept.
        in_process: Use one process and no sockets. The result is the same.
        realtime: Follow the wall clock, at one step every `plant.dt` seconds.
        transport: "udp" sends measurements, commands and ACKs as datagrams. It needs `realtime`.
        overwrite: Replace an earlier run in `out`.

    Returns:
        The Run, even one that failed or diverged: see its summary["status"].
    """
    scenario = load_scenario(scenario)
    require_mode(scenario, in_process=in_process, realtime=realtime, transport=transport)
    with tempfile.TemporaryDirectory() as scratch:
        folder = Path(scratch if out is None else out)
        claim_run_folder(folder, scenario, overwrite=overwrite)
        result = execute(
            scenario, folder, in_process=in_process, realtime=realtime, transport=transport
        )
        if result.summary["status"] == "interrupted":
            raise KeyboardInterrupt
        if result.summary["status"] == "failed":
            log.warning(result.summary["reason"])
        return detached(result) if out is None else result


def plan(scenario: Source = None) -> Policy:
    """Solve the controller's program once, at x0.

    Args:
        scenario: A Scenario, a TOML file's path, a mapping of tables, or None for the paper's.

    Returns:
        The Policy u = eta + Theta e(w) + Lambda nu, with its expected cost. With a setpoint it
        gives the deviation from the resting input.
    """
    scenario = load_scenario(scenario)
    if scenario.kind.rule is not None:
        raise ScenarioError(
            f"{scenario.name}: controller.kind is {scenario.controller.kind}, which solves no "
            "program, so it has no plan to show. Use check or run."
        )
    scenario.require_accuracy()
    require_memory_for_program(scenario)
    with threadpool_limits(1):
        policy, fell_back = scenario.design.first_policy()
    warn_of_fallbacks(fell_back, 1)
    return policy


def require_mode(
    scenario: Scenario,
    *,
    realtime: bool,
    in_process: bool = False,
    external: str | None = None,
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


def warn_about(scenario: Scenario) -> None:
    if scenario.warning:
        log.warning(scenario.warning)


def warn_of_fallbacks(count: int | None, solves: int | None) -> None:
    if count:
        log.warning(
            f"The solver failed in {count:,} of {solves:,} solves. Another solver, or else the "
            "always-feasible policy, took its place."
        )


def execute(
    scenario: Scenario,
    folder: Path,
    *,
    in_process: bool = False,
    realtime: bool = False,
    external: str | None = None,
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
    return finish_run(scenario, folder, stop, external)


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
    warn_of_fallbacks(summary["solver_fallbacks"], summary["solves"])
    if softened := summary["softened_steps"]:
        log.warning(
            f"The controller had to soften the state limits in {softened:,} of "
            f"{summary['steps']:,} steps."
        )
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
        late = sum(role.late for role in ring.roles if isinstance(role, Actuator))
        stop = replace(stop, dropped=ring.dropped, late=late)
        recorder.finish(stop, diverged=ring.plant.diverged)
