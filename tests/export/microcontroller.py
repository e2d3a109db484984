"""Builds an export for a Cortex-M4, measures it, and runs it under QEMU."""

import re
import subprocess
from functools import cache
from pathlib import Path
from typing import NamedTuple

import numpy as np
from support import tool

BOARD = Path(__file__).with_name("cortex_m4")
TARGET = ["-mcpu=cortex-m4", "-mthumb", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16", "-O2"]
STRICT = ["-std=c99", "-Wall", "-Wextra", "-pedantic", "-Wdouble-promotion", "-Werror"]
LIBRARY_STACK = 128  # bytes allowed for a call of memcpy or the like, which gcc has no figure for


class Footprint(NamedTuple):
    flash: int
    static: int
    stack: int

    @property
    def ram(self):
        return self.static + self.stack


class Steps(NamedTuple):
    instructions: np.ndarray
    iterations: np.ndarray
    softened: np.ndarray
    fell_back: np.ndarray


class Firmware:
    def __init__(self, folder):
        self.folder, self._build = Path(folder), Path(folder, "cortex-m4")
        self._build.mkdir()
        self._includes = [f"-I{self.folder / 'include'}", f"-I{self.folder / 'test'}", f"-I{BOARD}"]
        sections = ["-ffunction-sections", "-fdata-sections", "-fcallgraph-info=su"]
        self.gcc("-c", *STRICT, *sections, *self.folder.glob("src/*.c"))
        self._objects = sorted(self._build.glob("*.o"))

    def gcc(self, *arguments):
        command = [tool("arm-none-eabi-gcc"), *TARGET, *self._includes, *arguments]
        subprocess.run(command, cwd=self._build, check=True)

    def footprint(self, prefixes, structs):
        """Of every function with one of these prefixes, all that they call, and these structs."""
        header = (self.folder / "include/lossyloop.h").read_text()
        functions = set(re.findall(rf"\b((?:{'|'.join(prefixes)})\w*)\(", header))
        functions &= self._call_graph()[0].keys()
        source = '#include "lossyloop.h"\n'
        source += "".join(f"{struct} a_{struct};\n" for struct in structs)
        (self._build / "structs.c").write_text(source)
        kept = [f"-Wl,-u,{name}" for name in [*functions, *(f"a_{each}" for each in structs)]]
        bare = ["-nostartfiles", "-Wl,--gc-sections", f"-Wl,-e,{min(functions)}"]
        self.gcc("structs.c", *self._objects, *bare, *kept, "-lm", "-o", "bare.elf")
        sizes = subprocess.check_output([tool("arm-none-eabi-size"), self._build / "bare.elf"])
        text, data, bss = map(int, sizes.splitlines()[1].split()[:3])
        return Footprint(text + data, data + bss, self._deepest_stack(functions))

    def controller_footprint(self):
        packing = ["ll_pack_command", "ll_unpack_ack", "ll_unpack_measurement"]
        structs = ["ll_controller", "ll_command", "ll_ack", "ll_measurement"]
        return self.footprint(["ll_controller_", *packing], structs)

    def actuator_footprint(self):
        prefixes = ["ll_actuator_", "ll_unpack_command", "ll_pack_ack"]
        return self.footprint(prefixes, ["ll_actuator", "ll_command", "ll_ack"])

    def run(self, *sources_and_flags):
        """The finished process of a program that is linked with the export."""
        board = [BOARD / "board.c", f"-T{BOARD / 'board.ld'}", "--specs=rdimon.specs"]
        self.gcc(*board, *sources_and_flags, *self._objects, "-lm", "-o", "run.elf")
        qemu = [tool("qemu-system-arm"), "-M", "mps2-an386", "-semihosting", "-icount", "shift=5"]
        quiet = ["-display", "none", "-serial", "none", "-monitor", "none"]
        command = [*qemu, *quiet, "-kernel", self._build / "run.elf"]
        return subprocess.run(command, cwd=self.folder, capture_output=True, text=True, timeout=300)

    def replay(self):
        """The finished process of the folder's own test, and what each of its steps took."""
        counted = ("measure_from", "ack", "decide", "command")
        wraps = [f"-Wl,--wrap=ll_controller_{name}" for name in counted]
        done = self.run(self.folder / "test/replay.c", BOARD / "count_steps.c", *wraps)
        return done, Steps(*printed_rows(done, "counted").T)

    def _call_graph(self):
        """Each function's stack frame, and its calls, as gcc reports them."""
        text = "".join(path.read_text() for path in self._build.glob("*.ci"))
        assert "dynamic" not in text and "__indirect_call" not in text
        frames = re.findall(r'title: "([^"]+)" label: "[^"]*\\n(\d+) bytes', text)
        calls = re.findall(r'sourcename: "([^"]+)" targetname: "([^"]+)"', text)
        return {name: int(size) for name, size in frames}, calls

    def _deepest_stack(self, functions):
        """On any path of calls. Recursion in the C would end in a RecursionError."""
        frames, calls = self._call_graph()

        @cache
        def depth(name):
            below = (depth(callee) for caller, callee in calls if caller == name)
            return frames.get(name, LIBRARY_STACK) + max(below, default=0)

        return max(map(depth, functions))


def printed_rows(done, word):
    """The numbers of the lines that begin with this word."""
    lines = re.findall(rf"^{word} (.*)", done.stdout + done.stderr, re.MULTILINE)
    assert lines, done.stdout + done.stderr
    return np.array([line.split() for line in lines], float)
