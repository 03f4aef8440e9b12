"""The Tucker format: a small dense core, and one factor a mode."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Self

import numpy as np

from ..arguments import check_entries
from ..linalg import Matrix, frobenius, mode_products, outer, qr
from .alternating import TuckerFit
from .hooi import refitted
from .indexing import Selection
from .lowrank import LowRank
from .truncation import Cut, Sweep, Swept, round_off, with_mass


class TuckerFormat(LowRank):
    """The algorithms of `Tucker`. Its parts are the factors, and then the core."""

    __slots__ = ()
    _name = "tucker"
    _fit = TuckerFit()

    @property
    def core(self) -> np.ndarray:
        """The core, read-only."""
        return self._parts[-1]

    @property
    def factors(self) -> tuple[np.ndarray, ...]:
        """One read-only matrix of shape (size, rank) a mode."""
        return self._parts[:-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self.core.shape

    def _orthogonalised(self) -> tuple[list[np.ndarray], np.ndarray]:
        bases, triangles = zip(*map(qr, self.factors), strict=True)
        return list(bases), mode_products(self.core, triangles)

    @staticmethod
    def _rank_count(ndim: int) -> int:
        return ndim

    @staticmethod
    def _dense_sweep(x: np.ndarray, masses: Sequence[np.ndarray]) -> Sweep:
        return partial(_sweep, x, [None] * x.ndim, masses)

    def _sweep_and_norm(self, masses: Sequence[np.ndarray] | None = None) -> tuple[Sweep, float]:
        bases, core = self._orthogonalised()
        masses = masses or [np.ones(size) for size in self.shape]
        return partial(_sweep, core, bases, masses), frobenius(core)

    def _refitted(
        self, full: np.ndarray | LowRank, masses: Sequence[np.ndarray], mass: float
    ) -> Self:
        bases, core = (
            full._orthogonalised() if isinstance(full, TuckerFormat) else (None, np.asarray(full))
        )
        arithmetic = round_off(self.ndim) * frobenius(core)
        # For a matrix the SVD is the best already.
        if self.ndim < 3 or self.error <= 100 * arithmetic:
            return self
        factors = list(self.factors)
        if bases:
            factors = [basis.T @ factor for basis, factor in zip(bases, factors, strict=True)]
            masses = [own @ basis for own, basis in zip(masses, bases, strict=True)]
        if max(self.ranks) ** 2 > self.core.size:  # the others cannot fill so many columns
            return self
        (factors, found, _), correction = with_mass(
            refitted(core, factors, masses, self.error), mass
        )
        error = frobenius(mode_products(found, factors) - core) + arithmetic
        if not (correction < math.inf and error < self.error):
            return self
        if bases:
            factors = [basis @ factor for basis, factor in zip(bases, factors, strict=True)]
        return self._of([*factors, found], error)

    def _dense(self) -> np.ndarray:
        return mode_products(self.core, self.factors)

    def _total(self, vectors: list[np.ndarray]) -> float:
        return self._contracted_parts(dict(enumerate(vectors)))[-1].item()

    def _inner(self, other: Self) -> float:
        if self.core.size < other.core.size:
            return other._inner(self)
        overlaps = [b.T @ a for a, b in zip(self.factors, other.factors, strict=True)]
        return float(np.vdot(mode_products(self.core, overlaps), other.core))

    def _transposed(self, order: list[int]) -> Self:
        return self._of([*(self.factors[m] for m in order), self.core.transpose(order)], self.error)

    def _contracted_parts(self, vectors: dict[int, np.ndarray]) -> list[np.ndarray]:
        rows = [vectors[m][None] @ f if m in vectors else None for m, f in enumerate(self.factors)]
        kept = [factor for mode, factor in enumerate(self.factors) if mode not in vectors]
        return [*kept, mode_products(self.core, rows).squeeze(tuple(vectors))]

    def _mapped_parts(self, matrices: Sequence[Matrix | None]) -> list[np.ndarray]:
        pairs = zip(matrices, self.factors, strict=True)
        return [*(f if matrix is None else matrix @ f for matrix, f in pairs), self.core]

    def _sum_parts(self, other: Self) -> list[np.ndarray]:
        factors, mine, theirs = zip(*map(_joined, self.factors, other.factors), strict=True)
        ranks = [factor.shape[1] for factor in factors]
        check_entries(2 * math.prod(ranks), f"A sum of ranks {ranks}", "Truncate the terms first.")
        core = np.zeros(ranks)
        for term, places in ((self, mine), (other, theirs)):
            maps, slices = zip(*places, strict=True)
            core[slices] += mode_products(term.core, maps)
        return [*factors, core]

    def _product_parts(self, other: Self) -> list[np.ndarray]:
        ranks = [a * b for a, b in zip(self.ranks, other.ranks, strict=True)]
        if math.prod(self.shape) <= math.prod(ranks):
            return [*map(np.eye, self.shape), self.to_dense() * other.to_dense()]
        check_entries(2 * math.prod(ranks), f"A product of ranks {ranks}", "Truncate them first.")
        pairs = zip(self.factors, other.factors, strict=True)
        factors = [(a[:, :, None] * b[:, None]).reshape(len(a), -1) for a, b in pairs]
        core = np.zeros(ranks)
        for index in np.ndindex(self.ranks):
            block = (slice(i * r, (i + 1) * r) for i, r in zip(index, other.ranks, strict=True))
            core[tuple(block)] = self.core[index] * other.core
        return [*factors, core]

    def _selected_parts(self, selected: Sequence[Selection]) -> list[np.ndarray]:
        return [*(f[own] for f, own in zip(self.factors, selected, strict=True)), self.core]

    def _entries(self, rows: np.ndarray) -> np.ndarray:
        found = self.core.reshape(1, -1)
        for factor, indices in zip(self.factors, rows.T, strict=True):
            found = factor[indices, None] @ found.reshape(len(found), factor.shape[1], -1)
        return found.ravel()


_Place = tuple[np.ndarray | None, slice]


def _joined(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, _Place, _Place]:
    """Return a factor that spans two, and for each the map and slice that place its core."""
    size, rank = first.shape
    if np.array_equal(first, second):
        return first, (None, slice(None)), (None, slice(None))
    if rank + second.shape[1] > size:
        return np.eye(size), (first, slice(None)), (second, slice(None))
    return np.hstack([first, second]), (None, slice(rank)), (None, slice(rank, None))


def _sweep(
    core: np.ndarray, bases: Sequence[np.ndarray | None], masses: Sequence[np.ndarray], cut: Cut
) -> Swept:
    """Run the sequentially truncated HOSVD on a core in orthonormal `bases` (None: identity)."""
    ones = [x if basis is None else x @ basis for x, basis in zip(masses, bases, strict=True)]
    factors = []
    for basis in bases:
        left, *others = ones
        kept, coefficients = cut(core.reshape(len(left), -1), left, outer(others).ravel())
        factors.append(kept if basis is None else basis @ kept)
        # The mode just cut goes last, so that the next one is first and a full turn ends in order.
        core, ones = coefficients.T, [*others, left @ kept]
    return Swept(factors, core.reshape([len(vector) for vector in ones]), ones)
