"""`solve`, and the state that it returns."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from .. import _container as container
from .. import tuning
from .._errors import AccuracyError, warn
from .._progress import status
from ..composite.control import CompositeControl
from ..convergence.choices import Choices
from ..convergence.continuous import ContinuousControl
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl
from ..convergence.solutions import Solution
from ..model.checks import integer, number
from ..model.extensions.composite import Composite
from ..model.population import Population, require_steps
from ..model.variables import variables_of
from ..neuron.mesh.uniform import Mesh
from ..reference.simulator.far_starts import in_loops, steps_to_agree
from ..storage import operators, states, tensors
from ..tensor.formats import lowrank
from .method_internals import MethodInternals
from .own_statistics import OwnStatistics
from .spikes import SpikeStatistics
from .tensors import JointTensors
from .voltages import VoltageStatistics


@status("solve")
def solve(
    population: Population | Composite,
    tol: float = 1e-3,
    *,
    mesh: Mesh | None = None,
    basis: object = None,
    rank: int | Sequence[int] | None = None,
) -> "State":
    """Return the stationary state of a population.

    Nothing heavy happens here: each statistic solves the neurons that it names on first use, and
    the solution is kept.

    Parameters
    ----------
    population : Population or Composite
        The neurons and their input. A `Composite`, such as a `Switching`, takes no `basis` but
        "balanced" and "full".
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
        A balanced basis that cannot reach the rank warns, with the rank that it has and the reason.

    Returns
    -------
    State

    Raises
    ------
    ValueError
        If a neuron has no stationary state, because its voltage wanders off; or if the `build` of a
        `Composite` raises, or returns a step of the wrong shape or one that loses probability.
    AccuracyError
        If a neuron or a loop has two stable states, here or in the first statistic that needs it.

    Notes
    -----
    With a fixed mesh or rank, or a basis that does not adapt, ``error`` is the distance from the
    adaptive solution. A reduced model that is unstable warns, or raises `AccuracyError`.
    """
    state = State(population, tol, mesh, basis, rank)
    state._require_stationary()
    return state


def _require_one_state_of_loops(population: Population) -> None:
    """Refuse loops that have two stable states, if further variables take part in them.

    The range of such a variable is set for one rate of each synapse, and holds only a few spikes
    more. A loop of voltages alone has all its states on the cells, where the solver sees them.
    """
    further = variables_of(population) if population.synapses else {}
    looped = in_loops(population) if further else []
    if len(looped) <= tuning.MAX_COUPLED and further.keys() & looped:
        advice = "Follow it with simulate(), or give it noisier input or weaker synapses."
        steps_to_agree(population, looped, advice, most_spikes=2.0)


def load_file(
    path: container.PathLike, custom: Mapping[str, object]
) -> "State | lowrank.LowRank | operators.KroneckerOperator":
    """Return the state, the low-rank tensor or the operator that its ``save`` wrote to a file."""
    kind, data = container.read_any(path, [states.KIND, lowrank.KIND, operators.KIND])
    if kind == operators.KIND:
        return operators.restored(data, path)
    if kind == lowrank.KIND:
        return tensors.restored(data, path)
    return State._restored(data, custom, path)


class State(SpikeStatistics, VoltageStatistics, JointTensors, OwnStatistics, MethodInternals):
    """The stationary state of a population, as `solve` returns it.

    Neurons are named by their position in the population. Times are in ms, voltages in mV and
    rates in Hz. Every result carries ``error``, its estimate of the largest absolute error.

    Attributes
    ----------
    population : Population or Composite
    tol : float
    """

    def __init__(
        self,
        population: Population | Composite,
        tol: float,
        mesh: Mesh | None,
        basis: object,
        rank: int | Sequence[int] | None,
    ) -> None:
        self._start(population, tol, mesh, basis, rank)

    def _nearby(self, population: Population) -> "State":
        """Return the state of nearly the same `population`, on this one's meshes, levels and steps.

        Asked the same in the same order, its results change smoothly, but have no error estimate.
        """
        is_alike = len(population) == len(self.population) and population.dt == self.population.dt
        state = State.__new__(State)
        state._start(population, *self._settings()[1:], self._control if is_alike else None)
        state._require_stationary()
        return state

    def _start(
        self,
        population: Population | Composite,
        tol: float,
        mesh: Mesh | None,
        basis: object,
        rank: int | Sequence[int] | None,
        like: Any = None,
    ) -> None:
        if not isinstance(population, Population | Composite):
            raise TypeError(f"population must be a Population or a Composite, not {population!r}.")
        if mesh is not None and not isinstance(mesh, Mesh):
            raise TypeError(f"mesh must be made by Mesh.uniform, or be None, not {mesh!r}.")
        tol, ranks = number("tol", tol, "", above=0, below=1), _ranks(rank, len(population))
        choices = Choices(mesh, basis, ranks, tol)
        if not choices.is_adaptive:
            require_steps(population, "A fixed mesh, rank or basis")
        if isinstance(population, Composite):
            self._control = CompositeControl(population, tol, choices)
        elif population.dt:
            self._control = ErrorControl(
                Engine(population, choices, like and like.engine), tol, like
            )
        else:
            self._control = ContinuousControl(population, tol, choices, like)
        engine = self._control.engine
        if ranks and not engine.choices.projector and basis == "full":
            raise ValueError(f'rank={rank!r} contradicts basis="full": leave one of them out.')
        if engine.choices.projector and isinstance(engine.choices.basis, tuple):
            for i in range(len(population)):  # raises if the matrices do not fit
                chain = engine.chain(i, self._control.usual.level)
                engine.choices.projector.projection(chain, ranks[i] if ranks else None)

    def _require_stationary(self) -> None:
        """Refuse a population that plainly has no stationary state, or more than one."""
        self._control.require_stationary()
        if isinstance(self.population, Population):
            _require_one_state_of_loops(self.population)

    @status("save")
    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the population, the settings and all that is solved so far to one file.

        `load` reads it. The file holds no code: a custom drift, step, distribution or basis is
        stored as a name, and must be given again when loading.

        Parameters
        ----------
        path : str or path-like
            Used as given, with no suffix added. An old file there is replaced only once the new
            one is complete.
        """
        container.write(path, states.KIND, self._contents())

    def _contents(self) -> dict[str, Any]:
        """Return it as plain values and arrays."""
        return states.contents(self._settings(), self.__getstate__())

    @classmethod
    def _restored(
        cls, data: Any, custom: Mapping[str, object], path: container.PathLike
    ) -> "State":
        """Return the state of which `data`, read from `path`, are the `_contents`."""
        settings, solutions = states.restored(data, custom, path)
        with states.rebuilding(path):
            state = cls(*settings)
        state.__setstate__(solutions)
        try:
            state._require_stationary()
        except (ValueError, AccuracyError) as error:  # its population must not be lost over that
            warn(f"The statistics of the state in {path} mean nothing. {error}")
        return state

    def _settings(self) -> states.Settings:
        """Return the arguments that make this state again."""
        engine = self._control.engine
        return (
            self.population,
            self.tol,
            engine.choices.mesh,
            engine.choices.basis,
            engine.choices.ranks,
        )

    def __getstate__(self) -> dict[str, dict[str, Solution]]:
        return {name: dict(known) for name, known in self._control.solutions.items()}

    def __setstate__(self, solutions: dict[str, dict[str, Solution]]) -> None:
        self._control.restore(solutions)

    def __reduce__(self) -> tuple[object, ...]:
        # Chains and operators are large, and quick to build again.
        return State, self._settings(), self.__getstate__()

    def __repr__(self) -> str:
        return f"<State of {len(self.population)} neurons, tol={self.tol:g}>"


def _ranks(rank: int | Sequence[int] | None, size: int) -> tuple[int, ...] | None:
    if rank is None:
        return None
    listed = list(np.asarray(rank, object)) if np.ndim(rank) else [rank] * size
    if len(listed) != size:
        raise ValueError(
            f"rank={rank!r} has {len(listed)} entries: give one, or one a neuron ({size})."
        )
    return tuple(integer("rank", value, minimum=1) for value in listed)
