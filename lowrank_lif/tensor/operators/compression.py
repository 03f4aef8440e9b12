"""Fewer terms for a sum of Kronecker products.

A term is known here by its coordinates: one vector a mode, in an orthonormal basis of that mode's
matrices. Two modes have a best answer, an SVD. For more there is none in closed form, so the most
independent terms are kept and their weights refitted.
"""

from collections.abc import Sequence

import numpy as np
import scipy.linalg
import scipy.sparse

from ..arguments import tolerance
from ..linalg import narrowed, svd
from .terms import Family

_CONSERVED = 2e-13  # the round-off that is allowed in the column sums of a stochastic operator


def compress_terms(
    weights: np.ndarray, factors: Sequence[Family], tol: float
) -> tuple[np.ndarray, list[Family]]:
    """Return weights and factors within relative Frobenius distance `tol` of the given ones."""
    tol, count = tolerance(tol), len(weights)
    if len(factors) == 1:
        return np.ones(1), [_mix(weights[None], factors[0])]
    coordinates = [_triangle(_entries(family).T) for family in factors]
    if len(factors) == 2:
        left, values, right = svd((coordinates[0] * weights) @ coordinates[1].T)
        kept = values > 1e-15 * values[0]
        if not kept.any():
            return np.zeros(1), [family[:1] for family in factors]
        # Singular vectors are written as mixtures of the terms, which needs no inverse.
        mixtures = [
            right[kept] @ coordinates[1] * weights,
            left.T[kept] @ coordinates[0] * weights / values[kept, None],
        ]
        triangle, new_weights = np.diag(values[kept]), np.ones(kept.sum())
    else:
        rows = _term_coordinates(coordinates)
        triangle, order = scipy.linalg.qr(rows * np.abs(weights), mode="r", pivoting=True)
        triangle, new_weights = triangle[:count], np.sign(weights[order])
        mixtures = [np.eye(count)[order] for _ in factors]
        mixtures[0] = mixtures[0] * np.abs(weights)
    sums = [np.array([np.asarray(a.sum(axis=0)).ravel() for a in family]) for family in factors]
    constraints = _conservation(weights, sums, mixtures)
    fitted = _fewest(triangle, new_weights, constraints, tol)
    if fitted is None or len(fitted) == count:
        return weights, list(factors)
    return fitted, [_mix(m[: len(fitted)], a) for m, a in zip(mixtures, factors, strict=True)]


def select_terms(
    weights: np.ndarray, coordinates: Sequence[np.ndarray], tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Pick few of very many terms, and weigh them to stand for all; weights are positive on entry.

    `coordinates` holds one array (terms, K) a mode. The Gram matrix is factored by pivoted
    Cholesky and never formed, so that `tol`, relative to the sum's norm, holds down to 1e-7.
    """

    def column(term: int) -> np.ndarray:
        return np.prod([block @ block[term] for block in coordinates], axis=0)

    remaining = np.prod([np.sum(block**2, axis=1) for block in coordinates], axis=0)
    factor, norm2 = np.zeros((0, len(weights))), 0.0
    picks: list[int] = []
    while len(picks) < len(weights):
        pick = int(np.argmax(weights * remaining))
        # What is left lies in many directions, and largely cancels in the sum.
        if picks and weights**2 @ remaining <= tol**2 * norm2:
            break
        residual = column(pick) - factor[:, pick] @ factor
        if residual[pick] <= 1e-14 * column(pick)[pick]:
            remaining[pick] = 0.0
            continue
        factor = np.vstack([factor, residual / np.sqrt(residual[pick])])
        remaining = np.maximum(remaining - factor[-1] ** 2, 0.0)
        picks.append(pick)
        remaining[picks] = 0.0
        norm2 += (factor[-1] @ weights) ** 2
    return np.array(picks), scipy.linalg.solve_triangular(factor[:, picks], factor @ weights)


def _entries(family: Family) -> np.ndarray:
    """Return one row a matrix, holding the entries where any of them is not zero."""
    if isinstance(family, np.ndarray):
        return family.reshape(len(family), -1)
    rows = scipy.sparse.vstack([a.reshape(1, -1) for a in family], format="coo")
    _, columns = np.unique(rows.col, return_inverse=True)
    shape = (len(family), columns.max(initial=0) + 1)
    return scipy.sparse.coo_array((rows.data, (rows.row, columns)), shape).toarray()


def _triangle(columns: np.ndarray) -> np.ndarray:
    return narrowed(columns.T).T


def _term_coordinates(coordinates: Sequence[np.ndarray]) -> np.ndarray:
    """Return each whole term as a column, in an orthonormal basis of their span."""
    rows = coordinates[0]
    for block in coordinates[1:]:
        merged = rows[:0]
        for part in np.array_split(block, -(-block.size * len(rows) // 2**22)):
            merged = _triangle(np.vstack([merged, scipy.linalg.khatri_rao(rows, part)]))
        rows = merged
    return rows


def _conservation(
    weights: np.ndarray, sums: Sequence[np.ndarray], mixtures: Sequence[np.ndarray]
) -> np.ndarray | None:
    """Return the candidates' column sums, then the ones they must match, if columns sum to 1."""
    ones = [np.ones((1, block.shape[1])) for block in sums]
    scaled = [
        np.vstack([block, one]).T / one.size**0.5 for block, one in zip(sums, ones, strict=True)
    ]
    defect = _term_coordinates([_triangle(block) for block in scaled]) @ np.append(weights, -1.0)
    if np.linalg.norm(defect) > 1e-10:
        return None
    extended = [scipy.linalg.block_diag(mixture.T, 1.0) for mixture in mixtures]
    return _term_coordinates([_triangle(a @ b) for a, b in zip(scaled, extended, strict=True)])


def _fewest(
    triangle: np.ndarray, weights: np.ndarray, constraints: np.ndarray | None, tol: float
) -> np.ndarray | None:
    """Refit the weights of the fewest leading terms that meet `tol` and the `constraints`."""
    target = triangle @ weights
    allowed = max(tol, 1e-14) * np.linalg.norm(target)
    tails = np.append(np.sqrt(np.cumsum(target[::-1] ** 2))[::-1], 0.0)
    for count in range(max(1, int(np.argmax(tails <= allowed))), len(weights) + 1):
        basis = triangle[:, :count]
        fitted = np.linalg.lstsq(basis, target)[0]
        if constraints is not None:
            sums, ones = constraints[:, :count], constraints[:, -1]
            left, values, right = svd(sums)
            rank = int(np.sum(values > 1e-14 * values[0]))
            needed = left[:, :rank].T @ (ones - sums @ fitted) / values[:rank]
            inverse = np.linalg.pinv(basis)
            fitted += inverse @ np.linalg.lstsq(right[:rank] @ inverse, needed)[0]
            if np.linalg.norm(sums @ fitted - ones) > _CONSERVED:
                continue
        if np.linalg.norm(basis @ fitted - target) <= allowed:
            return fitted
    return None


def _mix(mixtures: np.ndarray, family: Family) -> Family:
    if isinstance(family, np.ndarray):
        return np.tensordot(mixtures, family, axes=1)
    return [
        sum((w * a for w, a in zip(row, family, strict=True) if w), start=0.0 * family[0])
        for row in mixtures
    ]
