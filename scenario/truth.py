"""The plant of a [truth] table, resolved: how it is stored and started."""

from collections.abc import Collection, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from lossyloop.controller.splitting import surely_decays
from lossyloop.controller.stability.modes import analyse
from lossyloop.controller.tracking.steady_states import SteadyStates
from lossyloop.plant.dead_time import expanded_like
from lossyloop.plant.integration import Integrator
from lossyloop.plant.model import Array, LinearPlant, SteadyState
from lossyloop.plant.noise import Noise
from lossyloop.plant.truth import LinearTruth, ScaledInputs, TruePlant
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.model import stored_model
from lossyloop.scenario.user_code.files import UserFile
from lossyloop.scenario.user_code.fmu import Fmu, FmuTruth
from lossyloop.scenario.user_code.fmu_file import describe, real_variables
from lossyloop.scenario.user_code.function import FunctionTruth, Labels, UserFunction
from lossyloop.scenario.user_code.parameters import require_known
from lossyloop.scenario.user_code.source import Code

if TYPE_CHECKING:
    from lossyloop.scenario.resolved import Scenario


@dataclass(frozen=True, eq=False)
class Function:
    code: Code
    continuous: bool
    timeout: float | None


@dataclass(frozen=True, eq=False)
class Truth:
    """A [truth] table, resolved. Holding one runs no code; `start` does."""

    source: LinearPlant | Function | Fmu
    noisy: bool
    # For code and FMUs alone:
    parameters: Mapping[str, float] = field(default_factory=dict)
    gains: Array | None = None  # the factor on each input's effect
    is_stored: bool = False  # its file was checked when it was first read, and may be gone

    @property
    def file(self) -> UserFile | None:
        if isinstance(self.source, Function):
            return self.source.code.file
        return self.source.file if isinstance(self.source, Fmu) else None

    @property
    def is_continuous(self) -> bool:
        """Whether it can be moved by a part of a step."""
        if isinstance(self.source, LinearPlant):
            return self.source.continuous_A is not None
        return self.source.is_continuous if isinstance(self.source, Fmu) else self.source.continuous

    def scaled(self, gains: Array) -> Self:
        """With each input's effect so many times as large, about the operating point."""
        source = self.source
        if not isinstance(source, LinearPlant):
            return replace(self, gains=gains if self.gains is None else gains * self.gains)
        core = source.core
        rates = None if core.continuous_B is None else core.continuous_B * gains
        core = replace(core, B=core.B * gains, continuous_B=rates)
        return replace(self, source=expanded_like(core, source))

    def expanded_like(self, model: LinearPlant, place: Place) -> Self:
        """With the same states as `model`, which has made room for its own."""
        if isinstance(self.source, LinearPlant):
            return replace(self, source=expanded_like(self.source, model))
        if model.hidden:
            raise place.error(
                "is code or an FMU, which cannot hold the hidden states of a dead time or of a "
                "transfer function beyond the first order. Give it as num and den, or as A and B."
            )
        return self

    def require_parameters(self, names: Collection[str], place: Place) -> None:
        """As far as that can be told without running anything."""
        source = self.source
        if self.is_stored or not names:
            return
        if isinstance(source, Fmu):
            variables = real_variables(describe(source.file.content)).values()
            known = [v.name for v in variables if v.causality == "parameter" and v.size == 1]
            require_known(names, known, "the FMU", place)
        elif isinstance(source, Function) and (arguments := source.code.arguments()) is not None:
            known = [name for name in arguments[2:] if name != "dt"]
            require_known(names, known, source.code.name, place)

    def stored(self, *, continuous: bool) -> dict[str, Any]:
        source = self.source
        entries: dict[str, Any]
        if isinstance(source, LinearPlant):
            entries = stored_model(source, continuous=continuous)
        elif isinstance(source, Function):
            entries = {**source.code.stored(), "continuous": source.continuous}
        else:
            entries = {"fmu": source.file.copy_name, "sha256": source.file.sha256}
            entries |= {"states": source.states, "inputs": source.inputs}
            if source.substeps > 1:
                entries["substeps"] = source.substeps
        if not isinstance(source, LinearPlant) and source.timeout:
            entries["timeout"] = source.timeout
        if self.gains is not None:
            entries["gain"] = self.gains.tolist()
        if self.parameters:
            entries["parameters"] = dict(self.parameters)
        return entries | {"noisy": self.noisy}

    def start(self, model: LinearPlant, noise: Noise, paths: int, divergence: float) -> TruePlant:
        """A path whose sum of |x_i| passes `divergence` is integrated no further."""
        source = self.source
        if isinstance(source, LinearPlant):
            return LinearTruth(source)
        if self.gains is not None:
            unscaled = replace(self, gains=None).start(model, noise, paths, divergence)
            return ScaledInputs(unscaled, self.gains, model.resting_point.input)
        noise_rms = np.sqrt(np.diag(noise.covariance))
        if noise.mean is not None:
            noise_rms = noise_rms + abs(noise.mean)
        if isinstance(source, Fmu):
            return FmuTruth(source, model, paths, noise_rms * self.noisy, self.parameters)
        labels = Labels(model.state_labels, model.input_labels)
        function = UserFunction(source.code, model.dt, source.timeout, labels, self.parameters)
        if not source.continuous:
            return FunctionTruth(function, model, None)
        assert model.dt
        integrator = Integrator(function, model.dt, _usual_sizes(model, noise_rms), divergence)
        return FunctionTruth(function, model, integrator)


def _usual_sizes(model: LinearPlant, noise_rms: Array) -> Array:
    sizes = np.max([abs(model.x0), abs(model.resting_point.state), noise_rms, model.input_reach], 0)
    return np.where(sizes > 0, sizes, sizes.max() or 1.0)


def reasons_from_truth(truth: Truth | None) -> list[str]:
    """Why [truth] voids the guarantee. A strictly stable plant is bounded for any input."""
    if truth is None:
        return []
    source = truth.source
    if not isinstance(source, LinearPlant):
        return ["the proof is for a linear model, and [truth] is code"]
    modes = analyse(replace(source, u_max=np.ones(source.inputs)))  # its bounds may be infinite
    if len(modes.A_o) or not surely_decays(source.A, modes.eigenvalues):
        return ["the plant of [truth] is not the model, and is not strictly stable"]
    return []


def true_targets(scenario: "Scenario") -> SteadyState:
    """Those that give the setpoints on the true plant, so that holding them costs nothing.

    Those of the model stand in for a plant that is code, or that cannot hold the setpoints.
    """
    reference, load = scenario.setting.reference, scenario.noise.mean
    assert reference is not None
    if scenario.truth and isinstance(scenario.truth.source, LinearPlant):
        Q, R = scenario.weight("Q"), scenario.weight("R")
        steady = SteadyStates(scenario.truth.source, reference.track, Q, R)
        points = steady.points(reference.setpoints, load)
        if not steady.misses(points, reference.setpoints).any():
            return steady.split(steady.tidied(points))
    return reference.targets_under(load)
