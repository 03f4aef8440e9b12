"""Several modes as one Markov chain on flattened tensors, whose transition is only applied.

It does what `marginal_chain` does by dense algebra: sums by preconditioned GMRES, and sequences in
Krylov spaces, each of which holds as many steps as its residual allows.
"""

from collections.abc import Callable, Iterator
from functools import cached_property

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
from .propagator import MatrixFree, Propagator, RowMap, Stride

# A step's error is relative to the vector's norm, until that has faded to this share of the first
# norm. With 1, a circuit's covariance is off by up to 5 times the accuracy that is aimed at.
FADED: Fitted[float] = 0.1

_CHECKED = 16  # vectors between two tests of how far a space reaches
_LONGEST_STRIDE = 2**13  # steps, whose coefficients are all held at once


def affordable_products(operator: KroneckerOperator) -> int:
    """Return the products with `operator` after which a sequence gives up."""
    return int(min(tuning.MAX_PRODUCTS, tuning.MAX_WORK / operator.plan().flops))


def strides(
    step: Callable[[np.ndarray], np.ndarray],
    vector: np.ndarray,
    count: float,
    tol: float,
    most: int,
    dtype: type[np.floating] = np.float64,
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
            raise AccuracyError("The joint chain is unstable: the powers of its matrix grow.")


def _followed(hessenberg: np.ndarray, steps: int, allowed: float, rest: float) -> np.ndarray:
    """Return the first unit vector after 0, 1, … `steps` steps, while the residual is allowed."""
    rows, power = np.eye(1, len(hessenberg)), hessenberg.T
    with np.errstate(over="ignore", invalid="ignore"):
        while len(rows) <= steps and (rest * np.abs(rows[:, -1]) <= allowed).all():
            rows, power = np.vstack([rows, rows @ power]), power @ power
            power[np.abs(power) < 1e-100] = 0.0
        faults = np.flatnonzero(~(rest * np.abs(rows[:, -1]) <= allowed))
    return rows[: 1 + min([steps, *faults[:1]])]


class JointChain(MatrixFree):
    """The `Propagator` of several modes. Each step of a sequence adds an error of about `tol`.

    `solver` belongs to this chain or to a similar one, and preconditions the sums.
    """

    mixes = True

    def __init__(
        self,
        matrix: Applied,
        stationary: np.ndarray,
        mass: np.ndarray,
        solver: FixedPointSolver,
        tol: float,
    ) -> None:
        self.matrix, self.stationary, self.mass = matrix, stationary, mass
        self._solver, self._tol = solver, tol

    @cached_property
    def T(self) -> "JointChain":
        """The adjoint chain."""
        return JointChain(self.matrix.T, self.mass, self.stationary, self._solver.T, self._tol)

    def updated(self, change: RowMap, transposed: RowMap) -> "JointChain":
        """See `Propagator`."""
        matrix = self.matrix.followed_by(change, transposed)
        return JointChain(matrix, self.stationary, self.mass, self._solver, self._tol)

    def _strides(self, functional: np.ndarray, count: float) -> Iterator[Stride]:
        backward, most = self.matrix.T, affordable_products(self._solver.operator)
        if abs(functional @ self.stationary) > 1e-9 * (abs(functional) @ abs(self.stationary)):
            return strides(backward.__matmul__, functional, count, self._tol, most)
        # A functional without a mean decays to zero. Each step takes out the mean that round-off
        # and the error of the fixed point would give it.
        dtype = np.float32 if self._tol > tuning.SINGLE_PRECISION else np.float64
        stationary, mass = self.stationary.astype(dtype), self.mass.astype(dtype)

        def step(x: np.ndarray) -> np.ndarray:
            return (later := backward @ x) - (later @ stationary) * mass

        return strides(step, functional, count, self._tol, most, dtype)

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """See `Propagator`."""
        if not steps:
            return states
        found = np.outer(states @ self.mass, self.stationary)
        for row, state in zip(found, states - found, strict=True):
            done = 0
            for coefficients, basis, _ in self.T._strides(state, steps + 1):
                if (done := done + len(coefficients)) > steps:
                    row += coefficients[-1] @ basis
        return found

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """See `Propagator`."""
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


def joint_chain(solver: FixedPointSolver, stationary: np.ndarray, tol: float) -> Propagator:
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
