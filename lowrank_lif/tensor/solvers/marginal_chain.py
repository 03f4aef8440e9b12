"""One mode's own Markov chain, as a dense matrix: its powers and its resolvent."""

from functools import cached_property

import numpy as np
import scipy.linalg
from numpy.typing import DTypeLike

from ..._errors import AccuracyError
from ..._memo import Memo
from ..linalg import without_denormals
from .propagator import RowMap

_MAX_SQUARINGS = 26  # each doubles the round-off, which so many take to about 1e-8
_BLOCK = 10  # log2 of the most rows that a sequence holds at once


class Powers:
    """A square matrix, with its repeated squares."""

    def __init__(self, matrix: np.ndarray) -> None:
        self.matrix = matrix
        self._powers, self._transposed = {0: matrix}, Memo()

    def power(self, squarings: int) -> np.ndarray:
        """Return the matrix to the power ``2**squarings``."""
        for k in range(len(self._powers), squarings + 1):
            square = self._powers[k - 1] @ self._powers[k - 1]
            square[np.abs(square) < 1e-100] = 0.0  # their products would underflow, slowly
            self._powers[k] = square
        return self._powers[squarings]

    def transposed_power(self, squarings: int, dtype: DTypeLike) -> np.ndarray:
        """Return the transpose of `power` in `dtype`, laid out as BLAS multiplies it fastest."""
        key = squarings, np.dtype(dtype)
        return self._transposed(key, lambda: without_denormals(self.power(squarings).T, dtype))

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Apply the matrix `steps` times to each row of `states`."""
        for bit in range(int(steps).bit_length()):
            if steps >> bit & 1:
                states = states @ self.power(bit).T
        return states

    def sequence(self, functional: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
        """Return `functional` of each row of `states` after 0, 1, … `count` − 1 steps."""
        # The functional is followed through a block of 2**bits steps, and the states leap from
        # block to block. The block's length minimises the cost, which is counted in matrix-vector
        # products. Products of matrices do eight times as many operations in the same time.
        squaring, leap = len(functional) / 8, max(len(states) / 8, 1.0)
        bits = min(
            range(min((count - 1).bit_length(), _BLOCK) + 1),
            key=lambda k: k * squaring + 2**k / 8 + leap * count / 2**k,
        )
        rows = functional[None]
        for bit in range(bits):
            rows = np.vstack([rows, rows @ self.power(bit)])
        blocks = [states @ rows.T]
        for _ in range(1, -(-count // len(rows))):
            states = states @ self.power(bits).T
            states *= np.abs(states) > 1e-100
            blocks.append(states @ rows.T)
        return np.hstack(blocks)[:, :count]

    def outlasting(self, state: np.ndarray, share: float, limit: int) -> int:
        """Return the most steps below `limit` after which over a `share` of `state` is left."""
        steps = 0
        for bit in reversed(range(limit.bit_length() - 1)):
            if (later := self.power(bit) @ state).sum() > share:
                state, steps = later, steps + 2**bit
        return steps


class MarginalChain(Powers):
    """The `Propagator` of a dense transition matrix."""

    def __init__(self, matrix: np.ndarray, stationary: np.ndarray, mass: np.ndarray) -> None:
        super().__init__(matrix)
        self.stationary, self.mass = stationary, mass

    @cached_property
    def T(self) -> "MarginalChain":
        """The adjoint chain."""
        return MarginalChain(self.matrix.T, self.mass, self.stationary)

    @property
    def deflated(self) -> np.ndarray:
        """The matrix without its stationary mode."""
        return self.matrix - np.outer(self.stationary, self.mass)

    @cached_property
    def _factors(self) -> tuple[np.ndarray, np.ndarray]:
        return scipy.linalg.lu_factor(np.eye(len(self.mass)) - self.deflated, check_finite=False)

    def updated(self, change: RowMap, transposed: RowMap) -> "MarginalChain":
        """See `Propagator`."""
        return MarginalChain(change(self.matrix.T).T, self.stationary, self.mass)

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """See `Propagator`. It also takes several functionals, one in each row."""
        return scipy.linalg.lu_solve(self._factors, (functional @ self.matrix).T, trans=1).T

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """See `Propagator`.

        It doubles the stretch of steps. The closed form would cancel: its round-off grows as the
        square of the chain's time constant.
        """
        first = functional @ self.matrix
        # For a stretch of n steps, the plain sum and the one weighted by n − k.
        stretch, total, done = np.array([first, 0 * first]), np.zeros((2, len(first))), 0
        for bit in range(steps.bit_length()):
            stretch -= np.outer(stretch @ self.stationary, self.mass)
            if steps >> bit & 1:
                total, done = _joined(stretch, total @ self.power(bit), done), done + 2**bit
            stretch = _joined(stretch, stretch @ self.power(bit), 2**bit)
        return total[1] / steps

    def resolvent(
        self, functional: np.ndarray, states: np.ndarray, angles: np.ndarray
    ) -> np.ndarray:
        """See `Propagator`. After one Schur decomposition, each angle takes a triangular solve."""
        triangle, basis = scipy.linalg.rsf2csf(*scipy.linalg.schur(self.deflated))
        row, columns = functional @ basis @ triangle, basis.conj().T @ states.T
        shifted, diagonal, found = np.asfortranarray(-triangle), np.diag(triangle), []
        for angle in angles:
            np.fill_diagonal(shifted, np.exp(1j * angle) - diagonal)
            found.append(row @ scipy.linalg.lapack.ztrtrs(shifted, columns)[0])
        return np.transpose(found)

    @cached_property
    def mixing(self) -> int:
        """The squarings after which the chain has mostly forgotten its start."""
        limit = np.outer(self.stationary, self.mass)
        for squarings in range(_MAX_SQUARINGS):
            distance = np.linalg.norm(self.power(squarings) - limit)
            if distance < 0.5:
                return squarings
            if not distance < 1e10:
                raise AccuracyError("The chain is unstable: the powers of its matrix grow.")
        return _MAX_SQUARINGS

    @property
    def mixes(self) -> bool:
        """Whether the chain forgets its start at all; a periodic one does not."""
        return self.mixing < _MAX_SQUARINGS


def _joined(earlier: np.ndarray, later: np.ndarray, later_steps: int) -> np.ndarray:
    return earlier + later + np.outer([0, later_steps], earlier[0])
