"""Exports a design, compiles it, and loads it."""

import re
import subprocess
from pathlib import Path
from typing import Any, NamedTuple

from cffi import FFI
from support import tool

import lossyloop

STRICT = ["-Wall", "-Wextra", "-pedantic", "-Werror"]
SANITIZERS = ["-fsanitize=address,undefined", "-fno-sanitize-recover=all", "-g"]


class Loaded(NamedTuple):
    ffi: FFI  # ffi.new("ll_actuator *") makes a struct
    lib: Any  # the functions and the constants of the header
    sizes: dict[str, int]  # its macros that are whole numbers
    record: dict[str, Any]  # what `export` returned


def compiled(folder, output, *more, compiler="gcc", standard="c99"):
    """Builds src/*.c with more sources and flags."""
    folder = Path(folder)
    sources = sorted(folder.glob("src/*.c"))
    command = [tool(compiler), f"-std={standard}", *STRICT, f"-I{folder}/include", *more, *sources]
    subprocess.run([*command, "-o", folder / output, "-lm"], check=True)
    return (folder / output).resolve()


def loaded(scenario, folder, precision="double", *flags):
    """Each design needs a folder of its own, since a process loads a path only once."""
    record = lossyloop.export(scenario, out=folder, precision=precision)
    library = compiled(folder, "loop.so", "-shared", "-fPIC", *flags)
    header = re.sub(r"#include .*", "", Path(folder, "include/lossyloop.h").read_text())
    preprocess = [tool("gcc"), "-E", "-P", "-"]
    ffi = FFI()
    ffi.cdef(subprocess.check_output(preprocess, input=header, text=True))
    sizes = {name: int(size) for name, size in re.findall(r"#define (\w+) (\d+)\n", header)}
    return Loaded(ffi, ffi.dlopen(str(library)), sizes, record)
