"""The simulated loop, with the exported controller in the place of Python's."""

import subprocess
from itertools import islice
from types import SimpleNamespace
from typing import NamedTuple

import numpy as np
from support import tool

from lossyloop.actuator.buffer import NO_PLAN, Packets
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws


class CompiledChain:
    """One path, through the public functions alone. Its step count starts at `first_step`."""

    def __init__(self, scenario, build, first_step=0):
        self.ffi, self.lib, self.first_step = build.ffi, build.lib, first_step
        self.senders = scenario.design.chain().senders
        self.wiring = scenario.wiring
        self.controller = self.ffi.new("ll_controller *")

    def start(self, paths):
        self.lib.ll_controller_init(self.controller)

    def count(self, step):
        return (self.first_step + step) % 2**32

    def measure(self, state, sensor, readings, arrived):
        samples = readings.values[0, ::-1].tolist()
        packet = {"step": self.count(readings.step), "sensor": sensor, "samples": len(samples)}
        measurement = self.ffi.new("ll_measurement *", packet | {"y": samples})
        self.lib.ll_controller_receive(self.controller, measurement)

    def acknowledge(self, state, actuator, acks, arrived):
        ages = [-1] * 32
        for back, origin in enumerate(acks.origins[0, ::-1].tolist()):
            ages[back] = -1 if origin == NO_PLAN else acks.step - back - origin
        ack = {"step": self.count(acks.step), "actuator": actuator, "ages": ages}
        self.lib.ll_controller_ack(self.controller, self.ffi.new("ll_ack *", ack))

    def step(self, state, now, retired=None):
        self.lib.ll_controller_decide(self.controller, self.count(now))
        return self.outcome(now)

    def outcome(self, now, is_silent=False):
        outgoing = []
        for number, actuator in enumerate(self.wiring.actuators):
            command, own = self.ffi.new("ll_command *"), slice(len(actuator.inputs))
            sent = not is_silent and self.lib.ll_controller_command(
                self.controller, number, command
            )
            assert not sent or command.step == self.count(now)
            values = np.array([list(row) for row in command.values])[None, :, own]
            rest = np.array([list(command.rest)])[:, own] if command.has_rest else None
            packets = Packets(now, values, np.array([command.offsets]), rest, command.on_arrival)
            outgoing.append(
                SimpleNamespace(actuator=number, packets=packets, sent=np.array([sent]))
            )
        return SimpleNamespace(now=now, outgoing=outgoing, retired=None)


class Path(NamedTuple):
    states: np.ndarray
    inputs: np.ndarray
    sent: np.ndarray  # (step, actuator)
    cost: float


def path_of(scenario, steps, chain=None):
    loop = BatchLoop(scenario, 1, chain)
    taken = [loop.advance(draws) for draws in islice(random_draws(scenario, [0]), steps)]
    states = np.array([step.states for step in taken])
    inputs = np.array([step.actuated.applied for step in taken])
    sent = np.array([[own.sent[0] for own in step.outcome.outgoing] for step in taken])
    x, u = scenario.deviations(np.arange(steps), states, inputs)
    costs = np.vecdot(x @ scenario.weight("Q"), x) + np.vecdot(u @ scenario.weight("R"), u)
    if scenario.is_exact:
        costs = [step.actuated.costs for step in taken]
    return Path(states[:, 0], inputs[:, 0], sent, float(np.mean(costs)))


def gap(path, other):
    """The largest difference of a state or an input, as a share of its range."""
    first, second = (np.hstack([each.states, each.inputs]) for each in (path, other))
    return float((abs(first - second) / np.maximum(np.ptp(first, axis=0), 1e-300)).max())


def replayed(folder):
    """The export's own test, on the library that `loaded` has built."""
    sources = [f"-I{folder}/include", folder / "test/replay.c", folder / "loop.so"]
    subprocess.run([tool("gcc"), "-std=c99", *sources, "-o", folder / "replay"], check=True)
    return subprocess.run([folder / "replay"], capture_output=True, text=True)
