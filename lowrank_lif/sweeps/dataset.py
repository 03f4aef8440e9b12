"""The outcomes of all points as one dataset."""

from collections.abc import Hashable, Iterable, Sequence
from math import prod
from types import ModuleType
from typing import TYPE_CHECKING

import numpy as np

from .._resources import check_memory
from ..results.labelled import Dimension, Labelled
from .grid import RESERVED, ParameterGrid, objects
from .point import Outcome, unused

if TYPE_CHECKING:
    from xarray import Dataset

# Axes are merged while that gives at most this many times the longest. Meshes that adapt to each
# point share no positions, and their union would grow with the number of points.
_MOST_PADDING = 4


def assemble(xarray: ModuleType, grid: ParameterGrid, outcomes: Sequence[Outcome]) -> "Dataset":
    """Return one variable for each name that any point returned, with NaN where it did not."""
    names = dict.fromkeys(name for outcome in outcomes for name in outcome.variables)
    builder = _Builder(xarray, grid, names)
    variables = {}
    for name in names:
        found = {
            k: each.variables[name] for k, each in enumerate(outcomes) if name in each.variables
        }
        label = unused(name, {*builder.taken}) if name in (*grid.axes, *RESERVED) else name
        builder.taken.add(label)
        variables[label] = builder.variable(name, found)
    notes = {
        "failure": [outcome.failure for outcome in outcomes],
        "warnings": [
            "\n".join(f"{notice.lineage[0][1]}: {notice.message}" for notice in outcome.notices)
            for outcome in outcomes
        ],
    }
    for name, texts in notes.items():
        builder.coords[name] = tuple(grid.axes), objects(texts).reshape(grid.shape)
    return xarray.Dataset(variables, builder.coords)


class _Builder:
    def __init__(self, xarray: ModuleType, grid: ParameterGrid, names: Iterable[str]) -> None:
        self._xarray, self._grid = xarray, grid
        self.coords = grid.coordinates()
        self.taken = {*grid.axes, *RESERVED, *names}
        self._axes: dict[tuple[str, Hashable], str] = {}

    def variable(self, name: str, found: dict[int, Labelled]) -> tuple[object, ...]:
        """Return the dimensions, values and attributes of a variable that some points have."""
        grid = self._grid
        # A bare NaN says "nothing here", whatever the other points have.
        found = {k: each for k, each in found.items() if not _is_nan(each)} or found
        first = next(iter(found.values()))
        if first.values.dtype.hasobject or len(set(map(_layout, found.values()))) > 1:
            items = [self._item(found[k]) if k in found else None for k in range(grid.size)]
            return tuple(grid.axes), objects(items).reshape(grid.shape)
        axes = [self._axis(name, k, found) for k in range(len(first.dimensions))]
        shape = [size for _, size, _ in axes]
        dtype = np.result_type(*{each.values.dtype for each in found.values()})
        job = f"The variable {name!r}, of shape {(*grid.shape, *shape)},"
        check_memory(8.0 * grid.size * prod(shape), job, "Return less, or split the grid.")
        if sum(each.values.size for each in found.values()) == grid.size * prod(shape):
            values = np.empty((grid.size, *shape), dtype)
        else:
            values = np.full((grid.size, *shape), np.nan, np.result_type(dtype, float))
        for point, each in found.items():
            where: tuple[int | np.ndarray, ...] = (
                point,
                *np.ix_(*(places[point] for _, _, places in axes)),
            )
            values[where] = each.values
        dims = (*grid.axes, *(dim for dim, _, _ in axes))
        attrs = _common([each.attrs for each in found.values()])
        return dims, values.reshape((*grid.shape, *shape)), attrs

    def _axis(
        self, variable: str, k: int, found: dict[int, Labelled]
    ) -> tuple[str, int, dict[int, np.ndarray]]:
        """Return the name and length of axis `k`, and where each point's values lie on it."""
        own = {point: each.dimensions[k] for point, each in found.items()}
        counted = {point: np.arange(each.values.shape[k]) for point, each in found.items()}
        longest, name = max(map(len, counted.values())), next(iter(own.values())).name
        if name is None:
            stem = f"{variable.removesuffix('_error')}_dim_{k}"
            return self._name(stem, variable, longest), longest, counted
        attrs = _common([each.attrs for each in own.values()])
        merged = _merged(own, longest)
        if merged is not None:
            points, places = merged
            dim = self._name(name, variable, (tuple(points.tolist()), attrs.get("units")))
            self._label(dim, (dim,), points, attrs)
            return dim, len(points), places or counted
        rows = [np.asarray(each.points) for each in own.values()]
        dtype = float if all(row.dtype.kind in "iuf" for row in rows) else object
        table = np.full((self._grid.size, longest), np.nan, dtype)
        for point, row in zip(own, rows, strict=True):
            table[point, : len(row)] = row
        label = self._name(name, variable, table.tobytes())
        dim = self._name(f"{label}_index", variable, longest)
        self._label(label, (*self._grid.axes, dim), table.reshape(*self._grid.shape, -1), attrs)
        return dim, longest, counted

    def _name(self, wanted: str, variable: str, content: Hashable) -> str:
        """Variables share an axis if it is the same; otherwise the later one gets its own."""
        if (wanted, content) not in self._axes:
            name = unused(f"{variable}_{wanted}", self.taken) if wanted in self.taken else wanted
            self._axes[wanted, content] = name
            self.taken.add(name)
        return self._axes[wanted, content]

    def _label(
        self, name: str, dims: tuple[str, ...], points: np.ndarray, attrs: dict[str, object]
    ) -> None:
        earlier = [self.coords[name][2]] if name in self.coords else []
        self.coords[name] = dims, points, _common([*earlier, attrs])

    def _item(self, found: Labelled) -> object:
        values, dimensions, attrs = found
        if not attrs and not any(each.name for each in dimensions):
            return values[()]
        dims = [each.name or f"dim_{k}" for k, each in enumerate(dimensions)]
        coords = {each.name: tuple(each) for each in dimensions if each.name}
        return self._xarray.DataArray(values, coords, dims, attrs=attrs)


def _merged(
    axes: dict[int, Dimension], longest: int
) -> tuple[np.ndarray, dict[int, np.ndarray] | None] | None:
    """Return one axis for all points and, if theirs differ, their places on it; or None."""
    rows = {point: _tidy(np.asarray(axis.points)) for point, axis in axes.items()}
    first = next(iter(rows.values()))
    if all(np.array_equal(row, first) for row in rows.values()):
        return np.asarray(next(iter(axes.values())).points), None
    if not all(row.dtype.kind in "iuf" and len(set(row)) == len(row) for row in rows.values()):
        return None
    union = np.unique(np.concatenate(list(rows.values())))
    if len(union) > _MOST_PADDING * longest:
        return None
    return union, {point: np.searchsorted(union, row) for point, row in rows.items()}


def _tidy(points: np.ndarray) -> np.ndarray:
    """Drop round-off, so that three steps of 0.1 ms meet one step of 0.3 ms."""
    if points.dtype.kind != "f":
        return points
    return np.array([float(f"{point:.13g}") for point in points.tolist()])


def _layout(found: Labelled) -> tuple[object, ...]:
    axes = [(each.name, str(each.attrs.get("units"))) for each in found.dimensions]
    return found.values.dtype.hasobject, str(found.attrs.get("units")), *axes


def _is_nan(found: Labelled) -> bool:
    values = found.values
    return values.ndim == 0 and values.dtype.kind == "f" and bool(np.isnan(values))


def _common(attrs: Sequence[dict[str, object]]) -> dict[str, object]:
    """Keep the attributes that are true of every point."""
    return {
        key: value
        for key, value in attrs[0].items()
        if all(repr(other.get(key)) == repr(value) for other in attrs)
    }
