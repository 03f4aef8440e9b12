"""Fixed points and resolvents of a Markov chain in Kronecker form, on dense tensors.

GMRES is preconditioned with the exact inverse for independent modes. It runs in single precision,
on an operator that may be rough; residuals in double precision, of the true operator, correct it.
"""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import AccuracyError
from .._resources import check_memory
from .gmres import gmres
from .linalg import outer
from .marginal import MarginalChain
from .operator import KroneckerOperator

_MAX_ITERATIONS = 2000
_MAX_WORK = 2e12  # floating-point operations of one solve: under a minute
_RESTART = 150
_KRYLOV_ENTRIES = 2**27
_GAIN_PER_ROUND = 3e-4
_SKIPPED_LEVELS = 3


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
        size = operator.shape[0]
        self._restart = int(np.clip(_KRYLOV_ENTRIES // size, 15, _RESTART))
        check_memory(
            size * (4.0 * self._restart + 80) + operator.plan().memory,
            f"A fixed point of shape {operator.input_shape}",
            "Ask for fewer modes, a lower rank or a looser tol.",
        )
        self.independent = outer([chain.stationary for chain in marginals])
        self.mass = outer([chain.mass for chain in marginals])
        self.iterations = 0

    @cached_property
    def T(self) -> "FixedPointSolver":
        """The solver of the adjoint equation."""
        return FixedPointSolver(self.operator.T, [c.T for c in self.marginals], self.rough.T)

    def stationary(self, tol: float, start: np.ndarray | None = None) -> np.ndarray:
        """Return the fixed point of mass 1, to `tol` relative to its distance from independence.

        For an operator that does not conserve mass, it is the leading eigenvector.
        """

        def residual(deviation: np.ndarray) -> np.ndarray:
            x = self.independent + deviation
            image = self.operator._apply_dense(x)
            return image - np.vdot(self.mass, image) * x

        guess = None if start is None else start - self.independent
        floor = 2e-15 * 2 ** self._levels() * np.linalg.norm(self.independent)
        return self.independent + self._correct(residual, guess, tol, floor)

    def resolvent(self, source: np.ndarray, tol: float) -> np.ndarray:
        """Return the sum of all the operator's powers, applied to `source` less its mass."""
        source = self._massless(source)
        return self._correct(lambda x: source + self.operator._apply_dense(x) - x, None, tol, 0.0)

    @cached_property
    def affordable_iterations(self) -> int:
        """The iterations after which a solve gives up."""
        shape = self.operator.input_shape
        flops = self.rough.plan().flops + 2.0 * self._levels() * sum(shape) * self.mass.size
        return int(min(_MAX_ITERATIONS, _MAX_WORK / flops))

    def _massless(self, x: np.ndarray) -> np.ndarray:
        return x - np.vdot(self.mass, x) * self.independent

    def _levels(self) -> int:
        return max(chain.mixing for chain in self.marginals)

    def _preconditioner(self, dtype: Any, skipped: int = 0) -> Callable[[np.ndarray], np.ndarray]:
        """Sum the powers of the independent chain, as a product of ``I + M^(2^k)``.

        Unlike an eigenbasis, this is indifferent to delay lines and other non-normal parts. The
        last factors, which may be `skipped`, act on the few slowest modes alone.
        """
        mixes = all(chain.mixes for chain in self.marginals)
        levels = max(self._levels() - skipped * mixes, min(self._levels(), 3))
        powers = [[chain.power(k, dtype).T for chain in self.marginals] for k in range(levels)]
        if not mixes:
            # Without damping, an eigenvalue on the unit circle would make the product singular.
            for k, factors in enumerate(powers):
                factors[0] = factors[0] * dtype(np.exp(-(2.0 ** (k + 1 - levels))))
        mass, independent = self.mass.astype(dtype), self.independent.astype(dtype)

        def precondition(x: np.ndarray) -> np.ndarray:
            x = x - np.vdot(mass, x) * independent
            for factors in powers:
                image = x
                for factor in factors:
                    image = image.reshape(len(factor), -1).T @ factor
                x += image.reshape(x.shape)
            x -= np.vdot(mass, x) * independent
            return x

        return precondition

    def _correct(
        self,
        residual: Callable[[np.ndarray], np.ndarray],
        guess: np.ndarray | None,
        tol: float,
        floor: float,
    ) -> np.ndarray:
        x = np.zeros_like(self.independent) if guess is None else self._massless(guess)
        # From the fastest to the safest; the next takes over when one stalls.
        efforts = [
            _Effort(self.rough, np.float32, _SKIPPED_LEVELS, _GAIN_PER_ROUND),
            _Effort(self.operator, np.float32, 0, _GAIN_PER_ROUND),
            _Effort(self.operator, np.float64, 0, 1e-8),
        ]
        before, spent = np.inf, 0
        while True:
            defect = residual(x)
            scale = float(np.abs(defect).max()) or 1.0
            defect = (defect / scale).astype(efforts[0].dtype)
            size = scale * float(np.linalg.norm(self._preconditioner(efforts[0].dtype)(defect)))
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
            step, count = self._cycle(efforts[0], defect, 0.6 * goal / size, left)
            x = self._massless(x + scale * step.astype(np.float64))
            spent, self.iterations = spent + count, self.iterations + count
            # A cycle that was cut short need only have made some progress.
            before = size if count < self._restart else 1.9 * size

    def _cycle(
        self, effort: "_Effort", defect: np.ndarray, gain: float, limit: int
    ) -> tuple[np.ndarray, int]:
        precondition = self._preconditioner(effort.dtype, effort.skipped_levels)
        return gmres(
            lambda x: precondition(x - effort.operator._apply_dense(x)),
            precondition(defect.astype(effort.dtype, copy=False)),
            max(gain, effort.best_gain),
            min(self._restart, limit),
        )


class _Effort(NamedTuple):
    """How one cycle of GMRES is run."""

    operator: KroneckerOperator
    dtype: Any
    skipped_levels: int
    best_gain: float
