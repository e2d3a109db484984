"""The program of each process that the supervisor starts.

It reads two lines of JSON: its orders and then, once it has said where it listens, where to
connect. It writes events as lines of JSON, and ends when its input closes.
"""

import gc
import json
import logging
import os
import signal
import sys
import threading
import time
from collections.abc import Callable
from importlib import import_module
from pathlib import Path
from typing import TYPE_CHECKING, Any, cast

from lossyloop.launch.lifetime import (
    CRASHED,
    FINISHED,
    PEER_LOST,
    SIGKILL,
    TERMINATED,
    await_closed_input,
    signal_on_parent_death,
    yield_only_when_idle,
)
from lossyloop.launch.memory import OUT_OF_MEMORY
from lossyloop.launch.nodes.node import Node
from lossyloop.launch.nodes.processes import HOLD_THE_SCENARIO
from lossyloop.protocol.errors import PeerLost
from lossyloop.protocol.link import ANY_LOOPBACK_PORT, Endpoint
from lossyloop.scenario.pickling import unpickled
from lossyloop.scenario.user_code.watch import CodeFailure

if TYPE_CHECKING:
    from lossyloop.launch.nodes.scenario_node import ScenarioNode


class _Warnings(logging.Handler):
    """Hands them to the supervisor, whose log is the one that the user sees."""

    def __init__(self, tell: Callable[..., None]) -> None:
        super().__init__(logging.WARNING)
        self._tell = tell

    def emit(self, record: logging.LogRecord) -> None:
        self._tell(warning=record.getMessage())


def main() -> None:
    role = sys.argv[1]  # with its name, for one of several actuators
    if role in HOLD_THE_SCENARIO:
        import_module("lossyloop.launch.nodes.scenario_node")  # while the orders are on their way
    gc.freeze()
    gc.enable()
    try:
        os._exit(_play(role))  # there is nothing left to flush, and tearing down is slow
    except KeyboardInterrupt:  # the signal came as the node was ending anyway
        os._exit(TERMINATED)


def _play(role: str) -> int:
    # The plant gets the time to write its summary.
    signal_on_parent_death(signal.SIGTERM if role == "plant" else SIGKILL)
    signal.signal(signal.SIGTERM, signal.default_int_handler)
    events = os.fdopen(os.dup(1), "w", buffering=1)
    os.dup2(2, 1)  # whatever a solver prints is no event

    def tell(**event: Any) -> None:
        try:
            events.write(json.dumps(event) + "\n")
        except OSError:
            signal.raise_signal(signal.SIGTERM)

    logging.basicConfig(format="%(message)s")
    log = logging.getLogger("lossyloop")
    log.handlers, log.propagate = [_Warnings(tell)], False
    try:
        line = sys.stdin.readline()
        if not line:
            return TERMINATED  # the parent died while this process was loading
        orders = json.loads(line)
        if not orders["realtime"]:
            yield_only_when_idle()
        node: Node
        with unpickled(orders["make_node"])() as node:
            plant_node = cast("ScenarioNode", node)
            listening = {
                side: node.station.open(int(side), Endpoint(address, bind=True))
                for side, address in orders["bind"].items()
            }
            if orders["external_plant"]:
                anywhere = Endpoint(ANY_LOOPBACK_PORT, bind=True)
                listening["plant"] = plant_node.admit_external_plant(anywhere)
            tell(listening=listening)
            for side, address in json.loads(sys.stdin.readline()).items():
                node.station.open(int(side), Endpoint(address, bind=False))
            threading.Thread(target=_end_with_input, daemon=True).start()
            if role == "plant":
                folder = Path(orders["folder"])
                stop = plant_node.serve_plant(lambda: folder, lambda steps: tell(steps=steps))
                if stop.status == "interrupted":
                    return TERMINATED
            else:
                node.serve()
        return FINISHED
    except KeyboardInterrupt:
        return TERMINATED
    except PeerLost as error:
        tell(error=str(error))
        return PEER_LOST
    except (CodeFailure, OSError) as failure:
        tell(error=str(failure))
        return CRASHED
    except MemoryError:
        tell(error=OUT_OF_MEMORY)
        return CRASHED
    except Exception as error:
        tell(error=f"{type(error).__name__}: {error}")
        return CRASHED


def _end_with_input() -> None:
    await_closed_input()
    signal.raise_signal(signal.SIGTERM)  # on Windows, os.kill would skip the handler
    time.sleep(2)
    os._exit(TERMINATED)
