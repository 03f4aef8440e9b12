"""Results as xarray objects."""

from typing import TYPE_CHECKING, ClassVar, NamedTuple, Protocol

import numpy as np

from .._optional import require

if TYPE_CHECKING:
    from xarray import DataArray

_SCALAR_UNITS = {"synchrony": "Hz", "refractory": "1"}


class Axis(NamedTuple):
    """One axis of a result: a name for code, a label for people, a unit and the positions."""

    name: str
    label: str
    unit: str
    points: np.ndarray


class ValuesOnAxes(Protocol):
    """What labels and pictures need of a result."""

    _quantity: ClassVar[str]
    _picture: ClassVar[str]

    @property
    def values(self) -> np.ndarray: ...
    @property
    def error(self) -> float | np.ndarray: ...
    @property
    def neurons(self) -> tuple[int, ...]: ...
    @property
    def unit(self) -> str: ...
    def _axes(self) -> tuple[Axis, ...]: ...


class Dimension(NamedTuple):
    """An axis. Without a `name` and `points`, its positions are merely counted."""

    name: str | None
    points: np.ndarray | None
    attrs: dict[str, object]


class Labelled(NamedTuple):
    """All that a DataArray holds, in a form that needs no xarray."""

    values: np.ndarray
    dimensions: list[Dimension]
    attrs: dict[str, object]


def result_parts(result: ValuesOnAxes) -> dict[str, Labelled]:
    """Return the "values" of `result`, its "error", and any number that it states apart."""
    dimensions = [
        Dimension(axis.name, axis.points, {"units": axis.unit or "1", "long_name": axis.label})
        for axis in result._axes()
    ]
    units, error = {"units": result.unit or "1"}, np.asarray(result.error)
    attrs: dict[str, object] = {
        **units,
        "long_name": result._quantity,
        "neurons": list(map(int, result.neurons)),
    }
    return {
        "values": Labelled(result.values, dimensions, attrs),
        "error": Labelled(error, dimensions if error.ndim else [], {**units}),
    } | {
        name: Labelled(np.asarray(getattr(result, name)), [], {"units": unit})
        for name, unit in _SCALAR_UNITS.items()
        if hasattr(result, name)
    }


def result_to_xarray(result: ValuesOnAxes) -> "DataArray":
    """Return `result` as a DataArray, with its error as a coordinate and units as attributes."""
    parts = result_parts(result)
    values, dimensions, attrs = parts.pop("values")
    coords: dict[str | None, tuple[object, ...]] = {
        dimension.name: tuple(dimension) for dimension in dimensions
    }
    for name, part in parts.items():
        coords[name] = ([each.name for each in part.dimensions], part.values, part.attrs)
    dims = [dimension.name for dimension in dimensions]
    return require("xarray", "sweep").DataArray(
        values, coords, dims, result._quantity.replace(" ", "_"), attrs
    )
