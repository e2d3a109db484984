"""The variables of a NumPy archive. Nothing is unpickled."""

import math
import zipfile
from io import BytesIO
from typing import Any

import numpy as np

from lossyloop.readers.matrices import MOST_STATES, BadMatrix, describe_shape, require_small
from lossyloop.readers.models.variables import Unreadable, Variables, damage
from lossyloop.readers.text import MOST_BYTES, TOO_LARGE, BadFile

_PICKLED = Unreadable(
    "a Python object",
    "is no plain matrix, and Python objects are never unpickled. "
    "Save numpy.asarray(matrix, float), or matrix.toarray() if it is sparse.",
    may_be_model=True,
)


def npz_variables(data: bytes) -> Variables:
    with damage("numpy.savez('model.npz', A=A, B=B)"), zipfile.ZipFile(BytesIO(data)) as archive:
        if sum(member.file_size for member in archive.infolist()) > MOST_BYTES:
            raise BadFile(f"{TOO_LARGE} once decompressed. Save only A and B.")
        return {
            member.removesuffix(".npy").replace("/", "."): _read(archive, member)
            for member in archive.namelist()
        }


def _read(archive: zipfile.ZipFile, member: str) -> Any:
    npy = np.lib.format
    with archive.open(member) as file:
        try:
            version = npy.read_magic(file)
        except ValueError:
            return Unreadable("no array")
        read_header = npy.read_array_header_1_0 if version == (1, 0) else npy.read_array_header_2_0
        shape, _, dtype = read_header(file)
    if dtype.hasobject:
        return _PICKLED
    if dtype.kind == "U" and math.prod(shape) <= MOST_STATES:
        with archive.open(member) as file:
            texts = npy.read_array(file, allow_pickle=False).ravel().tolist()
        return Unreadable("no matrix", texts=tuple(texts))
    if dtype.kind not in "iufbc":
        return Unreadable("no matrix")
    if len(shape) > 2:
        return Unreadable(describe_shape(shape))
    try:
        require_small(shape)
    except BadMatrix as error:
        return Unreadable(describe_shape(shape), str(error))
    with archive.open(member) as file:
        return npy.read_array(file, allow_pickle=False)
