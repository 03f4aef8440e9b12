"""The search for a negative entry, in an operator that may be far too large to write out.

It is a branch and bound over the operator's train, which chooses an entry of one mode after the
other. Interval arithmetic bounds what the remaining modes can make of each choice. The diagonal is
searched apart from the rest: most negative terms are diagonal, so both bounds are then tight.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import tuning
from .._resources import TooLargeError
from ..tensor.linalg import Matrix, diagonal_like, each_once, entries, off_diagonal
from ..tensor.operators.kronecker import KroneckerOperator
from ..tensor.trains.operator_train import Edge, OperatorTrain, summed
from ..tuning import Limit

# The multiplications after which a search is given up, which takes some seconds.
_WORK: Limit[float] = 5e9
# What a step of the search costs beside its arithmetic, in multiplications.
_STEP_WORK: Limit[float] = 5e5


class Entry(NamedTuple):
    """The probability or rate `value` of going from the state `source` to the state `target`."""

    source: tuple[int, ...]
    target: tuple[int, ...]
    value: float


def negative_entry(operator: KroneckerOperator, tol: float, has_diagonal: bool) -> Entry | None:
    """Return an entry below ``-tol``, if there is one. The diagonal counts if it `has_diagonal`.

    Raises
    ------
    TooLargeError
        If the search ends at its limit, without such an entry and without a proof.
    """
    whole = operator._as_train()
    if operator.input_shape != operator.output_shape:
        return _search(whole, tol)
    found = _search(_moves(whole), tol)
    if found or not has_diagonal:
        return found
    return _search(whole.mapped(lambda _, matrix: _diagonal(matrix)), tol)


def _diagonal(matrix: Matrix) -> Matrix:
    return diagonal_like(matrix, matrix.diagonal())


def _moves(operator: OperatorTrain) -> OperatorTrain:
    """Return `operator` without its diagonal.

    Each channel a is split in two: 2a while no mode has moved, and 2a + 1 once one has.
    """
    last, found = len(operator.edges) - 1, []
    for mode, edges in enumerate(operator.edges):
        own: list[Edge] = []
        parts = each_once(lambda a: (_diagonal(a), off_diagonal(a)), (e.matrix for e in edges))
        for (a, b, weight, matrix), (stays, moves) in zip(edges, parts, strict=True):
            own.append(Edge(2 * a, 2 * b + 1, weight * entries(moves).any(), moves))
            if mode < last:
                own.append(Edge(2 * a, 2 * b, weight, stays))
            if mode > 0:
                own.append(Edge(2 * a + 1, 2 * b + 1, weight, matrix))
        found.append(own)
    return OperatorTrain(found)


class _EntryTable:
    """One mode's entries that are not zero in all its edges, with bounds on where they can lead.

    `low` and `high` bound the product of all later modes, for each channel on the mode's right.
    """

    def __init__(self, edges: list[Edge], low: np.ndarray, high: np.ndarray) -> None:
        between = defaultdict(list)
        for left, right, weight, matrix in edges:
            between[left, right].append((weight, matrix))
        self._lefts, rights = np.transpose(list(between))
        self._onward = scipy.sparse.eye_array(len(low), format="csr")[rights]
        blocks = [scipy.sparse.coo_array(summed(parts)) for parts in between.values()]
        shape = blocks[0].shape
        flat = np.concatenate([np.ravel_multi_index((x.row, x.col), shape) for x in blocks])
        # The first entry is always listed, so that no table is empty.
        places, numbers = np.unique(np.append(flat, 0), return_inverse=True)
        owners = np.arange(len(blocks)).repeat([x.nnz for x in blocks])
        data = np.concatenate([x.data for x in blocks])
        self.targets, self.sources = np.unravel_index(places, shape)
        self._values = scipy.sparse.csr_array(
            (data, (numbers[:-1], owners)), (len(places), len(blocks))
        )
        back = scipy.sparse.eye_array(self._lefts.max() + 1, format="csr")[self._lefts]
        least, most = (scipy.sparse.diags_array(x[rights]) @ back for x in (low, high))
        positive, negative = self._values.maximum(0), self._values.minimum(0)
        #: The same bounds with this mode included: (entries, channels on its left).
        self.low = positive @ least + negative @ most
        self.high = positive @ most + negative @ least

    def bounds(self, rows: np.ndarray) -> np.ndarray:
        """Return a lower bound (entries, rows) on all that each entry can make of each row."""
        return self.low @ rows.clip(min=0).T + self.high @ rows.clip(max=0).T

    def advanced(self, rows: np.ndarray, picks: np.ndarray) -> np.ndarray:
        """Take each of `rows` (count, channels) across the mode, by its entry in `picks`."""
        return (rows[:, self._lefts] * self._values[picks].toarray()) @ self._onward


def _search(operator: OperatorTrain, tol: float) -> Entry | None:
    tables: list[_EntryTable] = []
    low = high = np.ones(1)
    for edges in operator.edges[::-1]:
        tables.insert(0, table := _EntryTable(edges, low, high))
        low, high = (
            table.low.min(axis=0).toarray().ravel(),
            table.high.max(axis=0).toarray().ravel(),
        )
    # Each batch has the entries chosen so far (count, modes), and the product before the last.
    batches, work = [(np.zeros((1, 0), int), np.ones((1, 1)))], 0.0
    while batches:
        paths, rows = batches.pop()
        if mode := paths.shape[1]:
            rows = tables[mode - 1].advanced(rows, paths[:, -1])
        bounds = tables[mode].bounds(rows)
        picks, parents = np.nonzero(bounds < -tol)
        order = np.argsort(bounds[picks, parents], kind="stable")
        paths = np.column_stack([paths[parents[order]], picks[order]])
        if mode + 1 < len(tables):
            size = max(1, tuning.BLOCK_ENTRIES // max(tables[mode + 1].low.shape) // len(tables))
            # The most promising path goes first, and alone, since it mostly settles the matter.
            for batch in reversed(np.split(np.arange(len(paths)), range(1, len(paths), size))):
                if len(batch):
                    batches.append((paths[batch], rows[parents[order[batch]]]))
        elif len(paths):
            ends = [(x.sources[k], x.targets[k]) for x, k in zip(tables, paths[0], strict=True)]
            source, target = map(tuple, np.transpose(ends).tolist())
            return Entry(source, target, float(bounds.min()))
        work += _STEP_WORK + len(rows) * tables[mode].low.nnz + 100 * paths.size
        if batches and work > _WORK:
            raise TooLargeError("its terms cancel in too many ways to try them all.")
    return None
