"""The values of a sweep's keywords, as the plain values and arrays of a file."""

import inspect
from contextlib import suppress
from dataclasses import asdict
from typing import Any

import numpy as np

from ..model.exchange import serialise
from ..model.population import Population
from ..model.slips.asking import unquestioned
from ..neuron.mesh.uniform import Mesh

_CONTAINERS: dict[str, type] = {"list": list, "tuple": tuple, "set": set, "dict": dict}


def encoded(value: Any) -> object:
    """Return what a file holds of `value`. What would need pickle is kept as its text."""
    if isinstance(value, np.number | np.bool_ | complex):
        return {"number": [np.asarray(value).dtype.str, str(value)]}
    if type(value) is np.ndarray and value.dtype.kind in "biufc":
        return value
    if value is None or isinstance(value, bool | int | float | str):
        return value
    for name, kind in _CONTAINERS.items():
        if issubclass(type(value), kind):
            return {name: list(map(encoded, value.items() if kind is dict else value))}
    if isinstance(value, Mesh):
        return {"mesh": asdict(value)}
    with suppress(TypeError):  # it is no description of this library's, or holds custom code
        if isinstance(value, Population):
            return {"population": serialise.write(value)}
        return {"description": serialise.write_part(value)}
    if type(value).__module__.startswith("scipy.stats") and hasattr(value, "kwds"):
        arguments = [*map(str, value.args), *(f"{k}={x}" for k, x in value.kwds.items())]
        return f"{value.dist.name}({', '.join(arguments)})"
    return value.__name__ if inspect.isroutine(value) or inspect.isclass(value) else repr(value)


def decoded(data: object) -> object:
    """Return the value of which `data` is the `encoded` form."""
    if not isinstance(data, dict):
        return data
    ((kind, content),) = data.items()
    if kind == "number":
        dtype = np.dtype(content[0])
        return np.bool_(content[1] == "True") if dtype.kind == "b" else dtype.type(content[1])
    if kind == "mesh":
        return Mesh(**content)
    with unquestioned():
        if kind == "population":
            return Population(**serialise.read(content))
        if kind == "description":
            return serialise.read_part(content)
    return _CONTAINERS[kind](map(decoded, content))
