"""Which QPs need stabilised variables, and which cannot be solved accurately at all."""

from dataclasses import replace

from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.stabilised import StabilisedCost, stabilisable_offsets
from lossyloop.controller.solving.shortcuts.unconstrained import UnconstrainedOptimum

# In terms of `Problem.amplification`. Beyond the first, a solver's tolerance would show in the
# inputs; beyond the second, so would the rounding of the plain Hessian.
_PLAIN_ENOUGH, _HOPELESS = 1e4, 1e9


def needs_stabilising(problem: Problem) -> bool:
    return problem.amplification > _PLAIN_ENOUGH


def obstacle(problem: Problem) -> str | None:
    """Why rounding would decide the inputs, and a mend other than a shorter horizon."""
    if problem.amplification <= _HOPELESS:
        return None
    if not stabilisable_offsets(problem):
        return "the policy cannot answer every loss. Set interval = 1 and leave memory out"
    noisy = problem.memory > 0 and problem.noise.stated_covariance.any()
    if not noisy:
        return None
    if problem.interval > 1 and problem.memory < problem.horizon - 1:
        return "the policy forgets noise before it has died out. Leave memory out"
    qp = QP(problem)
    cost = StabilisedCost(qp)
    if not UnconstrainedOptimum(qp, cost.gain, cost.rest).fits_at_rest:
        return 'the noise feedback that it needs exceeds the input bound. Use kind = "ppc"'
    return None


def longest_sound_horizon(problem: Problem) -> int:
    """The longest that needs no more than the plain Hessian's digits."""
    sound, unsound = 0, problem.horizon
    while unsound - sound > 1:
        middle = (sound + unsound) // 2
        if replace(problem, horizon=middle).amplification <= _HOPELESS:
            sound = middle
        else:
            unsound = middle
    return sound
