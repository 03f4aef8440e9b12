"""Fixed points and resolvents of a Markov chain in Kronecker form, on dense tensors.

GMRES is preconditioned with the exact inverse for independent modes. It runs in single precision,
on an operator that may be rough. Residuals of the true operator, in double precision, correct it.

A solve ends when the preconditioned residual is below `tol` times the norm of the solution, and
also below `tol` times the preconditioned source. The ratio of those two norms measures how much the
coupling amplifies a residual. It is about 1 for weak coupling, and can be in the thousands where
strongly coupled modes visit rare states together.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._memo import Memo
from ..._resources import check_memory
from ...tuning import Fitted
from ..krylov.gmres import gmres
from ..linalg import outer
from ..operators.kronecker import KroneckerOperator
from ..operators.operator import DenseKernel, Precision
from .marginal_chain import MarginalChain
from .preconditioner import factor_count, preconditioner

# The quickest cycle leaves out so many of the preconditioner's last factors. It affects the speed
# alone: with 0, a strongly correlated pair takes 7 to 11 % longer, and with 5, weakly correlated
# ones need up to twice the iterations.
SKIPPED_POWERS: Fitted[int] = 3

TensorFunction = Callable[[np.ndarray], np.ndarray]


class Cycle(NamedTuple):
    """How one cycle of GMRES is run: for so many `iterations` at most, in the precision `dtype`.

    It may take the `rough` operator, and leave out the preconditioner's last `skipped` factors.
    """

    iterations: int
    dtype: Precision
    rough: bool = False
    skipped: int = 0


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
        transition = self.kernel(False, np.float64, self._are_twins).apply

        def residual(deviation: np.ndarray) -> np.ndarray:
            x = self.independent + deviation
            image = transition(x)
            return image - np.vdot(self.mass, image) * x

        guess = None if start is None else start - self.independent
        floor = self._round_off * float(np.linalg.norm(self.independent))
        return self.independent + self._refined(residual, guess, tol, floor, self._are_twins)

    def resolvent(self, source: np.ndarray, tol: float) -> np.ndarray:
        """Return the sum of all the operator's powers, applied to `source` without its mass."""
        symmetric = self._are_twins and bool(
            np.linalg.norm(source - source.T) <= 1e-13 * np.linalg.norm(source)
        )
        source = self._tidied(source, symmetric)
        transition = self.kernel(False, np.float64, symmetric).apply
        return self._refined(lambda x: source + transition(x) - x, None, tol, 0.0, symmetric)

    @cached_property
    def affordable_iterations(self) -> int:
        """The iterations after which a solve gives up."""
        squares = (
            2.0 * factor_count(self.marginals) * sum(self.operator.input_shape) * self.mass.size
        )
        flops = self.kernel(True, np.float32, self._are_twins).plan.flops + squares
        return int(min(tuning.MAX_ITERATIONS, tuning.MAX_WORK / flops))

    def kernel(self, rough: bool, dtype: Precision, symmetric: bool) -> DenseKernel:
        """Return the product with the operator or the `rough` one, as the cheapest plan runs it."""
        return (self.rough if rough else self.operator)._kernel(dtype, symmetric)

    def preconditioned(self, residual: np.ndarray, dtype: Precision = np.float32) -> np.ndarray:
        """Return the error that `residual` would stand for if the modes were independent."""
        scale = float(np.abs(residual).max()) or 1.0
        image = self.precondition(dtype, 0)((residual / scale).astype(dtype))
        return scale * image.astype(np.float64)

    def distance(self, residual: np.ndarray, dtype: Precision = np.float32) -> float:
        """Return the norm of `residual` after preconditioning."""
        return float(np.linalg.norm(self.preconditioned(residual, dtype)))

    def correction(
        self, residual: np.ndarray, gain: float, cycle: Cycle, symmetric: bool = False
    ) -> tuple[np.ndarray, int]:
        """Return what a `cycle` adds to shrink `residual` by the factor `gain`, and its iterations.

        One cycle is trusted with half of the digits of its precision.
        """
        precondition = self.precondition(cycle.dtype, cycle.skipped)
        transition = self.kernel(cycle.rough, cycle.dtype, symmetric).apply

        def apply(x: np.ndarray) -> np.ndarray:
            image = precondition(x - transition(x))
            # Round-off that is not symmetric would grow from one iteration to the next.
            return 0.5 * (image + image.T) if symmetric else image

        scale, gain = float(np.abs(residual).max()), max(gain, np.finfo(cycle.dtype).eps ** 0.5)
        source = precondition((residual / scale).astype(cycle.dtype))
        found, count = gmres(apply, source, float(gain), cycle.iterations)
        return scale * found.astype(np.float64), count

    def precondition(self, dtype: Precision, skipped: int = 0) -> TensorFunction:
        """Return the inverse for independent modes, without its last `skipped` factors."""
        return self._preconditioners(
            (np.dtype(dtype), skipped), lambda: preconditioner(self.marginals, dtype, skipped)
        )

    @cached_property
    def _round_off(self) -> float:
        """The relative round-off of a residual, which the preconditioner sums over many steps."""
        return 2e-15 * 2.0 ** factor_count(self.marginals)

    def _tidied(self, x: np.ndarray, symmetric: bool) -> np.ndarray:
        """Take out the mass, and the round-off that would make `x` less than `symmetric`."""
        x = x - np.vdot(self.mass, x) * self.independent
        return 0.5 * (x + x.T) if symmetric else x

    def _refined(
        self,
        residual: TensorFunction,
        guess: np.ndarray | None,
        tol: float,
        floor: float,
        symmetric: bool,
    ) -> np.ndarray:
        """Return the zero of `residual`, by iterative refinement. One below `floor` will do."""
        x = np.zeros_like(self.independent)
        source = float(np.linalg.norm(error := self.preconditioned(defect := residual(x))))
        if guess is not None:
            error = self.preconditioned(defect := residual(x := self._tidied(guess, symmetric)))
        # From the quickest kind of cycle to the safest. Each takes over when the last one stalls.
        cycles = [
            Cycle(self.restart, np.float32, True, SKIPPED_POWERS),
            Cycle(self.restart, np.float32),
            Cycle(self.restart, np.float64),
        ]
        before, spent = np.inf, 0
        while True:
            size = float(np.linalg.norm(error))
            norm = float(np.linalg.norm(x)) or size
            goal = max(tol * min(norm, source), min(tol, self._round_off) * norm, floor)
            if size <= goal:
                # This last step is free. Under weak coupling it takes out nearly all that is left,
                # which the sum over a regular neuron's lags would amplify by 1 / CV².
                return self._tidied(x + error, symmetric)
            left = self.affordable_iterations - spent
            if not size < 0.5 * before:
                del cycles[0]
            if not (cycles and np.isfinite(size) and left > 0):
                raise AccuracyError(
                    f"The solver did not converge: after {spent} iterations its residual is "
                    f"{size / goal:.2g} times the one allowed. The chain may be nearly periodic, "
                    "its modes almost perfectly correlated, or its fixed point not unique."
                )
            cycle = cycles[0]._replace(iterations=min(self.restart, left))
            change, count = self.correction(defect, 0.6 * goal / size, cycle, symmetric)
            x, spent = self._tidied(x + change, symmetric), spent + count
            # A cycle that was cut short need only have made some progress.
            before = size if count < self.restart else 1.9 * size
            error = self.preconditioned(defect := residual(x), cycle.dtype)
