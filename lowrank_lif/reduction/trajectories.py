"""Many trajectories of one large transition matrix, kept in low rank.

They are followed a stretch of steps at a time, and cut to their principal components in between.
Single precision is enough for a basis.
"""

from typing import NamedTuple

import numpy as np
from scipy.linalg.lapack import dpstrf

from ..tensor.solvers.propagator import Matrix
from ..tuning import Fitted

# The largest Hankel value that a cut may drop, in units of the tolerance times their Euclidean
# norm. With 1, ranks are 22 % higher for errors that are only 23 % smaller.
HANKEL_CUTS: Fitted[float] = 4.0
# The pivoted Cholesky factorisation stops at this share of the square that may be dropped, as many
# small columns can add up. With 1, a covariance's error is up to twice as large. With 1e-4, it is
# no smaller, and the Gramians take 8 % longer.
PIVOT_SHARE: Fitted[float] = 0.03
# The shortest stretch, in time steps, that is projected on earlier ones. If all are, the Gramians
# take 17 % longer, and errors are up to three times as large. If none are, they take 75 % longer.
REMEMBERED_STRETCH: Fitted[int] = 8


class Norm(NamedTuple):
    """A norm in which 1 is the size of what may be dropped.

    It adds the squares of the entries times `scale` (n, 1), and of `views` (k, n) times them.
    """

    scale: np.ndarray | None
    views: np.ndarray | None = None

    @classmethod
    def of(
        cls,
        columns: np.ndarray,
        tol: float,
        weights: np.ndarray | None = None,
        other: np.ndarray | None = None,
    ) -> "Norm":
        """Return the norm that drops a share `tol` of `columns`.

        That is of their squares under `weights` (n,), and of their Hankel values with the factor of
        the `other` Gramian.
        """
        scale = views = None
        if weights is not None:
            size = tol * weights @ np.sum(columns.astype(float) ** 2, axis=1)
            scale = np.sqrt(weights / (size or 1.0)).astype(np.float32)[:, None]
        if other is not None:
            size = HANKEL_CUTS * tol * np.linalg.norm(other.T.astype(float) @ columns)
            views = np.ascontiguousarray(other.T / (size or 1.0), np.float32)
        return cls(scale, views)

    def embedded(self, columns: np.ndarray) -> np.ndarray:
        """Return columns whose plain inner products are those of `columns` in this norm."""
        if self.views is None:
            return self.scale * columns
        seen = (self.views @ columns).astype(float)
        return seen if self.scale is None else np.vstack([self.scale * columns, seen])

    def squares(self, columns: np.ndarray) -> np.ndarray:
        """Return the square of each of `columns`."""
        return np.einsum("ij,ij->j", embedded := self.embedded(columns), embedded)

    def cut(self, columns: np.ndarray, least: float = 1.0) -> tuple[np.ndarray, float]:
        """Return the principal components whose squares are above `least`, and the sum of those."""
        squares, axes = _components(self.embedded(columns), least)
        return columns @ axes, float(squares.sum())


def _components(matrix: np.ndarray, least: float) -> tuple[np.ndarray, np.ndarray]:
    """Return the squared singular values above `least`, and their right vectors as columns."""
    if not matrix.size:
        return np.zeros(0), np.zeros((matrix.shape[1], 0), np.float32)
    is_tall = len(matrix) > matrix.shape[1]
    gram = matrix.T @ matrix if is_tall else matrix @ matrix.T
    # Pivoted Cholesky leaves few rows with the same inner products, and stops early.
    upper, pivots, rank, _ = dpstrf(gram.astype(float, copy=False), PIVOT_SHARE * least)
    rows = np.triu(upper[:rank])[:, np.argsort(pivots)]
    squares, vectors = np.linalg.eigh(rows @ rows.T)
    kept = squares > max(least, 1e-12 * squares.max(initial=0.0))
    axes = rows.T @ (vectors[:, kept] / np.sqrt(squares[kept]))
    if not is_tall:
        axes = matrix.T @ (axes / np.sqrt(squares[kept])).astype(matrix.dtype)
    return squares[kept], axes.astype(np.float32)


class Stretches:
    """Takes columns through some steps of `transition` at once, as far as `norm` can tell.

    A long stretch is linear, and later trajectories mostly lie in the span of earlier ones. So it
    remembers where an orthonormal basis went, and takes the steps only for what is new.
    """

    def __init__(self, transition: Matrix, norm: Norm) -> None:
        self._transition, self.norm = transition, norm
        self._known: dict[int, list[np.ndarray]] = {}

    def __call__(self, columns: np.ndarray, count: int, least: float) -> list[np.ndarray]:
        """Return the sum of `columns` over `count` steps, and their end. It may drop `least`."""
        if count < REMEMBERED_STRETCH:
            return self._stepped(columns, count)
        left, empty = self.norm.embedded(columns), columns[:, :0]
        known = self._known.setdefault(count, [left[:, :0], empty, empty, empty])
        least = max(least, 1e-11 * float(np.vdot(left, left)))  # what round-off leaves is not new
        shares = np.zeros((known[0].shape[1], columns.shape[1]), np.float32)
        for _ in range(2):  # Gram-Schmidt needs a second pass
            shares += (part := known[0].T @ left)
            left = left - known[0] @ part
        squares, axes = _components(left, least)
        if len(squares):
            sizes = np.sqrt(squares).astype(np.float32)
            new = (columns - known[1] @ shares) @ (axes / sizes)
            parts = left @ (axes / sizes), new, *self._stepped(new, count)
            known[:] = map(np.hstack, zip(known, parts, strict=True))
            shares = np.vstack([shares, (axes * sizes).T])
        total, end = known[2] @ shares, known[3] @ shares
        # The basis also holds parts that the norm hardly sees, and these can grow without bound.
        # True trajectories seldom grow, so any that do are computed again, step by step.
        if np.linalg.norm(end) > np.linalg.norm(columns):
            del self._known[count]
            return self._stepped(columns, count)
        return [total, end]

    def _stepped(self, columns: np.ndarray, count: int) -> list[np.ndarray]:
        total = columns.copy()
        for _ in range(count - 1):
            total += (columns := self._transition @ columns)
        return [total, self._transition @ columns]
