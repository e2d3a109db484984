"""A plant that is an FMI 2 or 3 co-simulation FMU, with one instance for each path."""

import io
import logging
import math
import shutil
import tempfile
import threading
import weakref
import zipfile
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass
from functools import cache, cached_property
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.readers.text import BadFile
from lossyloop.scenario.user_code.files import UserFile
from lossyloop.scenario.user_code.fmu_file import (
    binaries,
    describe,
    real_variables,
    require_whole_steps,
    takes_any_step,
    takes_step,
)
from lossyloop.scenario.user_code.fmu_instance import Instance, listen
from lossyloop.scenario.user_code.watch import CodeFailure, Watch, named, shown

_TRIAL_STEPS = 20  # over which a call is compared with two of half its length
_ROUNDING = 1e-9  # of a step
_LARGEST_CHANGE = 0.01  # that this may make without a warning, as a share of a state's motion

log = logging.getLogger("lossyloop")


@dataclass(frozen=True, eq=False)
class Fmu:
    file: UserFile
    states: list[str]
    inputs: list[str]
    timeout: float | None
    substeps: int = 1  # calls for each step

    @cached_property
    def is_continuous(self) -> bool:
        """One that cannot be read is refused when it is started."""
        if isinstance(self.file.found, str):
            return True
        with suppress(BadFile):
            return takes_any_step(describe(self.file.content))
        return True


class FmuTruth:
    can_clone = False  # it may have states of its own, which the loop does not see

    def __init__(
        self,
        fmu: Fmu,
        model: LinearPlant,
        paths: int,
        noise_sizes: Array,
        parameters: Mapping[str, float],
    ) -> None:
        """`noise_sizes` has the noise's RMS on each state. Noise must be written into the FMU."""
        assert model.dt
        self._model, self._dt, self._substeps = model, model.dt, fmu.substeps
        self._watch = Watch(str(fmu.file.path), fmu.timeout, "truth.timeout")
        self._watch.subject = "the FMU"
        try:
            self._description = describe(fmu.file.content)
            require_whole_steps(self._description, model.dt, fmu.substeps)
        except BadFile as error:
            raise self._watch.failure(str(error)) from None
        variables = real_variables(self._description)
        names = (*fmu.states, *fmu.inputs, *parameters)
        if unknown := [name for name in names if name not in variables]:
            raise self._watch.failure(f"has no real variable {unknown[0]}")
        self._states = [variables[name] for name in fmu.states]
        self._inputs = [variables[name] for name in fmu.inputs]
        self._parameters = [variables[name] for name in parameters]
        self._values = np.array(list(parameters.values()), float)
        is_single = [each.type == "Float32" for each in self._states for _ in each.entries]
        self._precision = np.where(is_single, np.finfo(np.float32).eps, 1e-12)
        self._folder = tempfile.mkdtemp(prefix="lossyloop-fmu-")
        self._instances: list[Instance] = []
        self._messages: list[str] = []
        self._idle = threading.Event()
        weakref.finalize(self, _release, self._instances, self._folder, self._idle)
        zipfile.ZipFile(io.BytesIO(fmu.file.content)).extractall(self._folder)
        self._is_sampled = False  # whether it takes one step a call, of any length
        self._held = np.tile(model.x0, (paths, 1))
        self._run(lambda: self._prepare(paths, noise_sizes))

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        return self._move(states, applied, np.ones(len(states)), retired)

    def hold(
        self, states: Array, applied: Array, durations: Array, retired: NDArray[np.bool_] | None
    ) -> Array:
        if self._is_sampled:
            raise self._watch.failure(
                "takes one step in a call of any length, so it has no state between its samples. "
                'Round the delays, with actuator.timing = "ideal" or "tick"'
            )
        moved = self._move(states, applied, durations, retired)
        return np.where(durations[:, None] > _ROUNDING, moved, states)

    def _move(
        self, states: Array, applied: Array, durations: Array, retired: NDArray[np.bool_] | None
    ) -> Array:
        def step_all() -> None:
            for path, share in enumerate(durations.tolist()):
                if share > _ROUNDING and (retired is None or not retired[path]):
                    instance = self._instances[path]
                    instance.set(self._states, states[path], states[path] != self._held[path])
                    calls = math.ceil(share * self._substeps - _ROUNDING)
                    self._held[path] = self._step(instance, applied[path], calls, share)

        self._run(step_all)
        return self._held.copy()

    def _run(self, task: Any) -> None:
        self._idle.clear()
        try:
            self._watch.run(task)
        except CodeFailure as failure:
            said = f" Its last message: {self._messages[-1]}" if self._messages else ""
            raise CodeFailure(f"{failure}{said}"[:900]) from None
        self._idle.set()

    def _prepare(self, paths: int, noise_sizes: Array) -> None:
        listen(self._messages)
        x0 = self._model.x0
        own_start = self._new_instance(np.zeros(len(x0), bool)).get(self._states)
        _free(self._instances)
        changed = ~self._is_x0(own_start)
        if changed.any() and not self._takes_start(changed):
            raise self._watch.failure(
                f"starts at {shown(own_start, 15)}, and does not take plant.x0. Set plant.x0 to "
                "that, or name variables that have start values in truth.states"
            )
        undisturbed = self._second_state(changed, np.zeros(len(x0))) if noise_sizes.any() else None
        for state in np.flatnonzero(noise_sizes):
            perturbation = np.where(np.arange(len(x0)) == state, noise_sizes + 1e-6 * abs(x0), 0.0)
            disturbed = self._second_state(changed, perturbation)
            if disturbed is None or undisturbed is None or np.array_equal(disturbed, undisturbed):
                raise self._watch.failure(
                    f"does not let {self._model.state_signals[state].name} be changed between "
                    "steps, so noise cannot be added to it. Set truth.noisy = false"
                )
        self._try_half_steps(changed)
        self._messages.clear()
        for _ in range(paths):
            self._new_instance(changed)

    def _is_x0(self, state: Array) -> NDArray[np.bool_]:
        return abs(state - self._model.x0) <= self._precision * abs(self._model.x0)

    def _takes_start(self, changed: NDArray[np.bool_]) -> bool:
        from fmpy.fmi1 import FMICallException

        try:
            instance = self._new_instance(changed)
        except FMICallException:
            return False
        if not self._is_x0(instance.get(self._states)).all():
            return False
        # An output may echo a value that the FMU's own state never sees, so each must tell.
        reached = self._step(instance, self._model.resting_input)
        matters = abs(self._model.A).max(axis=0) > 1e-9  # a pure delay forgets its start
        for state in np.flatnonzero(changed & matters):
            _free(self._instances)
            others = self._new_instance(changed & (np.arange(len(changed)) != state))
            if np.array_equal(reached, self._step(others, self._model.resting_input)):
                return False
        _free(self._instances)
        return True

    def _try_half_steps(self, changed: NDArray[np.bool_]) -> None:
        """Warns of an FMU whose solver is only as fine as its calls are short."""
        if not takes_step(self._description, self._dt / self._substeps / 2):
            return
        coarse = self._step_response(changed, self._substeps)
        fine = self._step_response(changed, 2 * self._substeps)
        steps = min(len(coarse), len(fine))
        coarse, fine = coarse[:steps], fine[:steps]
        if np.array_equal(coarse[::2], fine[: len(coarse[::2])]):
            self._is_sampled = bool(np.ptp(coarse, axis=0).any())
            return
        rounding = 1e3 * self._precision * abs(fine).max(axis=0) + 1e-9 * abs(fine).max()
        motion = np.maximum(np.ptp(fine, axis=0), np.ptp(coarse, axis=0)) + rounding
        change = abs(coarse - fine).max(axis=0) / np.where(motion > 0, motion, 1.0)
        if change.max() > _LARGEST_CHANGE:
            name = self._model.state_signals[change.argmax()].name
            _warn_once(
                f"{self._watch.file}: halving the FMU's step changes {name} by {change.max():.0%}, "
                "so its results are not accurate.\n"
                f"  Raise truth.substeps, which is {self._substeps}, until this warning ends."
            )

    def _step_response(self, changed: NDArray[np.bool_], substeps: int) -> Array:
        """From x0, to a tenth of the inputs' reach, for as many steps as the FMU will take."""
        from fmpy.fmi1 import FMICallException

        model = self._model
        reach = model.u_max - model.resting_input
        applied = model.resting_input + np.where(np.isfinite(reach), reach, 1.0) / 10
        instance, states = self._new_instance(changed), [model.x0]
        with suppress(FMICallException, CodeFailure):
            for _ in range(_TRIAL_STEPS):
                states.append(self._step(instance, applied, substeps))
        _free(self._instances)
        return np.array(states)

    def _second_state(self, changed: NDArray[np.bool_], perturbation: Array) -> Array | None:
        """After a perturbation between two steps. None if the FMU refuses it."""
        from fmpy.fmi1 import FMICallException

        instance, resting = self._new_instance(changed), self._model.resting_input
        perturbed = self._step(instance, resting) + perturbation
        try:
            instance.set(self._states, perturbed, perturbation != 0)
        except FMICallException:
            reached = None
        else:
            reached = self._step(instance, resting)
        _free(self._instances)
        return reached

    def _new_instance(self, changed: NDArray[np.bool_]) -> Instance:
        """It starts at x0 in the `changed` states, and at its own values in the others."""
        self._watch.calls += 1
        instance = Instance(self._folder, self._description, self._own_library())
        self._instances.append(instance)
        instance.set(self._parameters, self._values, np.ones(len(self._values), bool))
        instance.set(self._states, self._model.x0, changed)
        instance.initialise()
        return instance

    def _own_library(self) -> str | None:
        """A copy, with its own global variables, for an FMU whose instances would share them."""
        from fmpy import sharedLibraryExtension

        interface = self._description.coSimulation
        if not interface.canBeInstantiatedOnlyOncePerProcess:
            return None
        folder = f"{self._folder}/{binaries(self._description)}"
        library = f"{folder}{interface.modelIdentifier}{sharedLibraryExtension}"
        return str(shutil.copy(library, f"{folder}{self._watch.calls}{sharedLibraryExtension}"))

    def _step(
        self, instance: Instance, applied: Array, substeps: int | None = None, share: float = 1.0
    ) -> Array:
        """For that share of a step, in so many calls."""
        substeps = substeps or self._substeps
        instance.set(self._inputs, applied, np.ones(len(applied), bool))
        for _ in range(substeps):
            self._watch.calls += 1
            if not instance.step(share * self._dt / substeps):
                raise self._watch.failure("ended the simulation")
        state = instance.get(self._states)
        if not np.isfinite(state).all():
            values = named(state, self._model.state_labels, "x")
            raise self._watch.failure(f"returned NaN or infinity: {values}")
        return state


@cache
def _warn_once(text: str) -> None:
    """A sweep starts the FMU for each batch."""
    log.warning(text)


def _free(instances: list[Instance]) -> None:
    while instances:
        instances.pop().free()


def _release(instances: list[Instance], folder: str, idle: threading.Event) -> None:
    if idle.is_set():  # an FMU that has failed or still runs is not called again
        _free(instances)
    shutil.rmtree(folder, ignore_errors=True)
