"""`load`. It stands above the rest of the library, since it reads a sweep's store too."""

import os
from collections.abc import Iterable, Mapping
from itertools import product
from numbers import Real
from pathlib import Path
from types import ModuleType
from typing import TYPE_CHECKING, Any

import numpy as np

from .. import _container as container
from .._errors import warn
from .._optional import require
from .._progress import status
from ..api.state import load_file
from ..storage.parameters import decoded
from . import files
from .dataset import assemble
from .grid import ParameterGrid
from .point import Outcome
from .store import Store

if TYPE_CHECKING:
    from xarray import Dataset

_MISSING = Outcome({}, [], "The store does not have this point.")


@status("load")
def load(path: str | os.PathLike[str], custom: Mapping[str, object] | None = None) -> Any:
    """Return the state, low-rank tensor or operator that its ``save`` wrote, or a stored sweep.

    Statistics of the systems that were solved come out identical, without solving them again.
    A solution that does not fit this release's meshes is ignored, and found anew on use.

    Parameters
    ----------
    path : str or path-like
        A file, or the directory that was a sweep's `store`.
    custom : dict, optional
        Code is never stored. This maps the name of each custom drift, step or distribution to the
        original, and "basis" to a basis function. A missing one raises an error that names it.
        For a store, "grid" may give the grid to read, in place of all the points that it has.

    Returns
    -------
    State, Tucker, TensorTrain, SumOfKronecker, KroneckerNetwork or xarray.Dataset
        The dataset is as `sweep` returns it, with NaN at the points that the store lacks.

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign or of a newer format version, or declares
        arrays too large for memory. The last is a MemoryError too. If a store is of an earlier
        format, without its points' parameters, and no grid is given.
    """
    if custom is not None and not isinstance(custom, Mapping):
        raise TypeError(f'custom must be a dict such as {{"drift": f}}, not {custom!r:.80}.')
    folder, custom = Path(container.checked_path("path", path)), custom or {}
    if not (folder / files.INDEX).is_file():
        return load_file(path, custom)
    xarray, index = require("xarray", "sweep"), files.read_index(folder)
    if "grid" not in custom:
        return _all_points(xarray, folder, index)
    grid = ParameterGrid(custom["grid"])
    found = (store := Store(folder, grid)).stored(index)
    store.report()
    _warn_if_mixed(folder, index, found.values())
    return assemble(
        xarray, grid, [found[k][0] if k in found else _MISSING for k in range(grid.size)]
    )


def _all_points(xarray: ModuleType, folder: Path, index: files.Index) -> "Dataset":
    """Return the dataset on the last run's grid, widened by the values of all other points."""
    way_out = 'Run their sweep once more, or give its grid: ll.load(store, custom={"grid": grid}).'
    if not index["axes"]:
        raise ValueError(
            f"{str(folder)!r} is a store of an earlier format, whose points lack their parameters. "
            f"They gain them when their sweep next runs. {way_out}"
        )
    points = {}
    read, problems = files.read_points(sorted(folder.glob("point-*.npz")))
    for path, point in read.items():
        if parameters := point.parameters or index["located"].get(path.stem.removeprefix("point-")):
            with container.blaming(path):
                points[files.label_of(parameters)] = point._replace(parameters=parameters)
        else:
            problems.append(f"Points of an earlier format lack their parameters. {way_out}")
    if problems:
        warn(f"{len(problems)} points of {str(folder)!r} are left out. {problems[0]}", UserWarning)
    _warn_if_mixed(folder, index, points.values())
    with container.blaming(folder / files.INDEX):
        axes = {
            keyword: _widened(
                last, [x.parameters[keyword] for x in points.values() if x.parameters]
            )
            for keyword, last in index["axes"].items()
        }
        values = {key: [decoded(entry["value"]) for entry in own] for key, own in axes.items()}
    grid = ParameterGrid(values)
    labels = (files.label_of(dict(zip(axes, x, strict=True))) for x in product(*axes.values()))
    dataset = assemble(xarray, grid, [points[x][0] if x in points else _MISSING for x in labels])
    for keyword, entries in axes.items():
        if len(units := {entry.get("units") for entry in entries}) == 1 and None not in units:
            dataset[keyword].attrs["units"] = units.pop()
    return dataset


def _warn_if_mixed(folder: Path, index: files.Index, points: Iterable[files.StoredPoint]) -> None:
    if len({index["groups"].get(point.stamp, point.stamp) for point in points}) > 1:
        warn(
            f"The points of {str(folder)!r} come from different releases or stores, and have not "
            "been confirmed against each other. Run the sweep on a grid that has them all.",
            UserWarning,
        )


def _widened(
    last: list[files.StoredValue], stored: list[files.StoredValue]
) -> list[files.StoredValue]:
    """Return the `last` axis with any further `stored` values. Numbers are then put in order."""
    entries = list({tuple(entry["name"]): entry for entry in (*last, *stored)}.values())
    values = [decoded(entry["value"]) for entry in entries]
    if len(entries) == len(last) or not all(isinstance(x, Real) for x in values):
        return entries
    return [entries[k] for k in np.argsort(np.array(values), kind="stable")]
