"""Voltage cells that each carry a polynomial.

A cell's states are the masses at its Gauss points: its density integrated against the Lagrange
polynomials of those points. They sum to the cell's probability, and a cell of one state is a bin.
"""

from collections.abc import Callable
from functools import cache
from typing import Any, NamedTuple

import numpy as np
from numpy.polynomial.legendre import leggauss, legvander

# A voltage this close below an edge is on it, as the round-off of a sum of weights.
ROUND_OFF = 1e-9


class _Tables(NamedTuple):
    """By a cell's number of states, padded with zeros; the cell is [-1, 1]."""

    points: np.ndarray
    shares: np.ndarray
    lagrange: np.ndarray  # [states, power, state]: the coefficients of the Lagrange polynomials
    legendre: np.ndarray  # [states, state, degree]: Legendre polynomials of unit mean square


@cache
def _tables(width: int) -> _Tables:
    points, shares = np.zeros((2, width + 1, width))
    lagrange, legendre = np.zeros((2, width + 1, width, width))
    for size in range(1, width + 1):
        own, weights = leggauss(size)
        points[size, :size], shares[size, :size] = own, weights / 2
        lagrange[size, :size, :size] = np.linalg.inv(np.vander(own, increasing=True))
        legendre[size, :size, :size] = legvander(own, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    return _Tables(points, shares, lagrange, legendre)


class Entries(NamedTuple):
    """Entries of one matrix for each of several maps, sorted by map. Positions may repeat."""

    maps: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class Cells:
    """Cells between `edges` (mV), with `sizes` states each."""

    def __init__(self, edges: np.ndarray, sizes: np.ndarray) -> None:
        self.edges, self.sizes, self.widths = edges, sizes, np.diff(edges)
        self.starts = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self._width = int(sizes.max())
        self._tables, self.are_bins = _tables(self._width), self._width == 1
        place = sizes[self.owners], np.arange(self.size) - self.starts[self.owners]
        widths = self.widths[self.owners]
        self.voltages = edges[self.owners] + 0.5 * (1 + self._tables.points[place]) * widths
        self.volumes = self._tables.shares[place] * widths
        self._place = place

    def roughness(self, masses: np.ndarray, values: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """Bound, cell by cell, what `degrees` and above add to the mean of a function.

        `masses` is a distribution over the states, and `values` the function at their voltages.
        """
        rough = np.arange(self._width) >= degrees[:, None]
        legendre, product = self._tables.legendre[self._place], np.ones(len(self.sizes))
        for weights in (masses, values * self._tables.shares[self._place]):
            coefficients = np.add.reduceat(weights[:, None] * legendre, self.starts)
            product *= np.linalg.norm(coefficients * rough, axis=1)
        return product

    def find(self, voltages: np.ndarray) -> np.ndarray:
        """Return each voltage's cell; those outside go to the nearest."""
        return np.searchsorted(self.edges[1:-1], voltages, side="right")

    def polynomials(self, cells: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Evaluate each of `cells`' Lagrange polynomials at its row of `voltages`."""
        local = (voltages - self.edges[cells, None]) * (2 / self.widths[cells, None]) - 1
        local = np.clip(local, -1.0, 1.0)
        powers = np.ones((*local.shape, self._width))
        for k in range(1, self._width):
            np.multiply(powers[..., k - 1], local, out=powers[..., k])
        return powers @ self._tables.lagrange[self.sizes[cells]]

    def point_masses(self, voltages: np.ndarray) -> Entries:
        """Return the states of a unit mass at each voltage; past the top is one more state."""
        cells = self.find(voltages + ROUND_OFF)
        values = self.polynomials(cells, voltages[:, None])[:, 0]
        return self._entries(
            np.arange(len(voltages)), cells, voltages + ROUND_OFF, values[..., None]
        )

    def transport(
        self,
        source: "Cells",
        preimages: np.ndarray,
        forward: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> Entries:
        """Project the images of `source`'s polynomials under increasing maps onto these cells.

        `preimages` has one row a map: where it takes this mesh's edges from. ``forward(maps, v)``
        applies them. What lands below the mesh stays at its foot; what lands above it goes to one
        more state. Each piece between two kinks is integrated by its own Gauss rule.
        """
        own = np.broadcast_to(source.edges, (len(preimages), len(source.edges)))
        cuts = np.sort(np.hstack([own, np.clip(preimages, *source.edges[[0, -1]])]), axis=1)
        lengths = np.diff(cuts, axis=1)
        maps, pieces = np.nonzero(lengths > 0)
        lengths, width = lengths[maps, pieces][:, None], max(self._width, source._width)
        rule = _tables(width)
        before = cuts[maps, pieces][:, None] + 0.5 * (1 + rule.points[width]) * lengths
        after = forward(maps, before)
        landing = after @ rule.shares[width]
        origins, cells = source.find(before[:, width // 2]), self.find(landing)
        densities = source.polynomials(origins, before)
        densities *= (rule.shares[width] * lengths)[:, :, None]
        blocks = self.polynomials(cells, after).swapaxes(1, 2) @ densities
        found = self._entries(maps, cells, landing, blocks, source, origins)
        return found._replace(values=found.values / source.volumes[found.columns])

    def projection(self, source: "Cells") -> np.ndarray:
        """Return the matrix that takes a distribution on `source` to these cells."""
        found = self.transport(source, self.edges[None], lambda _, voltages: voltages)
        matrix = np.zeros((self.size + 1, source.size))
        np.add.at(matrix, (found.rows, found.columns), found.values)
        return matrix[:-1]

    def _entries(
        self,
        maps: np.ndarray,
        cells: np.ndarray,
        landing: np.ndarray,
        blocks: np.ndarray,
        source: Any = None,
        origins: Any = None,
    ) -> Entries:
        beyond = landing >= self.edges[-1]
        blocks[beyond, 0] = blocks[beyond].sum(axis=1)
        heights, tops = (
            np.where(beyond, 1, self.sizes[cells]),
            np.where(beyond, self.size, self.starts[cells]),
        )
        if source is None:
            breadths, lefts = np.ones_like(cells), np.zeros_like(cells)
        else:
            breadths, lefts = source.sizes[origins], source.starts[origins]
        down, across = np.arange(blocks.shape[1])[:, None], np.arange(blocks.shape[2])
        used = (down < heights[:, None, None]) & (across < breadths[:, None, None])
        counts = heights * breadths
        rows = np.broadcast_to(tops[:, None, None] + down, used.shape)[used]
        columns = np.broadcast_to(lefts[:, None, None] + across, used.shape)[used]
        return Entries(np.repeat(maps, counts), rows, columns, blocks[used])
