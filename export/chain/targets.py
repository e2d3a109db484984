"""The constants of the target. A point is x and u side by side, from the operating point."""

import numpy as np

from lossyloop.controller.stages.targets import FixedTarget, Setpoints
from lossyloop.controller.tracking.steady_states import SteadyStates
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.parts import Job, Part

_LAST_START = 2**31 - 1  # the steps of a schedule are int32_t


def target_part(job: Job) -> Part:
    origin, stages = job.scenario.wiring.model.resting_point, job.chain.stages
    setpoints = stage_of(Setpoints, stages)
    part = Part(
        macros={"LL_HAS_TARGET": bool(setpoints or stage_of(FixedTarget, stages))},
        arrays={"ll_operating_state": origin.state, "ll_operating_input": origin.input},
    )
    if setpoints is None:
        return part | Part({"LL_SETPOINTS": 0, "LL_PREVIEW": 0, "LL_FREE_DIRECTIONS": 0})
    return part | _setpoints_part(setpoints) | _free_part(setpoints.reference.steady_states)


def _setpoints_part(stage: Setpoints) -> Part:
    reference, E = stage.reference, stage.disturbance_matrix
    steady, track = reference.steady_states, reference.track
    at_origin = track @ steady.split(steady.origin).state
    rows = reference.starts <= _LAST_START
    per_disturbance = np.zeros((len(steady.origin), 0)) if E is None else steady.per_load @ E
    arrays = {
        "ll_track": track,
        "ll_operating_setpoint": at_origin,
        "ll_per_setpoint": steady.per_setpoint,
        "ll_per_disturbance": per_disturbance,
        "ll_point_lower": steady.lower - steady.origin,
        "ll_point_upper": steady.upper - steady.origin,
        "ll_point_units": steady.units,
        "ll_schedule_starts": reference.starts[rows],
    }
    if E is not None:
        arrays["ll_schedule_setpoints"] = reference.setpoints[rows] - at_origin
    if E is None or stage.preview:
        arrays["ll_schedule_points"] = np.hstack(reference.targets)[rows] - steady.origin
    return Part(
        macros={
            "LL_SETPOINTS": len(track),
            "LL_SCHEDULE_ROWS": int(rows.sum()),
            "LL_TARGET_PERIOD": stage.period,
            "LL_PREVIEW": stage.preview,
        },
        arrays=arrays,
        record={"track": track, "target_per_setpoint": steady.per_setpoint},
    )


def _free_part(steady: SteadyStates) -> Part:
    """The moves that keep the setpoint, in variables v whose cost is |v|^2."""
    count = steady.free.shape[1]
    if not count or not np.isfinite([steady.lower, steady.upper]).any():
        return Part({"LL_FREE_DIRECTIONS": 0})
    hessian, rows = steady.move_program(steady.free, steady.free_cost)
    effects = steady.units[:, None] * np.linalg.solve(np.linalg.cholesky(hessian), rows.T).T
    reach = np.linalg.norm(effects, axis=1)
    directions = effects / np.where(reach > 0, reach, 1)[:, None]
    arrays = {"ll_free_rows": directions.ravel(), "ll_free_reach": reach}
    return Part({"LL_FREE_DIRECTIONS": count}, arrays)
