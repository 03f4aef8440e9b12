"""`solve`, and the state that it returns."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.solutions import Solution
from ..model.checks import integer, number
from ..model.population import Population
from ..neuron.mesh.uniform import Mesh
from ..reduction.projection import Projector, engine_basis
from .research import MethodInternals
from .spikes import SpikeStatistics
from .tensors import JointTensors
from .voltages import VoltageStatistics


def solve(
    population: Population,
    tol: float = 1e-3,
    *,
    mesh: Mesh | None = None,
    basis: Any = None,
    rank: int | Sequence[int] | None = None,
) -> "State":
    """Return the stationary state of a population.

    Nothing heavy happens here: each statistic solves the neurons that it names on first use, and
    the solution is kept.

    Parameters
    ----------
    population : Population
        The neurons and their input.
    tol : float, default 1e-3
        The largest error of a result, relative to that result's largest magnitude. A result that
        misses it warns with `AccuracyWarning`, or raises `AccuracyError` if it means nothing.
    mesh : Mesh, optional
        A fixed voltage mesh. By default the mesh adapts to `tol`.
    basis : str, array_like, pair of array_like or callable, optional
        How each neuron's states are reduced. By default, by the balanced basis where that pays.
        The names are "balanced", "full" (no reduction), "right_singular" (the method of Deniz &
        Rotter), "left_singular" and "eigen". Your own is a matrix with one column a vector, a pair
        ``(trial, test)`` of such, or a function of ``(chain, rank)`` that returns either, where
        ``chain`` is as `State.chain` gives it. The rows run over all states, or over those on the
        mesh; the refractory states are then kept exactly.
    rank : int or sequence of int, optional
        The size of the reduced basis: one for all neurons, or one a neuron. By default the balanced
        basis adapts, the other named ones take 50 vectors, and your own keeps all its columns.

    Returns
    -------
    State

    Notes
    -----
    With a fixed mesh or rank, or a basis that does not adapt, ``error`` is the distance from the
    adaptive solution. A reduced model that is unstable warns, or raises `AccuracyError`.
    """
    return State(population, tol, mesh, basis, rank)


class State(SpikeStatistics, VoltageStatistics, JointTensors, MethodInternals):
    """The stationary state of a population, as `solve` returns it.

    Neurons are named by their position in the population. Times are in ms, voltages in mV and
    rates in Hz. Every result carries ``error``, its estimate of the largest absolute error.

    Attributes
    ----------
    population : Population
    tol : float
    """

    def __init__(self, population: Population, tol: Any, mesh: Any, basis: Any, rank: Any) -> None:
        if not isinstance(population, Population):
            raise TypeError(f"population must be a Population, not {population!r}.")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be made by Mesh.uniform, or be None, not {mesh!r}.")
        tol, ranks = number("tol", tol, "", above=0, below=1), _ranks(rank, len(population))
        basis = engine_basis(basis, ranks, tol)
        if ranks and basis == "full":
            raise ValueError(f'rank={rank!r} contradicts basis="full": leave one of them out.')
        engine = Engine(population, mesh, basis, ranks)
        self._control = ErrorControl(engine, tol)
        for neuron in dict.fromkeys(engine.wiring.neurons):
            if mesh is not None:
                mesh._cells(neuron.model)
            _ = engine.motion(neuron, self._control.first).lowest  # raises if nothing is stationary
        if isinstance(basis, Projector) and isinstance(basis.given, tuple):
            for i, neuron in enumerate(engine.wiring.neurons):  # raises if the matrices do not fit
                basis.projection(engine.chain(neuron, self._control.second), i)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the population, the settings and all that is solved so far to one file.

        `load` reads it. The file holds no code: a custom drift, distribution or basis function is
        stored as a name, and must be given again when loading.

        Parameters
        ----------
        path : str or path-like
            Used as given, with no suffix added. An old file there is replaced only once the new
            one is complete.
        """
        from ..storage.states import save

        save(self, path)

    def _settings(self) -> tuple[Population, float, Mesh | None, Any, Any]:
        """Return the arguments that make this state again."""
        engine = self._control.engine
        basis = engine.basis.given if isinstance(engine.basis, Projector) else engine.basis
        return self.population, self.tol, engine.mesh, basis, engine.ranks

    def __getstate__(self) -> dict[str, dict[str, Solution]]:
        """Return the solutions of its engine, and of the one that judges a fixed mesh or basis."""
        controls = {"adaptive": self._control.adaptive}
        if not self._control.engine.is_adaptive:
            controls["fixed"] = self._control
        return {name: dict(control.engine.solutions.known) for name, control in controls.items()}

    def __setstate__(self, solutions: dict[str, dict[str, Solution]]) -> None:
        self._control.engine.solutions.known.update(solutions.get("fixed", {}))
        self._control.adaptive.engine.solutions.known.update(solutions.get("adaptive", {}))

    def __reduce__(self) -> tuple[Any, ...]:
        # Chains and operators are large, and quick to build again.
        return State, self._settings(), self.__getstate__()

    def __repr__(self) -> str:
        return f"<State of {len(self.population)} neurons, tol={self.tol:g}>"


def _ranks(rank: Any, size: int) -> tuple[int, ...] | None:
    if rank is None:
        return None
    listed = list(rank) if np.ndim(rank) else [rank] * size
    if len(listed) != size:
        raise ValueError(
            f"rank={rank!r} has {len(listed)} entries: give one, or one a neuron ({size})."
        )
    return tuple(integer("rank", value, minimum=1) for value in listed)
