"""Fixed points and resolvents of a Markov chain in Kronecker form, on dense tensors.

GMRES is preconditioned with the exact inverse for independent modes. It runs in single precision,
on an operator that may be rough; residuals in double precision, of the true operator, correct it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._memo import Memo
from ..._resources import check_memory
from ...tuning import Fitted
from ..krylov.gmres import gmres
from ..linalg import outer
from ..operators.kronecker import KroneckerOperator
from ..operators.operator import Kernel
from .marginal_chain import MarginalChain
from .preconditioner import levels, preconditioner

# The rough operator drops this share of the coupling for each unit of 1 − c, and smaller entries.
ROUGH_FLOOR: Fitted[float] = 1e-5
# What one cycle of GMRES gains on it, and the last factors of the preconditioner that it skips.
CYCLE_GAIN: Fitted[float] = 3e-3
SKIPPED_POWERS: Fitted[int] = 3


class Effort(NamedTuple):
    """How one cycle of GMRES is run: to what `gain` at most, in how many `iterations`."""

    gain: float
    iterations: int
    dtype: Any
    rough: bool = False
    skipped_levels: int = 0


class FixedPointSolver:
    """Solves with ``I − operator``, given the marginal chain of each mode.

    `rough` is a cheaper operator close to the true one. It affects the speed alone.
    """

    def __init__(
        self,
        operator: KroneckerOperator,
        marginals: Sequence[MarginalChain],
        rough: KroneckerOperator | None = None,
    ) -> None:
        self.operator, self.marginals, self.rough = operator, marginals, rough or operator
        self._preconditioners = Memo()
        # Two equal modes have a symmetric fixed point, of which a kernel need compute only half.
        self._are_twins = len(marginals) == 2 and all(
            pair[0] is pair[1] for pair in (marginals, operator._factors)
        )
        size = operator.shape[0]
        self.restart = int(np.clip(tuning.KRYLOV_ENTRIES // size, 15, tuning.RESTART))
        check_memory(
            size * (4.0 * self.restart + 80) + operator._einsum_plan().memory,
            f"A fixed point of shape {operator.input_shape}",
            "Ask for fewer modes, a lower rank or a looser tol.",
        )
        self.independent = outer([chain.stationary for chain in marginals])
        self.mass = outer([chain.mass for chain in marginals])

    @cached_property
    def T(self) -> "FixedPointSolver":
        """The solver of the adjoint equation."""
        return FixedPointSolver(self.operator.T, [c.T for c in self.marginals], self.rough.T)

    def stationary(self, tol: float, start: np.ndarray | None = None) -> np.ndarray:
        """Return the fixed point of mass 1, to `tol` relative to its distance from independence.

        For an operator that does not conserve mass, it is the leading eigenvector.
        """
        step = self.kernel(False, np.float64, self._are_twins).apply

        def residual(deviation: np.ndarray) -> np.ndarray:
            x = self.independent + deviation
            image = step(x)
            return image - np.vdot(self.mass, image) * x

        guess = None if start is None else start - self.independent
        floor = 2e-15 * 2 ** levels(self.marginals) * float(np.linalg.norm(self.independent))
        return self.independent + self._correct(residual, guess, tol, floor, self._are_twins)

    def resolvent(self, source: np.ndarray, tol: float) -> np.ndarray:
        """Return the sum of all the operator's powers, applied to `source` less its mass."""
        symmetric = self._are_twins and bool(
            np.linalg.norm(source - source.T) <= 1e-13 * np.linalg.norm(source)
        )
        source = self._tidied(source, symmetric)
        step = self.kernel(False, np.float64, symmetric).apply
        return self._correct(lambda x: source + step(x) - x, None, tol, 0.0, symmetric)

    @cached_property
    def affordable_iterations(self) -> int:
        """The iterations after which a solve gives up."""
        squares = 2.0 * levels(self.marginals) * sum(self.operator.input_shape) * self.mass.size
        flops = self.kernel(True, np.float32, self._are_twins).plan.flops + squares
        return int(min(tuning.MAX_ITERATIONS, tuning.MAX_WORK / flops))

    def kernel(self, rough: bool, dtype: Any, symmetric: bool) -> Kernel:
        """Return the product with the operator or the `rough` one, as the cheapest plan runs it."""
        operator, floor = (self.rough, ROUGH_FLOOR) if rough else (self.operator, 0.0)
        return operator._kernel(dtype, floor, symmetric)

    def distance(self, residual: np.ndarray, dtype: Any) -> float:
        """Estimate how far a tensor with this `residual` lies from the solution."""
        scale = float(np.abs(residual).max()) or 1.0
        image = self.precondition(dtype, 0)((residual / scale).astype(dtype))
        return scale * float(np.linalg.norm(image))

    def correction(
        self, residual: np.ndarray, gain: float, effort: Effort, symmetric: bool = False
    ) -> tuple[np.ndarray, int]:
        """Return what a GMRES cycle adds to shrink `residual` by `gain`, and its iterations."""
        precondition = self.precondition(effort.dtype, effort.skipped_levels)
        step = self.kernel(effort.rough, effort.dtype, symmetric).apply

        def apply(x: np.ndarray) -> np.ndarray:
            image = precondition(x - step(x))
            # Round-off that is not symmetric would grow from one iteration to the next.
            return 0.5 * (image + image.T) if symmetric else image

        scale = float(np.abs(residual).max())
        source = precondition((residual / scale).astype(effort.dtype))
        found, count = gmres(apply, source, max(gain, effort.gain), effort.iterations)
        return scale * found.astype(np.float64), count

    def precondition(self, dtype: Any, skipped: int = 0) -> Callable[[np.ndarray], np.ndarray]:
        """Return the inverse for independent modes, without its last `skipped` factors."""
        return self._preconditioners(
            (dtype, skipped), lambda: preconditioner(self.marginals, dtype, skipped)
        )

    def _tidied(self, x: np.ndarray, symmetric: bool) -> np.ndarray:
        """Take out the mass, and the round-off that would make `x` less than `symmetric`."""
        x = x - np.vdot(self.mass, x) * self.independent
        return 0.5 * (x + x.T) if symmetric else x

    def _correct(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        guess: np.ndarray | None,
        tol: float,
        floor: float,
        symmetric: bool,
    ) -> np.ndarray:
        x = np.zeros_like(self.independent) if guess is None else self._tidied(guess, symmetric)
        # Iterative refinement, from the fastest cycle to the safest, which takes over on a stall.
        efforts = [
            Effort(CYCLE_GAIN, self.restart, np.float32, True, SKIPPED_POWERS),
            Effort(CYCLE_GAIN, self.restart, np.float32),
            Effort(1e-8, self.restart, np.float64),
        ]
        before, spent = np.inf, 0
        while True:
            defect = residual(x)
            size = self.distance(defect, efforts[0].dtype)
            goal = max(tol * (float(np.linalg.norm(x)) or size), floor)
            if size <= goal:
                return x
            left = self.affordable_iterations - spent
            if not size < 0.5 * before:
                del efforts[0]
            if not (efforts and np.isfinite(size) and left > 0):
                raise AccuracyError(
                    f"The solver did not converge: after {spent} iterations its residual is "
                    f"{size / goal:.2g} times the one allowed. The chain may be nearly periodic, "
                    "its modes almost perfectly correlated, or its fixed point not unique."
                )
            effort = efforts[0]._replace(iterations=min(self.restart, left))
            change, count = self.correction(defect, 0.6 * goal / size, effort, symmetric)
            x, spent = self._tidied(x + change, symmetric), spent + count
            # A cycle that was cut short need only have made some progress.
            before = size if count < self.restart else 1.9 * size
