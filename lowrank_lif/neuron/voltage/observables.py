"""The voltage as a function of the state: its powers, densities and distribution functions.

Finite jumps put atoms and discontinuities into the voltage's distribution, so its density has no
value at a point. What is reported is the density under a cubic B-spline, mirrored at threshold.
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse

from ... import tuning
from ..._resources import TooLargeError
from ...inputs.laws import ROUND_OFF
from ...model.neurons import VoltageModel
from ..protocol import Grid
from ..transition_table import flattened, sparse_matrix
from .cells import MOST_STATES, Cells
from .tails import LEAST_SPAN


class CellVoltage:
    """The `Voltage` of `size` states: those of `cells`, and then some held at the reset."""

    def __init__(self, cells: Cells, size: int, model: VoltageModel) -> None:
        self._cells, self._model = cells, model
        self.values = np.append(cells.voltages, np.full(size - cells.size, model.v_reset))
        self.is_free = (np.arange(size) < cells.size).astype(np.float64)

    def power(self, exponent: int, about: float) -> np.ndarray:
        cells, found = self._cells, (self.values - about) ** exponent
        # What the most Gauss points miss of a higher power is orthogonal to a cell's polynomials.
        fine = Cells(cells.edges, np.full(len(cells.sizes), min(exponent + 1, MOST_STATES)))
        found[: cells.size] = (fine.voltages - about) ** exponent @ fine.projection(cells)
        return found

    @property
    def ends(self) -> np.ndarray:
        found, floor = np.zeros(len(self.values), dtype=bool), self._model.v_min
        found[0] = floor is None or self._cells.edges[0] > floor
        found[self._cells.size - 1] = not self._model._fires
        return found

    def above(self, voltage: float) -> np.ndarray:
        free = self._cells.above(np.array([voltage]), np.ones(1))
        return np.append(free, self.values[self._cells.size :] > voltage)

    def moved(self, change: Callable[[np.ndarray], np.ndarray]) -> scipy.sparse.csr_array:
        cells, size = self._cells, len(self.values)
        # Bisection finds from where each edge is reached, to the last of a float's 52 bits.
        low, high = (np.full(len(cells.edges), end) for end in cells.edges[[0, -1]])
        for _ in range(np.finfo(float).nmant):
            is_past = change(middle := 0.5 * (low + high)) >= cells.edges
            low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
        entries = cells.transport(cells, high[None], lambda _, voltages: change(voltages))
        held = scipy.sparse.diags_array(1 - self.is_free)
        return sparse_matrix(*flattened(entries)[1:], (size, size)) + held

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        cells, model = self._cells, self._model
        shares = cells.densities(masses) * cells.widths
        if not model._fires:
            return _grid_around(cells.edges, shares, spacing)
        held = np.cumsum(shares) > tuning.BELOW_GRID
        top = model.v_th if model._stated_v_th is None else model._stated_v_th
        extent = top - min(cells.edges[np.argmax(held) if held.any() else -1], model.v_reset)
        return regular_grid(top, extent, spacing)

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        held = cumulative & (grid.voltages[:, None] >= self.values[self._cells.size :] - 1e-9)
        return np.hstack([spline_rows(self._cells, grid, cumulative, mirrored=True), held])


class PointVoltage(CellVoltage):
    """The same where each state is a point mass at its voltage."""

    def power(self, exponent: int, about: float) -> np.ndarray:
        return (self.values - about) ** exponent

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        rows, free = super().smoothed(grid, cumulative), self._cells.voltages
        own = (
            _spline((grid.voltages[:, None] - x) / grid.spacing, cumulative)
            for x in (free, 2 * grid.top - free)
        )
        rows[:, : len(free)] = sum(own) / (1.0 if cumulative else grid.spacing)
        return rows


def _grid_around(edges: np.ndarray, shares: np.ndarray, spacing: float | None) -> Grid:
    """Return a grid for cells with these `shares` of the probability, and with no threshold."""
    below, above = (np.argmax(np.cumsum(x) > tuning.BELOW_GRID) for x in (shares, shares[::-1]))
    low, high = edges[below], edges[-1 - above]
    spacing = regular_grid(high, max(high - low, LEAST_SPAN), spacing).spacing
    top = spacing * (np.ceil(high / spacing) + 2)
    return regular_grid(top, top - low, spacing)


def regular_grid(top: float, extent: float, spacing: float | None) -> Grid:
    """Return points that reach `extent` down from `top`; by default, at a round spacing."""
    if spacing is None:
        rounds = np.outer(10.0 ** np.arange(-9, 9), [1, 2, 2.5, 5]).ravel()
        spacing = float(rounds[np.argmin(np.abs(np.log(rounds * tuning.GRID_POINTS / extent)))])
    if (count := int(extent / spacing) + 4) > tuning.MAX_GRID_POINTS:
        raise TooLargeError(
            f"resolution={spacing:g} mV gives {count} voltages, and the limit is "
            f"{tuning.MAX_GRID_POINTS}: take a coarser one."
        )
    return Grid(top, spacing, count)


def spline_rows(cells: Cells, grid: Grid, cumulative: bool, mirrored: bool) -> np.ndarray:
    """Return each state's smoothed density on `grid`, or its integral; `mirrored` at the top."""
    (top, spacing, size), points = grid, grid.voltages[:, None]
    knots = top - spacing * np.arange(size + 1, -1 if mirrored else -3, -1)
    # On these cells the splines are polynomials, so that the integrals are exact.
    edges = np.append(min(knots[0], cells.edges[0]) - spacing, knots)
    if mirrored and cells.edges[-1] > top + ROUND_OFF:  # the mirror folds what lies above back
        edges = np.append(edges, cells.edges[-1])
    fine = Cells(edges, np.full(len(edges) - 1, 5))
    rows = _spline((points - fine.voltages) / spacing, cumulative)
    if mirrored:
        rows = rows + _spline((points + fine.voltages - 2 * top) / spacing, cumulative)
    rows = rows @ fine.projection(cells)
    return rows if cumulative else rows / spacing


def _spline(offsets: np.ndarray, integrated: bool) -> np.ndarray:
    """Return the cubic B-spline on unit knots around 0, or its integral."""
    near, nearer = (np.maximum(knot - np.abs(offsets), 0.0) for knot in (2, 1))
    if not integrated:
        return (near**3 - 4 * nearer**3) / 6
    tail = (near**4 - 4 * nearer**4) / 24
    return np.where(offsets > 0, 1 - tail, tail)
