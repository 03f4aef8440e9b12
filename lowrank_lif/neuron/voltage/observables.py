"""Smoothed densities and distribution functions, as functions of a chain's state.

Finite jumps put atoms and steps into the voltage's distribution, so its density has no value at a
point. What is reported is the density under a cubic B-spline, mirrored at threshold.
"""

from typing import Any, NamedTuple

import numpy as np

from ..._resources import TooLargeError
from .cells import Cells
from .chain import NeuronChain

_MAX_POINTS = 2000
_LEFT_OUT = 2e-6  # of the mass, below the grid


class Grid(NamedTuple):
    """`size` voltages, `spacing` apart, that end at `top`."""

    top: float
    spacing: float
    size: int

    @classmethod
    def covering(cls, chain: NeuronChain, spacing: float | None) -> "Grid":
        """Return a grid over the voltages that the neuron takes."""
        cells, model = chain.cells, chain.motion.model
        masses = np.add.reduceat(chain.stationary[: chain.fired], cells.starts)
        held = np.cumsum(masses) > _LEFT_OUT
        extent = model.v_th - min(cells.edges[np.argmax(held) if held.any() else -1], model.v_reset)
        if spacing is None:
            rounds = np.outer(10.0 ** np.arange(-6, 4), [1, 2, 2.5, 5]).ravel()
            spacing = float(rounds[np.argmin(np.abs(np.log(rounds * 130 / extent)))])
        if (count := int(extent / spacing) + 4) > _MAX_POINTS:
            raise TooLargeError(
                f"resolution={spacing:g} mV gives {count} voltages, and the limit is "
                f"{_MAX_POINTS}: take a coarser one."
            )
        return cls(model.v_th, spacing, count)

    @property
    def voltages(self) -> np.ndarray:
        """The grid's points, ascending."""
        return self.top - self.spacing * np.arange(self.size - 1, -1, -1)

    def functions(self, chain: NeuronChain, cumulative: bool) -> np.ndarray:
        """Return, one row a voltage, the density or distribution function of each state."""
        knots = self.top - self.spacing * np.arange(self.size + 1, -1, -1)
        edges = np.append(min(knots[0], chain.cells.edges[0]) - self.spacing, knots)
        # On these cells the splines are polynomials, so that the integrals are exact.
        fine = Cells(edges, np.full(len(knots), 5))
        points = self.voltages[:, None]
        direct = _spline((points - fine.voltages) / self.spacing, cumulative)
        mirrored = _spline((points + fine.voltages - 2 * self.top) / self.spacing, cumulative)
        rows = np.zeros((self.size, chain.size))
        rows[:, : chain.fired] = (direct + mirrored) @ fine.projection(chain.cells)
        if not cumulative:
            return rows / self.spacing
        rows[:, chain.fired :] = points >= chain.motion.model.v_reset - 1e-9
        return rows


def _spline(offsets: np.ndarray, integrated: bool) -> Any:
    """Return the cubic B-spline on unit knots around 0, or its integral."""
    near, nearer = (np.maximum(knot - np.abs(offsets), 0.0) for knot in (2, 1))
    if not integrated:
        return (near**3 - 4 * nearer**3) / 6
    tail = (near**4 - 4 * nearer**4) / 24
    return np.where(offsets > 0, 1 - tail, tail)
