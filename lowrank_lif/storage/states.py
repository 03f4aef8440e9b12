"""States in files."""

from collections.abc import Mapping
from dataclasses import asdict
from typing import Any

import numpy as np

from ..api.state import State
from ..convergence.solutions import Solution
from ..model import serialise
from ..model.population import Population
from ..model.slips import unquestioned
from ..neuron.mesh.uniform import Mesh
from . import container
from .container import PathLike

_KIND = "state"


def save(state: State, path: PathLike) -> None:
    """Write `state` to `path`."""
    container.write(path, _KIND, contents(state))


def load(path: PathLike, custom: Mapping[str, Any] | None = None) -> State:
    """Return the state that `State.save` wrote to a file.

    Statistics of the systems that were solved come out identical, without solving them again.
    A solution that does not fit this release's meshes is ignored, and found anew on use.

    Parameters
    ----------
    path : str or path-like
    custom : dict, optional
        Code is never stored. This maps the name of each custom drift or distribution to the
        original, and "basis" to a basis function. A missing one raises an error that names it.

    Returns
    -------
    State

    Raises
    ------
    ValueError
        If the file is truncated, damaged, foreign or of a newer format version, or declares
        arrays too large for memory. The last is a MemoryError too.
    """
    if custom is not None and not isinstance(custom, Mapping):
        raise TypeError(f'custom must be a dict such as {{"drift": f}}, not {custom!r:.80}.')
    return restored(container.read(path, _KIND), custom or {}, path)


def contents(state: State) -> dict[str, Any]:
    """Return `state` as plain values and arrays."""
    population, tol, mesh, basis, ranks = state._settings()
    return {
        "population": serialise.write(population, placeholders=True),
        "tol": tol,
        "mesh": mesh and asdict(mesh),
        "basis": {"type": "custom", "name": "basis"} if callable(basis) else basis,
        "rank": ranks,
        "solutions": {
            engine: {digest: solution._asdict() for digest, solution in known.items()}
            for engine, known in state.__getstate__().items()
        },
    }


def restored(data: Any, custom: Mapping[str, Any], path: PathLike) -> State:
    """Return the state of which `data`, read from `path`, are the `contents`."""
    with container.blaming(path):
        described, tol, basis, rank = (data[key] for key in ("population", "tol", "basis", "rank"))
        mesh = data["mesh"] and Mesh(**data["mesh"])
        solutions = {
            engine: {digest: _solution(**entry) for digest, entry in known.items()}
            for engine, known in data["solutions"].items()
        }
    with unquestioned():
        population = Population(**serialise.read(described, custom))
    if isinstance(basis, dict) and not callable(basis := custom.get("basis")):
        raise ValueError(
            "The basis was a function, which is never stored. "
            "Give it again when loading: custom={'basis': ...}."
        )
    state = State(population, tol, mesh, basis, rank)
    state.__setstate__(solutions)
    return state


def _solution(fingerprint: Any, form: str, arrays: Any, error: float) -> Solution:
    if form not in ("array", "train", "tuple") or not arrays:
        raise ValueError(f"a solution has the form {form!r} and {len(arrays)} arrays")
    if not all(array.dtype.kind == "f" and np.isfinite(array).all() for array in arrays):
        raise ValueError("a solution holds other things than finite real numbers")
    return Solution([float(x) for x in fingerprint], form, list(arrays), float(error))
