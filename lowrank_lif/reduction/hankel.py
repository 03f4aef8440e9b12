"""From two Gramians to a reduced mode, by their Hankel singular values."""

from dataclasses import replace

import numpy as np
import scipy.linalg

from ..tensor.linalg import svd
from ..tensor.solvers.marginal_chain import MarginalChain
from .modes import Mode, dropped_share
from .reductor import Target


def square_root_method(
    reachable: np.ndarray, observable: np.ndarray, least: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Return balancing trial and test vectors (n, m) and their values, from the Gramians' factors.

    Values below `least` times the largest are left out.
    """
    left, values, right = svd(observable.T @ reachable)
    values = values[: int(np.sum(values > least * values[0]))]
    trial, test = reachable @ right[: len(values)].T, observable @ left[:, : len(values)]
    return trial / np.sqrt(values), test / np.sqrt(values), values


def truncated(
    mode: Mode, trial: np.ndarray, test: np.ndarray, hankel: np.ndarray, tail: float, target: Target
) -> Mode:
    """Project `mode` on bases (n, 1 + m): at `target`'s rank, or leaving out `tail` of `hankel`."""
    rank = target.rank or 1 + int(np.sum(np.cumsum(hankel[::-1]) > tail))
    weights = np.sqrt(np.append(1.0, hankel[: rank - 1]))
    found = mode.projected(trial[:, :rank], test[:, :rank], weights, target.tol)
    dropped = dropped_share(hankel[rank - 1 :].sum(), found.size < mode.size)
    return replace(stabilised(found) if mode.is_large else found, values=hankel, dropped=dropped)


def stabilised(mode: Mode) -> Mode:
    """Mirror into the unit circle the eigenvalues that inexact Gramians have let out of it.

    They belong to the last coordinates, which matter least.
    """
    matrix, first = mode.dense_marginal.matrix.copy(), mode.marginal.mass
    if mode.size == 1:
        return mode
    triangle, basis, count = scipy.linalg.schur(matrix[1:, 1:], sort="ouc")
    start = 0
    while start < count:  # each block on the diagonal has one eigenvalue, or a complex pair
        own = slice(start, start + 1 + bool(triangle[start + 1 : start + 2, start].any()))
        triangle[own, own] /= np.abs(np.linalg.eigvals(triangle[own, own])).max() ** 2
        start = own.stop
    matrix[1:, 1:] = basis @ triangle @ basis.T
    return replace(mode, marginal=MarginalChain(matrix, first, first))
