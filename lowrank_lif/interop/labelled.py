"""Results as xarray objects."""

from typing import Any

import numpy as np

from .._optional import require
from ..statistics.results import Result


def result_to_xarray(result: Result) -> Any:
    """Return `result` as a DataArray, with its error as a coordinate and units as attributes."""
    xarray = require("xarray", "sweep")
    axes = result._axes()
    dims = [axis.name for axis in axes]
    units = {"units": result.unit or "1"}
    coords: dict[str, Any] = {
        axis.name: (axis.name, axis.points, {"units": axis.unit or "1", "long_name": axis.label})
        for axis in axes
    }
    coords["error"] = (dims if np.ndim(result.error) else (), result.error, units)
    attrs = {**units, "long_name": result._quantity, "neurons": list(result.neurons)}
    name = result._quantity.replace(" ", "_")
    return xarray.DataArray(result.values, coords, dims, name=name, attrs=attrs)
