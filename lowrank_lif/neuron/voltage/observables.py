"""The voltage as a function of the state: its powers, densities and distribution functions.

Finite jumps put atoms and steps into the voltage's distribution, so its density has no value at a
point. What is reported is the density under a cubic B-spline, mirrored at threshold.
"""

from typing import Any

import numpy as np

from ... import tuning
from ..._resources import TooLargeError
from ...model.neurons import VoltageModel
from ..protocol import Grid
from .cells import Cells


class CellVoltage:
    """The `Voltage` of `size` states: those of `cells`, and then some held at the reset."""

    def __init__(self, cells: Cells, size: int, model: VoltageModel) -> None:
        self._cells, self._model = cells, model
        self.values = np.append(cells.voltages, np.full(size - cells.size, model.v_reset))
        self.is_free = (np.arange(size) < cells.size).astype(np.float64)

    def power(self, exponent: int, about: float) -> np.ndarray:
        cells, found = self._cells, (self.values - about) ** exponent
        fine = Cells(cells.edges, np.full(len(cells.sizes), exponent + 1))
        found[: cells.size] = (fine.voltages - about) ** exponent @ fine.projection(cells)
        return found

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        cells, model = self._cells, self._model
        held = np.cumsum(cells.densities(masses) * cells.widths) > tuning.BELOW_GRID
        extent = model.v_th - min(cells.edges[np.argmax(held) if held.any() else -1], model.v_reset)
        if spacing is None:
            rounds = np.outer(10.0 ** np.arange(-6, 4), [1, 2, 2.5, 5]).ravel()
            spacing = float(rounds[np.argmin(np.abs(np.log(rounds * tuning.GRID_POINTS / extent)))])
        if (count := int(extent / spacing) + 4) > tuning.MAX_GRID_POINTS:
            raise TooLargeError(
                f"resolution={spacing:g} mV gives {count} voltages, and the limit is "
                f"{tuning.MAX_GRID_POINTS}: take a coarser one."
            )
        return Grid(model.v_th, spacing, count)

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        cells, (top, spacing, size), points = self._cells, grid, grid.voltages[:, None]
        knots = top - spacing * np.arange(size + 1, -1, -1)
        # On these cells the splines are polynomials, so that the integrals are exact.
        edges = np.append(min(knots[0], cells.edges[0]) - spacing, knots)
        fine = Cells(edges, np.full(len(knots), 5))
        direct = _spline((points - fine.voltages) / spacing, cumulative)
        mirrored = _spline((points + fine.voltages - 2 * top) / spacing, cumulative)
        held = cumulative & (points >= self.values[cells.size :] - 1e-9)
        rows = np.hstack([(direct + mirrored) @ fine.projection(cells), held])
        return rows if cumulative else rows / spacing


def _spline(offsets: np.ndarray, integrated: bool) -> Any:
    """Return the cubic B-spline on unit knots around 0, or its integral."""
    near, nearer = (np.maximum(knot - np.abs(offsets), 0.0) for knot in (2, 1))
    if not integrated:
        return (near**3 - 4 * nearer**3) / 6
    tail = (near**4 - 4 * nearer**4) / 24
    return np.where(offsets > 0, 1 - tail, tail)
