"""What a fit with non-negative parts needs of each format: its starts, and each part's equations.

A tensor is linear in each of its parts. With the others held, the distance to a target is therefore
a least-squares problem, whose equations need only the parts of both tensors.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from ..linalg import mode_product, mode_products, outer, unfold

Parts = Sequence[np.ndarray]


class NormalEquations(NamedTuple):
    """The equations of one part, which has one entry of `grams` and of `masses` for each axis."""

    #: Their Kronecker product is the matrix. None stands for the identity.
    grams: Sequence[np.ndarray | None]
    right_side: np.ndarray
    #: The tensor's sum is the inner product of the part with their outer product.
    masses: Sequence[np.ndarray]


#: Takes the number of a part, the part and its equations, and returns a better part.
Improve = Callable[[int, np.ndarray, NormalEquations], np.ndarray]


class AlternatingFit(ABC):
    """The steps of a fit that depend on the format."""

    @abstractmethod
    def interpolating(self, parts: Parts) -> list[np.ndarray]:
        """Rewrite the result of a truncation, whose bases are orthonormal, in cardinal bases.

        Each basis vector is then 1 in one chosen row and 0 in the others, and the last part holds
        entries of the tensor. For a smooth distribution, little of such parts is negative.
        """

    @abstractmethod
    def swept(self, parts: Parts, target: Parts, masses: Parts, improve: Improve) -> Parts:
        """Improve each part in turn. The sum is weighted by one vector of `masses` a mode."""

    @abstractmethod
    def holding(self, entries: np.ndarray) -> list[np.ndarray]:
        """Return identities, and one part that holds all `entries`."""

    @abstractmethod
    def full_ranks(self, shape: Sequence[int]) -> list[int]:
        """Return the ranks of `holding`, beyond which no tensor needs any."""

    @abstractmethod
    def part_shapes(self, shape: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, ...]]:
        """Return the shapes of a tensor's parts."""


class TrainFit(AlternatingFit):
    """The parts are the cores."""

    def interpolating(self, parts: Parts) -> list[np.ndarray]:
        cores = list(parts)
        for k, core in enumerate(parts[:-1]):
            basis, rows = _cardinal(cores[k].reshape(-1, core.shape[2]))
            cores[k], cores[k + 1] = basis.reshape(core.shape), mode_product(cores[k + 1], rows, 0)
        return cores

    def swept(self, parts: Parts, target: Parts, masses: Parts, improve: Improve) -> Parts:
        cores, end = list(parts), (np.ones((1, 1)), np.ones((1, 1)), np.ones(1))
        left, rights = end, [end]
        for core, theirs, mass in zip(parts[:0:-1], target[:0:-1], masses[:0:-1], strict=True):
            rights.append(_extended(rights[-1], core.T, theirs.T, mass))
        for k, (theirs, mass) in enumerate(zip(target, masses, strict=True)):
            grams, overlaps, sums = zip(left, rights.pop(), strict=True)
            right_side = mode_products(theirs, [overlaps[0], None, overlaps[1]])
            equations = [grams[0], None, grams[1]], right_side, [sums[0], mass, sums[1]]
            cores[k] = improve(k, cores[k], NormalEquations(*equations))
            if rights:
                # Moving each channel's length on keeps a long train within the range of floats.
                gram, overlap, total = _extended(left, cores[k], theirs, mass)
                lengths = channel_lengths(gram)
                cores[k], cores[k + 1] = cores[k] / lengths, cores[k + 1] * lengths[:, None, None]
                left = (
                    gram / lengths / lengths[:, None],
                    overlap / lengths[:, None],
                    total / lengths,
                )
        return cores

    def holding(self, entries: np.ndarray) -> list[np.ndarray]:
        shapes = self.part_shapes(entries.shape, self.full_ranks(entries.shape))
        # Up to the centre, a bond lists all states on its left, and from there on all on its right.
        centre = next((k for k, (a, n, b) in enumerate(shapes) if a * n > b), len(shapes) - 1)
        return [
            (entries if k == centre else np.eye(max(shape[::2]))).reshape(shape)
            for k, shape in enumerate(shapes)
        ]

    def full_ranks(self, shape: Sequence[int]) -> list[int]:
        return [min(math.prod(shape[:k]), math.prod(shape[k:])) for k in range(1, len(shape))]

    def part_shapes(self, shape: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, ...]]:
        return list(zip([1, *ranks], shape, [*ranks, 1], strict=True))


class TuckerFit(AlternatingFit):
    """The parts are the factors, and then the core."""

    def interpolating(self, parts: Parts) -> list[np.ndarray]:
        bases, rows = zip(*map(_cardinal, parts[:-1]), strict=True)
        return [*bases, mode_products(parts[-1], rows)]

    def swept(self, parts: Parts, target: Parts, masses: Parts, improve: Improve) -> Parts:
        (*factors, core), (*bases, their_core) = parts, target
        grams = [factor.T @ factor for factor in factors]
        overlaps = [factor.T @ basis for factor, basis in zip(factors, bases, strict=True)]
        sums = [mass @ factor for mass, factor in zip(masses, factors, strict=True)]
        for k, (basis, mass) in enumerate(zip(bases, masses, strict=True)):
            rows = unfold(core, k)
            gram = _along_others(core, grams, k) @ rows.T
            right_side = basis @ (_along_others(their_core, overlaps, k) @ rows.T)
            own_sums = rows @ outer(sums[:k] + sums[k + 1 :]).ravel()
            equations = NormalEquations([None, gram], right_side, [mass, own_sums])
            factor = factors[k] = improve(k, factors[k], equations)
            grams[k], overlaps[k], sums[k] = factor.T @ factor, factor.T @ basis, mass @ factor
        equations = NormalEquations(grams, mode_products(their_core, overlaps), sums)
        return [*factors, improve(len(factors), core, equations)]

    def holding(self, entries: np.ndarray) -> list[np.ndarray]:
        return [*map(np.eye, entries.shape), entries]

    def full_ranks(self, shape: Sequence[int]) -> list[int]:
        return list(shape)

    def part_shapes(self, shape: Sequence[int], ranks: Sequence[int]) -> list[tuple[int, ...]]:
        return [*zip(shape, ranks, strict=True), tuple(ranks)]


#: All modes on one side of a bond: their Gram matrix, their overlap with the target's, their sums.
_Environment = tuple[np.ndarray, np.ndarray, np.ndarray]


def _extended(
    side: _Environment, core: np.ndarray, theirs: np.ndarray, mass: np.ndarray
) -> _Environment:
    gram, overlap, sums = side
    columns = core.reshape(-1, core.shape[2]).T
    return (
        columns @ mode_product(core, gram, 0).reshape(-1, core.shape[2]),
        columns @ mode_product(theirs, overlap, 0).reshape(-1, theirs.shape[2]),
        sums @ (mass @ core),
    )


def _along_others(core: np.ndarray, matrices: Parts, mode: int) -> np.ndarray:
    """Apply the `matrices` of all modes but one, and unfold along that one."""
    others = [None if k == mode else matrix for k, matrix in enumerate(matrices)]
    return unfold(mode_products(core, others), mode)


def _cardinal(basis: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Write `basis` as a product, whose second factor is its most independent rows."""
    pivots = scipy.linalg.qr(basis.T, mode="r", pivoting=True, check_finite=False)[1]
    rows = basis[pivots[: basis.shape[1]]]
    return basis @ np.linalg.pinv(rows), rows


def channel_lengths(gram: np.ndarray) -> np.ndarray:
    """Return the roots of a Gram matrix's diagonal, with 1 for a channel that is empty."""
    return np.sqrt(np.where(gram.diagonal() > 0, gram.diagonal(), 1.0))
