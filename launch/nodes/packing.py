"""Fitting a scenario's messages into datagrams."""

from itertools import groupby
from operator import attrgetter

from msgspec.structs import replace

from lossyloop.protocol.codec import command_size, encode
from lossyloop.protocol.datagrams import MAX_BODY_BYTES
from lossyloop.protocol.messages import ACK_WINDOW, Measurement, Message, State, Tick
from lossyloop.scenario.errors import ScenarioError, argument
from lossyloop.scenario.resolved import Scenario

_LEAST_REPEATS = 16  # since the scenario does not know what the real link loses


def require_fit(scenario: Scenario) -> None:
    """A fragmented datagram is lost with any of its parts, and some networks drop them all."""
    if misfit := _misfit(scenario):
        raise ScenarioError(
            f"{scenario.name}: {misfit}; or leave out {argument('transport', 'udp')}."
        )


def datagram_notes(scenario: Scenario) -> list[str]:
    """For `check`: what keeps the loop off UDP, if anything does."""
    if scenario.controller.user_file:  # only its code knows its plans, and `check` runs none
        return []
    misfit = _misfit(scenario)
    return [f"It cannot run over UDP: {misfit}."] if misfit else []


def commands_fit(scenario: Scenario) -> bool:
    return command_bytes(scenario) <= MAX_BODY_BYTES


def command_bytes(scenario: Scenario) -> int:
    """Of the longest command."""
    return _plan_size(scenario, _plan_length(scenario))


def _misfit(scenario: Scenario) -> str | None:
    """The message that is too large, and the mend."""
    limit = f"one unfragmented datagram holds {MAX_BODY_BYTES:,}"
    length = _plan_length(scenario)
    size = _plan_size(scenario, length)
    if size > MAX_BODY_BYTES:
        fitting = sum(_plan_size(scenario, each + 1) <= MAX_BODY_BYTES for each in range(length))
        excess = "1 step" if length - fitting == 1 else f"{length - fitting} steps"
        mend = f"Shorten the plan by {excess}, through controller.horizon, "
        mend += "controller.interval or controller.lead"
        return (
            f"a plan of {length} steps takes {size:,} bytes, but {limit}. "
            f"{mend if fitting else 'Use fewer inputs'}"
        )
    for number in range(max(len(scenario.wiring.sensors), 1)):
        size = _reading_size(scenario, number, 1)
        if size > MAX_BODY_BYTES:
            table = scenario.sensors[number].key if scenario.sensors else "sensor"
            mend = f"Measure fewer outputs, with {table}.C"
            return f"a measurement takes {size:,} bytes, but {limit}. {mend}"
    return None


def _plan_length(scenario: Scenario) -> int:
    """The steps in the longest command, found without building a program, which may be slow."""
    kind, problem = scenario.kind, scenario.problem
    if kind.rule is not None:
        planned = kind.control(problem).plan_length
    elif not kind.packetised:
        planned = problem.interval if problem.protocol == "tp2" else 1
    elif kind.uses_drift and problem.has_drift:
        planned = problem.horizon - 1 + problem.interval
    else:
        planned = problem.horizon
    return scenario.wiring.lead + planned


def _plan_size(scenario: Scenario, length: int) -> int:
    """With every optional field, for the actuator that has the most inputs."""
    inputs = max(len(actuator.inputs) for actuator in scenario.wiring.actuators)
    return command_size(scenario.steps, inputs, length - 1, True, True)


def _reading_size(scenario: Scenario, sensor: int, repeats: int) -> int:
    step, sensors = scenario.steps, scenario.wiring.sensors
    if not sensors:
        return len(encode(State(step=step, x=[0.0] * scenario.plant.states)))
    y = [0.0] * len(sensors[sensor].sensor.C)
    return len(encode(Measurement(step=step, y=[y] * repeats, tick=step, sensor=sensor)))


class Bundler:
    """Makes a datagram of each sensor's measurements in a step. The last one carries the tick."""

    def __init__(self, scenario: Scenario) -> None:
        self._sensors = [_Repeats(scenario, each) for each in range(len(scenario.wiring.sensors))]

    def bundle(self, news: list[Message]) -> list[Message]:
        measurements = (message for message in news if type(message) is Measurement)
        datagrams = [
            datagram
            for sensor, own in groupby(measurements, attrgetter("sensor"))
            for datagram in self._sensors[sensor].bundle(list(own))
        ]
        if not datagrams:
            return news  # the state, or a bare tick
        tick = news[-1]
        assert type(tick) is Tick
        return [*datagrams[:-1], replace(datagrams[-1], tick=tick.step)]


class _Repeats:
    """Adds to a sensor's newest sample the earlier ones that fit."""

    def __init__(self, scenario: Scenario, sensor: int) -> None:
        sensing = scenario.wiring.sensors[sensor]
        wanted = max(sensing.repeats, _LEAST_REPEATS)
        sizes = (_reading_size(scenario, sensor, each + 1) for each in range(wanted))
        self._repeats = sum(size <= MAX_BODY_BYTES for size in sizes)
        self._sensor, self._is_slow = sensor, sensing.period > 1
        self._outputs: dict[int, list[float]] = {}  # by step

    def bundle(self, measurements: list[Measurement]) -> list[Measurement]:
        if self._is_slow:
            return measurements  # it sends each sample once
        for measurement in measurements:
            self._outputs.update(
                enumerate(measurement.y, measurement.step + 1 - len(measurement.y))
            )
        newest = max(measurement.step for measurement in measurements)
        first = newest
        while first - 1 in self._outputs and newest - first + 1 < self._repeats:
            first -= 1
        y = [self._outputs[step] for step in range(first, newest + 1)]
        self._outputs = {
            step: outputs for step, outputs in self._outputs.items() if step > newest - ACK_WINDOW
        }
        return [Measurement(step=newest, y=y, sensor=self._sensor)]
