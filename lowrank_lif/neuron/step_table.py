"""A neuron's step for each of several jumps, on the matrix positions that any of them fills."""

from typing import Any, NamedTuple

import numpy as np
import scipy.sparse

from .. import tuning
from ..inputs.interpolation import JumpNodes


class Entries(NamedTuple):
    """Entries of one matrix for each of several maps. Positions may repeat, and values be zero."""

    maps: np.ndarray
    rows: np.ndarray
    columns: np.ndarray
    values: np.ndarray


class StepTable(NamedTuple):
    """`values` (nodes, positions), dense or sparse, at the positions (`rows`, `columns`)."""

    nodes: JumpNodes
    values: Any
    rows: np.ndarray
    columns: np.ndarray
    size: int

    @classmethod
    def of(cls, nodes: JumpNodes, found: Entries, size: int) -> "StepTable":
        """Gather the entries that were `found` for `nodes`, in matrices of `size` rows."""
        count, positions = len(nodes.points), found.columns * size + found.rows
        if size > tuning.DENSE_STATES:
            used, slots = np.unique(positions, return_inverse=True)
        else:  # marking is quicker than sorting
            filled = np.zeros(size**2, dtype=bool)
            filled[positions] = True
            used, slots = np.flatnonzero(filled), (np.cumsum(filled) - 1)[positions]
        table: Any
        if count * len(used) > 2 * tuning.BLOCK_ENTRIES:
            table = scipy.sparse.csr_array((found.values, (found.maps, slots)), (count, len(used)))
        else:
            table = np.bincount(found.maps * len(used) + slots, found.values, count * len(used))
            table = table.reshape(count, -1)
        return cls(nodes, table, used % size, used // size, size)

    def dense(self, entries: np.ndarray) -> np.ndarray:
        """Lay `entries` (count, positions) out as (count, size, size), stored by columns."""
        matrices = np.zeros((len(entries), self.size**2))
        matrices[:, self.columns * self.size + self.rows] = entries
        return matrices.reshape(-1, self.size, self.size).swapaxes(1, 2)

    def sparse(self, entries: np.ndarray) -> Any:
        """Lay `entries` (positions,) out as one sparse matrix."""
        kept = entries != 0
        positions = self.rows[kept], self.columns[kept]
        return scipy.sparse.csr_array((entries[kept], positions), (self.size, self.size))
