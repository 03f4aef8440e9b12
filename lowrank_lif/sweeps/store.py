"""A directory that keeps a sweep's finished points, one file each."""

from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

from .._errors import warn
from ..interop.labelled import Dimension, Labelled
from ..state.solving import State
from ..storage import container, states
from .grid import Grid, objects
from .identity import digest, function_digests
from .point import Notice, Outcome, reason

_INDEX = "sweep.npz"
_SWEEP, _POINT = "sweep's index", "sweep's point"


class Store:
    """The store of one function and grid. Opening another sweep's raises ValueError."""

    def __init__(self, path: Any, function: Callable[..., Any], grid: Grid) -> None:
        self._folder = Path(container.checked_path("store", path))
        self._problems: list[str] = []
        identity = {
            "grid": [[name, digest(values)] for name, values in grid.axes.items()],
            "function": function_digests(function),
        }
        self._digest = digest(identity)
        index = self._folder / _INDEX
        if index.exists():
            self._check(container.read(index, _SWEEP), identity)
            return
        if self._folder.is_file() or any(self._folder.glob("[!.]*")):
            raise ValueError(
                f"store={str(self._folder)!r} holds other data, and is no sweep's store: "
                "name a new or empty directory."
            )
        self._folder.mkdir(parents=True, exist_ok=True)
        container.write(index, _SWEEP, identity)

    def finished(self, point: int) -> Outcome | None:
        """Return the outcome that is kept for `point`, if there is one."""
        if not (path := self._path(point)).exists():
            return None
        try:
            data = container.read(path, _POINT)
            with container.blaming(path):
                # Two sweeps that start at once may both find the directory empty.
                if data["sweep"] != self._digest:
                    raise ValueError("it is another sweep's")
                variables = {name: _decoded(path, *entry) for name, entry in data["variables"]}
                return Outcome(variables, [Notice(*notice) for notice in data["warnings"]])
        except MemoryError:
            raise
        except ValueError as error:
            self._problems.append(f"A point was computed again: {error}")
            return None

    def keep(self, point: int, outcome: Outcome) -> None:
        """Write a point, unless it failed. Trouble with the store does not stop the sweep."""
        if outcome.failure:
            return
        try:
            variables = [(name, _encoded(each)) for name, each in outcome.variables.items()]
            data = {"sweep": self._digest, "variables": variables, "warnings": outcome.notices}
            container.write(self._path(point), _POINT, data)
        except (OSError, TypeError, ValueError) as error:
            self._problems.append(f"A point is in the dataset, but was not kept: {reason(error)}")

    def report(self) -> None:
        """Warn of the points that could not be read or written."""
        if self._problems:
            count = f"{len(self._problems)} of its points"
            warn(
                f"store={str(self._folder)!r} had trouble with {count}. {self._problems[0]}",
                UserWarning,
            )

    def _path(self, point: int) -> Path:
        return self._folder / f"point-{point:06d}.npz"

    def _check(self, kept: Any, wanted: Any) -> None:
        with container.blaming(self._folder / _INDEX):
            old, new = dict(kept["grid"]), dict(wanted["grid"])
            if list(old) != list(new):
                differences = [f"grid's keywords (there: {', '.join(old)})"]
            else:
                differences = [f"grid's values of {name}" for name in new if old[name] != new[name]]
            old, new = dict(kept["function"]), wanted["function"]
            parts = ["code"] if old["code"] != new["code"] else old | new
            differences += [f"function's {x}" for x in parts if old.get(x) != new.get(x)]
        if differences:
            raise ValueError(
                f"store={str(self._folder)!r} belongs to another sweep, which differs in the "
                f"{' and the '.join(differences)}. Name another directory, or delete this one."
            )


def _encoded(variable: Labelled) -> list[Any]:
    values: Any = variable.values
    if values.dtype.hasobject:
        item = values.item()
        if not isinstance(item, State | str):
            raise TypeError(f"a {type(item).__name__} cannot be stored without pickle.")
        values = {"state": states.contents(item)} if isinstance(item, State) else {"text": item}
    dimensions = [(name, _storable(points), attrs) for name, points, attrs in variable.dimensions]
    return [values, dimensions, variable.attrs]


def _decoded(path: Path, values: Any, dimensions: Any, attrs: Any) -> Labelled:
    if isinstance(values, dict):
        item = values["text"] if "text" in values else states.restored(values["state"], {}, path)
        values = objects([item]).reshape(())
    axes = [
        Dimension(name, None if points is None else np.asarray(points), labels)
        for name, points, labels in dimensions
    ]
    return Labelled(values, axes, attrs)


def _storable(points: Any) -> Any:
    is_text = points is not None and all(isinstance(point, str) for point in points)
    return points.tolist() if is_text else points
