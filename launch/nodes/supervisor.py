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
from collections.abc import Callable, Sequence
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
from lossyloop.launch.roles import layout_of
from lossyloop.protocol.link import ANY_LOOPBACK_PORT
from lossyloop.protocol.messages import Stop, Transport
from lossyloop.protocol.ring import PLANT, NodeId, far_side
from lossyloop.protocol.role import DOWN, UP, direction_of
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
    external: Sequence[NodeId]  # those left to the user's programs
    progress: Progress
    transport: Transport
    waiting: Processes  # those that had a head start

    def __post_init__(self) -> None:
        self._layout = layout_of(self.scenario)
        # An external plant stands behind our own plant's node.
        self._nodes = [
            PLANT,
            *(node for node in self._layout.nodes[1:] if node not in self.external),
        ]
        self._children: dict[NodeId, subprocess.Popen[str]] = {}
        self._listening: dict[NodeId, dict[str, str]] = {}  # by side, which JSON makes a string
        self._errors: dict[NodeId, str] = {}
        # Not a SimpleQueue, whose wait can lose its timeout when a signal comes near its end.
        self._events: queue.Queue[tuple[NodeId, dict[str, Any]]] = queue.Queue()
        self._watchers: list[threading.Thread] = []
        self._wired = False

    def run(self) -> Stop | None:
        """Why the run ended, if the plant's own account of it may be missing or wrong."""
        with deferred_interruption() as interruption:
            try:
                self._start(self._nodes)
                while not interruption.requested:
                    try:
                        node, event = self._events.get(timeout=0.05)
                    except queue.Empty:
                        continue
                    if "exit" not in event:
                        self._hear(node, event)
                    elif self._restartable(node, event["exit"]):
                        log.warning(f"The {node} was killed, and is starting again.")
                        self._restart(node)
                    elif node == PLANT or event["exit"] not in _NOT_AT_FAULT or not self._wired:
                        return self._cause_of_end(node)
                return INTERRUPTED
            finally:
                self._end_all()
                self._hear_last_warnings()

    def _start(self, nodes: list[NodeId]) -> None:
        for node in nodes:
            self._children[node] = child = self.waiting.pop(node.key, None) or start(node.key)
            watcher = threading.Thread(target=self._watch, args=(node, child), daemon=True)
            watcher.start()
            self._watchers.append(watcher)
        for node in nodes:
            orders = {
                "make_node": pickled(self._node_maker(node)),
                "folder": str(self.folder.absolute()),
                "realtime": self.realtime,
                "bind": self._listening.get(node) or self._fresh_addresses(node),
                "external_plant": node == PLANT and PLANT in self.external,
            }
            self._tell(node, orders)

    def _fresh_addresses(self, node: NodeId) -> dict[int, str]:
        """It binds for its upstream peers, and for the user's programs."""
        return {
            side: ANY_LOOPBACK_PORT
            for side, peer in self._layout.neighbours(node).items()
            if direction_of(side) == UP or peer not in self._nodes
        }

    def _node_maker(self, node: NodeId) -> Callable[[], Node]:
        """A briefing spares a node the scenario's imports, which are half of its start."""
        settings = NodeSettings(node, self.realtime, math.inf, transport=self.transport)
        if node.role in HOLD_THE_SCENARIO:  # a copy with nothing cached, as a worker gets it
            return partial(ScenarioNode, unpack(self.scenario.packed), settings)
        return partial(Node, brief(self.scenario, settings), settings)

    def _restart(self, node: NodeId) -> None:
        if not self._wired:
            self._listening.pop(node, None)  # no one has been told those addresses
        self._start([node])

    def _watch(self, node: NodeId, child: "subprocess.Popen[str]") -> None:
        assert child.stdout
        with child.stdout:
            for line in child.stdout:
                with suppress(ValueError):  # a line that a kill cut short
                    self._events.put((node, json.loads(line)))
        self._events.put((node, {"exit": child.wait()}))

    def _tell(self, node: NodeId, content: object) -> None:
        pipe = self._children[node].stdin
        assert pipe
        with suppress(OSError):  # its exit is on the way
            pipe.write(json.dumps(content) + "\n")
            pipe.flush()

    def _hear(self, node: NodeId, event: dict[str, Any]) -> None:
        if "steps" in event:
            self.progress(event["steps"])
        elif "warning" in event:
            log.warning(event["warning"])
        elif "error" in event:
            self._errors[node] = event["error"]
        else:
            self._listening[node] = event["listening"]
            if self._wired:
                self._wire(node)
            elif len(self._listening) == len(self._nodes):
                self._wired = True
                for each in self._nodes:
                    self._wire(each)
                if self.external:
                    self._invite()

    def _hear_last_warnings(self) -> None:
        for watcher in self._watchers:
            watcher.join(0.2)  # a process that the user's code started may hold the pipe open
        while not self._events.empty():
            node, event = self._events.get()
            if "warning" in event:
                self._hear(node, event)

    def _addresses_for(self, node: NodeId) -> dict[int, str]:
        """By side: where those of its peers listen that bind for it."""
        found = {}
        for side, peer in self._layout.neighbours(node).items():
            if address := self._listening.get(peer, {}).get(str(far_side(node, side))):
                found[side] = address
        return found

    def _wire(self, node: NodeId) -> None:
        self._tell(node, self._addresses_for(node))

    def _invite(self) -> None:
        """Tells the user where their programs should connect."""
        content: dict[str, Any] = {"format": 1}
        lines = []
        for node in self.external:
            if node == PLANT:
                addresses = {PLANT: self._listening[PLANT]["plant"]}
            else:
                peers = self._layout.neighbours(node)
                addresses = {peers[side]: at for side, at in self._addresses_for(node).items()}
            by_key = {peer.key: address for peer, address in addresses.items()}
            content |= by_key if len(self.external) == 1 else {node.key: by_key}
            places = " and ".join(f"to the {peer} node at {at}" for peer, at in addresses.items())
            lines.append(f"Waiting for your {node}. Connect it {places}.")
        write_whole(self.folder / CONNECT_FILE, to_json(content))
        log.info("\n".join(lines))

    def _restartable(self, node: NodeId, status: int) -> bool:
        """A node that crashed would only crash again."""
        killed = status in (TERMINATED, -signal.SIGTERM, -signal.SIGINT, -SIGKILL)
        peers = self._layout.neighbours(node).items()
        downstream = {peer for side, peer in peers if direction_of(side) == DOWN}
        return self.realtime and killed and node.is_expendable and downstream <= set(self._nodes)

    def _cause_of_end(self, first: NodeId) -> Stop | None:
        """Finds the node at fault. One that only lost a peer may have been the first to end."""
        if self._children[first].returncode in _NOT_AT_FAULT:
            self._wait(0.3)
        for node in (first, *self._nodes):
            status = self._children[node].poll()
            if status is None or status in _NOT_AT_FAULT:
                continue
            cause = f"failed: {self._errors[node]}" if node in self._errors else _exit_text(status)
            reason = f"The {node} {cause}"[:999].rstrip(".")
            return Stop(status="failed", reason=f"{reason}.")
        if first in self._errors:
            return Stop(status="failed", reason=self._errors[first])
        return None

    def _end_all(self) -> None:
        # The plant goes first, and takes the others along with their counts.
        for nodes, seconds in (([PLANT], _GRACE_SECONDS), (self._nodes, 0.3)):
            children = [self._children[node] for node in nodes if node in self._children]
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
