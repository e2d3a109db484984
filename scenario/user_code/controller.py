"""A controller that is the user's Python class, with one instance for each path."""

import copy
import inspect
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.actuator.buffer import NO_OFFSETS, Steps
from lossyloop.controller.stages.stage import Decision, Situation
from lossyloop.controller.tracking.target import Target
from lossyloop.plant.model import Array
from lossyloop.readers.matrices import describe_shape
from lossyloop.scenario.user_code.source import Code
from lossyloop.scenario.user_code.watch import Watch, real_numbers, shown


@dataclass(frozen=True, eq=False)
class Loop:
    """What the class is told once. Its fields are public: see docs/guides/your-own-code.md."""

    A: Array
    B: Array
    C: Array
    Q: Array
    R: Array
    u_min: Array
    u_max: Array
    dt: float | None
    lead: int


@dataclass(frozen=True, eq=False)
class Now:
    """What it is told in each step, in absolute values. Its fields are public too."""

    step: int
    time: float | None
    setpoint: Array
    target_state: Array
    target_input: Array


@dataclass(frozen=True, eq=False)
class Measured(Now):
    y: Array
    age: int | None


@dataclass(frozen=True, eq=False)
class Estimated(Now):
    x: Array


@dataclass(frozen=True, eq=False)
class UserClass:
    """Holding one runs no code; a `ClassControl` does."""

    code: Code
    parameters: Mapping[str, Any]
    plan_steps: int
    timeout: float | None
    loop: Loop
    starts: Steps  # the step from which each setpoint holds
    setpoints: Array


class ClassControl:
    def __init__(self, user: UserClass) -> None:
        self._user, self.plan_length = user, user.plan_steps
        self._watch = Watch(str(user.code.path), user.timeout, "controller.timeout")

    def start(self, paths: int) -> list[Any]:
        """An instance for each path. These cannot be copied, so `risk` refuses this kind."""
        return self._watch.run(lambda: [self._new_instance() for _ in range(paths)])

    def decide(self, situation: Situation) -> Decision:
        return self._watch.run(lambda: self._decide(situation))

    def _decide(self, situation: Situation) -> Decision:
        loop, paths = self._user.loop, len(situation.states)
        plans = np.zeros((paths, self.plan_length, len(loop.u_max)))
        counts = np.full(paths, NO_OFFSETS)
        zero = Target(np.zeros_like(situation.states), np.zeros_like(plans[:, 0]))
        target = situation.target or zero
        for path, instance in enumerate(situation.memory):
            if situation.retired is not None and situation.retired[path]:
                continue
            self._watch.calls += 1
            plan = self._plan(instance.control(self._now(situation, target, path)), situation.step)
            plans[path, : len(plan)] = np.clip(plan, loop.u_min, loop.u_max) - target.input[path]
            if self.plan_length > 1:
                counts[path] = len(plan) - 1
        return Decision(plans, counts)

    def _now(self, situation: Situation, targets: Target, path: int) -> Now:
        """Its arrays are copies, which the class may keep or write to."""
        user, step, target = self._user, situation.step, targets.state[path]
        row = np.searchsorted(user.starts, step, side="right") - 1
        time = step * user.loop.dt if user.loop.dt else None
        shared = (step, time, user.setpoints[row].copy(), target.copy(), targets.input[path].copy())
        if situation.outputs is None or situation.measured_at is None:
            return Estimated(*shared, x=situation.states[path] + target)
        measured_at = int(situation.measured_at[path].min())  # of the oldest output
        age = step - measured_at if measured_at >= 0 else None
        return Measured(*shared, y=situation.outputs[path] + user.loop.C @ target, age=age)

    def _new_instance(self) -> Any:
        """Runs the file afresh, so that instances share no global or class attribute."""
        watch, name = self._watch, self._user.code.name
        watch.calls += 1
        watch.subject, watch.line = "the file", None
        definition = self._user.code.load()
        watch.subject = name
        if not isinstance(definition, type) or not callable(getattr(definition, "control", None)):
            raise watch.failure("must be a class with a method control(self, now)")
        watch.begins_at(inspect.getattr_static(definition, "__init__"))
        instance = definition(**self._arguments(definition))
        watch.subject = f"{name}.control"
        watch.begins_at(instance.control)
        try:
            inspect.signature(instance.control).bind("now")
        except TypeError:
            raise watch.failure("must take the arguments (self, now)") from None
        return instance

    def _arguments(self, definition: type) -> dict[str, Any]:
        signature, arguments = inspect.signature(definition), dict(self._user.parameters)
        if "loop" in signature.parameters:
            arguments["loop"] = self._user.loop
        try:
            signature.bind(**arguments)
        except TypeError as error:
            raise self._watch.failure(
                f"cannot be made: {error}. Its arguments are `loop` and the keys of "
                "[controller.parameters]"
            ) from None
        return copy.deepcopy(arguments)

    def _plan(self, value: Any, step: int) -> Array:
        """What the class returned, as (step, input)."""
        array, inputs = real_numbers(value), len(self._user.loop.u_max)
        if array is None:
            raise self._watch.failure(f"returned {repr(value)[:80]} at step {step}, {self._need}")
        is_one_step = array.size == inputs == max(array.shape, default=1)
        is_rows = array.shape[1:] == (inputs,) or (inputs == 1 and array.ndim == 1)
        if not (is_one_step or (is_rows and 1 <= len(array) <= self.plan_length)):
            found = f"the wrong shape, {describe_shape(array.shape)},"
            raise self._watch.failure(f"returned {found} at step {step}, {self._need}")
        if not np.isfinite(array).all():
            raise self._watch.failure(
                f"returned NaN or infinity at step {step}: {shown(array.ravel())}"
            )
        return array.reshape(-1, inputs)

    @property
    def _need(self) -> str:
        inputs = len(self._user.loop.u_max)
        values = "one real number" if inputs == 1 else f"{inputs} real numbers, one for each input"
        if self.plan_length == 1:
            return f"but must return {values}. For a plan, set controller.plan_steps"
        return f"but must return up to {self.plan_length} rows of {values}"
