"""A reduced system laid open: its bases, its operator, and what the truncation costs."""

from collections.abc import Iterator, Sequence
from functools import cached_property
from math import prod

import numpy as np

from .._progress import methods_show_progress
from .._resources import check_memory, one_blas_thread
from ..circuit.modes import Arrivals
from ..circuit.system import CircuitSystem
from ..convergence.engine import Engine
from ..convergence.resolution import Resolution
from ..model.checks import integer
from ..reduction.bases import leading_eigenpairs
from ..tensor.linalg import mode_products
from ..tensor.operators.kronecker import KroneckerOperator, in_coordinates


@methods_show_progress
class Reduction:
    """The reduced system of some neurons, as `State.reduced` returns it.

    The joint distribution is `coupling` with `trial[k]` applied along axis k. Where a basis covers
    the voltage mesh only, the refractory states follow its `ranks[k]` vectors as further columns.
    In a circuit, a sender's last coordinates are its spikes in flight. They stand for no states, so
    their columns of `trial` and `test` are 0.

    Attributes
    ----------
    neurons : tuple of int
    ranks : tuple of int
        The number of basis vectors of each neuron.
    note : str
        Where those are not the ``rank`` that was asked for, the reason; and otherwise empty.
    trial, test : tuple of ndarray
        One matrix a neuron, states by coordinates, with ``test.T @ trial`` the identity.
    coupling : ndarray
        The paper's Ω, scaled so that the distribution sums to 1.
    """

    def __init__(self, engine: Engine, neurons: Sequence[int], resolution: Resolution) -> None:
        self._engine, self._level, self.neurons = engine, resolution.level, tuple(neurons)
        with engine.lock, one_blas_thread():
            self._system, core = solved = engine.solved(neurons, resolution)
        modes = self._system.modes
        if any(mode.is_large for mode in modes):
            raise ValueError(
                "A lone neuron with further variables is not balanced, nor its step written out. "
                "Name it with a partner, give it another basis, or use chain()."
            )
        given = [mode.given or (np.eye(mode.size), mode.size) for mode in modes]
        self._to_solver, self.ranks = zip(*given, strict=True)
        self.note = next((mode.shortfall for mode in modes if mode.shortfall), "")
        is_lone = len(modes) == 1 and not self._system.is_reached(0)
        if engine.choices.ranks and not engine.choices.projector and is_lone:
            self.note = "a lone neuron has no partner to be balanced for, and is not reduced"
        self._to_basis = [np.linalg.inv(triangle) for triangle in self._to_solver]
        self.trial = tuple(m.to_states() @ t for m, t in zip(modes, self._to_solver, strict=True))
        self.test = tuple(
            (np.diag(m.test) if m.test.ndim == 1 else m.test) @ back.T
            for m, back in zip(modes, self._to_basis, strict=True)
        )
        self._core = core / solved.distribution.sum()
        self.coupling = mode_products(self._core, self._to_basis)
        # The solver's step was divided by this, to conserve each neuron's mass.
        self._gain = prod(mode.gain for mode in modes)

    def __repr__(self) -> str:
        ranks = " × ".join(map(str, self.ranks))
        states = " × ".join(str(len(trial)) for trial in self.trial)
        return (
            f"<Reduction: neurons {', '.join(map(str, self.neurons))}; rank {ranks} for {states} "
            f"states; leading eigenvalue {self.eigenvalue:.8f}{self.note and '; '}{self.note}>"
        )

    @cached_property
    def operator(self) -> KroneckerOperator:
        """The paper's Q: one step of `coupling`, with whatever loss of mass the basis causes."""
        step = self._system.operator
        if not self._engine.choices.projector:
            return step
        return self._gain * in_coordinates(step, self._to_basis, self._to_solver)

    @cached_property
    def basis_values(self) -> tuple[np.ndarray | None, ...]:
        """For each neuron, the values that order its basis; None for "full" and the user's own.

        They are singular values, or the moduli of eigenvalues, one for each vector. For "balanced"
        they are all Hankel values, scaled to sum to 1, and belong to the second vector onward: the
        first is the stationary distribution. With further variables they add up to about 2, as the
        sum of a neuron's later spikes is an output of its own.
        """
        return tuple(None if m.values is None else m.values.copy() for m in self._system.modes)

    @cached_property
    def eigenvalue(self) -> float | complex:
        """The eigenvalue of `operator` of largest modulus. Below 1, each step loses mass."""
        step = self._system.operator
        with one_blas_thread():
            if not any(mode.dropped for mode in self._system.modes):
                # Nothing is cut, so the fixed point leads, and no search is needed.
                return self._gain * _total(step @ self._core, self._factors)
            # Among many eigenvalues near 1, the search can miss that of the fixed point.
            known = np.vdot(self._core, step @ self._core) / np.vdot(self._core, self._core)
            found = leading_eigenpairs(step.as_linear_operator(), 1, 1e-11)[0][0]
        value = self._gain * (found if abs(found) > abs(known) - 1e-5 else known)
        return complex(value) if value.imag else float(value.real)

    @cached_property
    def negative_mass(self) -> float:
        """The sum of the distribution's negative entries, as a positive number.

        On polynomial cells even the unreduced distribution has a little.
        """
        states = _expanded(self._core, self._factors)
        return float(abs(np.minimum(states, 0.0, out=states).sum()))

    @cached_property
    def residual(self) -> float:
        """``‖M P − P‖ / ‖P‖`` in the Frobenius norm, for the unreduced step M on the same mesh.

        Spikes in flight arrive in that step, and are then summed out.
        """
        systems, own = self._engine.systems, self._factors
        with one_blas_thread():
            defect = -_expanded(self._core, own)
            size, meshes = np.linalg.norm(defect), [self._level] * len(own)
            given = systems.operators(systems.unreduced(self.neurons, meshes))
            for arrivals, factors in self._by_arrivals():
                step = given(arrivals)._as_sum()
                # Stepping the bases, not the written-out distribution, keeps fine meshes cheap.
                for weight, term in zip(step.weights, step.terms, strict=True):
                    moved = [matrix @ factor for matrix, factor in zip(term, factors, strict=True)]
                    defect += mode_products(weight * self._core, moved)
        return float(np.linalg.norm(defect) / size)

    def lost_mass(self, *first: int) -> float:
        """Return the paper's Σ_err: the signed mass of the vectors from `first` onward.

        `first` is one number, or one a neuron, counted from 0. As in the paper, a term counts only
        if it is past `first` on every axis.
        """
        return _total(*self._corner(first))

    def remainder(self, *first: int) -> float:
        """Return the paper's E: the L1 norm of the terms that `lost_mass` sums."""
        return float(np.abs(_expanded(*self._corner(first))).sum())

    @property
    def _factors(self) -> list[np.ndarray]:
        """The matrices that take the solver's coordinates to the states."""
        return [mode.to_states() for mode in self._system.modes]

    def _by_arrivals(self) -> Iterator[tuple[list[Arrivals] | None, list[np.ndarray]]]:
        """Split `_factors` by the spikes that arrive in the next time step, if any can."""
        if not isinstance(self._system, CircuitSystem):
            yield None, self._factors
            return
        for pattern in self._system.patterns():
            yield pattern.arrivals, list(map(np.matmul, self._factors, pattern.parts))

    def _corner(self, first: Sequence[int]) -> tuple[np.ndarray, list[np.ndarray]]:
        count = len(self.neurons)
        if len(first) not in (1, count):
            raise ValueError(f"first={first} must be one number, or one a neuron ({count}).")
        starts = [integer("first", start) for start in first] * (count // len(first))
        cuts = tuple(slice(start, rank) for start, rank in zip(starts, self.ranks, strict=True))
        return self.coupling[cuts], [t[:, cut] for t, cut in zip(self.trial, cuts, strict=True)]


def _total(core: np.ndarray, factors: Sequence[np.ndarray]) -> float:
    sums = [factor.sum(axis=0, keepdims=True) for factor in factors]
    return float(mode_products(core, sums).item()) if core.size else 0.0


def _expanded(core: np.ndarray, factors: Sequence[np.ndarray]) -> np.ndarray:
    shape = [len(factor) for factor in factors]
    job = f"A distribution of shape {tuple(shape)}, written out,"
    check_memory(24.0 * prod(shape), job, "Name fewer neurons, or take a coarser mesh.")
    return mode_products(core, factors) if core.size else np.zeros(1)
