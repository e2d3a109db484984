"""Calls a function that was written for one path on many paths at once, if that is safe.

The function gets vectors of the usual shape, but each entry is a `Lane`, which holds that entry of
every path. A lane allows only arithmetic that treats the paths apart. Whatever else the function
tries, such as `if x[0] > 0` or `math.sin(x[0])`, raises. So no path can ever see another, as it
could through `np.linalg.norm(x)` if `x` were simply given a second axis.
"""

from collections.abc import Callable
from typing import Any

import numpy as np

from lossyloop.plant.model import Array


def _operators(ufunc: np.ufunc) -> tuple[Callable[..., Any], Callable[..., Any]]:
    """The operator and its reflection, which spare common operands NumPy's slow dispatch."""

    def forward(self: "Lane", other: Any) -> Any:
        if type(other) is Lane:
            return Lane(ufunc(self.lane_values, other.lane_values))
        if isinstance(other, float | int):
            return Lane(ufunc(self.lane_values, other))
        return _apply(ufunc, self, other)

    def reflected(self: "Lane", other: Any) -> Any:
        if isinstance(other, float | int):
            return Lane(ufunc(other, self.lane_values))
        return _apply(ufunc, other, self)

    return forward, reflected


class Lane:
    __slots__ = ("lane_values",)

    def __init__(self, values: Array) -> None:
        self.lane_values = values

    __add__, __radd__ = _operators(np.add)
    __sub__, __rsub__ = _operators(np.subtract)
    __mul__, __rmul__ = _operators(np.multiply)
    __truediv__, __rtruediv__ = _operators(np.divide)
    __pow__, __rpow__ = _operators(np.power)
    __mod__, __rmod__ = _operators(np.remainder)
    __lt__, __gt__ = _operators(np.less)
    __le__, __ge__ = _operators(np.less_equal)
    __eq__, _ = _operators(np.equal)
    __ne__, _ = _operators(np.not_equal)

    def __neg__(self) -> "Lane":
        return Lane(-self.lane_values)

    def __abs__(self) -> "Lane":
        return Lane(abs(self.lane_values))

    def __bool__(self) -> bool:
        raise TypeError("the paths may differ")

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method != "__call__" or ufunc.signature or ufunc.nout > 1 or options:
            return NotImplemented
        return _apply(ufunc, *inputs)

    def __array_function__(self, function: Any, _: Any, inputs: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(inputs) == 3 and not options:
            return _apply(function, *inputs)
        return NotImplemented


class _Vector(np.ndarray[Any, np.dtype[np.object_]]):
    """An array of lanes, on which functions such as np.maximum act entry by entry."""

    def __array_ufunc__(self, ufunc: np.ufunc, method: str, *inputs: Any, **options: Any) -> Any:
        if method == "__call__" and not ufunc.signature and ufunc.nout == 1 and not options:
            return _apply(ufunc, *inputs)
        if "out" in options:
            options["out"] = tuple(map(np.asarray, options["out"]))
        result = getattr(ufunc, method)(*map(np.asarray, inputs), **options)
        return result.view(_Vector) if isinstance(result, np.ndarray) else result

    def __array_function__(self, function: Any, types: Any, inputs: Any, options: Any) -> Any:
        if function in (np.where, np.clip) and len(inputs) == 3 and not options:
            return _apply(function, *inputs)
        return super().__array_function__(function, types, inputs, options)


def _apply(function: Callable[..., Any], *inputs: Any) -> Any:
    """An elementwise function, on lanes, numbers and arrays of either."""
    if all(isinstance(each, Lane | float | int | np.generic) for each in inputs):
        result = function(*(each.lane_values if type(each) is Lane else each for each in inputs))
        return Lane(result) if np.ndim(result) else result
    entries = np.broadcast(*(np.asarray(each, object) for each in inputs))
    results = np.empty(entries.size, object)
    results[:] = [_apply(function, *entry) for entry in entries]
    return results.reshape(entries.shape).view(_Vector)[()]


def on_all_paths(function: Callable[[Any, Any], Any], states: Array, applied: Array) -> Array:
    """Raises anything if the function cannot be called so."""
    vectors = [np.array([Lane(row) for row in rows.T], object) for rows in (states, applied)]
    entries = np.asarray(function(*(vector.view(_Vector) for vector in vectors)), object)
    result = np.empty(states.shape)
    for column, entry in zip(result.T, entries.ravel(), strict=True):
        np.copyto(column, entry.lane_values if type(entry) is Lane else entry)
    return result
