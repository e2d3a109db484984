"""How large a program would be, found without building it."""

from typing import NamedTuple

import numpy as np

from lossyloop.controller.program.cost import correlated_groups
from lossyloop.controller.solving.choice import DAQP_MOST_VARIABLES
from lossyloop.scenario.kinds.controller import Setting
from lossyloop.scenario.place import Place

MOST_VARIABLES = 200_000
MOST_HESSIAN_ENTRIES = 50_000_000


class ProgramSize(NamedTuple):
    horizon: int
    variables: int
    hessian_entries: int

    def require_within_limits(self, place: Place, solver: str) -> None:
        for count, most, what in (
            (self.variables, MOST_VARIABLES, "decision variables"),
            (self.hessian_entries, MOST_HESSIAN_ENTRIES, "Hessian entries"),
        ):
            if count > most:
                raise place.at("horizon").error(
                    f"is {self.horizon}, which gives {count:,} {what}; the limit is {most:,}. "
                    "Shorten it, or feed back fewer past steps with controller.memory, such as "
                    "memory = 1."
                )
        if solver == "daqp" and self.variables > DAQP_MOST_VARIABLES:
            raise place.at("solver").error(
                f'is "daqp", which takes at most {DAQP_MOST_VARIABLES:,} variables, not '
                f'{self.variables:,}. Use "auto", or lower controller.memory.'
            )


def program_size(
    setting: Setting, horizon: int, memory: int, mu: float, *, feedback: bool
) -> ProgramSize:
    inputs, covariance = setting.plant.inputs, setting.noise.stated_covariance
    offsets = inputs * horizon
    if not feedback:
        return ProgramSize(horizon, offsets, 0)
    remembered = inputs * np.minimum(np.arange(horizon), memory).astype(float)
    groups = np.bincount(correlated_groups(covariance)[np.diag(covariance) > 0])
    needs_lambda = setting.losses.mean_delivery != 1 or mu > 0
    first_block = offsets + (remembered.sum() if needs_lambda else 0)
    variables = first_block + remembered.sum() * groups.sum()
    entries = first_block**2 + (remembered**2).sum() * (groups**2).sum()
    return ProgramSize(horizon, int(variables), int(entries))
