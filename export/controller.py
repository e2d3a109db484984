"""The constants of the controller, from the stages of its chain."""

import numpy as np

from lossyloop.controller.chain import Chain
from lossyloop.controller.kinds.control import Control, Planning
from lossyloop.controller.kinds.linear import GainControl, LawControl, LinearLaw
from lossyloop.export.chain.estimation import estimator_part, predictor_part
from lossyloop.export.chain.sending import sending_part
from lossyloop.export.chain.stages import stage_of
from lossyloop.export.chain.targets import target_part
from lossyloop.export.parts import Job, NotExportable, Part
from lossyloop.export.predictive.kinds import predictive_part

_STAGES_IN_C = (
    *("FixedTarget", "Setpoints", "OutputError", "PhasePredictor", "Predictor"),
    *("EarlyStartPredictor", "Tube", "InputInForce", "Planning", "Packetiser", "LeadIn"),
    *("WhenItMatters", "UntilAcknowledged", "OnMeasurement", "AboveThreshold"),
)


def controller_part(job: Job) -> Part:
    _require_twins(job.chain)
    planning = stage_of(Planning, job.chain.stages)
    assert planning is not None
    kind = _kind_part(job, planning.control)
    return estimator_part(job) | target_part(job) | predictor_part(job) | kind | sending_part(job)


def _require_twins(chain: Chain) -> None:
    """A stage that someone has added must not be left out in silence."""
    for stage in (*chain.stages, *(each for sender in chain.senders for each in sender.stages)):
        if type(stage).__name__ not in _STAGES_IN_C:
            raise NotExportable(f"its stage {type(stage).__name__} has no twin in C")


def _kind_part(job: Job, control: Control) -> Part:
    is_law, predictive = isinstance(control, LawControl), predictive_part(job, control)
    part = Part({"LL_KIND_PLAN_LENGTH": control.plan_length, "LL_LAW": is_law})
    if isinstance(control, LawControl):
        part |= _law_part(control.law)
    elif isinstance(control, GainControl):
        part |= Part(arrays={"ll_lqr_gain": control.K})
    elif not predictive.macros["LL_PREDICTIVE"]:
        raise NotExportable(f'controller.kind = "{job.scenario.controller.kind}" has no twin in C')
    return part | predictive


def _law_part(law: LinearLaw) -> Part:
    return Part(
        macros={"LL_LAW_STATES": len(law.A), "LL_FEEDFORWARD": law.feedforward},
        arrays={
            "ll_law_A_less_I": law.A - np.eye(len(law.A)),
            "ll_law_B": law.B,
            "ll_law_C": law.C,
            "ll_law_D": law.D,
            "ll_law_integrals": np.zeros_like(law.C.T) if law.integrals is None else law.integrals,
            "ll_law_derivatives": np.zeros_like(law.B)
            if law.derivatives is None
            else law.derivatives,
        },
        record={"law": {"A": law.A, "B": law.B, "C": law.C, "D": law.D}},
    )
