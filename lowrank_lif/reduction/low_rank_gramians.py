"""The Gramians of `Twins` in low rank, for a neuron that is too large for dense ones.

A Gramian is a series. Its first term sums the trajectories of some sources under the mean step. The
shared input's kicks to those are the sources of the next term, and so on (a Neumann series of Smith
iterations). Trajectories are averaged over ever longer stretches and cut to their principal
components, as in balanced proper orthogonal decomposition. It takes only products with the step.
"""

from math import log, sqrt
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._resources import TooLargeError, check_memory
from .full_model import LargeModel


class Norm(NamedTuple):
    """A norm in which 1 is the size of what may be dropped.

    It adds the squares of the entries times `scale` (n, 1), and of `views` (k, n) times them.
    """

    scale: np.ndarray | None
    views: np.ndarray | None = None

    @classmethod
    def of(cls, columns: np.ndarray, tol: float, weights: Any = None, other: Any = None) -> "Norm":
        """Return the norm that drops a share `tol` of `columns`.

        That is of their squares under `weights` (n,), and of their Hankel values with the factor of
        the `other` Gramian.
        """
        scale = views = None
        if weights is not None:
            size = tol * weights @ np.sum(columns.astype(float) ** 2, axis=1)
            scale = np.sqrt(weights / (size or 1.0)).astype(np.float32)[:, None]
        if other is not None:
            size = tuning.HANKEL_CUTS * tol * np.linalg.norm(other.T.astype(float) @ columns)
            views = np.ascontiguousarray(other.T / (size or 1.0), np.float32)
        return cls(scale, views)

    def gram(self, columns: np.ndarray) -> np.ndarray:
        """Return the inner products of `columns`."""
        found = np.zeros((columns.shape[1],) * 2)
        if self.scale is not None:
            found += (scaled := self.scale * columns).T @ scaled
        if self.views is not None:
            found += (seen := (self.views @ columns).astype(float)).T @ seen
        return found

    def squares(self, columns: np.ndarray) -> np.ndarray:
        """Return the square of each of `columns`."""
        found: Any = 0.0 if self.scale is None else np.sum((self.scale * columns) ** 2, axis=0)
        return found + (0.0 if self.views is None else np.sum((self.views @ columns) ** 2, axis=0))

    def cut(self, columns: np.ndarray, least: float = 1.0) -> tuple[np.ndarray, float]:
        """Return the principal components whose squares are above `least`, and the sum of those."""
        values, vectors = np.linalg.eigh(self.gram(columns))
        kept = values > max(least, 1e-12 * values.max(initial=0.0))
        return columns @ vectors[:, kept].astype(np.float32), float(values[kept].sum())


class Series:
    """The series for a Gramian: of distributions, or if `backward`, of functionals.

    The twin shares `sharing` times what the `model` does. Stretches are fine enough for a share
    `tol`. A trajectory is followed for `steps` steps, or until it has died. Single precision is
    enough for a basis.
    """

    def __init__(
        self, model: LargeModel, backward: bool, sharing: float, tol: float, steps: float = np.inf
    ) -> None:
        mode, self._memory, self._steps = model.mode, model.chain.time_constant, steps
        noise, chain = mode.directions.astype(np.float32), mode.marginal
        self._step = noise.step.T if backward else noise.step
        self._kicks = noise.transposed_images if backward else noise.images
        self._spreads = np.sqrt(sharing * mode.variances).astype(np.float32)
        ends = (chain.stationary, chain.mass)[:: -1 if backward else 1]
        self._fixed, self._conserved = (x.astype(np.float32) for x in ends)
        self._tol = tol

    def kicked(self, columns: np.ndarray, norm: Norm | None = None) -> np.ndarray:
        """Return what the shared input does to `columns`, without the parts that `norm` drops."""
        least, found = 0.1 / self._memory, [columns[:, :0].astype(np.float32)]
        for spread, image in zip(
            self._spreads, self._kicks(columns.astype(np.float32)), strict=True
        ):
            found.append(
                spread * (image[:, spread**2 * norm.squares(image) > least] if norm else image)
            )
        return np.hstack(found)

    def followed(self, sources: np.ndarray, norm: Norm) -> np.ndarray:
        """Return the factor of the sum over all steps from `sources` (n, k), less their mass."""
        # A source may last for the neuron's whole memory, and so counts for that much more.
        columns, left = norm.cut(self._centred(sources.astype(np.float32)), 1 / self._memory)
        stretches, done, size, length = [columns[:, :0]], 0, 0.0, 1.0
        while columns.size and done < self._steps:
            first, total, count, before = columns, columns.copy(), int(length), left
            for _ in range(count - 1):
                total += (columns := self._step @ columns)
            stretches.append(self._centred(total) / sqrt(count))
            columns, done, size = (
                self._centred(self._step @ columns),
                done + count,
                size + count * left,
            )
            # A mean loses the change within its stretch, which grows as the cube of the length.
            lost = count * float(norm.squares(columns - first).sum()) / 12
            room = tuning.STRETCH_LOSS * sqrt(self._tol) * size / (lost or 1.0)
            length = min(
                max(
                    length * min(room ** (1 / 3), tuning.STRETCH_GROWTH),
                    1 + done / tuning.MOST_STRETCHES,
                ),
                self._steps,
            )
            columns, left = norm.cut(columns, 1 / max(done, self._memory))
            # What is left decays at about the rate of the last stretch.
            lasts = min(count / log(max(before / (left or 1.0), 1 + 1e-6)), self._steps - done)
            is_spent = (
                done > self._memory and left * lasts < tuning.LAST_STRETCH * sqrt(self._tol) * size
            )
            if is_spent or done > tuning.LONGEST_STRETCH * self._memory:
                stretches.append(columns * sqrt(max(min(lasts, 3 * done), 0)))
                break
        return norm.cut(np.hstack(stretches))[0]

    def gramian(self, sources: np.ndarray, weights: Any = None, other: Any = None) -> np.ndarray:
        """Return the factor of the Gramian of `sources`, cut in the norm that `Norm.of` makes."""
        first = self.followed(
            sources, Norm.of(sources, tuning.FIRST_TERM * self._tol, weights, other)
        )
        return self.summed(first, Norm.of(first, self._tol, weights, other))

    def summed(self, term: np.ndarray, norm: Norm) -> np.ndarray:
        """Return the factor of the whole series that starts with `term`.

        Its terms soon keep their shape and shrink by one ratio, so the last stands for the rest.
        """
        factor, rank, rest = term, term.shape[1], 0.0
        size = total = whole = float(norm.squares(term).sum())
        for _ in range(tuning.MAX_TERMS):
            term = self.followed(self.kicked(term, norm), norm)
            before, size = size, float(norm.squares(term).sum())
            ratio = min(size / (before or 1.0), 0.99)
            total, rest, guessed = total + size, ratio / (1 - ratio), whole
            if (
                abs((whole := total + rest * size) - guessed)
                <= tuning.LAST_TERM * sqrt(self._tol) * total
            ):
                break
            if (factor := np.hstack([factor, term])).shape[1] > 3 * rank:
                rank = (factor := norm.cut(factor)[0]).shape[1]
                job = f"A neuron of {len(term)} states would need Gramians of rank {rank}"
                if rank > tuning.MAX_GRAMIAN_RANK:
                    raise TooLargeError(
                        f"{job}, past the limit of {tuning.MAX_GRAMIAN_RANK}. Take a looser tol."
                    )
                check_memory(100.0 * factor.size, f"{job}, which", "Take a looser tol.")
        return norm.cut(np.hstack([factor, term * sqrt(1 + rest)]))[0]

    def _centred(self, columns: np.ndarray) -> np.ndarray:
        return columns - np.outer(self._fixed, self._conserved @ columns)
