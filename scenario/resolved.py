"""A scenario with every default and outside file resolved, and the models that it describes."""

import hashlib
import json
from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from lossyloop.channel.link import LinkModel
from lossyloop.controller.kinds.catalogue import KINDS, Kind
from lossyloop.controller.problem import Problem
from lossyloop.controller.solving.conditioning import longest_sound_horizon, obstacle
from lossyloop.controller.stability.guarantee import reasons_against
from lossyloop.controller.stability.modes import analyse
from lossyloop.plant.model import Array, LinearPlant
from lossyloop.plant.noise import Noise
from lossyloop.scenario.errors import ScenarioError
from lossyloop.scenario.resolve_channel import link_model
from lossyloop.scenario.section import Origin

SCENARIO_FORMAT = 1


@dataclass(frozen=True, eq=False)
class Scenario:
    """Made by `load_scenario`. `name`, `table` and `to_toml` are public."""

    name: str
    table: dict[str, Any] = field(repr=False)  # plain values, as in a run's scenario.toml
    notes: tuple[str, ...] = field(default=(), repr=False)
    # As the user wrote it, so that defaults follow an override.
    stated: tuple[Mapping[str, Any], Origin] | None = field(default=None, repr=False)

    def to_toml(self) -> str:
        return "\n".join(toml_lines(self.table)) + "\n"

    @property
    def steps(self) -> int:
        return int(self.table["run"]["steps"])

    @property
    def kind(self) -> Kind:
        return KINDS[self.table["controller"]["kind"]]

    @cached_property
    def plant(self) -> LinearPlant:
        table = self.table["plant"]
        A, B, x0, u_max = (np.array(table[key], float) for key in ("A", "B", "x0", "u_max"))
        return LinearPlant(A, B, x0, u_max, table.get("dt"))

    @cached_property
    def noise(self) -> Noise:
        table = self.table["noise"]
        return Noise(table["kind"], _expand(table["covariance"]))

    @cached_property
    def link(self) -> LinkModel:
        return link_model(self.table["channel"], self.plant.dt)

    def weight(self, key: str) -> Array:
        return _expand(self.table["controller"][key])

    @cached_property
    def problem(self) -> Problem:
        table = self.table["controller"]
        assumed = link_model(table["assumes"], self.plant.dt) if "assumes" in table else self.link
        # A scenario without a drift constraint need not have that constraint's numbers.
        numbers = dict.fromkeys(("zeta", "radius", "epsilon", "guard_radius"), 0.0) | table
        numbers |= {key: self.weight(key) for key in ("Q", "Qf", "R")}
        return Problem(
            plant=self.plant,
            modes=analyse(self.plant),
            noise=self.noise,
            losses=assumed.effective_losses,
            **{key: value for key, value in numbers.items() if key not in ("kind", "assumes")},
        )

    @cached_property
    def reasons(self) -> list[str]:
        """Why mean-square boundedness is not guaranteed. Empty if it is."""
        return reasons_against(self.table["controller"]["kind"], self.problem, self.link)

    def require_accuracy(self) -> None:
        """Refuse a program that rounding would decide. A stored run of one still opens."""
        problem = self.kind.restrict(self.problem)
        if cause := obstacle(problem):
            sound = longest_sound_horizon(problem)
            shorten = f" Or shorten it to {sound} or less." if sound >= problem.interval else ""
            raise ScenarioError(
                f"{self.name}: controller.horizon is {problem.horizon}, over which an error in "
                f"the input grows {problem.amplification**0.5:.1g} times, so the program cannot "
                f"be solved accurately when {cause}.{shorten}"
            )

    @property
    def warning(self) -> str:
        """All that a user should hear before a run, as one text. Empty if there is nothing."""
        verdict = f"Stability is not guaranteed: {'; '.join(self.reasons)}."
        return " ".join([verdict] * bool(self.reasons) + list(self.notes))

    @cached_property
    def fingerprint(self) -> str:
        """Equal on two hosts whose linear algebra differs in the last bits."""
        return hashlib.sha256(json.dumps(_coarse(self.table), sort_keys=True).encode()).hexdigest()[
            :16
        ]


def compact(weight: Array) -> list[Any]:
    """A diagonal matrix as its diagonal, any other as rows."""
    diagonal = np.diag(weight)
    return list((diagonal if np.array_equal(weight, np.diag(diagonal)) else weight).tolist())


def toml_lines(table: Mapping[str, Any], name: str = "") -> Iterator[str]:
    """JSON and TOML spell these values alike; TOML writers put each number on its own line."""
    if name:
        yield f"[{name}]"
    for key, value in table.items():
        if isinstance(value, list) and isinstance(value[0], list):
            yield from (f"{key} = [", *(f"    {json.dumps(row)}," for row in value), "]")
        elif not isinstance(value, dict):
            yield f"{key} = {json.dumps(value)}"
    for key, value in table.items():
        if isinstance(value, dict):
            yield from ("", *toml_lines(value, f"{name}.{key}".lstrip(".")))


def _expand(weight: list[Any]) -> Array:
    array = np.array(weight, float)
    return array if array.ndim == 2 else np.diag(array)


def _coarse(value: Any) -> Any:
    if isinstance(value, dict):
        return {key: _coarse(entry) for key, entry in value.items()}
    if isinstance(value, list):
        array = np.array(value, float)
        largest = float(abs(array).max()) or 1.0
        return [_coarse(largest), np.rint(array / largest * 1e9).astype(int).tolist()]
    return f"{value:.8e}" if isinstance(value, float) else value
