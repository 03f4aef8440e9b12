"""The points of a sweep."""

from collections.abc import Iterable, Mapping, Sequence, Set
from contextlib import suppress
from math import prod
from numbers import Number
from operator import length_hint
from typing import Any, get_args

import numpy as np

from .._resources import check_memory
from .._units import Unit, has_units, magnitude

RESERVED = ("failure", "warnings")
_BYTES_A_POINT = 4000


class ParameterGrid:
    """Every combination of some keywords' values, numbered in C order."""

    def __init__(self, given: object) -> None:
        if not isinstance(given, Mapping):
            raise TypeError(f'grid must be a dict such as {{"c": [0.3, 0.9]}}, not {given!r:.80}.')
        if not given:
            raise ValueError("grid={} is empty: give at least one keyword with its values.")
        self.axes = {name: _listed(name, values) for name, values in given.items()}
        self.shape = tuple(map(len, self.axes.values()))
        self.size = prod(self.shape)
        job = f"A grid of {self.size} points"
        check_memory(_BYTES_A_POINT * self.size, job, "Take fewer values.")

    def keywords(self, point: int) -> dict[str, object]:
        """Return the arguments at a point."""
        places = zip(self.axes.items(), np.unravel_index(point, self.shape), strict=True)
        return {name: values[k] for (name, values), k in places}

    def label(self, point: int) -> str:
        """Return a point as a message names it."""
        return ", ".join(f"{name}={value!s:.60}" for name, value in self.keywords(point).items())

    def coordinates(self) -> dict[str, Any]:
        """Return the axes as xarray takes them."""
        return {name: (name, *_coordinate(values)) for name, values in self.axes.items()}


def objects(values: Sequence[object]) -> np.ndarray:
    """Return one entry for each of `values`, also where NumPy would unpack them."""
    return np.fromiter(values, object, len(values))


def in_our_units(quantity: object) -> tuple[np.ndarray, dict[str, object]] | None:
    """Return the magnitude in ms, mV or Hz with that unit, or None for any other dimension."""
    for unit in get_args(Unit):
        with suppress(TypeError, ValueError):
            return np.asarray(magnitude("value", quantity, unit)), {"units": unit or "1"}
    return None


def _coordinate(values: list[object]) -> tuple[np.ndarray, dict[str, object]]:
    if all(has_units(value) and getattr(value, "ndim", 0) == 0 for value in values):
        converted = in_our_units(values)
        if converted and converted[0].ndim == 1:
            return converted
    for kind in (Number | np.bool_, str):
        if all(isinstance(value, kind) for value in values):
            return np.array(values), {}
    return objects(values), {}


def _listed(name: object, values: object) -> list[object]:
    if not isinstance(name, str):
        raise TypeError(f"grid has the key {name!r}: its keys are the function's keywords.")
    if name in RESERVED:
        raise ValueError(f"grid has the key {name!r}, which the dataset uses itself: rename it.")
    if (
        not isinstance(values, Iterable)
        or isinstance(values, str | bytes | Mapping | Set)
        or getattr(values, "ndim", 1) == 0
    ) and not isinstance(values, type({}.keys())):
        raise TypeError(
            f"grid[{name!r}]={values!r:.80} must be values in order, such as a list or an array. "
            "Put a single value in a list."
        )
    # An axis of an earlier dataset. In foreign units it keeps its label, and is not taken bare.
    if hasattr(values, "dims") and getattr(values, "units", "1") in ("1", *get_args(Unit)):
        values = getattr(values, "data", values)
    check_memory(_BYTES_A_POINT * length_hint(values), f"grid[{name!r}]", "Take fewer values.")
    if not (listed := list(values)):
        raise ValueError(f"grid[{name!r}] is empty: give at least one value.")
    return listed
