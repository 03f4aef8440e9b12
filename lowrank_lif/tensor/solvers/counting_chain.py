"""A chain in Kronecker form whose modes have events, and the count of those."""

from collections.abc import Callable, Sequence
from functools import cached_property
from math import prod

import numpy as np

from ...tuning import Fitted
from ..linalg import svd
from .dense_solver import Cycle, FixedPointSolver

# The iterations of GMRES that turn a residual into a new vector of the subspace for counts. With 1,
# that subspace takes up to 1.5 times as many vectors and twice the time, and is less accurate.
CORRECTION_ITERATIONS: Fitted[int] = 4


class CountingChain:
    """The chain of `solver`, in its fixed point `core`.

    For each mode, `events` has the matrix that keeps the part which has just had an event, and
    `weights` how many times that counts. Methods take and return rows, which are flattened tensors.
    """

    def __init__(
        self,
        solver: FixedPointSolver,
        core: np.ndarray,
        events: Sequence[np.ndarray],
        weights: Sequence[int],
    ) -> None:
        self.solver, self.core, self._events, self._weights = solver, core, events, weights
        #: The highest count of one step.
        self.most = sum(weights)
        self._factors = list(map(_factored, events))

    @cached_property
    def T(self) -> "CountingChain":
        """The adjoint."""
        return CountingChain(self.solver.T, self.core, [x.T for x in self._events], self._weights)

    @property
    def rate(self) -> float:
        """The mean count of a step."""
        law = self.counting(self.core.reshape(1, -1)) @ self.solver.mass.ravel()
        return abs(float(np.arange(len(law)) @ law))

    def advance(self, rows: np.ndarray) -> np.ndarray:
        """Return `rows` (count, n) a time step later."""
        return self._each(self.solver.kernel(False, np.float64, False).apply, rows)

    def roughly_summed(self, rows: np.ndarray) -> np.ndarray:
        """Return roughly the sum of `rows` over all later steps, by a few iterations of GMRES."""
        cycle = Cycle(CORRECTION_ITERATIONS, np.float32, True, skipped=1)
        return self._each(
            lambda x: self.solver.correction(x, 0.0, cycle)[0] if x.any() else x, rows
        )

    def counting(self, parts: np.ndarray) -> np.ndarray:
        """Count the latest step's events in `parts` (counts, …, n), which get `most` more."""
        found = np.zeros((len(parts) + self.most, *parts.shape[1:]))
        found[: (used := len(parts))] = parts
        for mode, weight in enumerate(self._weights):
            if weight:
                had = self._with_event(mode, found[:used])
                found[:used] -= had
                found[weight : (used := used + weight)] += had
        return found

    def _with_event(self, mode: int, rows: np.ndarray) -> np.ndarray:
        left, right = self._factors[mode]
        if (behind := prod(self.core.shape[mode + 1 :])) == 1:
            return np.dot(rows.reshape(-1, len(left)) @ right.T, left.T).reshape(rows.shape)
        found = right @ rows.reshape(-1, len(left), behind)
        # With an inner size of 1, matmul does not reach BLAS.
        return (left * found if len(right) == 1 else left @ found).reshape(rows.shape)

    def _each(self, function: Callable[[np.ndarray], np.ndarray], rows: np.ndarray) -> np.ndarray:
        return np.array([function(row.reshape(self.core.shape)).ravel() for row in rows])


def _factored(matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return factors (r, k) and (k, r). Most neurons fire into one state, and k is then 1."""
    left, values, right = svd(matrix)
    rank = max(int(np.sum(values > 1e-14 * values[0])), 1)
    return left[:, :rank] * values[:rank], right[:rank]
