"""The constants of a kind that solves a QP, or why it cannot be exported."""

import numpy as np

from lossyloop.controller.design import Design
from lossyloop.controller.kinds.control import Control
from lossyloop.controller.kinds.guard import GuardedControl, guard_qp
from lossyloop.controller.kinds.packetised import PacketisedControl
from lossyloop.controller.kinds.streaming import Streaming, StreamingWithAcks
from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.limits.constraints import LEEWAY
from lossyloop.controller.qp.policy import Layout
from lossyloop.controller.qp.standard_form import Objective
from lossyloop.controller.solving.choice import first_solver
from lossyloop.controller.solving.conditioning import needs_stabilising
from lossyloop.controller.stages.targets import FixedTarget, Setpoints
from lossyloop.export.parts import Job, NotExportable, Part
from lossyloop.export.predictive.least_distance import LeastDistance, has_only_offsets
from lossyloop.export.predictive.programs import Programs

# The solver is dense: its memory grows with the square of these, and its work with the cube.
_MOST_WITH_GAINS, _MOST_ACTIVE = 100, 600
# Float loses the gains below this curvature beside the largest, and the zeros of a sparse policy
# below this share of an input's bound.
_LEAST_CURVATURE, _LEAST_USUAL_INPUT = 1e-6, 5e-3


def predictive_part(job: Job, control: Control) -> Part:
    if not isinstance(control, PacketisedControl | GuardedControl | Streaming):
        return Part({"LL_PREDICTIVE": False})
    design = job.scenario.design
    problem, reference = design.problem, design.wiring.reference
    qps = [QP(design.kind.restrict(problem))]
    if isinstance(control, GuardedControl):
        qps += [guard_qp(problem, stale) for stale in range(problem.horizon)]
    for qp in qps:
        _require_exportable(qp)
    forms = [LeastDistance(qp) for qp in qps]
    preview_rows = problem.horizon + 1 if reference and reference.preview else 0
    part = Programs(forms, preview_rows).part() | _planner(forms[-1]) | _policy(qps[-1].layout)
    part |= _drift(problem, qps[-1])
    if isinstance(control, GuardedControl):
        part |= Part(arrays={"ll_displacement": problem.modes.displacement(control.plan_length)})
    if isinstance(control, Streaming):
        part |= _streaming(job, qps[0])
    switches = {
        "LL_PREDICTIVE": True,
        "LL_GUARDED": isinstance(control, GuardedControl),
        "LL_STREAMING": isinstance(control, Streaming),
        "LL_KIND_ADVISES": isinstance(control, StreamingWithAcks),
        "LL_STABILISED": needs_stabilising(qps[0].problem),
        "LL_HORIZON": problem.horizon,
        "LL_INTERVAL": problem.interval,
    }
    warnings = _float_warnings(forms[0]) if job.precision == "float" else ()
    return Part(switches, warnings=warnings) | part


def is_solved_exactly(design: Design) -> bool:
    """Whether Python solves by active sets too. Its other solvers stop at about a millionth."""
    if design.kind.rule is not None:
        return True
    qp = QP(design.kind.restrict(design.problem))
    if qp.problem.constraints is not None and not has_only_offsets(qp):
        return False
    return first_solver(qp.problem, qp.layout.size) == "daqp"


def _require_exportable(qp: QP) -> None:
    problem, size = qp.problem, qp.layout.size
    if not has_only_offsets(qp):
        if size > _MOST_WITH_GAINS:
            raise NotExportable(
                f"its policy has {size} variables, and the solver in C takes {_MOST_WITH_GAINS} "
                'with feedback. Lower controller.memory or controller.horizon, or use kind = "ppc"'
            )
        if needs_stabilising(problem):
            raise NotExportable(
                "rounding would decide the gains of its policy in C. Shorten controller.horizon, "
                'or use kind = "ppc"'
            )
    limits = problem.plant.limits if problem.margins else None
    limited = 0 if limits is None else np.count_nonzero(np.isfinite(limits).any(axis=0))
    active = size + limited * problem.horizon
    if active > _MOST_ACTIVE:
        raise NotExportable(
            f"its QP has {active} inputs and limited states along the horizon, and the solver in C "
            f"takes {_MOST_ACTIVE}. Shorten controller.horizon"
        )


def _float_warnings(form: LeastDistance) -> tuple[str, ...]:
    qp, mend = form.qp, 'Export in double, or use kind = "ppc".'
    if has_only_offsets(qp):
        return ()
    if Objective(qp).spare.min() < _LEAST_CURVATURE:
        return (
            "Some of the policy's gains hardly change the cost, as with faint noise or a link that "
            f"loses nothing, so in float its solver may miss them or fall back. {mend}",
        )
    usual = form.unconstrained.usual_inputs
    if qp.problem.mu and (usual[usual > 0] < _LEAST_USUAL_INPUT).any():
        return (
            "An input stays far below plant.u_max, so float cannot tell a small command from "
            f"silence. Lower the bound. {mend}",
        )
    return ()


def _planner(form: LeastDistance) -> Part:
    """For the QP of the longest horizon, whose last stages are those of every other."""
    problem = form.qp.problem
    plant, units, max_change = problem.plant, problem.input_units, problem.max_change
    macros = {
        "LL_CONSTRAINED": problem.constraints is not None,
        "LL_KEEPS_LIMITS": problem.margins is not None,
        "LL_LIMITS_RATE": max_change is not None,
        "LL_REGULARISED": problem.mu > 0,
        "LL_LEEWAY": LEEWAY,
    }
    arrays = {
        "ll_plan_A": plant.A,
        "ll_plan_B": plant.B,
        "ll_input_units": units,
        "ll_input_bounds": np.array([plant.u_min, plant.u_max]),
        "ll_max_changes": np.full_like(units, np.inf) if max_change is None else max_change,
        "ll_stage_gains": np.array([units[:, None] * stage.gain for stage in problem.stages()]),
        "ll_least_entries": form.unconstrained.floor,
    }
    return Part(macros, arrays)


def _policy(layout: Layout) -> Part:
    starts = np.array(layout.step_starts)
    sizes = np.diff(starts) // layout.inputs
    return Part(arrays={"ll_policy_starts": starts[:-1], "ll_policy_row_sizes": sizes})


def _drift(problem: Problem, qp: QP) -> Part:
    macros = {
        "LL_DRIFTS": len(qp.drift.rows),
        "LL_DRIFT_THRESHOLD": float(problem.radius + problem.epsilon),
        "LL_GUARD_RADIUS": float(problem.guard_radius),
    }
    return Part(macros, {"ll_projection": qp.drift.projection})


def _streaming(job: Job, qp: QP) -> Part:
    problem, layout = qp.problem, qp.layout
    has_target = any(isinstance(stage, FixedTarget | Setpoints) for stage in job.chain.stages)
    macros = {
        "LL_MEMORY": layout.memory,
        "LL_SIGNALS": len(layout.signals),
        "LL_BUFFERED": problem.protocol == "tp2",
        "LL_SIGMOID": problem.saturation == "sigmoid",
        "LL_ESTIMATED": problem.estimated,
        "LL_TARGET_IS_ZERO": not has_target,
    }
    arrays = {
        "ll_signal_places": layout.signal_places,
        "ll_link_of_input": problem.link_of_input,
        "ll_deliveries": problem.deliveries,
    }
    return Part(macros, arrays)
