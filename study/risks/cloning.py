"""Cloning paths: one path's row of each array in a declared state is copied over another's."""

import copy
from collections.abc import Iterator
from dataclasses import fields, is_dataclass
from itertools import islice
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.link import Steps
from lossyloop.launch.batch_loop import BatchLoop
from lossyloop.launch.draws import random_draws
from lossyloop.scenario.resolved import Scenario

_TRIAL_PATHS, _TRIAL_STEPS = 3, 8


def clone(state: object, paths: int, parents: Steps, children: Steps) -> None:
    """No path may be in both, so an array that is reached twice, or by a view, is unharmed."""
    for array in _arrays(state):
        if array.shape[:1] != (paths,):
            raise TypeError(f"a state holds an array of shape {array.shape}, with no axis of paths")
        if array.strides[0]:  # else one row is broadcast to all the paths
            array[children] = array[parents]


def hides_state(scenario: Scenario) -> bool:
    """Whether a new loop that is given the declared state of a running one then parts from it."""
    running, fresh = BatchLoop(scenario, _TRIAL_PATHS), BatchLoop(scenario, _TRIAL_PATHS)
    draws = random_draws(scenario, range(_TRIAL_PATHS))
    for _ in range(_TRIAL_STEPS + scenario.wiring.lead):
        running.advance(next(draws))
    fresh.state = copy.deepcopy(running.state)
    both = [
        [loop.advance(chance).outcome.commands for loop in (running, fresh)]
        for chance in islice(draws, _TRIAL_STEPS)
    ]
    own, copied = np.swapaxes(both, 0, 1)
    # A solver's warm start may change the last digits.
    return bool(np.any(abs(own - copied) > 1e-3 * abs(own).max(axis=(0, 1))))


def _arrays(state: object) -> Iterator[NDArray[Any]]:
    waiting = [state]
    while waiting:
        each = waiting.pop()
        if isinstance(each, np.ndarray):
            yield each
        elif isinstance(each, tuple | list):
            waiting.extend(each)
        elif isinstance(each, dict):
            waiting.extend(each.values())
        elif is_dataclass(each):
            waiting.extend(getattr(each, field.name, None) for field in fields(each))
        elif not isinstance(each, int | float | np.generic | None):
            raise TypeError(
                f"a state holds a {type(each).__name__}, which cannot be copied by path"
            )
