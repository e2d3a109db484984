"""Models from .mat, .npz and .json files, and from state-space objects. Nothing is unpickled."""

import json
import struct
import warnings
import zipfile
import zlib
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from io import BytesIO
from typing import Any

import numpy as np

from lossyloop.plant.matrices import BadMatrix, require_small, to_array
from lossyloop.plant.model import Array

MOST_BYTES = 256 * 10**6
TOO_LARGE = f"is larger than the limit of {MOST_BYTES // 10**6} MB"

_WANTED = ("A", "B", "a", "b", "Ts", "dt")
_SAVE_IN_MATLAB = "save('model.mat', 'A', 'B', '-v7')"


class BadModel(Exception):
    """Its text continues a sentence that starts with the model's name."""


@dataclass(frozen=True, eq=False)
class Model:
    A: Array
    B: Array
    dt: float | None = None
    continuous: bool | None = None  # None if the source does not say


def from_system(system: Any) -> Model:
    """In continuous time, dt is 0 in python-control and None in SciPy."""
    if not all(hasattr(system, name) for name in ("A", "B", "dt")):
        raise BadModel(
            f"is a {type(system).__name__}, not a state-space object. "
            "Convert it with control.ss(system) or system.to_ss(), or name a file in plant.file."
        )
    model, dt = _from_variables({"A": system.A, "B": system.B}), system.dt
    if dt is None and not type(system).__module__.startswith("scipy"):
        return model
    return Model(model.A, model.B, None if not dt or dt is True else float(dt), continuous=not dt)


def from_json(text: str) -> Model:
    try:
        variables = json.loads(text)
    except (ValueError, RecursionError) as error:
        raise BadModel(f"is not valid JSON: {error}. Mend it there.") from None
    if not isinstance(variables, dict):
        raise BadModel('must hold one object, such as {"A": [[1]], "B": [[1]]}.')
    return _from_variables(variables)


def from_npz(data: bytes) -> Model:
    with _damage("numpy.savez('model.npz', A=A, B=B)"), zipfile.ZipFile(BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise BadModel(f"{TOO_LARGE} once decompressed. Save only A and B.")
        variables: dict[str, Any] = {}
        for member in archive.namelist():
            name = member.removesuffix(".npy")
            variables[name] = _read_npy(archive, member, name) if name in _WANTED else None
    return _from_variables(variables)


def from_mat(data: bytes) -> Model:
    if data.startswith((b"MATLAB 7.3", b"\x89HDF")):
        raise BadModel(f"is in MATLAB's v7.3 (HDF5) format. Save it with {_SAVE_IN_MATLAB}.")
    from scipy.io import loadmat, whosmat

    with _damage(_SAVE_IN_MATLAB), warnings.catch_warnings(action="ignore"):
        if _inflated_size(data) > MOST_BYTES:
            raise BadModel(f"{TOO_LARGE} once decompressed. Save only A and B.")
        with suppress(TypeError):  # which is how whosmat meets an object
            for name, shape, _ in whosmat(BytesIO(data)):
                if name in _WANTED[:4]:
                    with _naming(name):
                        require_small(shape)
        variables = loadmat(BytesIO(data), variable_names=_WANTED)
        if not variables.keys() & {"A", "a"}:
            variables = _look_inside(loadmat(BytesIO(data)))
        for value in variables.values():
            if hasattr(value, "check_format"):
                value.check_format(full_check=True)  # damaged indices would crash SciPy
    return _from_variables({k: v for k, v in variables.items() if not k.startswith("__")})


def _look_inside(variables: dict[str, Any]) -> dict[str, Any]:
    """The fields of the one struct that holds a model, if there is such a struct."""
    kinds = {type(value).__name__ for value in variables.values()}
    if kinds & {"MatlabOpaque", "MatlabObject"}:
        raise BadModel(
            "holds a MATLAB object, such as an ss model, that only MATLAB can read. "
            f"Save its matrices with [A, B] = ssdata(sys); {_SAVE_IN_MATLAB}."
        )
    records = [v for v in variables.values() if isinstance(v, np.ndarray) and v.size == 1]
    models = [record for record in records if {"A", "a"} & set(record.dtype.names or ())]
    if len(models) != 1:
        return variables
    return {name: models[0][name].item() for name in models[0].dtype.names or ()}


def _from_variables(variables: Mapping[str, Any]) -> Model:
    matrices = []
    for name in "AB":
        key = name if name in variables else name.lower()
        if key not in variables:
            found = ", ".join(map(repr, variables))[:200] or "nothing"
            raise BadModel(f"has no variable {name}; it holds {found}. Save the model as A and B.")
        with _naming(key):
            matrices.append(to_array(variables[key]))
    period = float("nan")  # MATLAB writes 0 for continuous time, and -1 for an unstated period
    for key in ("Ts", "dt"):
        with suppress(BadMatrix, ValueError):  # a variable of that name may be something else
            period = to_array(variables.get(key)).item()
    dt = period if period > 0 else None
    return Model(matrices[0], matrices[1], dt, {0.0: True, -1.0: False}.get(period))


def _read_npy(archive: zipfile.ZipFile, member: str, name: str) -> Any:
    npy = np.lib.format
    with archive.open(member) as file:
        first = npy.read_magic(file) == (1, 0)
        shape, _, dtype = (npy.read_array_header_1_0 if first else npy.read_array_header_2_0)(file)
    with _naming(name):
        require_small(shape)
        if dtype.kind not in "iufbc" or len(shape) > 2:
            if name in ("Ts", "dt"):
                return None
            raise BadMatrix(
                "is no plain matrix, and Python objects are never unpickled. "
                f"Save numpy.asarray({name}, float), or {name}.toarray() if it is sparse."
            )
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)


def _inflated_size(data: bytes) -> int:
    """Measured by inflating in small pieces, since a file may understate it."""
    order, total, start = "<II" if data[126:128] == b"IM" else ">II", 0, 128
    while start + 8 <= len(data) and total <= MOST_BYTES and 0 not in data[:4]:
        kind, size = struct.unpack_from(order, data, start)
        if kind == 15:  # miCOMPRESSED
            inflater, body = zlib.decompressobj(), memoryview(data)[start + 8 : start + 8 + size]
            for offset in range(0, len(body), 4096):
                total += len(inflater.decompress(body[offset : offset + 4096]))
                if total > MOST_BYTES:
                    break
        start += 8 + size
    return total


@contextmanager
def _naming(name: str) -> Iterator[None]:
    try:
        yield
    except BadMatrix as error:
        raise BadModel(f"has a variable {name} that {error}") from None


@contextmanager
def _damage(command: str) -> Iterator[None]:
    """The libraries' readers raise all sorts of things on a damaged file."""
    try:
        yield
    except BadModel:
        raise
    except Exception:
        raise BadModel(f"is damaged or of another format. Save it with {command}.") from None
