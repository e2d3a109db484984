"""How large a program would be, found without building it."""

from typing import NamedTuple

import numpy as np

from lossyloop.controller.problem import Problem
from lossyloop.controller.qp.cost import correlated_groups
from lossyloop.controller.qp.policy import fed_back_links
from lossyloop.controller.solving.choice import DAQP_MOST_VARIABLES, first_solver
from lossyloop.plant.model import Array
from lossyloop.scenario.kinds.controller import Setting
from lossyloop.scenario.place import Place

MOST_VARIABLES = 200_000
MOST_HESSIAN_ENTRIES = 50_000_000
_SLOW_VARIABLES, _VERY_SLOW_VARIABLES = 10_000, 50_000
_SPARSE_ENTRY_BYTES, _DENSE_ENTRY_BYTES = 150, 24  # with the solver's copies and factors
_LIMIT_ENTRY_BYTES = 48  # the rows of the hard and the soft program, and their scaled copies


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
        if self.variables > _SLOW_VARIABLES:
            time = "minutes" if self.variables > _VERY_SLOW_VARIABLES else "seconds"
            note = (
                f"The program has {self.variables:,} decision variables, so one solve may take "
                f"{time}. A lower controller.horizon or controller.memory is quicker."
            )
            place.notes.append(note)


def program_size(
    setting: Setting, horizon: int, memory: int, mu: float, *, feedback: bool
) -> ProgramSize:
    if not feedback:
        return ProgramSize(horizon, setting.plant.inputs * horizon, 0)
    links = sum(law.mean_delivery != 1 or mu > 0 for law in setting.losses)
    covariance = setting.noise.stated_covariance
    return _with_gains(setting.plant.inputs, covariance, horizon, memory, links)


def program_bytes(problem: Problem) -> int:
    """Roughly, the memory that building and solving it takes."""
    plant, horizon = problem.plant, problem.horizon
    covariance, links = problem.noise.stated_covariance, len(fed_back_links(problem))
    size = _with_gains(plant.inputs, covariance, horizon, problem.memory, links)
    is_sparse = problem.memory > 0 and first_solver(problem, size.variables) == "piqp"
    needed = size.hessian_entries * (_SPARSE_ENTRY_BYTES if is_sparse else _DENSE_ENTRY_BYTES)
    margins = problem.margins
    if margins and plant.limits:
        outages = problem.interval * (1 if len(problem.links) == 1 else 1 + len(problem.links))
        steps = horizon if margins.whole_plans else horizon + outages * margins.outage
        limited = int(np.isfinite(plant.limits).any(axis=0).sum())
        needed += steps * limited * size.variables * _LIMIT_ENTRY_BYTES
    return needed


def _with_gains(
    inputs: int, covariance: Array, horizon: int, memory: int, links: int
) -> ProgramSize:
    remembered = inputs * np.minimum(np.arange(horizon), memory).astype(float)
    groups = np.bincount(correlated_groups(covariance)[np.diag(covariance) > 0])
    first_block = inputs * horizon + remembered.sum() * links
    variables = first_block + remembered.sum() * groups.sum()
    entries = first_block**2 + (remembered**2).sum() * (groups**2).sum()
    return ProgramSize(horizon, int(variables), int(entries))
