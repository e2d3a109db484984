"""The `lossyloop` command."""

import gc
import os
import sys

from lossyloop.cli.streams import reserve_standard_output

__all__ = ["main"]


def main() -> None:
    # Before NumPy loads: BLAS threads would only contend, and could change the last bits.
    os.environ["OPENBLAS_NUM_THREADS"] = "1"
    try:
        gc.disable()  # until a command starts: imports make many objects and no garbage
        if "--json" in sys.argv and not {"-h", "--help"} & set(sys.argv):
            reserve_standard_output()
        from lossyloop.cli.app import dispatch

        status = dispatch()
    except KeyboardInterrupt:
        status = 130
    finally:
        gc.enable()
    gc.freeze()  # which spares the exit a last collection
    sys.exit(status)
