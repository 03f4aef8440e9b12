"""A sum of Kronecker products of two modes, applied tile by tile to skip the factors' zeros.

A chain moves mass only a short way in a time step, so its transition matrices are bands, perhaps
with a few stripes.
"""

from collections.abc import Callable
from functools import partial
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np

from ... import tuning
from ...tuning import Fitted
from ..linalg import without_denormals
from .operator import Precision

# The height of a strip of rows, in bytes of one column. Lower strips skip more zeros, but small
# products run far below BLAS's rate: with half as many, a pair of 170 states takes a fifth longer.
# With twice as many, pairs gain or lose up to 5 %.
TILE_BYTES: Fitted[int] = 136

T = TypeVar("T")


class _Tile(NamedTuple):
    """A run of columns in a strip of rows. `entries` has the axes (column, term, row)."""

    rows: slice
    columns: slice
    entries: np.ndarray


class TiledSum:
    """Applies ``Σ_t first[t] ⊗ second[t]`` in `dtype`.

    Both families have the shape (terms, n, n). The first term is applied on its own, as the others
    often have whole rows and columns of zeros. If both families are the same and the operands are
    `symmetric`, only half of the result is computed.
    """

    def __init__(
        self, first: np.ndarray, second: np.ndarray, dtype: Precision, symmetric: bool
    ) -> None:
        tiled = partial(_TiledPair, dtype=dtype, symmetric=symmetric)
        self._leading = tiled(*_each(lambda family: family[:1], first, second))
        self._others, self.flops = None, self._leading.flops
        if len(first) > 1:
            left, right = _each(lambda family: _cropped(family[1:]), first, second)
            self._rows, self._columns = (left.rows, right.rows), (left.columns, right.columns)
            self._others = tiled(left.family, right.family)
            self.flops += self._others.flops

    def __call__(self, x: np.ndarray) -> np.ndarray:
        image = self._leading(x)
        if self._others:
            used = x.take(self._columns[0], axis=0).take(self._columns[1], axis=1)
            image[self._rows] += self._others(used)
        return image


def _each(
    function: Callable[[np.ndarray], T], first: np.ndarray, second: np.ndarray
) -> tuple[T, T]:
    """Apply `function` to both modes, which share the result if they are one."""
    found = function(first)
    return found, found if second is first else function(second)


class _Cropped(NamedTuple):
    """A family of matrices, cut down to the rows and columns in which it has entries."""

    family: np.ndarray
    rows: slice
    columns: np.ndarray


def _cropped(family: np.ndarray) -> _Cropped:
    filled = (family != 0).any(axis=0)
    filled[0, 0] = True
    rows = slice(np.flatnonzero(filled.any(axis=1))[-1] + 1)
    columns = np.flatnonzero(filled.any(axis=0))
    return _Cropped(family.transpose(2, 0, 1)[columns, :, rows].transpose(1, 2, 0), rows, columns)


class _TiledPair:
    """Some of a `TiledSum`'s terms."""

    def __init__(
        self, first: np.ndarray, second: np.ndarray, dtype: Precision, symmetric: bool
    ) -> None:
        self._dtype, self._shape = dtype, (second.shape[1], first.shape[1])
        terms, _, self._width = second.shape
        self._terms, self._symmetric = terms, symmetric
        left, right = _each(lambda family: _strips(family, dtype), first, second)
        self._left = [_joined(strip) for strip in left]
        self._right = [[_over_terms(tile, terms) for tile in strip] for strip in right]
        self._whole = None
        if len(left) == len(right) == 1:
            self._whole = self._left[0][2], self._right[0][0][2].T
        self._leftmost = [min(s[0].columns.start for s in right[k:]) for k in range(len(right))]
        self.flops = 2 * sum(
            tile.entries.size * across
            for strips, across in ((left, self._width), (right, first.shape[1]))
            for strip in strips
            for tile in strip
        )
        if symmetric:  # only the blocks on and above the diagonal are computed
            self.flops = self.flops * (len(left) + 1) // (2 * len(left))

    def __call__(self, x: np.ndarray) -> np.ndarray:
        if self._whole:
            entries, tile = self._whole
            return np.dot(np.dot(x.T, entries).reshape(len(tile), -1).T, tile)
        image = np.empty(self._shape[::-1], self._dtype)
        for k, (rows, columns, entries) in enumerate(self._left):
            start = self._leftmost[k] if self._symmetric else 0
            half = np.empty((self._width, entries.shape[1]), self._dtype)
            np.matmul(x[columns, start:].T, entries, out=half[start:])
            half = half.reshape(self._width * self._terms, -1)
            for (own, run, tile), *others in self._right[k if self._symmetric else 0 :]:
                block = np.dot(tile, half[run])
                for _, run, tile in others:
                    block += np.dot(tile, half[run])
                image[rows, own] = block.T
                if self._symmetric and own != rows:
                    image[own, rows] = block
        return image


def _strips(family: np.ndarray, dtype: Precision) -> list[list[_Tile]]:
    by_column, size = family.transpose(2, 0, 1), family.shape[1]
    if 2 * family.size * size < tuning.PRODUCT_OVERHEAD:  # more calls would cost more than zeros
        whole = without_denormals(by_column, dtype)
        return [[_Tile(slice(0, size), slice(0, len(whole)), whole)]]
    count = max(2, round(size * np.dtype(dtype).itemsize / TILE_BYTES))
    tops = (np.arange(count + 1) * size // count).tolist()
    largest = np.abs(family).max(axis=0)
    strips = []
    for strip, filled in zip(
        pairwise(tops), np.maximum.reduceat(largest, tops[:-1]) > 0, strict=True
    ):
        rows, used = slice(*strip), np.flatnonzero(filled).tolist() or [0]
        # A gap is worth a further product if it is wider than the strip is high.
        gaps = [n for n in range(1, len(used)) if used[n] - used[n - 1] > size // count]
        runs = [slice(used[a], used[b - 1] + 1) for a, b in pairwise([0, *gaps, len(used)])]
        strips.append(
            [_Tile(rows, run, without_denormals(by_column[run, :, rows], dtype)) for run in runs]
        )
    return strips


def _joined(strip: list[_Tile]) -> tuple[slice, slice | np.ndarray, np.ndarray]:
    """Return a strip's rows, its columns, and its entries as a matrix with one row a column."""
    columns: slice | np.ndarray = strip[0].columns
    entries = strip[0].entries
    if len(strip) > 1:
        columns = np.concatenate([np.arange(t.columns.start, t.columns.stop) for t in strip])
        entries = np.concatenate([tile.entries for tile in strip])
    return strip[0].rows, columns, entries.reshape(len(entries), -1)


def _over_terms(tile: _Tile, terms: int) -> tuple[slice, slice, np.ndarray]:
    """Return a tile's rows, its run of (column, term) pairs, and its entries over those."""
    run = slice(tile.columns.start * terms, tile.columns.stop * terms)
    return tile.rows, run, tile.entries.reshape(-1, tile.entries.shape[2]).T
