"""The four roles of a scenario, and the random streams that they draw from."""

import time
from collections.abc import Iterator
from typing import Literal, get_args

import numpy as np

from lossyloop.actuator.role import Actuator
from lossyloop.channel.laws import BLOCK
from lossyloop.channel.link import Slot
from lossyloop.channel.role import Channel
from lossyloop.controller.role import Controller
from lossyloop.plant.model import Array
from lossyloop.plant.role import Dynamics, Plant, linear_dynamics
from lossyloop.protocol.role import Role
from lossyloop.scenario.resolved import Scenario

Stream = Literal["noise", "loss", "ack", "timing"]


def stream(scenario: Scenario, path: int, purpose: Stream) -> np.random.Generator:
    key = (path, get_args(Stream).index(purpose))
    return np.random.default_rng(np.random.SeedSequence(scenario.seed, spawn_key=key))


def noise_blocks(scenario: Scenario, path: int) -> Iterator[Array]:
    rng = stream(scenario, path, "noise")
    while True:
        yield scenario.noise.sample(rng, BLOCK)


def link_slots(scenario: Scenario, path: int) -> Iterator[Slot]:
    return scenario.link.slots(
        *(stream(scenario, path, purpose) for purpose in get_args(Stream)[1:])
    )


def make_plant(
    scenario: Scenario,
    path: int = 0,
    *,
    realtime: bool = False,
    external: tuple[Array, Dynamics] | None = None,
) -> Plant:
    """`external` gives the first state and the dynamics, in place of the scenario's."""
    model = scenario.plant
    noise = (w for block in noise_blocks(scenario, path) for w in block)
    x0, dynamics = external or (model.x0, linear_dynamics(model, noise))
    divergence = model.divergence_threshold(scenario.noise.covariance)
    return Plant(
        x0, model.inputs, dynamics, steps=scenario.steps, divergence=divergence, realtime=realtime
    )


def make_role(name: str, scenario: Scenario, path: int = 0, *, realtime: bool = False) -> Role:
    """The controller, the channel or the actuator."""
    model = scenario.plant
    if name == "controller":
        control = scenario.kind.control(scenario.problem)
        return Controller(control, model.states, time.perf_counter, realtime=realtime)
    if name == "channel":
        dt = model.dt if realtime else None
        return Channel(link_slots(scenario, path), model.inputs, scenario.steps, dt)
    return Actuator(model.u_max.tolist())
