"""Data and predictions of any form, as lists of flat parts."""

import reprlib
from collections.abc import Callable, Hashable, Mapping
from typing import Any, NamedTuple

import numpy as np

from .._units import has_units
from ..results.classes import Result
from ..results.plot import without_own_spike

#: The user's function. It is given a `State`, or spike trains that have the same methods.
Measure = Callable[[Any], object]


class DataPart(NamedTuple):
    """One statistic as it was `given`, and its real `values`.

    `place` spells how to index it, and `keys` are those of the dicts on the way there.
    """

    place: str
    keys: tuple[Hashable, ...]
    given: object
    values: np.ndarray


def parts_of(
    name: str, nested: object, place: str = "", keys: tuple[Hashable, ...] = ()
) -> list[DataPart]:
    """Split a number, array or result, or lists and dicts of those. Dicts go by sorted keys."""
    if isinstance(nested, Mapping):
        items = [(repr(key), (key,), nested[key]) for key in sorted(nested, key=str)]
    elif isinstance(nested, list | tuple):
        items = [(str(k), (), item) for k, item in enumerate(nested)]
    elif (
        has_units(nested) or np.ma.is_masked(nested) or np.asarray(nested).dtype.kind not in "iufc"
    ):
        raise TypeError(
            f"{name}{place}={reprlib.repr(nested)} is not allowed: give plain numbers, arrays or "
            "results, or a list or dict of them."
        )
    else:
        return [DataPart(place, keys, nested, as_real(np.array(nested).ravel()))]
    return [
        part
        for index, key, item in items
        for part in parts_of(name, item, f"{place}[{index}]", keys + key)
    ]


def as_real(values: np.ndarray) -> np.ndarray:
    """Return floats; along the last axis, each complex number becomes its two parts."""
    kind = complex if np.iscomplexobj(values) else float
    return np.ascontiguousarray(values, dtype=kind).view(float)


def joined(parts: list[DataPart]) -> np.ndarray:
    """Return the values of all `parts`."""
    return np.concatenate([np.zeros(0), *(part.values for part in parts)])


def slices(parts: list[DataPart]) -> list[slice]:
    """Return where each part lies in `joined`."""
    ends = np.cumsum([0, *(len(part.values) for part in parts)]).tolist()
    return list(map(slice, ends, ends[1:]))


def magnitudes(parts: list[DataPart]) -> np.ndarray:
    """Return for each value the largest of its part, to which a tolerance is relative."""
    largest = (np.abs(part.values[is_usual(part)]).max(initial=0) for part in parts)
    return np.repeat(list(largest), [len(part.values) for part in parts])


def is_usual(part: DataPart) -> np.ndarray:
    """Mark all values but those in which a spike meets itself, which are on another scale."""
    if not isinstance(part.given, Result) or np.iscomplexobj(part.given.values):
        return np.ones(len(part.values), dtype=bool)
    return ~np.ma.getmaskarray(without_own_spike(part.given)).ravel()


def require_same_keys(name: str, parts: list[DataPart], data: list[DataPart]) -> None:
    """Refuse `parts` that would meet the data under other names, or by their order alone."""
    own, wanted = (list(dict.fromkeys(part.keys for part in each)) for each in (parts, data))
    if own != wanted:
        shown = [[part.place for part in each if part.keys] or "no keys" for each in (parts, data)]
        raise ValueError(
            f"{name} has {reprlib.repr(shown[0])}, and data has {reprlib.repr(shown[1])}: give "
            "both as dicts with the same keys, or both as lists."
        )


def differ(first: object, second: object) -> bool:
    """Tell whether both are results, but of different kinds or on different axes."""
    if not (isinstance(first, Result) and isinstance(second, Result)):
        return False
    if type(first) is not type(second):
        return True
    windows = [getattr(x, "window", 0.0) for x in (first, second)]
    return not np.isclose(windows[0], windows[1]) or not all(
        not a.unit or (len(a.points) == len(b.points) and np.allclose(a.points, b.points))
        for a, b in zip(first._axes(), second._axes(), strict=True)
    )
