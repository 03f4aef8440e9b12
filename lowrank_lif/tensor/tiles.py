"""A sum of Kronecker products of two modes, applied tile by tile to skip the factors' zeros.

A step of a chain moves mass a short way, so its matrices are bands, perhaps with a few stripes.
"""

from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np

from .linalg import without_denormals

# Rows of a tile. Fewer would skip more zeros, but small products run far below BLAS's full rate.
_HEIGHT = {np.dtype(np.float32): 34, np.dtype(np.float64): 17}
_GAP = 6  # so few zero columns are cheaper to multiply than to skip
SMALLEST_TILED = 50  # a mode with fewer states is one tile


class _Tile(NamedTuple):
    """A run of columns in a strip of rows. `entries` has the axes (column, term, row)."""

    rows: slice
    columns: slice
    entries: np.ndarray


class TiledPair:
    """Applies ``Σ_t first[t] ⊗ second[t]`` in `dtype`, taking entries up to `floor` for zeros."""

    def __init__(self, first: np.ndarray, second: np.ndarray, dtype: Any, floor: float) -> None:
        self._dtype, self._shape = dtype, (second.shape[1], first.shape[1])
        terms, _, self._width = second.shape
        self._terms = terms
        left = _strips(first, dtype, floor)
        right = left if second is first else _strips(second, dtype, floor)
        self._left = [_joined(strip) for strip in left]
        self._right = [[_over_terms(tile, terms) for tile in strip] for strip in right]
        self._leftmost = [min(s[0].columns.start for s in right[k:]) for k in range(len(right))]
        self.flops = 2 * sum(
            tile.entries.size * across
            for strips, across in ((left, self._width), (right, first.shape[1]))
            for strip in strips
            for tile in strip
        )

    def __call__(self, x: np.ndarray, symmetric: bool = False) -> np.ndarray:
        """Apply it. If `x` is `symmetric` and the two modes are one, half of the work will do."""
        image = np.empty(self._shape[::-1], self._dtype)
        for k, (rows, columns, entries) in enumerate(self._left):
            start = self._leftmost[k] if symmetric else 0
            half = np.empty((self._width, entries.shape[1]), self._dtype)
            np.matmul(x[columns, start:].T, entries, out=half[start:])
            half = half.reshape(self._width * self._terms, -1)
            for (own, run, tile), *others in self._right[k if symmetric else 0 :]:
                block = np.dot(tile, half[run])
                for _, run, tile in others:
                    block += np.dot(tile, half[run])
                image[rows, own] = block.T
                if symmetric and own != rows:
                    image[own, rows] = block
        return image


def _strips(family: np.ndarray, dtype: Any, floor: float) -> list[list[_Tile]]:
    by_column, size = family.transpose(2, 0, 1), family.shape[1]
    count = max(1, round(size / _HEIGHT[np.dtype(dtype)]))
    tops = (np.arange(count + 1) * size // count).tolist()
    largest = np.maximum(family.max(axis=0), -family.min(axis=0))
    strips = []
    for strip, filled in zip(
        pairwise(tops), np.maximum.reduceat(largest, tops[:-1]) > floor, strict=True
    ):
        rows, used = slice(*strip), np.flatnonzero(filled).tolist() or [0]
        gaps = [n for n in range(1, len(used)) if used[n] - used[n - 1] > _GAP]
        runs = [slice(used[a], used[b - 1] + 1) for a, b in pairwise([0, *gaps, len(used)])]
        strips.append(
            [_Tile(rows, run, without_denormals(by_column[run, :, rows], dtype)) for run in runs]
        )
    return strips


def _joined(strip: list[_Tile]) -> tuple[slice, Any, np.ndarray]:
    """Return a strip's rows, its columns, and its entries as a matrix with one row a column."""
    columns: Any = strip[0].columns
    entries = strip[0].entries
    if len(strip) > 1:
        columns = np.concatenate([np.arange(t.columns.start, t.columns.stop) for t in strip])
        entries = np.concatenate([tile.entries for tile in strip])
    return strip[0].rows, columns, entries.reshape(len(entries), -1)


def _over_terms(tile: _Tile, terms: int) -> tuple[slice, slice, np.ndarray]:
    """Return a tile's rows, its run of (column, term) pairs, and its entries over those."""
    run = slice(tile.columns.start * terms, tile.columns.stop * terms)
    return tile.rows, run, tile.entries.reshape(-1, tile.entries.shape[2]).T
