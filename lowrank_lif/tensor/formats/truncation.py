"""Truncation that keeps a tensor's sum, for any format that is cut one unfolding at a time.

The plain SVD is tried first, and the lost mass is put back by the smallest change inside the
kept subspace. That is costly when the subspace is nearly orthogonal to the all-ones tensor. Then
each unfolding's row sums are anchored: its basis is made to span them, so that the projection
itself loses no mass.

Marginals survive a cut that keeps both the row sums and the column sums of the unfolding. Row sums
are anchored. Column sums are put back by the smallest change, or else by anchoring the ones too.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np

from ... import tuning
from ...tuning import Derived
from ..linalg import EPS, frobenius, narrowed, outer, svd

# Singular values and sums below this share of their scale are round-off.
NOISE = 8 * EPS
# Dividing by a smaller cosine would leave round-off of more than 1e-12 in the marginals.
_SMALLEST_COSINE: Derived[float] = 1e-4


class _SumsDoNotFit(Exception):
    """This attempt cannot keep the sums within the rank cap."""


def round_off(ndim: int) -> float:
    """Return the relative error allowed for the arithmetic of one sweep over `ndim` modes."""
    return 16 * EPS * (ndim + 2)


def tail_norms(values: np.ndarray) -> np.ndarray:
    """Return the error of keeping 0, 1, ..., all of the descending singular `values`."""
    return np.append(np.hypot.accumulate(values[::-1])[::-1], 0.0)


@dataclass
class Cutter:
    """Cuts the unfoldings of one sweep in turn, and keeps the account of their errors."""

    budget: float
    caps: Sequence[int | None]
    anchor_row_sums: bool = False
    anchor_ones: bool = False
    correct_column_sums: bool = False
    dropped: list[float] = field(default_factory=list)
    corrected: list[float] = field(default_factory=list)

    def __call__(
        self, matrix: np.ndarray, left: np.ndarray, right: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return an orthonormal basis and coefficients whose product is close to `matrix`.

        `left` and `right` are the all-ones vectors in the coordinates of its rows and columns.
        """
        done = len(self.dropped)
        narrow = narrowed(matrix)
        noise = NOISE * frobenius(narrow)
        anchors = []
        if self.anchor_row_sums and _stands_out(sums := matrix @ right, matrix, right):
            anchors.append(sums)
        if self.anchor_ones and _stands_out(left @ matrix, matrix.T, left):
            anchors.append(left)
        allowed = max(self.budget / math.sqrt(len(self.caps) - done), noise)
        # Corrections add up linearly, so each may take only its plain share of the budget.
        affordable = self.budget / (len(self.caps) - done)
        for basis, dropped in _leading_bases(narrow, anchors, allowed, noise, self.caps[done]):  # noqa: B007
            coefficients = basis.T @ matrix
            corrected = 0.0
            if self.correct_column_sums:
                corrected = _restore_column_sums(matrix, left, basis, coefficients)
            if corrected <= affordable:
                break
        if math.isinf(corrected):
            raise _SumsDoNotFit
        self.dropped.append(dropped)
        self.corrected.append(corrected)
        left_over = math.sqrt(max(self.budget - dropped, 0)) * math.sqrt(self.budget + dropped)
        self.budget = max(left_over - corrected, 0.0)
        return basis, coefficients

    def error(self, last_correction: float = 0.0) -> float:
        """Bound the sweep's error: what a cut drops is orthogonal to all that happens after it."""
        error = 0.0
        for dropped, corrected in zip(self.dropped[::-1], self.corrected[::-1], strict=True):
            error = math.hypot(dropped, corrected + error)
        if any(self.corrected):
            return error + last_correction
        return math.hypot(error, last_correction)


def _stands_out(sums: np.ndarray, matrix: np.ndarray, weights: np.ndarray) -> bool:
    """Tell whether `sums` exceed the round-off of ``matrix @ weights``."""
    return frobenius(sums) > NOISE * frobenius(abs(matrix) @ abs(weights))


def _restore_column_sums(
    matrix: np.ndarray, left: np.ndarray, basis: np.ndarray, coefficients: np.ndarray
) -> float:
    """Make the smallest change to `coefficients`, and return its norm: infinite if none will do."""
    seen = left @ basis
    lost = left @ matrix - seen @ coefficients
    if not _stands_out(lost, matrix.T, left):
        return 0.0
    if (length := frobenius(seen)) <= _SMALLEST_COSINE * frobenius(left):
        return math.inf
    coefficients += np.outer(seen / length, lost / length)
    return frobenius(lost) / length


def _leading_bases(
    matrix: np.ndarray, anchors: list[np.ndarray], allowed: float, noise: float, cap: int | None
) -> Iterator[tuple[np.ndarray, float]]:
    """Yield the best bases for the columns that span `anchors`, with the norm that each misses.

    They grow from the smallest that misses at most `allowed` until only `noise` is left.
    """
    fixed = np.empty((len(matrix), 0))
    if anchors:
        directions, weights, _ = svd(np.column_stack([a / frobenius(a) for a in anchors]))
        fixed = directions[:, weights > NOISE]
        matrix = matrix - fixed @ (fixed.T @ matrix)
    used = fixed.shape[1]
    limit = min(cap or len(matrix), len(matrix))
    if used > limit:
        raise _SumsDoNotFit
    vectors, values, _ = svd(matrix)
    tails = tail_norms(values)
    least, most = (
        min(max(int(np.argmax(tails <= missed)), 1 - used), limit - used)
        for missed in (allowed, noise)
    )
    for count in range(least, most + 1):
        basis = vectors[:, :count]
        if used:
            # Vectors of small singular values are not quite orthogonal to the anchors.
            basis = np.linalg.qr(np.hstack([fixed, basis]))[0]
        yield basis, float(tails[count])


class Swept(NamedTuple):
    """A tensor after a sweep: orthonormal `frames` around the `centre` that carries its norm."""

    frames: list[np.ndarray]
    centre: np.ndarray
    #: The all-ones tensor in the centre's coordinates, as one vector an axis.
    ones: list[np.ndarray]


#: Takes what a `Cutter` takes, and returns a basis and coefficients as it does.
Cut = Callable[[np.ndarray, np.ndarray, np.ndarray], tuple[np.ndarray, np.ndarray]]
#: Cuts each unfolding of one tensor in turn.
Sweep = Callable[[Cut], Swept]


def truncated(
    sweep: Sweep,
    *,
    mass: float,
    norm: float,
    tol: float,
    caps: Sequence[int | None],
    keep_marginals: bool,
) -> tuple[Swept, float]:
    """Run a format's `sweep` so that it keeps `mass`; return the result and its error bound."""
    arithmetic = round_off(len(caps)) * norm
    budget = max(tol * norm - arithmetic, 0.0)
    correcting = Cutter(
        budget, caps, anchor_row_sums=keep_marginals, correct_column_sums=keep_marginals
    )
    anchoring = Cutter(budget, caps, anchor_row_sums=True, anchor_ones=keep_marginals)
    results = []
    for cutter in (correcting, anchoring):
        try:
            swept = sweep(cutter)
        except _SumsDoNotFit:
            continue
        dropped = math.hypot(*cutter.dropped)
        # Where a cap decides, a negligible addition to the error is not worth the second sweep.
        acceptable = budget if dropped <= budget else (1 + tuning.NEGLIGIBLE_SHARE) * dropped
        acceptable = max(acceptable, arithmetic / 2)
        restored, correction = with_mass(swept, mass)
        if keep_marginals and correction > arithmetic:
            # Only round-off is missing, and so large a change would spoil the marginals.
            restored, correction = swept, 0.0
        error = cutter.error(correction)
        if error <= acceptable:
            results.append((restored, error))
            break
        # An anchored sweep misses the mass by round-off only, which is not worth a large change.
        results.append((swept, cutter.error()) if cutter.anchor_row_sums else (restored, error))
    if not results:
        raise ValueError(
            f"keep_marginals=True cannot be met with rank={list(caps)}, because the tensor's sum "
            f"({mass:.3g}) is tiny beside its marginals. Allow a rank of at least 2."
        )
    swept, error = min(results, key=lambda result: result[1])
    return swept, error + arithmetic


def with_mass(swept: Swept, mass: float) -> tuple[Swept, float]:
    """Give `swept` the sum `mass` by the smallest change of its centre, whose norm is returned."""
    ones = outer(swept.ones)
    lost = mass - float(np.vdot(ones, swept.centre))
    if abs(lost) <= NOISE * frobenius(swept.centre):
        return swept, 0.0
    length = frobenius(ones)
    if length == 0 or math.isinf(lost / length):
        return swept, math.inf
    centre = swept.centre + (lost / length) * (ones / length)
    return swept._replace(centre=centre), abs(lost) / length
