"""Cloning paths: all that a running loop knows of one path is copied over another.

No stage lists its state. The arrays are found by walking through the objects, and one belongs to
the paths if it has them on axis 0. `unmistakable_count` chooses a number of paths that is the
length of no other array.
"""

from collections import deque
from collections.abc import Iterable, Iterator
from typing import Any

import numpy as np
from numpy.typing import NDArray

from lossyloop.channel.link import Steps

_PLAIN = (int, float, str, bytes, type(None), np.generic)
_SEQUENCES = (tuple, list, deque)
_SOLVERS = "lossyloop.controller.solving."  # what they remember only speeds them up


class Cloner:
    def __init__(self, root: object, paths: int, constants: object) -> None:
        """Nothing that `constants` holds is taken for the state of a path."""
        self._root, self._paths = root, paths
        # Holding the objects keeps their ids from being used again.
        self._constants = {id(each): each for each in _reachable(constants, ())}

    def clone(self, parents: Steps, children: Steps) -> None:
        """No path may be in both, so an array that is reached twice, or by a view, is unharmed."""
        for array in _arrays(self._root, self._constants):
            if len(array) == self._paths and _is_state(array):
                array[children] = array[parents]


def lengths_in(root: object) -> frozenset[int]:
    """Of axis 0, in all the arrays of a loop that has run for a while."""
    return frozenset(len(array) for array in _arrays(root, ()))


def unmistakable_count(wanted: int, lengths: frozenset[int], multiple: int) -> int:
    count = -(-wanted // multiple) * multiple
    while count in lengths:
        count += multiple
    return count


def _is_state(array: NDArray[Any]) -> bool:
    """Neither one row that is broadcast to all paths, nor the paths' own numbers."""
    if not array.size or not array.strides[0]:
        return False
    if array.dtype.kind != "i" or array.size != len(array):
        return True
    return array.item(-1) != len(array) - 1 or bool((np.diff(array.ravel()) != 1).any())


def _arrays(root: object, left_out: Iterable[int]) -> Iterator[NDArray[Any]]:
    for each in _reachable(root, left_out):
        if isinstance(each, np.ndarray) and each.ndim:
            yield each


def _reachable(root: object, left_out: Iterable[int]) -> Iterator[object]:
    seen, waiting = set(left_out), [root]
    while waiting:
        each = waiting.pop()
        if isinstance(each, _PLAIN) or id(each) in seen:
            continue
        seen.add(id(each))
        yield each
        waiting.extend(_parts(each))


def _parts(whole: object) -> Iterable[object]:
    if isinstance(whole, _SEQUENCES):
        return whole
    if isinstance(whole, dict):
        return whole.values()
    module = type(whole).__module__
    if module.startswith(_SOLVERS) or not module.startswith("lossyloop."):
        return ()
    slots = [getattr(whole, name, None) for name in getattr(whole, "__slots__", ())]
    return [*getattr(whole, "__dict__", {}).values(), *slots]
