"""Voltage cells that each carry a polynomial: a nodal discontinuous Galerkin basis.

A cell's states are the masses at its Gauss points: its density integrated against the Lagrange
polynomials of those points. They sum to the cell's probability, and a cell of one state is a bin.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse
from numpy.polynomial.legendre import leggauss, legvander

from ...inputs.laws import ROUND_OFF
from ...model.neurons import VoltageModel
from ..transition_table import Entries, flattened

MOST_STATES = 8  # of a cell


def _tabulate() -> tuple[np.ndarray, ...]:
    """Return tables by a cell's number of states, padded with zeros; the cell is [-1, 1]."""
    width = MOST_STATES
    points, shares = np.zeros((2, width + 1, width))
    lagrange = np.zeros((width, width, width + 1))  # [power, state, states]: their coefficients
    legendre = np.zeros((width + 1, width, width))  # [states, state, degree], of unit mean square
    for size in range(1, width + 1):
        own, weights = leggauss(size)
        points[size, :size], shares[size, :size] = own, weights / 2
        lagrange[:size, :size, size] = np.linalg.inv(np.vander(own, increasing=True))
        legendre[size, :size, :size] = legvander(own, size - 1) * np.sqrt(2 * np.arange(size) + 1)
    return points, shares, lagrange, legendre


_POINTS, _SHARES, _LAGRANGE, _LEGENDRE = _tabulate()


class Cells:
    """Cells between `edges` (cells + 1,) in mV, with `sizes` (cells,) states each.

    `voltages`, `volumes` (mV) and `owners`, the number of its cell, have one entry a state.
    """

    def __init__(self, edges: np.ndarray, sizes: np.ndarray) -> None:
        self.edges, self.sizes, self.widths = edges, sizes, np.diff(edges)
        self.starts = np.cumsum(sizes) - sizes
        self.size = int(sizes.sum())
        self.owners = np.repeat(np.arange(len(sizes)), sizes)
        self._width = int(sizes.max())
        self.are_bins = self._width == 1
        self._place = place = sizes[self.owners], np.arange(self.size) - self.starts[self.owners]
        widths = self.widths[self.owners]
        self.voltages = edges[self.owners] + 0.5 * (1 + _POINTS[place]) * widths
        self.volumes = _SHARES[place] * widths

    def split(self, counts: np.ndarray, sizes: np.ndarray) -> "Cells":
        """Cut each cell into `counts` equal pieces, of `sizes` states each."""
        owners = np.repeat(np.arange(len(counts)), counts)
        places = np.arange(len(owners)) - (np.cumsum(counts) - counts)[owners]
        edges = self.edges[owners] + self.widths[owners] * places / counts[owners]
        return Cells(np.append(edges, self.edges[-1]), sizes[owners])

    def densities(self, masses: np.ndarray) -> np.ndarray:
        """Return each cell's mean density (1/mV), from `masses` that start with the cells' own."""
        return np.add.reduceat(masses[: self.size], self.starts) / self.widths

    def roughness(self, masses: np.ndarray, values: np.ndarray, degrees: np.ndarray) -> np.ndarray:
        """Bound, cell by cell, what `degrees` and above add to the mean of a function.

        `masses` is a distribution over the states, and `values` the function at their voltages.
        """
        rough = np.arange(MOST_STATES) >= degrees[:, None]
        legendre, product = _LEGENDRE[self._place], np.ones(len(self.sizes))
        for weights in (masses, values * _SHARES[self._place]):
            coefficients = np.add.reduceat(weights[:, None] * legendre, self.starts)
            product *= np.linalg.norm(coefficients * rough, axis=1)
        return product

    def find(self, voltages: np.ndarray) -> np.ndarray:
        """Return each voltage's cell; those outside go to the nearest."""
        return np.searchsorted(self.edges[1:-1], voltages, side="right")

    def point_masses(self, voltages: np.ndarray) -> Entries:
        """Return the states of a unit mass at each voltage; past the top is one more state."""
        cells = self.find(voltages + ROUND_OFF)
        values, rows = self._landed(cells, voltages[None], voltages + ROUND_OFF)
        return Entries(np.arange(len(voltages)), rows, np.zeros(1, np.intp), values[:, 0])

    def point(self, voltage: float) -> np.ndarray:
        """Return a unit mass as a distribution. Bins cannot hold one: two share it, by its mean."""
        if self.are_bins:
            bins = np.arange(self.size)
            return np.maximum(1 - np.abs(bins - np.interp(voltage, self.voltages, bins)), 0.0)
        return self.gathered(np.array([voltage]), np.ones(1))[:-1]

    def gathered(self, voltages: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return `masses` at `voltages` as a distribution, and then what lies past the top."""
        _, rows, _, values = self.point_masses(voltages)
        return 1.0 * np.bincount(rows.ravel(), (values * masses).ravel(), self.size + 1)

    def above(self, voltages: np.ndarray, masses: np.ndarray) -> np.ndarray:
        """Return the share of each state that lies above `voltages`, summed with their `masses`."""
        voltages = np.clip(voltages, *self.edges[[0, -1]])
        cells, width = self.find(voltages), self._width
        whole = np.cumsum(np.bincount(cells + 1, masses, len(self.edges)))[self.owners]
        lengths = self.edges[cells + 1] - voltages
        points = voltages + 0.5 * (1 + _POINTS[width, :width, None]) * lengths
        parts = _SHARES[width, :width] @ self._polynomials(cells, points) * lengths * masses
        states = self._states(cells).ravel()
        return whole + np.bincount(states, parts.ravel(), self.size) / self.volumes

    def transport(
        self,
        source: "Cells",
        preimages: np.ndarray,
        forward: Callable[[np.ndarray, np.ndarray], np.ndarray],
    ) -> Entries:
        """Project the images of `source`'s polynomials under increasing maps onto these cells.

        `preimages` has one row a map: where it takes this mesh's edges from. ``forward(maps, v)``
        applies one to each column. What lands below the mesh stays at its foot; what lands above it
        goes to one more state. Each piece between two kinks is integrated by its own Gauss rule.
        """
        own = np.broadcast_to(source.edges, (len(preimages), len(source.edges)))
        cuts = np.sort(np.hstack([own, np.clip(preimages, *source.edges[[0, -1]])]), axis=1)
        lengths = np.diff(cuts, axis=1)
        maps, pieces = np.nonzero(lengths > 0)
        lengths, width = lengths[maps, pieces], max(self._width, source._width)
        # The many pieces run along the last axis, where NumPy's loops are fast.
        points, shares = _POINTS[width, :width], _SHARES[width, :width]
        before = cuts[maps, pieces] + 0.5 * (1 + points[:, None]) * lengths
        after = forward(maps, before)
        landing, origins = shares @ after, source.find(before[width // 2])
        tests, rows = self._landed(self.find(landing), after, landing)
        densities, columns = source._polynomials(origins, before), source._states(origins)
        densities *= shares[:, None] * lengths
        blocks = np.einsum("rqp,cqp->rcp", tests, densities)
        blocks /= source.volumes[columns]
        return Entries(maps, rows[:, None], columns, blocks)

    def recut(self, source: "Cells") -> scipy.sparse.csr_array:
        """Return `projection` as a sparse matrix."""
        _, rows, columns, values = self._recut(source)
        return scipy.sparse.csr_array((values, (rows, columns)), (self.size + 1, source.size))[:-1]

    def projection(self, source: "Cells") -> np.ndarray:
        """Return the Galerkin projection from `source`, in shape (size, source.size)."""
        found = self._recut(source)
        places, count = found.rows * source.size + found.columns, (self.size + 1) * source.size
        return np.bincount(places, found.values, count).reshape(-1, source.size)[:-1]

    def _recut(self, source: "Cells") -> Entries:
        return flattened(self.transport(source, self.edges[None], lambda _, voltages: voltages))

    def _states(self, cells: np.ndarray) -> np.ndarray:
        """Return one column of states for each of `cells`, padded with its last."""
        offsets = np.minimum(np.arange(self._width)[:, None], self.sizes[cells] - 1)
        return self.starts[cells] + offsets

    def _polynomials(self, cells: np.ndarray, voltages: np.ndarray) -> np.ndarray:
        """Evaluate each cell's Lagrange polynomials (first axis) at its column of `voltages`."""
        local = np.clip((voltages - self.edges[cells]) * (2 / self.widths[cells]) - 1, -1.0, 1.0)
        table = _LAGRANGE[: self._width, : self._width, None]
        coefficients = table.take(self.sizes[cells], axis=-1)
        values = np.repeat(coefficients[-1], len(local), axis=1)
        for lower in coefficients[-2::-1]:
            values *= local
            values += lower
        return values

    def _landed(
        self, cells: np.ndarray, voltages: np.ndarray, landing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """Return `_polynomials` and `_states`, with one more state for what lands past the top."""
        values, states = self._polynomials(cells, voltages), self._states(cells)
        states[:, landing >= self.edges[-1]] = self.size  # the polynomials add up to 1 there
        return values, states


class BoundedCells(Cells):
    """Cells without a threshold: what lands above them stays at their top."""

    def _landed(
        self, cells: np.ndarray, voltages: np.ndarray, landing: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        return self._polynomials(cells, voltages), self._states(cells)


def for_voltage(cells: Cells, model: VoltageModel) -> Cells:
    """Return `cells`, closed at their top if the neuron never fires."""
    return cells if model._fires else BoundedCells(cells.edges, cells.sizes)


def with_edges(fixed: np.ndarray, wanted: np.ndarray, gap: float) -> np.ndarray:
    """Add to the ascending edges `fixed` those `wanted` inside that keep a `gap` from the rest."""
    wanted = np.sort(wanted[(wanted > fixed[0]) & (wanted < fixed[-1])])
    above = np.searchsorted(fixed, wanted)
    is_clear = np.minimum(wanted - fixed[above - 1], fixed[above] - wanted) > gap
    return np.union1d(fixed, wanted[is_clear & (np.diff(wanted, prepend=-np.inf) > gap)])
