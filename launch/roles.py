"""The four roles of a scenario, each for one path."""

import time
from collections.abc import Callable, Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from msgspec import structs

from lossyloop.actuator.buffer import ActuatorRules
from lossyloop.actuator.clocked_role import ClockedActuator
from lossyloop.actuator.role import Actuator
from lossyloop.actuator.timed_role import TimedActuator
from lossyloop.controller.exact_role import ComputingController, TriggeredController
from lossyloop.controller.role import Controller
from lossyloop.launch.channel_recipe import ChannelRecipe
from lossyloop.launch.draws import plant_noises, sensor_draws
from lossyloop.launch.sensor_link import SensorLink
from lossyloop.plant.model import Array
from lossyloop.plant.role import Dynamics, Limit, Observe, Plant, linear_dynamics
from lossyloop.plant.sensor import Readings
from lossyloop.plant.timed import TimedPlant
from lossyloop.plant.timed_role import PhasedPlant, pieces_of
from lossyloop.plant.truth import LinearTruth
from lossyloop.protocol.messages import Input
from lossyloop.protocol.role import Role
from lossyloop.scenario.resolved import Scenario


def make_plant(
    scenario: Scenario,
    path: int = 0,
    *,
    realtime: bool = False,
    external: tuple[Array, Dynamics] | None = None,
) -> Plant:
    """`external` gives the first state and the dynamics, in place of the scenario's."""
    model = scenario.plant
    x0, dynamics = external or (model.x0, _dynamics(scenario, path))
    make: Callable[..., Plant] = Plant
    if scenario.is_exact:
        first_input = scenario.wiring.actuator.first_input
        make = partial(PhasedPlant, phase=scenario.link.phase, first_input=first_input)
        dynamics = _with_costs(scenario, dynamics) if external else dynamics
    return make(
        x0,
        model.inputs,
        dynamics,
        steps=scenario.steps,
        divergence=scenario.divergence,
        realtime=realtime,
        observe=_observer(scenario, path),
        shown=model.shown,
        limit=_limit(scenario.wiring.actuator) if realtime else None,
    )


def make_role(name: str, scenario: Scenario, path: int = 0, *, realtime: bool = False) -> Role:
    """The controller, the channel or the actuator."""
    return role_maker(name, scenario, path, realtime=realtime)()


def role_maker(
    name: str, scenario: Scenario, path: int = 0, *, realtime: bool = False
) -> Callable[[], Role]:
    """Those of the channel and the actuator hold no scenario, and can be pickled."""
    if name == "controller":
        return partial(_controller, scenario, realtime)
    if name == "actuator" and scenario.is_exact and realtime:
        assert scenario.plant.dt
        timing = scenario.link.phase, scenario.plant.dt, time.perf_counter
        return partial(ClockedActuator, scenario.wiring.actuator, *timing)
    if name == "actuator" and scenario.is_exact:
        return partial(TimedActuator, scenario.wiring.actuator)
    if name == "actuator":
        return partial(Actuator, scenario.wiring.actuator, realtime=realtime)
    recipe = ChannelRecipe(
        link=scenario.link,
        seed=scenario.seed,
        path=path,
        inputs=scenario.plant.inputs,
        steps=scenario.steps,
        realtime_dt=scenario.plant.dt if realtime else None,
        late_plans=scenario.wiring.late_plans,
        sensor_link=scenario.links.get("measurements"),
    )
    return recipe.make


def _controller(scenario: Scenario, realtime: bool) -> Controller:
    chain, wiring = scenario.design.chain(), scenario.wiring
    if realtime and scenario.is_exact:
        is_triggered = wiring.sensing and wiring.sensing.triggers
        kind = TriggeredController if is_triggered else ComputingController
        return kind(chain, wiring, time.perf_counter, scenario.controller.compute_time or 0.0)
    return Controller(chain, wiring, time.perf_counter, realtime=realtime)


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


def _limit(rules: ActuatorRules) -> Limit | None:
    """In real time the plant may miss an input, and neither its zero nor the next may jump."""
    limiter = rules.limiter
    if limiter is None:
        return None

    def limit(before: Input | None, applied: Input) -> Input:
        in_force = pieces_of(before)[-1][1] if before else rules.first_input[None]
        pieces = limiter.step_in_pieces(in_force, pieces_of(applied))
        (_, first), *changes = [(time.item(), u[0].tolist()) for time, u in pieces]
        return structs.replace(applied, u=first, changes=changes or None)

    return limit


def _observer(scenario: Scenario, path: int) -> Observe | None:
    if scenario.wiring.sensing is None:
        return None
    link, draws = SensorLink(scenario.wiring.sensing), sensor_draws(scenario, [path])
    sensed = link.start(1)

    def observe(step: int, state: Array) -> tuple[Array, list[Readings]]:
        arrivals = link.step(sensed, step, state[None], next(draws))
        return sensed.recent[0, -1], [readings for readings, _ in arrivals]

    return observe
