"""The [noise] table."""

from dataclasses import replace
from typing import Annotated, Any

import numpy as np
from pydantic import ConfigDict

from lossyloop.plant.model import Array, LinearPlant, sampled_covariance
from lossyloop.plant.noise import SHAPES, Noise
from lossyloop.readers.matrices import LARGEST_NUMBER
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue, compact
from lossyloop.scenario.keys.states import state_vector, state_weight
from lossyloop.scenario.keys.table import Table, optional
from lossyloop.scenario.keys.values import Choice
from lossyloop.scenario.place import Place


class NoiseTable(Table):
    model_config = ConfigDict(
        json_schema_extra={"oneOf": [{"required": ["covariance"]}, {"required": ["intensity"]}]}
    )

    covariance: Matrix | None = optional(
        None, "The covariance of w in one step, even for a continuous model. It may be 0."
    )
    intensity: Matrix | None = optional(
        None, "The intensity of white noise on dx/dt. Give this or `covariance`."
    )
    kind: Annotated[str, Choice(SHAPES)] = optional(
        "gaussian", "The law of each component. A Gaussian copula joins correlated ones."
    )
    mean: Matrix = optional(0, "A constant disturbance in each step, unknown to the controller.")

    def resolve(self, place: Place, plant: LinearPlant) -> Noise:
        stated = compact(self._step_covariance(place, plant)).square
        mean = state_vector(self.mean, place.at("mean"), plant, np.zeros(plant.states))
        noise = Noise(self.kind, stated, mean if mean.any() else None)
        if self.intensity is not None:
            intensity = state_weight(self.intensity, place.at("intensity"), plant)
            noise = replace(noise, intensity=intensity)
        deviations = np.sqrt(np.diag(stated))
        error = abs(noise.covariance - stated)
        if (error > 1e-3 * np.outer(deviations, deviations)).any():
            place.notes.append(
                f"Correlations this strong are met only roughly by {noise.kind} noise: the "
                f"covariance is off by up to {error.max():.2g}."
            )
        _note_keys_per_step(place, plant, noise, from_intensity=self.intensity is not None)
        return noise

    def _step_covariance(self, place: Place, plant: LinearPlant) -> Array:
        if self.intensity is None:
            if self.covariance is None:
                raise place.at("covariance").missing("0.01")
            return state_weight(self.covariance, place.at("covariance"), plant)
        here = place.at("intensity")
        if self.covariance is not None:
            raise here.beside("covariance")
        core = plant.core
        if core.continuous_A is None or plant.dt is None:
            raise here.error(
                "needs a continuous-time model, but the plant is sampled already. Give "
                "noise.covariance, or the plant as dx/dt with plant.continuous = true."
            )
        intensity = state_weight(self.intensity, here, core)
        covariance = sampled_covariance(core.continuous_A, intensity, plant.dt)
        if not abs(covariance).max() <= LARGEST_NUMBER:
            raise here.error("overflows within one step. Lower it, or shorten plant.dt.")
        covariance = MatrixValue(covariance).weight(here, core.states, "state")
        return np.pad(covariance, (0, plant.states - core.states))


def _note_keys_per_step(
    place: Place, plant: LinearPlant, noise: Noise, *, from_intensity: bool
) -> None:
    """Notes that noise given per step changes its meaning when plant.dt is overridden."""
    if plant.core.continuous_A is None or "plant.dt" not in place.origin.overridden:
        return
    if noise.stated_covariance.any() and not from_intensity:
        place.notes.append(
            "noise.covariance is for one step, so a shorter plant.dt meets more noise in a "
            "second: to compare sample times, give noise.intensity in its place."
        )
    if noise.mean is not None:
        place.notes.append(
            "noise.mean is for one step, so a shorter plant.dt meets a larger load in a second."
        )


def stored_noise(noise: Noise, *, continuous: bool) -> dict[str, Any]:
    entries: dict[str, Any] = {"kind": noise.kind}
    if continuous and noise.intensity is not None:
        entries["intensity"] = compact(noise.intensity).array.tolist()
    else:
        entries["covariance"] = compact(noise.stated_covariance).array.tolist()
    if noise.mean is not None:
        entries["mean"] = noise.mean.tolist()
    return entries
