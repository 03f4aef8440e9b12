"""Several modes as one Markov chain on flattened tensors, whose step is only applied.

It does what `marginal_chain` does by dense algebra: sums by preconditioned GMRES, and sequences in
Krylov spaces, each of which holds as many steps as its residual allows.
"""

from collections.abc import Callable, Iterator
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import TooLargeError
from ...tuning import Fitted
from ..krylov.arnoldi import Arnoldi
from ..krylov.gmres import gmres
from ..operators.factored import Applied
from ..operators.kronecker import KroneckerOperator
from .dense_solver import FixedPointSolver
from .marginal_chain import MarginalChain

# That error is relative to what is left of the functional, or to this share of its first size.
FADED: Fitted[float] = 0.1

_CHECKED = 16  # vectors between two tests of how far a space reaches
_LONGEST_STRIDE = 2**13  # steps, whose coefficients are all held at once


class Stride(NamedTuple):
    """A vector in successive steps: ``coefficients @ basis``, of shapes (steps, m) and (m, n)."""

    coefficients: np.ndarray
    basis: np.ndarray


def affordable_products(operator: KroneckerOperator) -> int:
    """Return the products with `operator` after which a sequence gives up."""
    return int(min(tuning.MAX_PRODUCTS, tuning.MAX_WORK / operator.plan().flops))


def strides(
    step: Callable[[np.ndarray], np.ndarray],
    vector: np.ndarray,
    count: float,
    tol: float,
    most: int,
    dtype: Any = np.float64,
) -> Iterator[Stride]:
    """Yield `vector` after 0, 1, … steps: for `count` steps, or until it has died.

    Each step may add an error of `tol` times its norm. It takes `most` products at most.
    """
    limit = int(np.clip(tuning.KRYLOV_ENTRIES // 4 // len(vector), 12, tuning.MAX_KRYLOV_SPACE))
    least, done = FADED * float(np.linalg.norm(vector)), 0
    while done < count and (norm := float(np.linalg.norm(vector))) > tol * least:
        space = Arnoldi(step, (vector / norm).astype(dtype), limit, strict=True)
        wanted, allowed = int(min(count - done, _LONGEST_STRIDE)), tol * max(least / norm, 1.0)
        while True:
            rest = space.extend()
            is_last = rest < 10 * np.finfo(dtype).eps or space.size in (limit, wanted + 1)
            if is_last or space.size % _CHECKED == 0:
                rows = _followed(
                    space.hessenberg[: space.size, : space.size], wanted, allowed, rest
                )
                if is_last or len(rows) > wanted:
                    break
        done, most = done + len(rows) - 1, most - space.size
        if most < 0 or done > tuning.MAX_LAGS * 2:
            raise TooLargeError(
                f"Following a joint state of {len(vector)} entries for over {done} steps is past "
                "the limit on work: it is too large, or keeps a rhythm or a state for too long. "
                "Ask for shorter times, or take a looser tol."
            )
        basis = space.basis[: space.size]
        yield Stride(norm * rows[:-1], basis)
        vector = norm * (rows[-1].astype(dtype) @ basis).astype(float)
        if not np.linalg.norm(vector) < 1e6 * least:
            raise AccuracyError("The joint chain is unstable: the powers of its step grow.")


def _followed(hessenberg: np.ndarray, steps: int, allowed: float, rest: float) -> np.ndarray:
    """Return the first unit vector after 0, 1, … `steps` steps, while the residual is allowed."""
    rows, power = np.eye(1, len(hessenberg)), hessenberg.T
    with np.errstate(over="ignore", invalid="ignore"):
        while len(rows) <= steps and (rest * np.abs(rows[:, -1]) <= allowed).all():
            rows, power = np.vstack([rows, rows @ power]), power @ power
            power[np.abs(power) < 1e-100] = 0.0
        faults = np.flatnonzero(~(rest * np.abs(rows[:, -1]) <= allowed))
    return rows[: 1 + min([steps, *faults[:1]])]


class JointChain:
    """The chain of the `matrix` (n, n), with sequences to about `tol` a step.

    `solver` is that of a chain like it, and preconditions its sums.
    """

    mixes = True

    def __init__(
        self, matrix: Applied, stationary: Any, mass: Any, solver: FixedPointSolver, tol: float
    ) -> None:
        self.matrix, self.stationary, self.mass = matrix, stationary, mass
        self._solver, self._tol = solver, tol

    @cached_property
    def T(self) -> "JointChain":
        """The adjoint chain."""
        return JointChain(self.matrix.T, self.mass, self.stationary, self._solver.T, self._tol)

    def updated(self, change: Any, transposed: Any) -> "JointChain":
        """Return the chain that applies `change` after each step; see `MarginalChain`."""
        matrix = self.matrix.followed_by(change, transposed)
        return JointChain(matrix, self.stationary, self.mass, self._solver, self._tol)

    def _strides(self, functional: np.ndarray, count: float) -> Iterator[Stride]:
        backward, most = self.matrix.T, affordable_products(self._solver.operator)
        if abs(functional @ self.stationary) > 1e-9 * (abs(functional) @ abs(self.stationary)):
            return strides(backward.__matmul__, functional, count, self._tol, most)
        # It has no mean, and dies once no error of the fixed point, or round-off, can give it one.
        dtype = np.float32 if self._tol > tuning.SINGLE_PRECISION else np.float64
        stationary, mass = self.stationary.astype(dtype), self.mass.astype(dtype)

        def step(x: np.ndarray) -> np.ndarray:
            return (later := backward @ x) - (later @ stationary) * mass

        return strides(step, functional, count, self._tol, most, dtype)

    def _read(self, functional: np.ndarray, states: np.ndarray, count: float) -> np.ndarray:
        """Return `functional` of `states` in `count` steps, or in those until it has died."""
        parts = (states @ x.basis.T @ x.coefficients.T for x in self._strides(functional, count))
        return np.hstack([states[:, :0], *parts])

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Apply the matrix `steps` times to each row of `states`."""
        if not steps:
            return states
        found = np.outer(states @ self.mass, self.stationary)
        for row, state in zip(found, states - found, strict=True):
            done = 0
            for coefficients, basis in self.T._strides(state, steps + 1):
                if (done := done + len(coefficients)) > steps:
                    row += coefficients[-1] @ basis
        return found

    def sequence(self, functional: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
        """Return `functional` of each row of `states` after 0, 1, … `count` − 1 steps."""
        found = self._read(functional, states, count)
        return np.pad(found, ((0, 0), (0, count - len(found.T))))

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """Sum a functional of zero mean over the steps k > 0, weighted by ``1 − k / steps``."""
        total, done = -functional, 0
        for coefficients, basis in self._strides(functional, steps):
            total = (
                total + (1 - (done + np.arange(len(coefficients))) / steps) @ coefficients @ basis
            )
            done += len(coefficients)
        return total

    def transformed(self, functional: np.ndarray, states: np.ndarray, angles: Any) -> np.ndarray:
        """Sum `sequence` over the steps k > 0, weighted by exp(−i·angle·k); one column an angle."""
        values, turns = self._read(functional, states, np.inf), np.exp(-1j * angles)
        return np.array([np.polyval(row[:0:-1], turns) * turns for row in values])

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """Sum a functional (n,) of zero mean over all later steps."""
        shape, backward = self._solver.mass.shape, self.matrix.T
        inverse = self._solver.T.precondition(np.float64)

        def centred(x: np.ndarray) -> np.ndarray:
            return x - (x @ self.stationary) * self.mass

        def preconditioned(x: np.ndarray) -> np.ndarray:
            return centred(inverse(x.reshape(shape)).ravel())

        source, found, before = centred(backward @ functional), np.zeros_like(functional), np.inf
        goal = tuning.SUMMED_TOL * np.linalg.norm(residual := preconditioned(source))
        while (size := float(np.linalg.norm(residual))) > goal:
            if not size < 0.5 * before:
                raise AccuracyError(
                    "A sum over all times did not converge. The neurons may fire almost "
                    "periodically, or switch between two states only rarely."
                )
            found += gmres(
                lambda x: preconditioned(x - backward @ x),
                residual,
                0.5 * goal / size,
                self._solver.restart,
            )[0]
            residual, before = preconditioned(source + backward @ found - found), size
        return found


def joint_chain(solver: FixedPointSolver, stationary: np.ndarray, tol: float) -> Any:
    """Return the chain of `solver`'s operator: a dense one if it is small."""
    shape, operator, fixed = stationary.shape, solver.operator, stationary.ravel()
    if stationary.size <= tuning.SMALL_MESH:
        return MarginalChain(operator.to_dense(), fixed, solver.mass.ravel())
    matrix = Applied(
        lambda x: operator._apply_dense(x.reshape(shape)).ravel(),
        lambda x: solver.T.operator._apply_dense(x.reshape(shape)).ravel(),
        stationary.size,
    )
    return JointChain(matrix, fixed, solver.mass.ravel(), solver, tol)
