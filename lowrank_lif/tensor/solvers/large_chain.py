"""One mode's own Markov chain, where its matrix is too large to square or factor.

These classes do by steps and by GMRES what those of `marginal_chain` do by dense algebra.
"""

from collections.abc import Iterator
from functools import cached_property

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import TooLargeError
from ..krylov.gmres import gmres
from ..krylov.krylov_steps import KRYLOV_SPACE, after_steps
from ..operators.factored import Applied
from .propagator import MatrixFree, RowMap, Stride

_CHECKED = 64  # steps between two tests of whether a sequence has settled


class LargePowers(MatrixFree):
    """The powers of a `matrix` (n, n) that is only applied.

    Krylov methods take `stride` steps at once, in which the fast modes die. A functional is
    followed until it decays geometrically, up to an absolute error of `negligible` in each entry.
    """

    def __init__(self, matrix: Applied, stride: int, negligible: float) -> None:
        self.matrix, self.stride, self.negligible = matrix, stride, negligible

    def _stepped(self, columns: np.ndarray, steps: int) -> np.ndarray:
        for _ in range(steps):
            columns = self.matrix @ columns
        return columns

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Apply the matrix `steps` times to each row of `states`."""
        strides, columns = int(steps) // self.stride, states.T
        if strides > KRYLOV_SPACE:
            columns = after_steps(lambda x: self._stepped(x, self.stride), columns, strides, 1e-8)
            steps = int(steps) % self.stride
        return self._stepped(columns, int(steps)).T

    def _strides(self, functional: np.ndarray, count: float) -> Iterator[Stride]:
        backward, size, one = self.matrix.T, len(functional), np.ones((1, 1))
        earlier = functional
        for done in range(int(tuning.MAX_STATE_STEPS / (size + tuning.STEP_STATES))):
            if done >= count:
                return
            if done and done % _CHECKED == 0:
                factor = float(np.clip(functional @ earlier / (earlier @ earlier or 1.0), 0.0, 1.0))
                if np.abs(functional - factor * earlier).max() <= self.negligible:
                    yield Stride(one, functional[None], factor ** (1 / _CHECKED))
                    return
                earlier = functional
            yield Stride(one, functional[None])
            functional = backward @ functional
        raise TooLargeError(
            f"A neuron of {size} states remembers its past for more steps than can be followed. "
            "Ask for shorter times, or take a looser tol or a larger dt."
        )

    def outlasting(self, state: np.ndarray, share: float, limit: int) -> int:
        """Return the most steps below `limit` after which over a `share` of `state` is left."""
        return max(
            int(np.sum(self.sequence(np.ones(len(state)), state[None], limit) > share)) - 1, 0
        )

    def solve(self, source: np.ndarray, goal: float) -> np.ndarray:
        """Return x with ``x − matrix @ x = source``, up to a residual of norm `goal`.

        Where that is singular, the source must lie in its range. It is GMRES with a polynomial
        preconditioner, the sum of the powers within a stride.
        """
        found, residual, before = np.zeros_like(source), source, np.inf
        limit = int(np.clip(tuning.KRYLOV_ENTRIES // 4 // len(source), 30, tuning.RESTART))
        while (size := float(np.linalg.norm(residual))) > goal:
            if not size < 0.7 * before:
                if size < 1e-13 * np.linalg.norm(found) + 1e-15:  # it is round-off
                    break
                raise AccuracyError(
                    f"The solver for a neuron's own {len(source)} states did not converge. It may "
                    "fire almost periodically, or have no stationary state."
                )
            gain = max(0.5 * goal / size, 1e-11)
            part, _ = gmres(lambda x: x - self._stepped(x, self.stride), residual, gain, limit)
            for _ in range(self.stride):
                found += part
                part = self.matrix @ part
            residual, before = source - found + self.matrix @ found, size
        return found


class LargeChain(LargePowers):
    """The `Propagator` of one neuron with too many states for a dense matrix."""

    #: The solver that found the fixed point would have failed on a periodic chain.
    mixes = True

    def __init__(self, powers: LargePowers, stationary: np.ndarray, mass: np.ndarray) -> None:
        super().__init__(powers.matrix, powers.stride, powers.negligible)
        self.stationary, self.mass = stationary, mass

    @cached_property
    def T(self) -> "LargeChain":
        """The adjoint chain."""
        powers = LargePowers(self.matrix.T, self.stride, self.negligible)
        return LargeChain(powers, self.mass, self.stationary)

    def updated(self, change: RowMap, transposed: RowMap) -> "LargeChain":
        """See `Propagator`."""
        matrix = self.matrix.followed_by(change, transposed)
        powers = LargePowers(matrix, self.stride, self.negligible)
        return LargeChain(powers, self.stationary, self.mass)

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """See `Propagator`."""
        source = functional @ self.matrix
        source = source - (source @ self.stationary) * self.mass
        found = self.T.solve(source, tuning.SUMMED_TOL * float(np.linalg.norm(source)))
        return found - (found @ self.stationary) * self.mass

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """See `Propagator`. Round-off gives the sum a mean, which is taken out."""
        total = super().tapered(functional, steps)
        return total - (total @ self.stationary) * self.mass
