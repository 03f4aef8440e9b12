"""The files of a store: its index, and one file a point. docs/files.md describes them."""

import json
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, NamedTuple, NotRequired, TypedDict

import numpy as np
from numpy.typing import ArrayLike

from .. import _container as container
from .._errors import warn
from ..api.state import State
from ..results.labelled import Dimension, Labelled
from ..storage.states import RefusedStateError
from .grid import objects
from .names import point_name
from .point import Notice, Outcome

INDEX = "sweep.npz"
_FORMAT_VERSION = 3
_SWEEP, _POINT = "sweep's index", "sweep's point"

Index = dict[str, Any]


class StoredValue(TypedDict):
    """The value of one keyword: its `name` in the store, and the `value` as a file holds it."""

    name: Sequence[object]
    value: object
    units: NotRequired[str]


Parameters = dict[str, StoredValue]


class StoredPoint(NamedTuple):
    """`stamp` says which function and releases computed it. Earlier formats have no parameters."""

    outcome: Outcome
    stamp: str
    parameters: Parameters | None


def label_of(parameters: Parameters) -> str:
    """Return what the file of a point is called."""
    return point_name({keyword: entry["name"] for keyword, entry in parameters.items()})


def point_path(folder: Path, label: str) -> Path:
    """Return the file of the point with that label."""
    return folder / f"point-{label}.npz"


def new_index(keywords: list[str]) -> Index:
    """Return the index of a store of whose function nothing is known."""
    return {
        **{"keywords": sorted(keywords), "axes": {}, "function": {}, "stamp": None},
        **{"groups": {}, "earlier": None, "located": {}},
    }


def read_index(folder: Path) -> Index:
    """Return a store's index. One of an earlier format becomes its entry "earlier"."""
    index = container.read(folder / INDEX, _SWEEP, _FORMAT_VERSION)
    with container.blaming(folder / INDEX):
        if "groups" in index:
            return {key: index[key] for key in new_index([])}
        keywords = list(dict(index["grid"])) if "grid" in index else index["keywords"]
        return new_index(keywords) | {"earlier": index}


def write_index(folder: Path, index: Index, unless_there: bool = False) -> None:
    """Replace the index, or write it only if no other process has begun one."""
    write = container.write_once if unless_there else container.write
    write(folder / INDEX, _SWEEP, index, _FORMAT_VERSION)


def read_points(paths: Iterable[Path]) -> tuple[dict[Path, StoredPoint], list[str]]:
    """Return the point in each file, and what is wrong with the files that are damaged."""
    points, problems = {}, []
    for path in paths:
        try:
            data = container.read(path, _POINT, _FORMAT_VERSION)
            with container.blaming(path):
                variables = {name: _decoded(path, *entry) for name, entry in data["variables"]}
                outcome = Outcome(variables, [Notice(*notice) for notice in data["warnings"]])
                points[path] = StoredPoint(outcome, str(data["sweep"]), data.get("parameters"))
        except MemoryError:
            raise
        except ValueError as error:
            problems.append(str(error))
    return points, problems


def write_point(folder: Path, outcome: Outcome, stamp: str, parameters: Parameters) -> None:
    """Write a point. A variable that would need pickle raises TypeError."""
    variables = [(name, _encoded(each)) for name, each in outcome.variables.items()]
    data = {"sweep": stamp, "variables": variables, "warnings": outcome.notices}
    path = point_path(folder, label_of(parameters))
    container.write(path, _POINT, data | {"parameters": parameters}, _FORMAT_VERSION)


def _encoded(variable: Labelled) -> list[object]:
    values: object = variable.values
    if variable.values.dtype.hasobject:
        item = variable.values.item()
        if not isinstance(item, State | str):
            raise TypeError(f"a {type(item).__name__} cannot be stored without pickle.")
        values = {"state": item._contents()} if isinstance(item, State) else {"text": item}
    dimensions = [(name, _storable(points), attrs) for name, points, attrs in variable.dimensions]
    return [values, dimensions, variable.attrs]


def _decoded(
    path: Path,
    values: Any,
    dimensions: list[tuple[str | None, ArrayLike | None, dict[str, object]]],
    attrs: dict[str, object],
) -> Labelled:
    if isinstance(values, dict):
        item = values["text"] if "text" in values else _state(path, values["state"])
        values = objects([item]).reshape(())
    axes = [
        Dimension(name, None if points is None else np.asarray(points), labels)
        for name, points, labels in dimensions
    ]
    return Labelled(values, axes, attrs)


def _state(path: Path, data: dict[str, object]) -> State | str:
    """Return a point's state. One that is refused becomes text, so that the point is not lost."""
    try:
        return State._restored(data, {}, path)
    except RefusedStateError as error:
        warn(
            f"A state in {str(path.parent)!r} is given as the JSON text of its population, since "
            f"this release refuses it. {error.__cause__}",
            UserWarning,
        )
        return json.dumps(data["population"])


def _storable(points: np.ndarray | None) -> np.ndarray | list[str] | None:
    if points is not None and all(isinstance(point, str) for point in points):
        return points.tolist()
    return points
