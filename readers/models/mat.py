"""The variables of a MATLAB file, v4 to v7."""

import struct
import tempfile
import warnings
import zlib
from collections.abc import Iterator
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.readers.models.mat_objects import from_object
from lossyloop.readers.models.variables import Unreadable, Variables, damage
from lossyloop.readers.text import MOST_BYTES, TOO_LARGE, BadFile

SAVE_IN_MATLAB = "save('model.mat', 'A', 'B', '-v7')"

_MOST_ELEMENTS = 100  # a longer array of structs or cells is data, not a few models
_SAVE_MATRICES = f"Save its matrices with [A, B] = ssdata(sys); {SAVE_IN_MATLAB}."
_OBJECT = Unreadable(
    "a MATLAB object", f"is a MATLAB object that cannot be read. {_SAVE_MATRICES}", True
)
_NO_LIBRARY = Unreadable(
    "a MATLAB object",
    f"is a MATLAB object, which needs `pip install mat-io`. Or else: {_SAVE_MATRICES}",
    True,
)
_OTHER_FORMATS = {
    b"MATLAB 7.3": "MATLAB's v7.3 (HDF5) format",
    b"\x89HDF": "the HDF5 format",
    b"Octave-1-": "Octave's binary format",
    b"\x1f\x8b": "gzip format, as from Octave's save -zip",
}


def mat_variables(data: bytes) -> Variables:
    for mark, name in _OTHER_FORMATS.items():
        if data.startswith(mark):
            raise BadFile(f"is in {name}. Save it with {SAVE_IN_MATLAB}.")
    with damage(SAVE_IN_MATLAB), warnings.catch_warnings(action="ignore"):
        if _inflated_size(data) > MOST_BYTES:
            raise BadFile(f"{TOO_LARGE} once decompressed. Save only A and B.")
        variables = _flattened(_load(data))
        if any(value is _OBJECT for value in variables.values()):
            return _with_objects(variables, data)
        return variables


def _flattened(workspace: dict[str, Any]) -> Variables:
    named = ((name, value) for name, value in workspace.items() if not name.startswith("__"))
    return dict(pair for name, value in named for pair in _flatten(name, value))


def _with_objects(variables: Variables, data: bytes) -> Variables:
    """SciPy sees only that there are objects. mat-io, which is slow to import, reads them."""
    try:
        from matio import load_from_mat
    except ImportError:
        return {name: _NO_LIBRARY if each is _OBJECT else each for name, each in variables.items()}
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder, "model.mat")
        path.write_bytes(data)
        try:
            found = _flattened(load_from_mat(str(path), spmatrix=False))
        except Exception:  # the plain variables may still serve
            return variables
    plain = {name: value for name, value in variables.items() if value is not _OBJECT}
    objects = {name: value for name, value in found.items() if isinstance(value, Unreadable)}
    return objects | plain if objects else variables


def _load(data: bytes) -> dict[str, Any]:
    from scipy.io import loadmat

    try:
        return dict(loadmat(BytesIO(data)))
    except Exception:
        # A workspace may hold things that SciPy cannot read, beside a model that it can.
        usual = ("A", "B", "E", "a", "b", "e", "Ts", "dt")
        found = dict(loadmat(BytesIO(data), variable_names=usual))
        if "A" not in found:
            raise
        return found


def _flatten(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if isinstance(getattr(value, "properties", None), dict):
        yield name, from_object(value.classname, value.properties)
    elif type(value).__name__ in ("MatlabOpaque", "MatlabOpaqueArray", "MatlabObject"):
        yield name, _OBJECT
    elif hasattr(value, "check_format"):
        value.check_format(full_check=True)  # damaged indices would crash SciPy
        yield name, value
    elif not isinstance(value, np.ndarray) or value.dtype.kind not in "OV":
        yield name, value
    elif not 0 < value.size <= _MOST_ELEMENTS or type(value).__name__ == "MatlabFunction":
        yield name, Unreadable("no matrix")
    else:
        for number, element in enumerate(value.ravel(order="F"), 1):
            if value.dtype.names is None:
                yield from _flatten(f"{name}{{{number}}}", element)
                continue
            owner = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _flatten(f"{owner}.{field}", element[field])


def _inflated_size(data: bytes) -> int:
    """Measured by inflating in small pieces, since a file may understate it."""
    if 0 in data[:4]:  # v4, which has no compression
        return 0
    order = "<II" if data[126:128] == b"IM" else ">II"
    total, start = 0, 128
    while start + 8 <= len(data) and total <= MOST_BYTES:
        kind, size = struct.unpack_from(order, data, start)
        if kind == 15:  # miCOMPRESSED
            inflater = zlib.decompressobj()
            body = memoryview(data)[start + 8 : start + 8 + size]
            for offset in range(0, len(body), 4096):
                total += len(inflater.decompress(body[offset : offset + 4096]))
                if total > MOST_BYTES:
                    break
        start += 8 + size
    return total
