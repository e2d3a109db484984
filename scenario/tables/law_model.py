"""The [controller.model] table: a controller with a state, in any of its forms."""

from collections.abc import Mapping
from os import PathLike
from typing import TYPE_CHECKING, Annotated, Any, Self

import numpy as np

from lossyloop.controller.kinds.linear import LinearLaw
from lossyloop.controller.kinds.realisation import sampled
from lossyloop.readers.matrices import LARGEST_NUMBER
from lossyloop.readers.text import read_bytes
from lossyloop.scenario.keys.matrix import Matrix, MatrixValue
from lossyloop.scenario.keys.table import Subtable, Table, derived, optional
from lossyloop.scenario.keys.values import Choice, File, Flag, Positive
from lossyloop.scenario.place import Place
from lossyloop.scenario.tables.model import Name, NameOrNone, require_same_time

if TYPE_CHECKING:
    from lossyloop.readers.models.law_model import LawModel

_PARTS = ("A", "B", "C", "D", "num", "den")


class LawVariablesTable(Table):
    A: Name | None = optional(None, "What the file calls A. Bc, Cc and Dc go with Ac.")
    B: Name | None = optional(None, "What the file calls B.")
    C: Name | None = optional(None, "What the file calls C.")
    D: Name | None = optional(None, "What the file calls D.")
    num: Name | None = optional(None, "What the file calls the numerator.")
    den: Name | None = optional(None, "What the file calls the denominator.")
    K: Name | None = optional(None, "What the file calls the gain of u = -K y.")
    Ts: NameOrNone | None = optional(None, 'What it calls the sample time, or "" for none.')


class LawModelTable(Table):
    A: Matrix | None = optional(
        None, "The controller's state matrix: c moves by A c + B e, with e = r - y."
    )
    B: Matrix | None = optional(None, "Its input matrix, with a column for each output.")
    C: Matrix | None = optional(None, "Its output matrix, in u = C c + D e.")
    D: Matrix | None = optional(None, "Its feedthrough. Default: zero.")
    num: Matrix | None = optional(
        None, "Or a proper transfer function's numerator, highest power first."
    )
    den: Matrix | None = optional(None, "Its denominator.")
    file: File | None = optional(None, "Or a model file that holds one of those, or a gain K.")
    variables: Annotated[LawVariablesTable, Subtable(LawVariablesTable)] | None = optional(
        None, "What the file calls its variables."
    )
    continuous: Flag | None = optional(
        None, "Whether the model is in s. Needed unless `dt` or the file says."
    )
    dt: Positive | None = optional(
        None, "A discrete model's sample time, which must equal `plant.dt`."
    )
    method: Annotated[str, Choice(("tustin", "zoh"))] | None = optional(
        None, 'How a continuous model is sampled: `"tustin"` (the default) or `"zoh"`.'
    )
    system: Any = derived()  # the object that Python gave in place of this table

    @classmethod
    def of(cls, law: LinearLaw, place: Place, dt: float | None) -> Self:
        """A law in discrete time, as a run stores it."""
        parts = {name: np.array(getattr(law, name), order="C") for name in "ABCD"}
        return cls.read(parts | {"continuous": False, "dt": dt}, place)

    def stored_law(self) -> LinearLaw:
        """The law in a table that `of` made."""
        assert self.A and self.B and self.C and self.D
        return LinearLaw(self.A.array, self.B.array, self.C.array, self.D.array)

    def resolve(self, place: Place, dt: float | None) -> LinearLaw:
        """The law in discrete time, for a plant whose step takes `dt` seconds."""
        model = self._read_model(place)
        place.notes.extend(model.notes)
        law = LinearLaw(*model.law)
        if not len(law.A):
            return law
        if self._is_continuous(place, model):
            return self._sampled(place, law, place.require_dt(dt, "is in continuous time"))
        for made_for in (model.dt, self.dt):
            if made_for and dt and not np.isclose(made_for, dt, rtol=1e-6, atol=0):
                raise place.error(
                    f"is sampled at {made_for:g} s, but plant.dt is {dt:g}. "
                    "Make them equal, or give the controller in continuous time."
                )
        return law

    def _read_model(self, place: Place) -> "LawModel":
        from lossyloop.readers.models import law_model, model  # slow to import

        stated: dict[str, MatrixValue] = {
            key: getattr(self, key) for key in _PARTS if getattr(self, key) is not None
        }
        if self.file is not None:
            for key in stated:
                raise place.at(key).beside("file")
            names = self.variables.stored() if self.variables else {}
            with place.at("file").reading(self.file):
                variables = model.read_variables(read_bytes(self.file), self.file.name)
                return law_model.law_of_variables(variables, names)
        if self.variables is not None:
            raise place.at("variables").error(f"needs {place.name}.file, whose variables it names.")
        parts = {key: value.best(place.at(key)) for key, value in stated.items()}
        with place.reading():
            if self.system is not None:
                return law_model.law_of_system(self.system)
            return law_model.LawModel(law_model.law_of_parts(parts), self.dt)

    def _is_continuous(self, place: Place, model: "LawModel") -> bool:
        here = place.at("continuous")
        require_same_time(place, self.continuous, model.continuous)
        if self.continuous is not None:
            return self.continuous
        if model.continuous is not None:
            return model.continuous
        if self.system is not None:
            raise place.error("has no timebase. Give it dt=0 if it is in s, or its sample time.")
        if not model.dt:
            raise here.error("is missing. Set it to true if the model is in s, or false if in z.")
        if self.file is not None:
            place.notes.append(
                f"The controller's file has a sample time, {model.dt:g}, so its model is read as "
                f"discrete. To say so, set {here.name} = false; if it is in s, true."
            )
        return False

    def _sampled(self, place: Place, law: LinearLaw, dt: float) -> LinearLaw:
        try:
            law = sampled(law, dt, self.method or "tustin")
            if all(abs(part).max() <= LARGEST_NUMBER for part in (law.A, law.B, law.C, law.D)):
                return law
        except np.linalg.LinAlgError:
            pass
        raise place.error(f"has an unstable pole too fast to sample at {dt:g}. Shorten plant.dt.")


class TableOrSystem(Subtable):
    """From Python, an object may stand in place of the table."""

    def check(self, value: Any, place: Place) -> Table:
        if isinstance(value, Mapping):
            return super().check(value, place)
        if isinstance(value, str | PathLike):
            raise place.error(f"must be a table. Name the file in {place.name}.file.")
        return self.reader.read({"system": value}, place)
