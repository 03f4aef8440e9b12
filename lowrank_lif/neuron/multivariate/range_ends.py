"""The error that comes from cutting a variable's range off.

What a step takes past an end of the cells stays at that end. So the variable falls short by its
mean overshoot in each step. To first order, a stationary mean changes by that overshoot times the
slope of its adjoint solution: the excess that a start from each state adds over all later steps.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ...inputs.jumps import Maps
from ...inputs.laws import Law
from ...tensor.linalg import mode_product
from ..voltage.cells import Cells, with_edges

# Distances from an end, in its cell's width, at which the quadrature has edges. They are graded,
# since the values from which one step overshoots may be a thin layer.
_DISTANCES = np.geomspace(1e-5, 0.5, 12)


class AxisStep(NamedTuple):
    """How one step moves the variable that has these `cells`.

    `drifted` takes n of its values to where they drift, in an array that broadcasts against the
    states with n along its own axis. Then it jumps by the `law`, which is weighed at `v_th`.
    `cut_sides` has −1 if its lower end is artificial, and +1 if its upper end is.
    """

    cells: Cells
    drifted: Callable[[np.ndarray], np.ndarray]
    law: Law
    v_th: float
    cut_sides: tuple[int, ...] = (-1, 1)

    def overshoot(self, values: np.ndarray, side: int) -> np.ndarray:
        """Return the mean distance by which a step takes `values` past the end on that `side`."""
        maps, end = Maps.of(self.law.points, self.v_th), self.cells.edges[0 if side < 0 else -1]
        drifted = self.drifted(values)
        # It is linear between the values that one of the jumps takes exactly to the end.
        reach = drifted.min(), drifted.max()
        knots = np.unique([*reach, *np.clip(maps.before(end), *reach)])
        beyond = np.maximum(side * (maps.after(knots[:, None]) - end), 0.0)
        return np.interp(drifted, knots, beyond @ self.law.masses)


def end_effects(
    steps: Sequence[AxisStep], stationary: np.ndarray, adjoint: np.ndarray
) -> list[float]:
    """Return by how much a stationary mean would grow without each of the artificial ends.

    `stationary` and `adjoint` have an axis for each of the `steps`. States past its cells are held.
    """
    found = []
    for axis, step in enumerate(steps):
        cells = step.cells
        near = cells.edges[[0, -1]] + np.outer(_DISTANCES, cells.widths[[0, -1]] * [1, -1])
        edges = with_edges(cells.edges, near.ravel(), 0.0)
        graded = Cells(edges, np.full(len(edges) - 1, cells.sizes.max()))
        free = stationary.take(range(cells.size), axis)
        masses = mode_product(free, graded.projection(cells), axis)
        for side in step.cut_sides:
            overshoot = step.overshoot(graded.voltages, side)
            lost = np.sum(masses * overshoot, axis, keepdims=True)
            # The cut itself makes the adjoint flat wherever a step overshoots. So its slope spans
            # twice that distance, and at least a whole cell.
            last = 0 if side < 0 else -1
            is_near = np.abs(cells.voltages - cells.edges[last]) < 2 * overshoot.max()
            count = max(cells.sizes[last], int(is_near.sum()), 2)
            outer, inner = (0, count - 1) if side < 0 else (cells.size - 1, cells.size - count)
            rise = adjoint.take([outer], axis) - adjoint.take([inner], axis)
            distance = abs(cells.voltages[outer] - cells.voltages[inner])
            found.append(float(np.sum(lost * rise) / distance))
    return found
