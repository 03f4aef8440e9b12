"""A neuron's transition matrices for several jumps, on the positions that any of them fills."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse

from .. import tuning
from ..inputs.interpolation import JumpNodes


class Entries(NamedTuple):
    """Entries of one matrix for each of several maps, in four arrays that broadcast together.

    Positions may repeat, and values be zero.
    """

    maps: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


def flattened(*parts: Entries) -> Entries:
    """Return all entries of `parts`, in arrays of one axis."""
    arrays = zip(*(np.broadcast_arrays(*part) for part in parts), strict=True)
    return Entries(*(np.concatenate(each, axis=None) for each in arrays))


def sparse_matrix(
    rows: np.ndarray, columns: np.ndarray, values: np.ndarray, shape: tuple[int, int]
) -> scipy.sparse.csr_array:
    """Return the matrix of those `values` that are not zero. Those at one position add up."""
    kept = values != 0
    positions = rows[kept].astype(np.int32), columns[kept].astype(np.int32)
    return scipy.sparse.csr_array((values[kept], positions), shape)


class TransitionTable(NamedTuple):
    """`values` (nodes, positions), dense or sparse, at the positions (`rows`, `columns`)."""

    nodes: JumpNodes
    values: np.ndarray | scipy.sparse.csr_array
    rows: np.ndarray
    columns: np.ndarray
    size: int

    @classmethod
    def of(cls, nodes: JumpNodes, parts: Sequence[Entries], size: int) -> "TransitionTable":
        """Gather the entries that were found for `nodes`, in matrices of `size` rows."""
        count, table = len(nodes.points), None
        if size <= tuning.DENSE_STATES:  # marking is quicker than sorting, and copies less
            filled = np.zeros(size**2, dtype=bool)
            for positions in (places := [part.columns * size + part.rows for part in parts]):
                filled[positions] = True
            used, slots = np.flatnonzero(filled), np.cumsum(filled) - 1
            if count * len(used) <= 2 * tuning.BLOCK_ENTRIES:
                table = np.zeros((count, len(used)))
                for part, positions in zip(parts, places, strict=True):
                    flat = slots[positions] + part.maps * len(used)
                    np.add.at(table.ravel(), flat.ravel(), part.values.ravel())
        if table is None:
            maps, rows, columns, values = flattened(*parts)
            used, slots = np.unique(columns * size + rows, return_inverse=True)
            table = scipy.sparse.csr_array((values, (maps, slots)), (count, len(used)))
        return cls(nodes, table, used % size, used // size, size)

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """Lay `entries` (count, positions) out as (count, size, size), stored by columns."""
        matrices = np.zeros((len(entries), self.size**2))
        matrices[:, self.columns * self.size + self.rows] = entries
        return matrices.reshape(-1, self.size, self.size).swapaxes(1, 2)

    def sparse(self, entries: np.ndarray) -> scipy.sparse.csr_array:
        """Lay `entries` (positions,) out as one sparse matrix."""
        return sparse_matrix(self.rows, self.columns, entries, (self.size, self.size))
