"""Starts the process of a node. It imports little, so that it can do so before anything else."""

import os
import subprocess
import sys
from collections.abc import Iterable, Iterator
from contextlib import contextmanager

from lossyloop.launch.lifetime import ONE_BLAS_THREAD

HOLD_THE_SCENARIO = ("plant", "controller")  # the other nodes are only briefed

Processes = dict[str, subprocess.Popen[str]]  # by the key of each node

# Imports are faster without the garbage collector; the node turns it on again.
_CHILD = "import gc; gc.disable(); from lossyloop.launch.nodes.child import main; main()"


def start(key: str) -> subprocess.Popen[str]:
    """It does nothing but import until it has its orders."""
    return subprocess.Popen(
        [sys.executable, "-P", "-c", _CHILD, key],
        stdin=subprocess.PIPE,
        stdout=subprocess.PIPE,
        text=True,
        env=os.environ | ONE_BLAS_THREAD,
        process_group=0 if os.name == "posix" else None,  # Ctrl-C is for the supervisor
    )


@contextmanager
def head_start(roles: Iterable[str]) -> Iterator[Processes]:
    """Processes that load while the caller does. Those that it does not take out are ended."""
    waiting: Processes = {}
    try:
        for role in roles:
            waiting[role] = start(role)
        yield waiting
    finally:
        for process in waiting.values():
            process.kill()
            process.communicate()
