"""The tensor-train format: a chain of three-way cores, whose cost is linear in the modes."""

import math
from collections.abc import Sequence
from functools import partial
from itertools import combinations, pairwise
from typing import Self

import numpy as np

from ..arguments import check_axes, check_entries
from ..linalg import Matrix, frobenius, mode_product, narrowed, outer, qr, svd, unfold
from .alternating import TrainFit
from .indexing import Selection
from .lowrank import LowRank
from .truncation import NOISE, Cut, Sweep, Swept, round_off, tail_norms


class TrainFormat(LowRank):
    """The algorithms of `TensorTrain`. Its parts are the cores."""

    __slots__ = ()
    _name = "train"
    _fit = TrainFit()

    @property
    def cores(self) -> tuple[np.ndarray, ...]:
        """One read-only array of shape (left rank, size, right rank) a mode."""
        return self._parts

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(core.shape[1] for core in self.cores)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The ranks between neighbouring modes: one fewer than there are modes."""
        return tuple(len(core) for core in self.cores[1:])

    def _tucker_parts(self) -> tuple[list[np.ndarray], float]:
        """Return the factors and the core of the same tensor in Tucker format, and their error."""
        check_axes(self.ndim)
        cores = right_orthogonalised(self.cores)
        factors, error = [], self.error + round_off(self.ndim) * frobenius(cores[0])
        for mode in range(self.ndim):
            factor, dropped = _numerical_range(unfold(cores[mode], 1))
            factors.append(factor)
            error += dropped
            cores[mode] = mode_product(cores[mode], factor.T, 1)
            if mode + 1 < self.ndim:
                move_centre_right(cores, mode)
        ranks = [factor.shape[1] for factor in factors]
        check_entries(
            2 * math.prod(ranks), f"A Tucker core of shape {ranks}", "Take marginal(...) first."
        )
        return [*factors, self._of(cores)._dense()], error

    @staticmethod
    def _rank_count(ndim: int) -> int:
        return ndim - 1

    @staticmethod
    def _dense_sweep(x: np.ndarray, masses: Sequence[np.ndarray]) -> Sweep:
        def sweep(cut: Cut) -> Swept:
            frames, rest, left = [], x, np.ones(1)
            for mode, mass in enumerate(masses[:-1]):
                rows, columns = np.outer(left, mass).ravel(), outer(masses[mode + 1 :]).ravel()
                basis, rest = cut(rest.reshape(len(rows), -1), rows, columns)
                frames.append(basis.reshape(len(left), len(mass), -1))
                left = rows @ basis
            return Swept(frames, rest.reshape(len(left), -1, 1), [left, masses[-1], np.ones(1)])

        return sweep

    def _sweep_and_norm(self, masses: Sequence[np.ndarray] | None = None) -> tuple[Sweep, float]:
        cores = right_orthogonalised(self.cores)
        return partial(rounding_sweep, cores, masses=masses), frobenius(cores[0])

    def _dense(self) -> np.ndarray:
        # Meeting in the middle keeps both halves near the square root of the result's size.
        left = right = np.ones((1, 1))
        cores = list(self.cores)
        while cores:
            if len(left) <= right.shape[1]:
                core = cores.pop(0)
                left = (left @ core.reshape(len(core), -1)).reshape(-1, core.shape[2])
            else:
                core = cores.pop()
                right = (core.reshape(-1, core.shape[2]) @ right).reshape(len(core), -1)
        return (left @ right).reshape(self.shape)

    def _total(self, vectors: list[np.ndarray]) -> float:
        row = np.ones(1)
        for vector, core in zip(vectors, self.cores, strict=True):
            row = row @ (vector @ core)
        return row.item()

    def _inner(self, other: Self) -> float:
        overlap = np.ones((1, 1))
        for mine, theirs in zip(self.cores, other.cores, strict=True):
            carried = mode_product(mine, overlap, 0).reshape(-1, mine.shape[2])
            overlap = theirs.reshape(-1, theirs.shape[2]).T @ carried
        return overlap.item()

    def _transposed(self, order: list[int]) -> Self:
        cores, places, error = list(self.cores), np.argsort(order).tolist(), self.error
        # Reversal is free, so start from the end that needs fewer swaps.
        if 2 * sum(a > b for a, b in combinations(places, 2)) > math.comb(self.ndim, 2):
            cores, places = [core.T for core in cores[::-1]], places[::-1]
        while places != sorted(places):
            cores = right_orthogonalised(cores)
            error += round_off(self.ndim) * frobenius(cores[0])
            for here, there in pairwise(range(self.ndim)):
                if places[here] > places[there]:
                    places[here], places[there] = places[there], places[here]
                    error += _swap(cores, here)
                else:
                    move_centre_right(cores, here)
        return self._of(cores, error)

    def _contracted_parts(self, vectors: dict[int, np.ndarray]) -> list[np.ndarray]:
        kept, pending = [], None
        for mode, core in enumerate(self.cores):
            if mode in vectors:
                matrix = vectors[mode] @ core
                pending = matrix if pending is None else pending @ matrix
            else:
                kept.append(core if pending is None else mode_product(core, pending, 0))
                pending = None
        if pending is not None:
            kept[-1] = kept[-1] @ pending
        return kept

    def _mapped_parts(self, matrices: Sequence[Matrix | None]) -> list[np.ndarray]:
        pairs = zip(self.cores, matrices, strict=True)
        return [core if m is None else mode_product(core, m, 1) for core, m in pairs]

    def _sum_parts(self, other: Self) -> list[np.ndarray]:
        cores = []
        for mine, theirs in zip(self.cores, other.cores, strict=True):
            left, size, right = mine.shape
            core = np.zeros((left + len(theirs), size, right + theirs.shape[2]))
            core[:left, :, :right], core[left:, :, right:] = mine, theirs
            cores.append(core)
        cores[0] = cores[0].sum(axis=0, keepdims=True)
        cores[-1] = cores[-1].sum(axis=2, keepdims=True)
        return cores

    def _product_parts(self, other: Self) -> list[np.ndarray]:
        pairs = list(zip(self.cores, other.cores, strict=True))
        count = sum(a.size * b.size // a.shape[1] for a, b in pairs)
        check_entries(2 * count, "The product of these trains", "Truncate them first.")
        return [
            np.einsum("aib,cid->acibd", a, b).reshape(len(a) * len(b), a.shape[1], -1)
            for a, b in pairs
        ]

    def _selected_parts(self, selected: Sequence[Selection]) -> list[np.ndarray]:
        return [core[:, own] for core, own in zip(self.cores, selected, strict=True)]

    def _entries(self, rows: np.ndarray) -> np.ndarray:
        found = np.ones((len(rows), 1, 1))
        for core, indices in zip(self.cores, rows.T, strict=True):
            found = found @ core.swapaxes(0, 1)[indices]
        return found.ravel()


def right_orthogonalised(cores: Sequence[np.ndarray]) -> list[np.ndarray]:
    """Return the same train with orthonormal rows in all cores but the first."""
    result = list(cores)
    for mode in range(len(result) - 1, 0, -1):
        core = result[mode]
        basis, triangle = qr(core.reshape(len(core), -1).T)
        result[mode] = basis.T.reshape(-1, *core.shape[1:])
        result[mode - 1] = mode_product(result[mode - 1], triangle, 2)
    return result


def marginals(train: TrainFormat) -> list[np.ndarray]:
    """Return all one-mode marginals, in one pass."""
    rights = _sums_from_the_right(train.cores, list(map(np.ones, train.shape)))
    left, found = np.ones(1), []
    for core in train.cores:
        rows = np.tensordot(left, core, 1)
        found.append(rows @ rights.pop())
        left = rows.sum(axis=0)
    return found


def _sums_from_the_right(
    cores: Sequence[np.ndarray], masses: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return the sum over all modes after each core, from the last core to the first."""
    rights = [np.ones(1)]
    for core, mass in zip(cores[:0:-1], masses[:0:-1], strict=True):
        rights.append(mass @ core @ rights[-1])
    return rights


def move_centre_right(cores: list[np.ndarray], mode: int) -> None:
    """Make the core of `mode` orthonormal, and multiply the next by what that leaves over."""
    left, size, right = cores[mode].shape
    basis, triangle = qr(cores[mode].reshape(-1, right))
    cores[mode] = basis.reshape(left, size, -1)
    cores[mode + 1] = mode_product(cores[mode + 1], triangle, 0)


def _numerical_range(matrix: np.ndarray) -> tuple[np.ndarray, float]:
    """Return an orthonormal basis of the columns, and the norm of the round-off left out."""
    vectors, values, _ = svd(narrowed(matrix))
    tails = tail_norms(values)
    count = max(int(np.argmax(tails <= NOISE * tails[0])), 1)
    return vectors[:, :count], float(tails[count])


def _swap(cores: list[np.ndarray], mode: int) -> float:
    """Exchange the centre `mode` with the next, which becomes the centre; return the error."""
    (left, first, _), (_, second, right) = cores[mode].shape, cores[mode + 1].shape
    check_entries(
        5 * left * first * second * right,
        "Reordering the modes of this train",
        "Name the modes in rising order, or truncate first.",
    )
    pair = np.tensordot(cores[mode], cores[mode + 1], 1).swapaxes(1, 2).reshape(left * second, -1)
    basis, dropped = _numerical_range(pair)
    cores[mode] = basis.reshape(left, second, -1)
    cores[mode + 1] = (basis.T @ pair).reshape(-1, first, right)
    return dropped


def rounding_sweep(
    cores: list[np.ndarray], cut: Cut, masses: Sequence[np.ndarray] | None = None
) -> Swept:
    """Round a right-orthogonal train from left to right. Its sums are weighted by `masses`."""
    masses = masses or [np.ones(core.shape[1]) for core in cores]
    rights = _sums_from_the_right(cores, masses)
    frames, centre, left = [], cores[0], np.ones(1)
    for core, mass in zip(cores[1:], masses, strict=False):
        rows = np.outer(left, mass).ravel()
        basis, rest = cut(centre.reshape(-1, len(core)), rows, rights.pop())
        frames.append(basis.reshape(len(left), len(mass), -1))
        left, centre = rows @ basis, mode_product(core, rest, 0)
    return Swept(frames, centre, [left, masses[-1], np.ones(1)])
