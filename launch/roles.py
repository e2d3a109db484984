"""The roles of a scenario, each for one path."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from lossyloop.actuator.clocked_role import ClockedActuator
from lossyloop.actuator.role import Actuator
from lossyloop.actuator.timed_role import TimedActuator
from lossyloop.controller.exact_role import ComputingController, TriggeredController
from lossyloop.controller.role import Controller
from lossyloop.controller.wiring import Actuation
from lossyloop.launch.channel_recipe import ChannelRecipe
from lossyloop.launch.draws import plant_noises, sensor_draws
from lossyloop.launch.sensor_link import SensorLink
from lossyloop.plant.model import Array
from lossyloop.plant.role import (
    Drive,
    Dynamics,
    Observe,
    Plant,
    linear_dynamics,
    pieces_of,
    with_pieces,
)
from lossyloop.plant.sensor import Readings
from lossyloop.plant.timed import TimedPlant
from lossyloop.plant.timed_role import PhasedPlant
from lossyloop.plant.truth import LinearTruth
from lossyloop.protocol.messages import Input
from lossyloop.protocol.ring import Layout, NodeId, link_names
from lossyloop.protocol.role import Role
from lossyloop.scenario.resolved import Scenario


def layout_of(scenario: Scenario) -> Layout:
    return Layout(link_names(scenario.wiring.actuators))


def make_plant(
    scenario: Scenario,
    path: int = 0,
    *,
    realtime: bool = False,
    external: tuple[Array, Dynamics] | None = None,
) -> Plant:
    """`external` gives the first state and the dynamics, in place of the scenario's."""
    model, wiring = scenario.plant, scenario.wiring
    x0, dynamics = external or (model.x0, _dynamics(scenario, path))
    make: Callable[..., Plant] = Plant
    if scenario.is_exact:
        make = partial(PhasedPlant, phase=wiring.phase)
        dynamics = _with_costs(scenario, dynamics) if external else dynamics
    return make(
        x0,
        [_drive(actuator, realtime) for actuator in wiring.actuators],
        dynamics,
        steps=scenario.steps,
        divergence=scenario.divergence,
        realtime=realtime,
        sensors=[_observer(scenario, path, number) for number in range(len(wiring.sensors))],
        shown=model.shown,
    )


def make_role(node: NodeId, scenario: Scenario, path: int = 0, *, realtime: bool = False) -> Role:
    """The controller, the channel or an actuator."""
    return role_maker(node, scenario, path, realtime=realtime)()


def role_maker(
    node: NodeId, scenario: Scenario, path: int = 0, *, realtime: bool = False
) -> Callable[[], Role]:
    """Those of the channel and the actuators hold no scenario, and can be pickled."""
    if node.role == "controller":
        return partial(_controller, scenario, realtime)
    if node.role == "channel":
        return _channel_recipe(scenario, path, realtime).make
    rules = scenario.wiring.actuators[node.number].rules
    if scenario.is_exact and realtime:
        assert scenario.plant.dt
        timing = scenario.wiring.phase, scenario.plant.dt, time.perf_counter
        return partial(ClockedActuator, rules, *timing)
    if scenario.is_exact:
        return partial(TimedActuator, rules)
    return partial(Actuator, rules, realtime=realtime)


def _controller(scenario: Scenario, realtime: bool) -> Controller:
    chain, wiring = scenario.design.chain(), scenario.wiring
    if realtime and scenario.is_exact:
        kind = ComputingController if wiring.trigger is None else TriggeredController
        return kind(chain, wiring, time.perf_counter, scenario.controller.compute_time or 0.0)
    return Controller(chain, wiring, time.perf_counter, realtime=realtime)


def _channel_recipe(scenario: Scenario, path: int, realtime: bool) -> ChannelRecipe:
    wiring, trigger = scenario.wiring, scenario.wiring.trigger
    return ChannelRecipe(
        links=scenario.command_links,
        inputs=[len(actuator.inputs) for actuator in wiring.actuators],
        medium_slots=wiring.medium.slots if wiring.medium else None,
        seed=scenario.seed,
        path=path,
        steps=scenario.steps,
        realtime_dt=scenario.plant.dt if realtime else None,
        late_plans=wiring.late_plans,
        trigger=None if trigger is None else (trigger, wiring.sensors[trigger].link),
    )


def _dynamics(scenario: Scenario, path: int) -> Dynamics:
    noise = (w for (w,) in plant_noises(scenario, [path]))
    if scenario.is_exact:
        return _timed_dynamics(scenario, noise)
    if scenario.truth is None:
        return linear_dynamics(scenario.plant, noise)
    truth = scenario.true_plant(1)

    def evolve(state: Array, applied: Input) -> tuple[Array, Array, float]:
        w = next(noise)
        return truth.advance(state[None], np.array([applied.u]))[0] + w, w, np.nan

    return evolve


def _timed_dynamics(scenario: Scenario, noise: Iterator[Array]) -> Dynamics:
    plant = replace(scenario.timed_plant(1), phase=0.0)  # the role has allowed for the phase
    held = plant.start(1)

    def evolve(state: Array, applied: Input) -> tuple[Array, Array, float]:
        moved = plant.step(held, state[None], pieces_of(applied), scenario.target_at(applied.step))
        w = next(noise)
        return moved.states[0] + w, w, moved.costs.item()

    return evolve


def _with_costs(scenario: Scenario, external: Dynamics) -> Dynamics:
    """An external plant tells only its samples, so the model fills in the time between them."""
    model, Q, R = scenario.plant, scenario.weight("Q"), scenario.weight("R")
    plant = TimedPlant(model, LinearTruth(model), None, Q, R, 0.0, model.resting_input)

    def evolve(state: Array, applied: Input) -> tuple[Array, Array, float]:
        following, *_ = external(state, applied)
        held, target = plant.held_inputs([], pieces_of(applied)), scenario.target_at(applied.step)
        missed, costs = plant.explain(state[None], held, following[None], target)
        return following, missed[0], costs.item()

    return evolve


def _drive(actuator: Actuation, realtime: bool) -> Drive:
    """In real time the plant may miss an input, and neither its zero nor the next may jump."""
    limiter, first_input = actuator.rules.limiter, actuator.rules.first_input
    if limiter is None or not realtime:
        return Drive(actuator.columns, first_input)

    def limit(before: Input | None, applied: Input) -> Input:
        in_force = pieces_of(before)[-1][1] if before else first_input[None]
        return with_pieces(applied, limiter.step_in_pieces(in_force, pieces_of(applied)))

    return Drive(actuator.columns, first_input, limit)


def _observer(scenario: Scenario, path: int, number: int) -> Observe:
    sensing = scenario.wiring.sensors[number]
    link, all_draws = SensorLink(sensing), sensor_draws(scenario, [path], number)
    sensed, no_sample = link.start(1), np.full(len(sensing.sensor.C), np.nan)

    def observe(step: int, state: Array) -> tuple[Array, list[Readings]]:
        draws = next(all_draws)
        arrivals = link.step(sensed, step, state[None], draws)
        y = no_sample if draws is None else sensed.recent[0, -1]
        return y, [readings for readings, _ in arrivals]

    return observe
