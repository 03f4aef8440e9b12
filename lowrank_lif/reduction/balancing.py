"""Balanced truncation by the square-root method, for any pair of Gramians.

The reachability Gramian is the covariance of the states that a neuron visits. The observability
Gramian is the quadratic form that tells how much a change of the state will show in the outputs.
In balanced coordinates both are the same diagonal matrix. Its entries, the Hankel values, tell how
much each coordinate matters, and those with the smallest are dropped.
"""

from abc import ABC, abstractmethod
from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import tuning
from .._resources import TooLargeError
from ..tensor.linalg import svd
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tuning import Fitted
from .full_model import FullModel
from .modes import Mode, dropped_share
from .reductor import Target

# The share of the Hankel values that a basis may drop, in units of the target's accuracy. A pair's
# covariance is then off by 0.03 to 2 times that accuracy, and with 20 by up to 6 times.
HANKEL_TAIL: Fitted[float] = 5.0
# The share that low-rank Gramians may neglect, in units of what a basis may drop. Their errors
# exceed those of the truncation, so that every vector found is kept. A covariance is typically off
# by 0.6 times the target's accuracy, and with four times this share by about 2 times.
LOW_RANK_SHARE: Fitted[float] = 0.009

# Hankel values below this share of the largest are round-off, and so are their vectors.
_ROUND_OFF = 1e-11
_EXHAUSTED = "further vectors would add nothing but round-off"

#: Trial and test vectors (n, 1 + m), and the m Hankel values of all but the first, as shares.
Bases = tuple[np.ndarray, np.ndarray, np.ndarray]


class Gramians(NamedTuple):
    """Two Gramians, each as a factor F (n, k) of the matrix ``F @ F.T``.

    Hankel values count as shares of `total`, or by default of their own sum. Those below the share
    `noise` are not resolved.
    """

    reachable: np.ndarray
    observable: np.ndarray
    total: float | None = None
    noise: float = 0.0

    def balanced(self, mode: Mode) -> Bases:
        """Return the bases in which both are diagonal.

        They start with the fixed point and the mass of `mode`, so that both are exact at every
        rank. The variance of each further coordinate is its share of the Hankel values.
        """
        fixed, mass = mode.marginal.stationary[:, None], mode.marginal.mass[:, None]
        reachable = self.reachable - fixed * (mass.T @ self.reachable)
        observable = self.observable - mass * (fixed.T @ self.observable)
        if self.total == 0 or not (product := observable.T @ reachable).any():
            return fixed, mass, np.zeros(0)
        left, values, right = svd(product)
        total = self.total or values.sum()
        count = np.sum(values > max(self.noise * total, _ROUND_OFF * values[0]))
        shares = values[:count] / total
        trial = reachable @ (right[:count].T / np.sqrt(shares))
        test = observable @ (left[:, :count] / (total * np.sqrt(shares)))
        return np.hstack([fixed, trial]), np.hstack([mass, test]), shares


class Balancing(ABC):
    """A `Reductor` that balances and truncates. A subclass says what the Gramians are."""

    @abstractmethod
    def _gramians(self, model: FullModel, tol: float) -> Gramians:
        """Return Gramians that tell which directions make up all but a share `tol`."""

    def _tail(self, model: FullModel, target: Target) -> float:
        """Return the share of the Hankel values that may be dropped."""
        return HANKEL_TAIL * target.accuracy

    def _bases(self, model: FullModel, tol: float) -> Bases:
        return self._gramians(model, tol).balanced(model.mode)

    def reduce(self, model: FullModel, target: Target) -> Mode:
        mode, tail = model.mode, self._tail(model, target)
        if mode.is_large:
            tol = LOW_RANK_SHARE * tail
            (trial, test, values), shortfall = self._up_to_rank(model, tol, target.rank or 0)
            rank = target.rank or 1 + len(values)
        else:
            (trial, test, values), shortfall, tol = self._bases(model, tail), _EXHAUSTED, 0.0
            rank = target.rank or 1 + kept_count(values, tail)
        weights = np.sqrt(np.append(1.0, values[: rank - 1]))
        found = mode.projected(trial[:, :rank], test[:, :rank], weights, target.tol)
        return replace(
            stabilised(found) if mode.is_large or target.in_circuit else found,
            values=values,
            dropped=dropped_share(values[rank - 1 :].sum() + tol, found.size < mode.size),
            shortfall=shortfall if found.size < (target.rank or 0) else "",
        )

    def reduce_alike(
        self, other: FullModel, model: FullModel, reduced: Mode, target: Target
    ) -> Mode:
        if reduced.trial.ndim == 1:
            return other.mode
        full, first = model.mode, reduced.marginal.mass
        trial, test = reduced.trial / full.trial[:, None], reduced.test / full.test[:, None]
        found = other.mode.projected(trial, test, reduced.weights, target.tol)
        # What the reduction has done to keep the mean transition stable applies to this one too.
        mended = reduced.marginal.matrix - test.T @ (full.marginal.matrix @ trial)
        return replace(found, marginal=MarginalChain(found.marginal.matrix + mended, first, first))

    def _up_to_rank(self, model: FullModel, tol: float, rank: int) -> tuple[Bases, str]:
        """Return low-rank bases of at least `rank` vectors, or else the largest, and why they stop.

        They have only the vectors that matter at `tol`, so that is lowered until they are enough.
        """
        bases = self._bases(model, tol)
        while 1 + len(bases[2]) < rank and (tol := tol / 10) > _ROUND_OFF:
            try:
                bases = max(bases, self._bases(model, tol), key=lambda each: len(each[2]))
            except TooLargeError:
                return bases, "further vectors are past the limit of work or memory"
        return bases, _EXHAUSTED


def kept_count(shares: np.ndarray, tail: float) -> int:
    """Return how many of the descending `shares` to keep, so that at most a `tail` is dropped.

    It is at least one more than for the tail of the level below, as long as there are more. Two
    levels with the same basis would agree, whatever their error.
    """
    tails, count, extra = np.cumsum(shares[::-1]), 0, 0
    while (own := int(np.sum(tails > tail))) and extra < len(shares):
        count, extra, tail = max(count, own + extra), extra + 1, tail * tuning.LEVEL_GAIN
    return min(count, len(shares))


def factor(gramian: np.ndarray) -> np.ndarray:
    """Return F with ``F @ F.T`` equal to a dense `gramian`.

    Small negative eigenvalues are errors of its solver, but their directions still count.
    """
    values, vectors = np.linalg.eigh(gramian + gramian.T)
    return vectors * np.sqrt(0.5 * np.abs(values))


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
