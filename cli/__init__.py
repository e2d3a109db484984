"""The `lossyloop` command."""

import gc
import os
import sys

__all__ = ["main"]


def main() -> None:
    # Before NumPy loads: BLAS threads would only contend, and could change the last bits.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        gc.disable()  # until a command starts: imports make many objects and no garbage
        from lossyloop.cli.app import dispatch

        status = dispatch()
    except KeyboardInterrupt:
        status = 130
    finally:
        gc.enable()
    gc.freeze()  # which spares the exit a last collection
    sys.exit(status)
