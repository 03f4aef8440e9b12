"""One number for each column of an operator, such as its sum, and the states where it is extreme.

A mean over 10⁵⁰ columns hides any single one, and so does every method that orthogonalises. The
search here only ever compares single columns. After each mode it keeps the few partial states of
which all others are linear combinations, with coefficients of about 1 at most. If the number is
far from zero in any column, it is therefore far from zero in one of those that are kept.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import scipy.linalg
import scipy.sparse

from ..linalg import EPS, Matrix, each_once
from .operator_train import OperatorTrain


class _EdgeValues(NamedTuple):
    """A mode's edges: the channel that each leaves, its value in each state, and where it leads."""

    lefts: np.ndarray
    values: np.ndarray  # (states, edges)
    rights: scipy.sparse.csr_array  # (edges, channels)


class ColumnValues:
    """The tensor of ``values(operator) - offset``, for column sums or diagonals as `values`."""

    def __init__(
        self, operator: OperatorTrain, values: Callable[[Matrix], np.ndarray], offset: float = 0.0
    ) -> None:
        self._offset, self._modes = offset, list[_EdgeValues]()
        for edges, rank in zip(operator.edges, operator.ranks[1:], strict=True):
            lefts, rights, weights, matrices = zip(*edges, strict=True)
            onward = scipy.sparse.eye_array(rank, format="csr")[list(rights)]
            own = np.transpose(each_once(values, matrices)) * weights
            self._modes.append(_EdgeValues(np.array(lefts), own, onward))

    def at(self, states: np.ndarray) -> np.ndarray:
        """Return the entries at `states`, which have one row each."""
        rows = np.ones((len(states), 1))
        for mode, indices in zip(self._modes, states.T, strict=True):
            rows = (rows[:, mode.lefts] * mode.values[indices]) @ mode.rights
        return rows[:, 0] - self._offset

    def telling_states(self) -> np.ndarray:
        """Return states, one a row, among which are those with the most extreme entries."""
        states, rows = np.zeros((1, 0), int), np.ones((1, 1))
        for number, mode in enumerate(self._modes, 1):
            is_last = number == len(self._modes)
            own = np.arange(len(mode.values)) if is_last else _spanning_rows(mode.values)
            rows = np.vstack([(row[mode.lefts] * mode.values[own]) @ mode.rights for row in rows])
            kept = np.arange(len(rows)) if is_last else _spanning_rows(rows)
            before, index = np.divmod(kept, len(own))
            states, rows = np.column_stack([states[before], own[index]]), rows[kept]
        # For each partial state, the last mode's least and largest entry.
        table = rows.reshape(-1, len(own))
        ends = np.array([table.argmin(axis=1), table.argmax(axis=1)])
        return states[np.unique(ends + len(own) * np.arange(len(table)))]

    def largest(self, states: np.ndarray) -> np.ndarray:
        """Take the one of `states` that is farthest from zero, and improve it mode by mode."""
        state = states[abs(self.at(states)).argmax()].copy()
        rights: list[np.ndarray] = [np.ones(1)]
        for mode, index in zip(self._modes[:0:-1], state[:0:-1], strict=True):
            rights.append(np.bincount(mode.lefts, mode.values[index] * (mode.rights @ rights[-1])))
        left = np.ones(1)
        for k, mode in enumerate(self._modes):
            entries = mode.values @ (left[mode.lefts] * (mode.rights @ rights.pop()))
            state[k] = abs(entries - self._offset).argmax()
            left = (left[mode.lefts] * mode.values[state[k]]) @ mode.rights
        return state


def column_defects(operator: OperatorTrain, target: float) -> ColumnValues:
    """Return the sums of the columns, less `target`."""
    return ColumnValues(operator, lambda matrix: matrix.sum(axis=0), target)


def worst_column(operator: OperatorTrain) -> tuple[tuple[int, ...], float]:
    """Return the state whose column's sum is farthest from 1, and that sum less 1."""
    defects = column_defects(operator, 1.0)
    state = defects.largest(defects.telling_states())
    return tuple(state.tolist()), defects.at(state[None]).item()


def _spanning_rows(matrix: np.ndarray) -> np.ndarray:
    """Return the numbers of rows whose affine combinations give all others, to round-off."""
    sizes = abs(matrix).max(axis=0)
    scaled = np.column_stack([matrix / np.where(sizes, sizes, 1.0), np.ones(len(matrix))])
    triangle, order = scipy.linalg.qr(scaled.T, mode="r", pivoting=True, check_finite=False)
    pivots = abs(triangle.diagonal())
    return order[: np.count_nonzero(pivots > 16 * EPS * pivots[0])]
