"""A loop with exact timing, simulated in small steps. It shares no code with lossyloop."""

import numpy as np
import plants
from scipy.linalg import expm

PARTS = 100  # of a step. Delays are rounded to these

SERVO = plants.SERVO | {
    "plant": plants.SERVO["plant"] | {"u_max": np.inf},
    "actuator": {"idle": "hold", "timing": "exact"},
    "controller": {"kind": "linear", "K": [150, 0.45], "Q": [1e4, 0], "R": 1e-3},
}


def simulate_gain(A, B, K, Q, R, dt, x0, sensed, commanded, *, holds, kicks=None, u_max=np.inf):
    """The states at the samples, and each step's mean cost, under u = -K x.

    `sensed` and `commanded` are (step, path): transits in steps, with inf for a lost packet. The
    controller answers each measurement that is its newest, and the actuator takes each command
    that is its newest. Without `holds`, a command lasts for one period.
    `kicks()` gives the noise of one small step, as (path, state).
    """
    A, B, K, Q, R = (np.atleast_2d(np.array(each, float)) for each in (A, B, K, Q, R))
    (steps, paths), (size, inputs) = sensed.shape, B.shape
    moves = expm(np.block([[A, B], [np.zeros((inputs, size + inputs))]]) * dt / PARTS / 2)[:size]
    heard_at = np.arange(steps)[:, None] + sensed
    later = np.minimum.accumulate(heard_at[::-1])[::-1]
    is_answered = heard_at <= np.vstack([later[1:], np.full(paths, np.inf)])
    due = np.rint(np.where(is_answered, heard_at + commanded, np.inf) * PARTS)
    x, u = np.tile(x0, (paths, 1)).astype(float), np.zeros((paths, inputs))
    newest, taken_at = np.full(paths, -1), np.zeros(paths)
    states, costs, commands = [], np.zeros((steps, paths)), []
    for step in range(steps):
        states.append(x)
        commands.append(np.clip(-x @ K.T, -u_max, u_max))
        pending = np.flatnonzero((np.floor(due[: step + 1] / PARTS) == step).any(axis=1))
        for part in range(step * PARTS, (step + 1) * PARTS):
            if not holds:
                u[part >= taken_at + PARTS] = 0
            for sent in pending:
                takes = (due[sent] == part) & (newest < sent)
                u[takes], newest[takes], taken_at[takes] = commands[sent][takes], sent, part
            middle = np.hstack([x, u]) @ moves.T
            end = np.hstack([middle, u]) @ moves.T
            simpson = sum(w * (z @ Q * z).sum(1) for w, z in ((1, x), (4, middle), (1, end))) / 6
            costs[step] += (simpson + (u @ R * u).sum(1)) / PARTS
            x = end if kicks is None else end + kicks()
    return np.array(states), costs
