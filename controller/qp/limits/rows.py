"""The limited states along a plan, as rows on the state and on the policy's variables.

They are those of the nominal trajectory and, where a lost packet means a lost input, those of the
same plan through each outage that is not rare: of all links at once, and of each alone.

Some states must first go the wrong way, as a cart does under its pole. With such a zero z > 1,
the average of the state's future, weighted by z^-k, is set by the present whatever the inputs do.
That *capture point* must be within the limits too, or keeping to them would drop the pole.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from lossyloop.actuator.buffer import Mask
from lossyloop.controller.problem import Margins
from lossyloop.controller.qp.assembly import QP
from lossyloop.controller.qp.policy import DROPOUT, OFFSET, Index
from lossyloop.controller.splitting import balanced
from lossyloop.plant.model import Array

# Which variables reach the plant, and the steps that then matter.
_LossScenario = tuple[Mask, range]


class LimitRows(NamedTuple):
    """lower <= target[component] + on_state @ x + on_policy @ z <= upper."""

    component: Index
    on_state: Array
    on_policy: Array
    lower: Array
    upper: Array
    at_start: Array  # the same quantity at the plan's start, as rows on x
    back_off: Array  # by which the bounds lie inside the limits
    is_capture_point: Mask


def limit_rows(qp: QP, margins: Margins) -> tuple[LimitRows, LimitRows]:
    """The rows that a plan should meet; and those with a capture point in place of its state."""
    plant, horizon = qp.problem.plant, qp.layout.horizon
    assert plant.limits is not None
    limited = np.flatnonzero(np.isfinite(plant.limits).any(axis=0))
    own = np.eye(plant.states)[limited]
    captures = np.array([capture_point(plant.A, plant.B, row) for row in own])
    scenarios = list(_loss_scenarios(qp, margins))
    hard = _rows(qp, margins, limited, own, scenarios)
    soft = _rows(qp, margins, limited, captures, scenarios)
    nominal, _ = scenarios[0]
    end = _rows(qp, margins, limited, captures, [(nominal, range(horizon, horizon + 1))])
    pairs = zip(hard, end, strict=True)
    ended = (np.concatenate([along, last[end.is_capture_point]]) for along, last in pairs)
    return LimitRows._make(ended), soft


def capture_point(A: Array, B: Array, output: Array) -> Array:
    """The row on the state that gives it: c <- (z - 1) c inv(z I - A), for each real zero z > 1.

    c starts as `output`, and stays so if there is no such zero. The zeros are the generalised
    eigenvalues of the system matrix of (A - I, B, c), in balanced units.
    """
    from scipy.linalg import eigvals

    balanced_A, units = balanced(A)
    states = len(A)
    change = balanced_A - np.eye(states)
    rate = np.linalg.norm(change, 2) or 1.0
    change, row = change / rate, output * units
    effects = B / units[:, None]
    effects = effects / np.maximum(np.linalg.norm(effects, axis=0), 1e-300)
    mixed = effects @ np.sqrt(
        np.arange(1, B.shape[1] + 1)
    )  # a zero of all inputs is one of any mix
    pencil = np.block([[change, mixed[:, None]], [row / np.linalg.norm(row), 0]])
    poles = np.linalg.eigvals(change)
    with np.errstate(all="ignore"):
        zeros = eigvals(pencil, np.diag(np.r_[np.ones(states), 0]))
    for zero in zeros[(zeros.imag == 0) & (zeros.real > 1e-5) & (zeros.real < 1e5)].real:
        if abs(poles - zero).min() > 1e-6 * zero:
            average = zero * np.linalg.solve((zero * np.eye(states) - change).T, row)
            if abs(average @ effects).max() < 1e-7 * np.linalg.norm(average):
                row = average
    return np.asarray(row / units)


def _rows(
    qp: QP, margins: Margins, limited: Index, outputs: Array, scenarios: list[_LossScenario]
) -> LimitRows:
    plant, layout = qp.problem.plant, qp.layout
    assert plant.limits is not None
    free_responses = [outputs]
    for _ in range(layout.horizon + margins.outage):
        free_responses.append(free_responses[-1] @ plant.A)
    B = plant.B * layout.u_max
    effects = np.array(free_responses) @ B  # (steps later, output, input)
    effects[abs(effects) < 1e-9 * (abs(np.array(free_responses)) @ abs(B))] = 0.0  # rounding
    own_step, own_input = np.divmod(qp.row, layout.inputs)
    steps, on_policy = [], []
    for passed, constrained_steps in scenarios:
        for step in constrained_steps:
            acting = passed & (own_step < step)
            on_policy.append(effects[(step - 1 - own_step) * acting, :, own_input].T * acting)
            steps.append(step)
    is_capture_point = (outputs != np.eye(plant.states)[limited]).any(axis=1)
    back_off = margins.back_off[np.minimum(steps, len(margins.back_off)) - 1][:, limited]
    back_off = np.where(is_capture_point, margins.back_off[-1, limited], back_off)
    rows = LimitRows(
        component=np.tile(limited, len(steps)),
        on_state=np.vstack([free_responses[step] for step in steps]),
        on_policy=np.vstack(on_policy),
        lower=(plant.limits.lower[limited] + back_off).ravel(),
        upper=(plant.limits.upper[limited] - back_off).ravel(),
        at_start=np.tile(outputs, (len(steps), 1)),
        back_off=back_off.ravel(),
        is_capture_point=np.tile(is_capture_point, len(steps)),
    )
    kept = np.flatnonzero(rows.on_policy.any(axis=1))
    if layout.links > 1:  # the outage of a link that does not move a state repeats its rows
        whole = np.column_stack([rows.component, rows.on_state, rows.on_policy + 0.0])[kept]
        kept = kept[np.sort(np.unique(whole, axis=0, return_index=True)[1])]
    return LimitRows._make(part[kept] for part in rows)


def _loss_scenarios(qp: QP, margins: Margins) -> Iterator[_LossScenario]:
    """The first is the nominal one, without loss."""
    horizon, interval, outage = qp.layout.horizon, qp.problem.interval, margins.outage
    links = qp.layout.links
    never = np.zeros((horizon, links), bool)
    if margins.whole_plans:
        yield _passed(qp, never), range(1, max(horizon, outage + 1) + 1)
        return
    yield _passed(qp, never), range(1, horizon + 1)
    steps = np.arange(horizon)[:, None]
    alone = list(np.eye(links, dtype=bool)) if links > 1 else []
    for failing in [np.ones(links, bool), *alone]:
        for length in range(1, min(outage + 1, interval)):
            yield _passed(qp, failing & (steps < length)), range(length + 1, interval + 1)
        for first in range(1, interval + 1):
            yield _passed(qp, failing & (steps >= first)), range(first + 1, first + outage + 1)


def _passed(qp: QP, lost: Mask) -> Mask:
    """`lost` is (step, link). Noise gains are left out: what they feed back has the mean zero."""
    problem = qp.problem
    step, own_input = np.divmod(qp.row, qp.layout.inputs)
    own_packet = step, problem.link_of_input[own_input]
    has_arrived = np.logical_or.accumulate(~lost)
    buffered = has_arrived[own_packet] & (step < problem.interval) & (problem.protocol == "tp2")
    offsets = (qp.signal == OFFSET) & (~lost[own_packet] | buffered)
    gains = (qp.signal == DROPOUT) & ~lost[own_packet] & ~lost.ravel()[qp.layout.dropouts()]
    return np.asarray(offsets | gains)
