"""The constants of the estimator and the predictor. All count from the operating point."""

import numpy as np

from lossyloop.controller.estimation.varying_gain import VaryingGain
from lossyloop.controller.stages.estimators import LastMeasurement, Replay, WholeState
from lossyloop.controller.stages.predictor import EarlyStartPredictor
from lossyloop.controller.stages.tube import Tube
from lossyloop.controller.stages.within_step import PhasePredictor
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.parts import Job, Part
from lossyloop.plant.model import Array, LinearPlant


def estimator_part(job: Job) -> Part:
    wiring, estimator = job.scenario.wiring, job.chain.estimator
    model = wiring.model
    origin = model.resting_point.state
    counts = [len(sensing.sensor.C) for sensing in wiring.sensors] or [model.states]
    C, first_estimate = _output_matrix_and_first_estimate(estimator, model)
    part = Part(
        macros={
            "LL_HAS_SENSORS": bool(wiring.sensors),
            "LL_ACTS_ON_MEASUREMENT": wiring.trigger is not None,
            "LL_TRIGGER": wiring.trigger or 0,
            "LL_FILTERS": isinstance(estimator, Replay),
        },
        arrays={
            "ll_first_output": np.cumsum([0, *counts]),
            "ll_C": C,
            "ll_operating_outputs": C @ origin,
            "ll_first_outputs": C @ (first_estimate - origin),
        },
    )
    if isinstance(estimator, Replay):
        return part | _filter_part(estimator, model)
    return part | Part({"LL_DISTURBANCES": 0, "LL_UNCERTAIN": 0})


def _output_matrix_and_first_estimate(estimator: object, model: LinearPlant) -> tuple[Array, Array]:
    if isinstance(estimator, Replay):
        return estimator.kalman.C[:, : model.states], estimator.first_estimate[: model.states]
    if isinstance(estimator, LastMeasurement):
        return estimator.C, estimator.first_estimate
    assert isinstance(estimator, WholeState)
    return np.eye(model.states), estimator.x0


def _filter_part(replay: Replay, model: LinearPlant) -> Part:
    kalman, states = replay.kalman, model.states
    E = kalman.model.A[:states, states:]
    arrays = {"ll_first_estimate": replay.first_estimate - kalman.model.resting_point.state}
    record = {}
    if E.size:
        arrays["ll_E"] = record["disturbance_matrix"] = E
    if kalman.B_before is not None:
        arrays["ll_B_before"] = record["B_before"] = kalman.B_before[:states]
    part = Part({"LL_DISTURBANCES": E.shape[1]}, arrays, record)
    if replay.varying:
        return part | _varying_gain_part(replay.varying)
    gain = kalman.gain
    return part | Part({"LL_UNCERTAIN": 0}, {"ll_kalman_gain": gain}, {"filter_gain": gain})


def _varying_gain_part(varying: VaryingGain) -> Part:
    return Part(
        macros={"LL_UNCERTAIN": len(varying.A)},
        arrays={
            "ll_varying_A": varying.A,
            "ll_varying_W": varying.W,
            "ll_varying_C": varying.C,
            "ll_varying_variances": varying.variances,
            "ll_decorrelation": varying.decorrelation,
            "ll_first_covariance": varying.first_covariance,
        },
    )


def predictor_part(job: Job) -> Part:
    model, stages = job.scenario.wiring.model, job.chain.stages
    phase = stage_of(PhasePredictor, stages)
    early = stage_of(EarlyStartPredictor, stages)
    tube = stage_of(Tube, stages)
    arrays: dict[str, Array] = {}
    if not job.scenario.wiring.direct:
        arrays |= {"ll_A_less_I": model.A - np.eye(model.states), "ll_B": model.B}
    if phase:
        arrays |= {"ll_phase_A": phase.A, "ll_phase_B": phase.B}
    if early:
        arrays |= {"ll_early_gain": early.gain, "ll_early_shares": early.shares}
    if tube:
        arrays["ll_tube_loop"] = tube.closed_loop
    macros = {
        "LL_LEAD": job.chain.lead,
        "LL_PHASED": phase is not None,
        "LL_EARLY_START": early is not None,
        "LL_TUBE": tube is not None,
        "LL_HAS_STATE_LIMITS": model.limits is not None,
    }
    return Part(macros, arrays, {"lead": job.chain.lead})
