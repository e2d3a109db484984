"""The `lossyloop` command."""

import gc
import os
import sys

__all__ = ["main"]


def main() -> None:
    # Before NumPy loads: BLAS threads would only contend, and could change the last bits.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        gc.disable()  # imports make many objects and no garbage
        from lossyloop.cli.app import dispatch

        gc.freeze()
        gc.enable()
        status = dispatch()
    except KeyboardInterrupt:
        status = 130
    gc.freeze()  # which spares the exit a last collection
    sys.exit(status)
