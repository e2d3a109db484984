"""The `python` kind: the user's own class."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Annotated, Any, Self

import numpy as np
from pydantic import InstanceOf

from lossyloop.controller.kinds.catalogue import Kind, without_program
from lossyloop.controller.kinds.control import Control
from lossyloop.controller.problem import LONGEST_HORIZON, Problem
from lossyloop.scenario.keys.matrix import MatrixRule
from lossyloop.scenario.keys.table import derived, given, optional, required
from lossyloop.scenario.keys.values import Choice, JsonSchema, Positive, Rule, Whole
from lossyloop.scenario.kinds.controller import ControllerTable, Setting
from lossyloop.scenario.place import Place
from lossyloop.scenario.user_code.controller import ClassControl, Loop, UserClass
from lossyloop.scenario.user_code.files import Sha256, UserFile
from lossyloop.scenario.user_code.source import Code, CodeRule

_EXAMPLE = "mine.py:Mine"


class _Parameters(Rule):
    def check(self, value: Any, place: Place) -> dict[str, Any]:
        if not isinstance(value, Mapping):
            raise place.error(f"must be a table. Start it with the line [{place.name}].")
        for name in value:
            if not (isinstance(name, str) and name.isidentifier() and name.isascii()):
                raise place.error(f"has the key {name!r}. Name each key as its argument is named.")
            if name == "loop":
                raise place.at(name).error("is the argument that holds the model. Rename it.")
        return {name: _parameter(entry, place.at(name)) for name, entry in given(value).items()}

    def schema(self) -> JsonSchema:
        values = {"type": ["number", "boolean", "string", "array"]}
        return {"type": "object", "additionalProperties": values}


def _parameter(value: Any, place: Place) -> Any:
    """As it can be stored."""
    plain = value.item() if isinstance(value, np.generic) else value
    if isinstance(plain, bool | str):
        return plain
    array = MatrixRule().check(plain, place).array
    return plain if isinstance(plain, int) else array.tolist()


class Python(ControllerTable):
    code: Annotated[Code, CodeRule(_EXAMPLE)] = required(
        f'A Python class, as "{_EXAMPLE}". It will be run.', example=_EXAMPLE
    )
    parameters: Annotated[dict[str, Any], _Parameters()] | None = optional(
        None, "The keyword arguments of the class."
    )
    sees: Annotated[str, Choice(("measurement", "estimate"))] = optional(
        "measurement", "What the class is given."
    )
    plan_steps: Annotated[int, Whole(1, LONGEST_HORIZON)] = optional(
        1, "The most steps for which the class returns inputs."
    )
    timeout: Positive | None = optional(
        None, "Seconds after which a call is taken to hang. Default: 10."
    )
    sha256: Sha256 | None = optional(
        None, "The hash of the file. If it differs, the file is not run."
    )

    user_class: InstanceOf[UserClass] | None = derived()

    def stored(self) -> dict[str, Any]:
        return super().stored() | self.code.stored()

    @property
    def direct(self) -> bool:
        return self.sees == "measurement"

    @property
    def user_file(self) -> UserFile | None:
        return self.code.file

    def make_kind(self) -> Kind:
        return without_program(self._start)

    def _start(self, problem: Problem) -> Control:
        assert self.user_class is not None, "the table is not completed"
        return ClassControl(self.user_class)

    def complete(self, place: Place, setting: Setting) -> Self:
        if self.packet_share not in (None, 1):
            raise place.at("packet_share").error(
                f"is {self.packet_share:g}, but what a packet of the python controller is worth "
                'is not known. Set controller.kind to "ppc" or "guarded-ppc", or remove it.'
            )
        if self.direct and self.plan_steps > 1:
            raise place.at("plan_steps").error(
                f"is {self.plan_steps}, but a plan must start from a known step. Set "
                'controller.sees = "estimate", or remove it.'
            )
        code = self.code.read(place.at("code"), self.sha256)
        table = super().complete(place, setting)
        table = table.model_copy(update={"code": code, "parameters": self.parameters or None})
        return table.model_copy(update={"user_class": table._user_class(setting)})

    def _user_class(self, setting: Setting) -> UserClass:
        plant, reference = setting.plant, setting.reference
        C = setting.sensor.C
        loop = Loop(
            A=plant.A,
            B=plant.B,
            C=C,
            Q=self.Q.square,
            R=self.R.square,
            u_min=plant.u_min,
            u_max=plant.u_max,
            dt=plant.dt,
            lead=self.lead or 0,
        )
        parameters = {
            name: np.array(value) if isinstance(value, list) else value
            for name, value in (self.parameters or {}).items()
        }
        starts, setpoints = np.zeros(1, np.int64), (C @ plant.resting_point.state)[None]
        if reference is not None:
            starts, setpoints = reference.starts, reference.setpoints
        return UserClass(
            self.code, parameters, self.plan_steps, self.timeout, loop, starts, setpoints
        )

    def problem(self, setting: Setting) -> Problem:
        least = super().problem(setting)
        if self.plan_steps == 1:
            return least
        return replace(least, protocol="tp2", horizon=self.plan_steps)
