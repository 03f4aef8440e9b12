"""A state's settings and solutions, as the plain values and arrays of a file."""

import os
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict
from typing import Any

import numpy as np

from .. import _container as container
from .._container import PathLike
from .._errors import AccuracyError
from ..convergence.solutions import Solution
from ..model.exchange import serialise
from ..model.extensions.composite import Composite
from ..model.extensions.switching import Switching
from ..model.population import Population
from ..model.slips.asking import unquestioned
from ..neuron.mesh.uniform import Mesh

KIND = "state"
#: The arguments of `solve`.
Settings = tuple[Population | Composite, float, Mesh | None, Any, tuple[int, ...] | None]
Solutions = dict[str, dict[str, Solution]]


class RefusedStateError(ValueError):
    """A file is intact, but its population is one that `Population` or `solve` refuses."""


@contextmanager
def rebuilding(path: PathLike) -> Iterator[None]:
    """Tell a refusal of the population in `path` from damage, and say how to get at it."""
    try:
        yield
    except MemoryError:
        raise
    except (ValueError, AccuracyError) as error:
        raise RefusedStateError(
            f"{os.fspath(path)!r} is intact, but this release refuses its state. {error} Its "
            'description is the entry "population" of lowrank_lif.json in this ZIP archive: change '
            "that, and give it to Population.from_dict."
        ) from error


def contents(settings: Settings, solutions: Solutions) -> dict[str, object]:
    """Return what a file holds of a state."""
    population, tol, mesh, basis, ranks = settings
    return {
        "population": _written(population),
        "tol": tol,
        "mesh": mesh and asdict(mesh),
        "basis": {"type": "custom", "name": "basis"} if callable(basis) else basis,
        "rank": ranks,
        "solutions": {
            engine: {digest: solution._asdict() for digest, solution in known.items()}
            for engine, known in solutions.items()
        },
    }


def restored(
    data: Mapping[str, Any], custom: Mapping[str, object], path: PathLike
) -> tuple[Settings, Solutions]:
    """Return that of which `data`, read from `path`, are the `contents`."""
    with container.blaming(path):
        described, tol, basis, rank = (data[key] for key in ("population", "tol", "basis", "rank"))
        mesh = data["mesh"] and Mesh(**data["mesh"])
        solutions = {
            engine: {digest: _solution(**entry) for digest, entry in known.items()}
            for engine, known in data["solutions"].items()
        }
    with unquestioned():
        population = _read(described, custom, path)
    if isinstance(basis, dict) and not callable(basis := custom.get("basis")):
        raise ValueError(
            "The basis was a function, which is never stored. "
            "Give it again when loading: custom={'basis': ...}."
        )
    return (population, tol, mesh, basis, rank), solutions


def _written(given: Population | Composite) -> dict[str, object]:
    if isinstance(given, Population):
        return serialise.write(given, placeholders=True)
    listed = serialise.write_all(given.populations, placeholders=True)
    if type(given) is Switching:
        return {"type": "Switching", "populations": listed, "rates": given.rates}
    return {"type": "Composite", "populations": listed}


def _read(data: object, custom: Mapping[str, object], path: PathLike) -> Population | Composite:
    """Return that of which `data` is `_written`."""

    def population(entry: object) -> Population:
        fields = serialise.read(entry, custom)
        with rebuilding(path):
            return Population(**fields)

    if not (isinstance(data, Mapping) and "populations" in data):
        return population(data)
    populations = list(map(population, data["populations"]))
    if data.get("type") == "Switching":
        with container.blaming(path):
            return Switching(populations, data["rates"])
    if not callable(build := custom.get("build")):
        raise ValueError(
            "The build of a Composite is a function, which is never stored. "
            "Give it again when loading: custom={'build': ...}."
        )
    return Composite(populations, build)


def _solution(
    fingerprint: list[float], form: str, arrays: list[np.ndarray], error: float
) -> Solution:
    if form not in ("array", "train", "tuple") or not arrays:
        raise ValueError(f"a solution has the form {form!r} and {len(arrays)} arrays")
    if not all(array.dtype.kind == "f" and np.isfinite(array).all() for array in arrays):
        raise ValueError("a solution holds other things than finite real numbers")
    return Solution([float(x) for x in fingerprint], form, list(arrays), float(error))
