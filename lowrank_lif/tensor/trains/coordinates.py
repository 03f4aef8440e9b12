"""Coordinates in which a distribution over many modes can be solved for and cut.

A train is cut in the Euclidean norm of its coordinates. Among the plain entries, a distribution of
N skewed modes and the functional of its mass are so close to a right angle that round-off hides the
mass. So each state is divided by the root of its probability, which makes the two parallel for
independent modes.

For dependent modes, that norm grows exponentially with N, and comes mostly from rare events.
Shrinking each mode's deviations from its marginal keeps that norm bounded. It weighs the dependence
of few modes above that of many.
"""

import math
from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ... import tuning
from ...tuning import Fitted
from ..formats.tensors import TensorTrain
from ..formats.train import marginals
from ..linalg import Matrix, frobenius
from .operator_train import OperatorTrain
from .refinement import relative_distance

# The largest norm of a distribution of mass 1 in the coordinates in which it is cut. The mass is
# that many times less accurate than the cut. With 1e6, the sweeps over 80 dependent machines were
# not done in 1.5 times their usual time.
LARGEST_NORM: Fitted[float] = 1e3
# The factor on each mode's deviations, for each further try at that norm and after unstable sweeps.
# With 0.8, the sweeps over those 80 machines took 2.5 times the iterations. A smaller factor costs
# single entries more digits.
SHRINKING: Fitted[float] = 0.5


class Coordinates:
    """Each state is divided by the root of its weight, and deviations shrink by `shrinking`."""

    def __init__(self, weights: Sequence[np.ndarray], shrinking: float) -> None:
        #: The mass is the inner product with their outer product. Each has length 1.
        self.masses = [np.sqrt(own / own.sum()) for own in weights]
        self._there = [_scaling(mass, shrinking, 1 / mass, False) for mass in self.masses]
        self._back = [_scaling(mass, 1 / shrinking, mass, True) for mass in self.masses]

    @classmethod
    def plain(cls, shape: Sequence[int]) -> "Coordinates":
        """Return the plain entries, which give the lowest ranks for a Frobenius error."""
        return cls([np.ones(size) for size in shape], 1.0)

    @classmethod
    def nearest_plain(cls, train: TensorTrain) -> "Coordinates":
        """Return the plain ones if they keep the mass of `train` in sight, and else `fitted`."""
        norm, root = _rough_norm(train), math.prod(map(math.sqrt, train.shape))
        is_even = norm * root <= LARGEST_NORM * max(abs(train._sum()), norm)
        return cls.plain(train.shape) if is_even else cls.fitted(train)

    @classmethod
    def fitted(
        cls, train: TensorTrain, shrinking: float = 1.0, least: float = 0.0
    ) -> "Coordinates":
        """Return those that suit `train`, shrunk by a factor from `least` to `shrinking`."""
        own, ndim = [abs(x) / (abs(x).sum() or 1.0) for x in marginals(train)], train.ndim
        allowed = LARGEST_NORM * max(abs(train._sum()), _rough_norm(train))
        while True:
            # A floor keeps states in sight that the train has not reached. A high one moves the
            # weights toward the rare events that make up the norm, so that less need be shrunk.
            for floor in (1 / ndim, 0.3, 1.0):
                found = cls([x + floor / len(x) for x in own], shrinking)
                if _rough_norm(found.entered(train)) <= allowed:
                    return found
            if SHRINKING * shrinking < max(least, 1 / ndim):
                return cls([x + 1 / (ndim * len(x)) for x in own], shrinking)
            shrinking *= SHRINKING

    def rounded(self, train: TensorTrain, tol: float) -> TensorTrain:
        """Return `train` with the same marginals, cut by `tol` times its norm here."""
        caps = [None] * (train.ndim - 1)
        return self.left(self.entered(train)._truncated(train.sum(), tol, caps, True, self.masses))

    def entered(self, train: TensorTrain) -> TensorTrain:
        """Return `train` in these coordinates."""
        return TensorTrain._of(train._mapped_parts(self._there))

    def left(self, train: TensorTrain) -> TensorTrain:
        """Return the plain entries of a `train` that is in these coordinates."""
        return TensorTrain._of(train._mapped_parts(self._back))

    def operator(self, operator: OperatorTrain) -> OperatorTrain:
        """Return `operator` in these coordinates."""
        return operator.mapped(lambda k, matrix: self._there[k] @ matrix @ self._back[k])


def distribution_distance(first: TensorTrain, second: TensorTrain) -> float:
    """Return the relative distance of two trains, or of one of their marginals if that is larger.

    Over many modes, the Frobenius norm alone sees only the most likely states. It is infinite if
    the marginals have little in common, where no other distance means anything.
    """
    sizes = [frobenius(x) / (abs(x).sum() or 1.0) for x in marginals(first)]
    if min(sizes) == 0 or abs(first.sum()) <= 1e-9 * _rough_norm(first):  # it is no distribution
        return relative_distance(first, second)
    if (apart := marginal_distance(first, second)) > tuning.MEANINGLESS**2:
        return math.inf
    # The norm of a distribution over hundreds of modes can underflow.
    scaled = (x._of(list(map(np.divide, x.cores, sizes))) for x in (first, second))
    return max(apart, relative_distance(*scaled))


def finite_distance(first: TensorTrain, second: TensorTrain) -> float:
    """Return `distribution_distance`, with a number also for trains that are far apart."""
    if math.isinf(found := distribution_distance(first, second)):
        return max(relative_distance(first, second), marginal_distance(first, second))
    return found


def marginal_distance(first: TensorTrain, second: TensorTrain) -> float:
    """Return the largest relative distance between the marginals of one mode."""
    pairs = zip(marginals(first), marginals(second), strict=True)
    return max(frobenius(a - b) / (frobenius(a) or 1.0) for a, b in pairs)


def _rough_norm(train: TensorTrain) -> float:
    """Return the norm without orthogonalising. It may overflow, and has half the digits."""
    with np.errstate(all="ignore"):
        return math.sqrt(abs(train._inner(train)))


def _scaling(mass: np.ndarray, factor: float, scales: np.ndarray, is_back: bool) -> Matrix:
    """Return the map that scales each state, and multiplies deviations from `mass` by `factor`."""
    if len(mass) > tuning.SMALL_MODE:  # a large mode stays sparse
        return scipy.sparse.diags_array(scales, format="csr")
    across = factor * np.eye(len(mass)) + (1 - factor) * np.outer(mass, mass)
    return scales[:, None] * across if is_back else across * scales
