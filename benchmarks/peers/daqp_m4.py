"""DAQP on the Cortex-M4, from its source package on PyPI."""

import subprocess
import sys
import tarfile
from importlib.metadata import version
from importlib.util import find_spec
from pathlib import Path
from typing import Any

import numpy as np

from lossyloop.export.c_text import definition
from lossyloop.export.parts import Part

_FLAGS = ["-DDAQP_SINGLE_PRECISION", "-fsingle-precision-constant", "-fno-math-errno"]


def build(folder: Path, target: list[str]) -> Path:
    """Fetches and compiles the release that is installed. Gives the folder of its C."""
    pip = [sys.executable, "-m", "pip"] if find_spec("pip") else ["uvx", "pip"]
    source = [f"daqp=={version('daqp')}", "--no-binary", "daqp", "--no-deps"]
    subprocess.run([*pip, "download", "--quiet", *source, "--dest", folder], check=True)
    with tarfile.open(next(folder.glob("daqp-*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    daqp = next(folder.glob("daqp-*/**/daqp.c")).parents[1]
    gcc = ["arm-none-eabi-gcc", "-c", *target, *_FLAGS, "-Iinclude"]
    subprocess.run([*gcc, *daqp.glob("src/*.c")], cwd=daqp, check=True)
    return daqp


def beside_ours(daqp: Path, part: Part, folder: Path) -> list[str | Path]:
    """The sources and flags that make a program solve each QP of this export with DAQP too."""
    arrays: Any = part.arrays
    size = arrays["ll_programs"].rows[0]["variables"]
    rows = np.zeros((len(arrays["ll_qp_rows"].rows), size))
    for dense, row in zip(rows, arrays["ll_qp_rows"].rows, strict=True):
        dense[: row["length"]] = arrays["ll_coefficients"][row["start"] :][: row["length"]]
    from_inputs = np.linalg.inv(rows[:size])
    general = np.zeros((len(arrays["ll_programs"].rows), int(part.macros["LL_MOST_ROWS"]), size))
    for own, program in zip(general, arrays["ll_programs"].rows, strict=True):
        own_rows = rows[program["first_row"] :][size : program["rows"]]
        own[: len(own_rows)] = own_rows @ from_inputs
    tables = {"hessian": from_inputs.T @ from_inputs, "general_rows": general}
    lines = [f"static {definition(name, table, 'float')}" for name, table in tables.items()]
    (folder / "daqp_problems.h").write_text('#include "lossyloop.h"\n' + "\n".join(lines))
    sources = [Path(__file__).with_suffix(".c"), *daqp.glob("*.o")]
    return [*sources, f"-I{daqp}/include", f"-I{folder}", *_FLAGS, "-Wl,--wrap=ll_qp_solve"]
