"""A plant that is the user's Python function, of dx/dt or of the next state."""

import inspect
from collections.abc import Callable, Mapping, Sequence
from functools import partial
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.integration import Integrator, Stuck
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.readers.matrices import describe_shape
from lossyloop.scenario.user_code.lanes import on_all_paths
from lossyloop.scenario.user_code.source import Code
from lossyloop.scenario.user_code.watch import CodeFailure, Watch, named, real_numbers

_FEWEST_FOR_LANES = 12  # for fewer rows, a loop is faster


class Labels(NamedTuple):
    """For messages. Either may be empty."""

    states: Sequence[str]
    inputs: Sequence[str]


class UserFunction:
    """f(x, u) on rows of states and inputs. Call it inside `watch.run`."""

    def __init__(
        self,
        code: Code,
        dt: float | None,
        timeout: float | None,
        labels: Labels,
        parameters: Mapping[str, float],
    ) -> None:
        self.labels = labels
        self.watch = Watch(str(code.path), timeout, "truth.timeout")
        self._domain_error: Exception | None = None
        self.takes_lanes: bool | None = None  # None until it has been tried
        function = self.watch.run(code.load)
        self.watch.subject = code.name
        self.watch.begins_at(function)
        self._function = self._of_two_arguments(function, dt, parameters)

    def __call__(self, states: Array, applied: Array) -> Array:
        """A row outside the function's domain is NaN, since it may be only a trial of ours."""
        if len(states) < _FEWEST_FOR_LANES or self.takes_lanes is False:
            return self._row_by_row(states, applied)
        self.watch.calls += 1
        try:
            together = on_all_paths(self._function, states, applied)
        except Exception:
            self.takes_lanes = False
            return self._row_by_row(states, applied)
        if self.takes_lanes is None:
            apart = self._row_by_row(states, applied)
            margin = 1e-12 * abs(apart).max(axis=0)
            self.takes_lanes = bool((abs(together - apart) <= margin).all())
            return apart
        return together

    def not_finite(self, state: Array, applied: Array) -> CodeFailure:
        """The failure for a row whose result was not finite."""
        self._domain_error = None
        self._row_by_row(state[None], applied[None])
        if self._domain_error:
            return self.watch.raised(self._domain_error)
        return self.watch.failure(f"returned NaN or infinity at {self.point(state, applied)}")

    def point(self, state: Array, applied: Array) -> str:
        return f"{named(state, self.labels.states, 'x')}, {named(applied, self.labels.inputs, 'u')}"

    def _row_by_row(self, states: Array, applied: Array) -> Array:
        results = np.empty(states.shape)
        shape = states.shape[1:]
        # The function may write to its arguments.
        for row, (x, u) in enumerate(zip(states.copy(), applied.copy(), strict=True)):
            self.watch.calls += 1
            try:
                value = self._function(x, u)
            except (OverflowError, ValueError) as error:
                if isinstance(error, ValueError) and not _is_domain_error(error):
                    raise
                self._domain_error = error
                results[row] = np.nan
                continue
            is_usual = type(value) is np.ndarray and value.shape == shape and value.dtype == float
            results[row] = value if is_usual else self._vector(value, shape[0])
        return results

    def _vector(self, value: Any, states: int) -> Array:
        array = real_numbers(value)
        if array is None:
            found = repr(value)[:80]
        elif array.size == states == max(array.shape, default=1):
            return array.ravel()
        else:
            found = f"the wrong shape, {describe_shape(array.shape)}"
        raise self.watch.failure(
            f"returned {found}, but must return {states} real numbers, one for each state"
        )

    def _of_two_arguments(
        self, function: Any, dt: float | None, parameters: Mapping[str, float]
    ) -> Callable[[Any, Any], Any]:
        try:
            signature = inspect.signature(function)
            extras = {"dt": dt} if dt and "dt" in signature.parameters else {}
            signature.bind("x", "u", **(extras | dict(parameters)))
        except TypeError as error:
            raise self.watch.failure(
                "must be a function of (x, u), or of (x, u, dt) where plant.dt is given, with any "
                f"further arguments in truth.parameters ({error})"
            ) from None
        except ValueError:  # compiled code may have no signature
            extras = {}
        return partial(function, **(extras | dict(parameters)))


def _is_domain_error(error: ValueError) -> bool:
    """As the math module words it, before and since Python 3.14."""
    return str(error).startswith(("math domain error", "expected a nonnegative", "expected a pos"))


class FunctionTruth:
    can_clone = True

    def __init__(
        self, function: UserFunction, model: LinearPlant, integrator: Integrator | None
    ) -> None:
        """Without an integrator, the function gives the next state."""
        self.function, self._integrator = function, integrator
        if integrator:
            function.watch.run(lambda: integrator.expect(model.x0, model.resting_input))

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        return self.hold(states, applied, np.ones(len(states)), retired)

    def hold(
        self, states: Array, applied: Array, durations: Array, retired: NDArray[np.bool_] | None
    ) -> Array:
        moving = slice(None) if retired is None else ~retired
        following = states.copy()
        following[moving] = self.function.watch.run(
            lambda: self._advance(states[moving], applied[moving], durations[moving])
        )
        return following

    def _advance(self, states: Array, applied: Array, durations: Array) -> Array:
        if self._integrator is None:
            following = self.function(states, applied)
            for row in np.flatnonzero(~np.isfinite(following).all(axis=1)):
                raise self.function.not_finite(states[row], applied[row])
            return following
        try:
            return self._integrator.advance(states, applied, durations)
        except Stuck as stuck:
            raise self._explained(stuck) from None

    def _explained(self, stuck: Stuck) -> CodeFailure:
        if stuck.undefined:
            return self.function.not_finite(stuck.state, stuck.applied)
        return self.function.watch.failure(
            f"cannot be integrated past {self.function.point(stuck.state, stuck.applied)}. "
            "It escapes to infinity there, switches without end, or is random. Smooth any "
            "switch, as with tanh(v / 0.001) for sign(v)"
        )
