"""The Gramians of `Twins` in low rank, for a neuron that is too large for dense ones.

A Gramian is a series. Its first term sums the trajectories of sources under the mean transition.
The changes that the shared input makes to those, its kicks, are the sources of the next term, and
so on (a Neumann series of Smith iterations). Trajectories are averaged over ever longer stretches
and cut to their principal components, as in balanced proper orthogonal decomposition. All of this
takes only products with the transition matrices.
"""

from math import log, log2, sqrt

import numpy as np

from .. import tuning
from .._resources import TooLargeError, check_memory
from ..tensor.operators.factored import FactoredStack
from ..tuning import Fitted
from .full_model import LargeModel
from .trajectories import Norm, Stretches

# Three errors enter the Hankel values squared: what the mean of a stretch loses, what is left of a
# trajectory at its end, and the change of the series' sum by its last term. Each may be this
# multiple of the root of the tolerance. With 1, the Gramians take 15 % less time, and the
# covariance of a pair at c = 0.9 has twice the error.
ROOT_SHARE: Fitted[float] = 0.5
# The largest ratio of a stretch's length to that of the one before. Below 2, each power of 2 can
# serve twice, so that what is remembered of it pays. With 2, the Gramians take 15 % longer, and the
# worst error doubles.
STRETCH_GROWTH: Fitted[float] = 1.5


class Series:
    """The series for a Gramian: of distributions, or if `backward`, of functionals.

    It may neglect a share `tol`. A trajectory is followed for `steps` steps, or until it has died.
    """

    def __init__(
        self, model: LargeModel, backward: bool, tol: float, steps: float = np.inf
    ) -> None:
        mode, self._memory, self._steps = model.mode, model.chain.time_constant, steps
        assert isinstance(mode.directions, FactoredStack)
        noise, chain = mode.directions.astype(np.float32), mode.marginal
        self._transition = noise.step.T if backward else noise.step
        self._kicks = noise.transposed_images if backward else noise.images
        self._spreads = np.sqrt(model.member.twin_sharing * mode.variances).astype(np.float32)
        ends = (chain.stationary, chain.mass)[:: -1 if backward else 1]
        self._fixed, self._conserved = (x.astype(np.float32) for x in ends)
        self._tol, self._step_cost = tol, model.chain.step_cost
        self._stretches: Stretches | None = None

    def kicked(self, columns: np.ndarray, norm: Norm | None = None) -> np.ndarray:
        """Return what the shared input does to `columns`, without the parts that `norm` drops."""
        least = 0.25 / self._memory  # half the norm that `followed` drops, as two may point one way
        found = [columns[:, :0].astype(np.float32)]
        images = self._kicks(columns.astype(np.float32, copy=False))
        for spread, image in zip(self._spreads, images, strict=True):
            kept = spread**2 * norm.squares(image) > least if norm else slice(None)
            found.append(spread * image[:, kept])
        return np.hstack(found)

    def followed(self, sources: np.ndarray, norm: Norm) -> np.ndarray:
        """Return the factor of the sum over all steps from `sources` (n, k), less their mass."""
        if self._stretches is None or self._stretches.norm is not norm:
            self._stretches = Stretches(self._transition, norm)
        # A source may last for the neuron's whole memory, and so counts for that much more.
        least = 1 / self._memory
        columns, left = norm.cut(self._centred(sources.astype(np.float32, copy=False)), least)
        means, done, size, length = [columns[:, :0]], 0, 0.0, 1.0
        while columns.size and done < self._steps:
            # Lengths are powers of 2, so that few of them have to be remembered.
            count = int(min(2 ** round(log2(length)), self._steps - done))
            least, before = 1 / max(done + count, self._memory), left
            total, end = map(self._centred, self._stretches(columns, count, least))
            means.append(total / sqrt(count))
            done, size = done + count, size + count * left
            # A mean loses the change within its stretch, which grows as the cube of the length.
            lost = count * float(norm.squares(end - columns).sum()) / 12
            room = ROOT_SHARE * sqrt(self._tol) * size / (lost or 1.0)
            length = max(min(count * room ** (1 / 3), length * STRETCH_GROWTH), 1.0)
            columns, left = norm.cut(end, least)
            # What is left decays at about the rate of the last stretch.
            lasts = min(count / log(max(before / (left or 1.0), 1 + 1e-6)), self._steps - done)
            is_spent = left * lasts < ROOT_SHARE * sqrt(self._tol) * size
            if done > self._memory * (1.0 if is_spent else tuning.LONGEST_STRETCH):
                means.append(columns * sqrt(max(min(lasts, 3 * done), 0)))
                break
        return norm.cut(np.hstack(means))[0]

    def gramian(
        self,
        sources: np.ndarray,
        weights: np.ndarray | None = None,
        other: np.ndarray | None = None,
    ) -> np.ndarray:
        """Return the factor of the Gramian of `sources`, cut in the norm that `Norm.of` makes."""
        first = self.followed(sources, Norm.of(sources, self._tol, weights, other))
        return self.summed(first, Norm.of(first, self._tol, weights, other))

    def summed(self, term: np.ndarray, norm: Norm) -> np.ndarray:
        """Return the factor of the whole series that starts with `term`.

        Its terms soon keep their shape and shrink by one ratio, so the last stands for the rest.
        """
        factor, rank, rest, work = term, term.shape[1], 0.0, 0.0
        size = total = whole = float(norm.squares(term).sum())
        for done in range(tuning.MAX_TERMS):
            work += (cost := self._cost(term, rank))
            self._require_room(work + cost * max(tuning.FEWEST_TERMS - done, 0), factor, rank)
            term = self.followed(self.kicked(term, norm), norm)
            before, size = size, float(norm.squares(term).sum())
            ratio = min(size / (before or 1.0), 0.99)
            total, rest = total + size, ratio / (1 - ratio)
            guessed, whole = whole, total + rest * size
            if abs(whole - guessed) <= ROOT_SHARE * sqrt(self._tol) * total:
                break
            if (factor := np.hstack([factor, term])).shape[1] > 2 * rank:
                rank = (factor := norm.cut(factor)[0]).shape[1]
        return norm.cut(np.hstack([factor, term * sqrt(1 + rest)]))[0]

    def _cost(self, term: np.ndarray, rank: int) -> float:
        """Return about the operations that the term after `term` takes: its kicks, and its cuts."""
        return term.size * (len(self._spreads) * (self._step_cost + rank) + 100.0 * rank)

    def _require_room(self, work: float, factor: np.ndarray, rank: int) -> None:
        job = f"A neuron of {len(factor)} states would need Gramians of rank {rank} or more, which"
        if work > tuning.MAX_GRAMIAN_WORK:
            raise TooLargeError(
                f"{job} are past the limit of about a minute's work. Ranks grow where events are "
                "few and large, or nearly all shared. Take a looser tol."
            )
        check_memory(100.0 * factor.size, job, "Take a looser tol.")

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - np.outer(self._fixed, self._conserved @ columns)
