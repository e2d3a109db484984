"""The controller's model, from the user's function at an operating point."""

import numpy as np

from lossyloop.plant.linearisation import Motion, nearby_rest, tangent
from lossyloop.plant.model import Array, SteadyState
from lossyloop.plant.signals import Signal
from lossyloop.readers.matrices import Model
from lossyloop.readers.phrases import vector_text
from lossyloop.scenario.place import Place
from lossyloop.scenario.user_code.function import Labels, UserFunction
from lossyloop.scenario.user_code.watch import shown


def linearised(
    function: UserFunction, at: SteadyState, sizes: Array, place: Place, *, continuous: bool
) -> Model:
    """A = df/dx and B = df/du of f(x, u) at the equilibrium `at`, by finite differences.

    `sizes` scales the steps for the states and inputs that are zero there. `place` is [plant].
    """
    states, point = len(at.state), np.concatenate(at)

    def motion(rows: Array) -> Array:
        values = function.watch.run(lambda: function(rows[:, :states], rows[:, states:]))
        return values if continuous else values - rows[:, :states]

    found = tangent(motion, point, sizes)
    if not np.isfinite(found.value).all():
        raise function.watch.run(lambda: function.not_finite(*at))
    if not found.at_rest:
        moves = "dx/dt is" if continuous else "in one step the state moves by"
        raise place.at("x_op").error(
            f"is {shown(at.state)}, which with u_op = {shown(at.input)} is no equilibrium: "
            f"{moves} {shown(found.value, 3)}. {_mend(motion, point, sizes, states)}"
        )
    for index in np.flatnonzero(found.kinked):
        variable = _name(function.labels, int(index), states)
        raise place.at("x_op").error(
            f"is {shown(at.state)}, where {function.watch.subject} has a corner, a jump or an "
            f"edge along {variable}, and so no slope. Choose another point, or give plant.A and "
            "plant.B."
        )
    A, B = found.slopes[:, :states], found.slopes[:, states:]
    return Model(A if continuous else A + np.eye(states), B, continuous=continuous)


def _name(labels: Labels, index: int, states: int) -> str:
    letter, names = ("x", labels.states) if index < states else ("u", labels.inputs)
    place = index if index < states else index - states
    return Signal.parse(names[place]).name if names else f"{letter}[{place}]"


def _mend(motion: Motion, point: Array, sizes: Array, states: int) -> str:
    parts = {"u_op": slice(states, None), "x_op": slice(states)}
    mends = []
    for key, free in parts.items():
        rest = nearby_rest(motion, point, sizes, free)
        if rest is not None:
            mends.append(f"{key} = {vector_text(rest[free])}")
    if mends:
        return f"Set {', or else '.join(mends)}."
    rest = nearby_rest(motion, point, sizes, slice(None))
    if rest is None:
        return "None was found nearby: give a state and an input at which the plant rests."
    return f"Set x_op = {vector_text(rest[:states])} and u_op = {vector_text(rest[states:])}."
