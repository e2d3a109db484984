"""What an FMU says of itself. Nothing here runs it."""

import io
import zipfile
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lossyloop.readers.text import BadFile


@dataclass(frozen=True)
class Variable:
    """One real number, or an FMI 3 array of them."""

    name: str
    reference: int
    type: str  # as in the names of FMI's functions: "Real", "Float64" or "Float32"
    causality: str
    unit: str
    size: int

    @property
    def entries(self) -> list[str]:
        """A name for each number. Brackets at the end of one would be read as its unit."""
        if self.size > 1:
            return [f"{self.name}_{number + 1}" for number in range(self.size)]
        return [self.name.replace("[", "_").replace("]", "")]

    @property
    def labels(self) -> list[str]:
        return [f"{name} [{self.unit}]" if self.unit else name for name in self.entries]


def describe(content: bytes) -> Any:
    """FMPy's model description. Raises BadFile."""
    try:
        import fmpy
    except ImportError:
        raise BadFile('needs FMPy. In the checkout, run `pip install ".[fmu]"`.') from None
    try:
        description = fmpy.read_model_description(io.BytesIO(content), validate=False)
        own_tolerance(description), _internal_step(description)  # FMPy leaves them as text
    except Exception as error:  # of the archive, the XML or FMPy, each with types of its own
        raise BadFile(f"is no FMU that can be read ({error}). Export it again.") from None
    if description.fmiVersion[0] not in "23" or description.coSimulation is None:
        raise BadFile("is not for co-simulation in FMI 2 or 3. Export it as that.")
    folder = binaries(description)
    names = zipfile.ZipFile(io.BytesIO(content)).namelist()
    if not any(name.replace("\\", "/").startswith(folder) for name in names):
        raise BadFile(f"has nothing in {folder}. Export it for this platform.")
    return description


def binaries(description: Any) -> str:
    from fmpy import platform, platform_tuple

    return f"binaries/{platform if description.fmiVersion[0] == '2' else platform_tuple}/"


def own_tolerance(description: Any) -> float | None:
    return float(getattr(description.defaultExperiment, "tolerance", None) or 0) or None


def _internal_step(description: Any) -> float:
    """0 if the FMU has no fixed step."""
    return float(getattr(description.coSimulation, "fixedInternalStepSize", None) or 0)


def takes_step(description: Any, seconds: float) -> bool:
    """Whether a call of that length is a whole number of the FMU's own steps."""
    internal = _internal_step(description)
    if not internal > 0:
        return True
    return bool(np.isclose(seconds, np.round(seconds / internal) * internal, rtol=1e-6, atol=0))


def takes_any_step(description: Any) -> bool:
    is_variable = description.coSimulation.canHandleVariableCommunicationStepSize
    return bool(is_variable) and not _internal_step(description) > 0


def require_whole_steps(description: Any, dt: float, substeps: int) -> None:
    if not takes_step(description, dt / substeps):
        call = "plant.dt" if substeps == 1 else "plant.dt / truth.substeps"
        raise BadFile(
            f"has a fixedInternalStepSize of {_internal_step(description):g} s, which does not "
            f"divide {call}, {dt / substeps:g} s. Make that a whole multiple of it."
        )


def real_variables(description: Any) -> dict[str, Variable]:
    found = {}
    for each in description.modelVariables:
        if each.type in ("Real", "Float64", "Float32"):
            unit = each.unit or getattr(each.declaredType, "unit", None) or ""
            size = int(np.prod(each.shape or ()))
            found[each.name] = Variable(
                each.name, each.valueReference, each.type, each.causality, unit, size
            )
    return found


def without_aliases(variables: Collection[Variable], causality: str) -> list[Variable]:
    """An alias is another name for an earlier variable's reference."""
    first: dict[int, Variable] = {}
    for each in variables:
        if each.causality == causality:
            first.setdefault(each.reference, each)
    return list(first.values())


def matching(variables: Collection[Variable], names: Sequence[str]) -> list[Variable] | None:
    """The variables whose entries have just these names, in this order."""
    by_first_entry = {each.entries[0]: each for each in variables}
    found = [by_first_entry[name] for name in names if name in by_first_entry]
    entries = [entry for each in found for entry in each.entries]
    return found if names and entries == list(names) else None
