"""The [noise] table."""

from typing import Annotated, Any

import numpy as np

from lossyloop.plant.noise import SHAPES, Noise
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.matrix import Matrix, compact
from lossyloop.scenario.tables.table import Table, optional, required
from lossyloop.scenario.tables.values import Choice


class NoiseTable(Table):
    covariance: Matrix = required(
        "Of the noise in each step: a number, a diagonal or a matrix.", example=0.01
    )
    kind: Annotated[str, Choice(SHAPES)] = optional("gaussian", "The law of each component.")

    def resolve(self, place: Place, states: int) -> Noise:
        stated = compact(self.covariance.weight(place.at("covariance"), states, "state")).square
        noise = Noise(self.kind, stated)
        spread = np.sqrt(np.diag(stated))
        miss = abs(noise.covariance - stated)
        if (miss > 1e-3 * np.outer(spread, spread)).any():
            place.notes.append(
                f"Correlations this strong are met only roughly by {noise.kind} noise: the "
                f"covariance is off by up to {miss.max():.2g}."
            )
        return noise


def stored_noise(noise: Noise) -> dict[str, Any]:
    return {"kind": noise.kind, "covariance": compact(noise.stated_covariance).array.tolist()}
