"""Starts the nodes as processes on loopback, watches them, and leaves none behind.

It has no timeout: a node is dead when its process has ended, and never because it is slow.
"""

import json
import logging
import math
import queue
import signal
import subprocess
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from lossyloop.launch.lifetime import (
    FINISHED,
    PEER_LOST,
    SIGKILL,
    TERMINATED,
    deferred_interruption,
)
from lossyloop.launch.nodes.node import Node, NodeSettings
from lossyloop.launch.nodes.processes import HOLD_THE_SCENARIO, Processes, start
from lossyloop.launch.nodes.scenario_node import ScenarioNode, brief
from lossyloop.launch.nodes.serve_plant import INTERRUPTED, Progress
from lossyloop.launch.record.folders import CONNECT_FILE, to_json, write_whole
from lossyloop.protocol.link import ANY_LOOPBACK_PORT
from lossyloop.protocol.messages import ROLES, Stop, Transport
from lossyloop.protocol.role import DOWN, UP, neighbour
from lossyloop.scenario.pickling import pickled
from lossyloop.scenario.resolved import Scenario, unpack

_GRACE_SECONDS = 2.0
_NOT_AT_FAULT = (FINISHED, PEER_LOST)  # exit statuses

log = logging.getLogger("lossyloop")


@dataclass(eq=False)
class Supervisor:
    scenario: Scenario
    folder: Path
    realtime: bool
    external: str | None  # the role left to the user's program
    progress: Progress
    transport: Transport
    waiting: Processes  # those that had a head start

    def __post_init__(self) -> None:
        self._roles = [role for role in ROLES if role == "plant" or role != self.external]
        self._children: Processes = {}
        self._listening: dict[str, dict[str, str]] = {}
        self._errors: dict[str, str] = {}
        # Not a SimpleQueue, whose wait can lose its timeout when a signal comes near its end.
        self._events: queue.Queue[tuple[str, dict[str, Any]]] = queue.Queue()
        self._watchers: list[threading.Thread] = []
        self._wired = False

    def run(self) -> Stop | None:
        """Why the run ended, if the plant's own account of it may be missing or wrong."""
        with deferred_interruption() as interruption:
            try:
                self._start(self._roles)
                while not interruption.requested:
                    try:
                        role, event = self._events.get(timeout=0.05)
                    except queue.Empty:
                        continue
                    if "exit" not in event:
                        self._hear(role, event)
                    elif self._restartable(role, event["exit"]):
                        log.warning(f"The {role} was killed, and is starting again.")
                        self._restart(role)
                    elif role == "plant" or event["exit"] not in _NOT_AT_FAULT or not self._wired:
                        return self._cause_of_end(role)
                return INTERRUPTED
            finally:
                self._end_all()
                self._hear_last_warnings()

    def _start(self, roles: list[str]) -> None:
        for role in roles:
            self._children[role] = child = self.waiting.pop(role, None) or start(role)
            watcher = threading.Thread(target=self._watch, args=(role, child), daemon=True)
            watcher.start()
            self._watchers.append(watcher)
        for role in roles:
            orders = {
                "make_node": pickled(self._node_maker(role)),
                "folder": str(self.folder.absolute()),
                "realtime": self.realtime,
                "bind": self._listening.get(role, {}).get("up", ANY_LOOPBACK_PORT),
                "binds_down": neighbour(role, DOWN) not in self._roles,
                "external_plant": role == "plant" and self.external == "plant",
            }
            self._tell(role, orders)

    def _node_maker(self, role: str) -> Callable[[], Node]:
        """A briefing spares a node the scenario's imports, which are half of its start."""
        settings = NodeSettings(role, self.realtime, math.inf, transport=self.transport)
        if role in HOLD_THE_SCENARIO:  # a copy with nothing cached, as a worker gets it
            return partial(ScenarioNode, unpack(self.scenario.packed), settings)
        return partial(Node, brief(self.scenario, settings), settings)

    def _restart(self, role: str) -> None:
        if not self._wired:
            self._listening.pop(role, None)  # no one has been told that address
        self._start([role])

    def _watch(self, role: str, child: "subprocess.Popen[str]") -> None:
        assert child.stdout
        with child.stdout:
            for line in child.stdout:
                with suppress(ValueError):  # a line that a kill cut short
                    self._events.put((role, json.loads(line)))
        self._events.put((role, {"exit": child.wait()}))

    def _tell(self, role: str, content: object) -> None:
        pipe = self._children[role].stdin
        assert pipe
        with suppress(OSError):  # its exit is on the way
            pipe.write(json.dumps(content) + "\n")
            pipe.flush()

    def _hear(self, role: str, event: dict[str, Any]) -> None:
        if "steps" in event:
            self.progress(event["steps"])
        elif "warning" in event:
            log.warning(event["warning"])
        elif "error" in event:
            self._errors[role] = event["error"]
        else:
            self._listening[role] = event["listening"]
            if self._wired:
                self._wire(role)
            elif len(self._listening) == len(self._roles):
                self._wired = True
                for each in self._roles:
                    self._wire(each)
                if self.external:
                    self._invite(self.external)

    def _hear_last_warnings(self) -> None:
        for watcher in self._watchers:
            watcher.join(0.2)  # a process that the user's code started may hold the pipe open
        while not self._events.empty():
            role, event = self._events.get()
            if "warning" in event:
                self._hear(role, event)

    def _wire(self, role: str) -> None:
        self._tell(role, self._listening.get(neighbour(role, DOWN), {}).get("up"))

    def _invite(self, role: str) -> None:
        """Tells the user where their program should connect."""
        if role == "plant":
            addresses = {"plant": self._listening["plant"]["plant"]}
        else:
            up, down = neighbour(role, UP), neighbour(role, DOWN)
            addresses = {up: self._listening[up]["down"], down: self._listening[down]["up"]}
        write_whole(self.folder / CONNECT_FILE, to_json({"format": 1, **addresses}))
        places = " and ".join(f"to the {peer} node at {where}" for peer, where in addresses.items())
        log.info(f"Waiting for your {role}. Connect it {places}.")

    def _restartable(self, role: str, status: int) -> bool:
        """A node that crashed would only crash again."""
        killed = status in (TERMINATED, -signal.SIGTERM, -signal.SIGINT, -SIGKILL)
        expendable = role in ("controller", "channel") and neighbour(role, DOWN) in self._roles
        return self.realtime and killed and expendable

    def _cause_of_end(self, first: str) -> Stop | None:
        """Finds the node at fault. One that only lost a peer may have been the first to end."""
        if self._children[first].returncode in _NOT_AT_FAULT:
            self._wait(0.3)
        for role in (first, *self._roles):
            status = self._children[role].poll()
            if status is None or status in _NOT_AT_FAULT:
                continue
            cause = f"failed: {self._errors[role]}" if role in self._errors else _exit_text(status)
            reason = f"The {role} {cause}"[:999].rstrip(".")
            return Stop(status="failed", reason=f"{reason}.")
        if first in self._errors:
            return Stop(status="failed", reason=self._errors[first])
        return None

    def _end_all(self) -> None:
        # The plant goes first, and takes the others along with their counts.
        for roles, seconds in ((["plant"], _GRACE_SECONDS), (self._roles, 0.3)):
            children = [self._children[role] for role in roles if role in self._children]
            for child in children:
                child.terminate()
            self._wait(seconds, children)
        for child in self._children.values():
            child.kill()
            child.wait()
            with suppress(OSError):
                assert child.stdin
                child.stdin.close()

    def _wait(self, seconds: float, children: "list[subprocess.Popen[str]] | None" = None) -> None:
        deadline = time.perf_counter() + seconds
        for child in children or self._children.values():
            with suppress(subprocess.TimeoutExpired):
                child.wait(max(deadline - time.perf_counter(), 0))


def _exit_text(status: int) -> str:
    if status == TERMINATED:
        return "was terminated"
    return f"was killed by signal {-status}" if status < 0 else f"ended with status {status}"
