"""A plant that is an FMI 2 or 3 co-simulation FMU, with one instance for each path."""

import io
import shutil
import tempfile
import threading
import weakref
import zipfile
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.plant.model import Array, LinearPlant
from lossyloop.scenario.files.text import BadFile
from lossyloop.scenario.user_code.files import UserFile
from lossyloop.scenario.user_code.watch import CodeFailure, Watch, named, shown

_TOLERANCE = 1e-9  # asked of the FMU's own solver
_WARNING = 1  # the least status of a message that is kept

_loading = threading.Lock()  # FMPy changes the working folder while it loads a library


@dataclass(frozen=True)
class Variable:
    """One real number, or an FMI 3 array of them."""

    name: str
    reference: int
    causality: str
    unit: str
    size: int

    @property
    def labels(self) -> list[str]:
        names = [f"{self.name}_{number + 1}" for number in range(self.size)]
        # Brackets at the end of a label would be read as its unit.
        plain = self.name.replace("[", "_").replace("]", "")
        unit = f" [{self.unit}]" if self.unit else ""
        return [name + unit for name in (names if self.size > 1 else [plain])]


def describe(content: bytes) -> Any:
    """FMPy's model description. It runs nothing of the FMU. Raises BadFile."""
    try:
        import fmpy
    except ImportError:
        raise BadFile('needs FMPy. In the checkout, run `pip install ".[fmu]"`.') from None
    try:
        description = fmpy.read_model_description(io.BytesIO(content), validate=False)
    except Exception as error:  # of the archive, the XML or FMPy, each with types of its own
        raise BadFile(f"is no FMU that can be read ({error}). Export it again.") from None
    if description.fmiVersion[0] not in "23" or description.coSimulation is None:
        raise BadFile("is not for co-simulation in FMI 2 or 3. Export it as that.")
    folder = _binaries(description)
    names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if not any(name.replace("\\", "/").startswith(folder) for name in names):
        raise BadFile(f"has nothing in {folder}. Export it for this platform.")
    return description


def _binaries(description: Any) -> str:
    from fmpy import platform, platform_tuple

    return f"binaries/{platform if description.fmiVersion[0] == '2' else platform_tuple}/"


def real_variables(description: Any) -> dict[str, Variable]:
    found = {}
    for each in description.modelVariables:
        if each.type in ("Real", "Float64"):
            unit = each.unit or getattr(each.declaredType, "unit", None) or ""
            size = int(np.prod(each.shape or ()))
            found[each.name] = Variable(each.name, each.valueReference, each.causality, unit, size)
    return found


class _Instance:
    """Hides the difference between the two versions of FMI."""

    def __init__(self, slave: Any, is_fmi2: bool) -> None:
        self.slave, self._is_fmi2 = slave, is_fmi2
        self._steps = 0

    def get(self, variables: list[Variable]) -> Array:
        references = [each.reference for each in variables]
        if self._is_fmi2:
            return np.array(self.slave.getReal(references))
        return np.array(self.slave.getFloat64(references, sum(each.size for each in variables)))

    def set(self, variables: list[Variable], values: Array, changed: NDArray[np.bool_]) -> None:
        write = self.slave.setReal if self._is_fmi2 else self.slave.setFloat64
        start = 0
        for each in variables:
            end = start + each.size
            if changed[start:end].any():
                write([each.reference], values[start:end].tolist())
            start = end

    def initialise(self) -> None:
        if self._is_fmi2:
            self.slave.setupExperiment(tolerance=_TOLERANCE, startTime=0.0)
            self.slave.enterInitializationMode()
        else:
            self.slave.enterInitializationMode(tolerance=_TOLERANCE, startTime=0.0)
        self.slave.exitInitializationMode()

    def step(self, dt: float) -> bool:
        """Whether the FMU is willing to go on."""
        outcome = self.slave.doStep(self._steps * dt, dt)
        self._steps += 1
        return self._is_fmi2 or not (outcome[1] or outcome[2])


@dataclass(frozen=True, eq=False)
class Fmu:
    file: UserFile
    states: list[str]
    inputs: list[str]
    timeout: float | None


class FmuTruth:
    can_clone = False  # it may have states of its own, which the loop does not see

    def __init__(self, fmu: Fmu, model: LinearPlant, paths: int, nudges: Array) -> None:
        """`nudges` is the size of the noise on each state, which must be written into the FMU."""
        assert model.dt
        self._model, self._dt = model, model.dt
        self._watch = Watch(str(fmu.file.path), fmu.timeout, "truth.timeout")
        self._watch.subject = "the FMU"
        try:
            self._description = describe(fmu.file.content)
        except BadFile as error:
            raise self._watch.failure(str(error)) from None
        variables = real_variables(self._description)
        if unknown := [name for name in (*fmu.states, *fmu.inputs) if name not in variables]:
            raise self._watch.failure(f"has no real variable {unknown[0]}")
        self._states = [variables[name] for name in fmu.states]
        self._inputs = [variables[name] for name in fmu.inputs]
        self._folder = tempfile.mkdtemp(prefix="lossyloop-fmu-")
        self._instances: list[_Instance] = []
        self._messages: list[str] = []
        self._idle = threading.Event()
        weakref.finalize(self, _release, self._instances, self._folder, self._idle)
        zipfile.ZipFile(io.BytesIO(fmu.file.content)).extractall(self._folder)
        self._held = np.tile(model.x0, (paths, 1))
        self._run(lambda: self._prepare(paths, nudges))

    def advance(
        self, states: Array, applied: Array, retired: NDArray[np.bool_] | None = None
    ) -> Array:
        def step_all() -> None:
            for path, instance in enumerate(self._instances):
                if retired is None or not retired[path]:
                    instance.set(self._states, states[path], states[path] != self._held[path])
                    self._held[path] = self._step(instance, applied[path])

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

    def _prepare(self, paths: int, nudges: Array) -> None:
        x0 = self._model.x0
        own_start = self._new_instance(np.zeros(len(x0), bool)).get(self._states)
        _free(self._instances)
        changed = ~np.isclose(own_start, x0, rtol=1e-12, atol=0)
        if changed.any() and not self._takes_start(changed):
            raise self._watch.failure(
                f"starts at {shown(own_start, 15)}, and does not take plant.x0. Set plant.x0 to "
                "that, or name variables that have start values in truth.states"
            )
        undisturbed = self._second_state(changed, np.zeros(len(x0))) if nudges.any() else None
        for state in np.flatnonzero(nudges):
            nudge = np.where(np.arange(len(x0)) == state, nudges + 1e-6 * abs(x0), 0.0)
            disturbed = self._second_state(changed, nudge)
            if disturbed is None or undisturbed is None or np.array_equal(disturbed, undisturbed):
                raise self._watch.failure(
                    f"does not let {self._model.state_signals[state].name} be changed between "
                    "steps, so noise cannot be added to it. Set truth.noisy = false"
                )
        self._messages.clear()
        for _ in range(paths):
            self._new_instance(changed)

    def _takes_start(self, changed: NDArray[np.bool_]) -> bool:
        from fmpy.fmi1 import FMICallException

        try:
            instance = self._new_instance(changed)
        except FMICallException:
            return False
        echoes = np.allclose(instance.get(self._states), self._model.x0, rtol=1e-12, atol=0)
        # An output may echo a value that the FMU's own state never sees.
        reached = self._step(instance, self._model.resting_input)
        unchanged = self._new_instance(np.zeros_like(changed))
        moves = not np.array_equal(reached, self._step(unchanged, self._model.resting_input))
        _free(self._instances)
        return bool(echoes and moves)

    def _second_state(self, changed: NDArray[np.bool_], nudge: Array) -> Array | None:
        """After a nudge between two steps. None if the FMU refuses it."""
        from fmpy.fmi1 import FMICallException

        instance, resting = self._new_instance(changed), self._model.resting_input
        nudged = self._step(instance, resting) + nudge
        try:
            instance.set(self._states, nudged, nudge != 0)
        except FMICallException:
            reached = None
        else:
            reached = self._step(instance, resting)
        _free(self._instances)
        return reached

    def _new_instance(self, changed: NDArray[np.bool_]) -> _Instance:
        """It starts at x0 in the `changed` states, and at its own values in the others."""
        from fmpy import instantiate_fmu

        self._watch.calls += 1
        messages = self._messages

        def log(*arguments: Any) -> None:
            *_, status, _, message = arguments
            if status >= _WARNING:
                messages[:] = [" ".join(message.decode(errors="replace").split())]

        with _loading:
            slave = instantiate_fmu(
                self._folder,
                self._description,
                "CoSimulation",
                logger=log,
                library_path=self._own_library(),
            )
        instance = _Instance(slave, self._description.fmiVersion[0] == "2")
        self._instances.append(instance)
        instance.set(self._states, self._model.x0, changed)
        instance.initialise()
        return instance

    def _own_library(self) -> str | None:
        """A copy, with its own global variables, for an FMU whose instances would share them."""
        from fmpy import sharedLibraryExtension

        interface = self._description.coSimulation
        if not interface.canBeInstantiatedOnlyOncePerProcess:
            return None
        folder = f"{self._folder}/{_binaries(self._description)}"
        library = f"{folder}{interface.modelIdentifier}{sharedLibraryExtension}"
        return str(shutil.copy(library, f"{folder}{self._watch.calls}{sharedLibraryExtension}"))

    def _step(self, instance: _Instance, applied: Array) -> Array:
        self._watch.calls += 1
        instance.set(self._inputs, applied, np.ones(len(applied), bool))
        if not instance.step(self._dt):
            raise self._watch.failure("ended the simulation")
        state = instance.get(self._states)
        if not np.isfinite(state).all():
            values = named(state, self._model.state_labels, "x")
            raise self._watch.failure(f"returned NaN or infinity: {values}")
        return state


def _free(instances: list[_Instance]) -> None:
    while instances:
        instances.pop().slave.freeInstance()


def _release(instances: list[_Instance], folder: str, idle: threading.Event) -> None:
    if idle.is_set():  # an FMU that has failed or still runs is not called again
        _free(instances)
    shutil.rmtree(folder, ignore_errors=True)
