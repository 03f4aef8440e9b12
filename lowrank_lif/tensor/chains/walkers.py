"""Sample paths of a chain in Kronecker form, many side by side (Gillespie's method).

A jump's target is drawn mode by mode, each given those before it. So no column is ever listed, and
the terms may be of either sign.
"""

import numpy as np
import scipy.sparse

from ..arguments import check_entries
from ..linalg import off_diagonal
from ..trains.operator_core import OperatorCore
from ..trains.operator_train import OperatorTrain


class _MoveTable:
    """For each state, its `targets`, and each block's entries there. The first target is itself."""

    def __init__(self, core: OperatorCore) -> None:
        blocks = [scipy.sparse.csr_array(block) for block in core.blocks]
        moves = scipy.sparse.csc_array(off_diagonal(sum(map(abs, blocks))))
        moves.eliminate_zeros()
        counts, states = np.diff(moves.indptr), np.arange(core.size)
        shape = core.size, 1 + counts.max(), len(blocks)
        check_entries(np.prod(shape, dtype=float), "A table of one mode's moves", "Split it up.")
        origins = states.repeat(counts)
        slots = 1 + np.arange(len(origins)) - moves.indptr[origins]
        self.targets, self.entries = states[:, None].repeat(shape[1], axis=1), np.zeros(shape)
        self.targets[origins, slots] = moves.indices
        for number, block in enumerate(blocks):
            self.entries[:, 0, number] = block.diagonal()
            if len(origins):
                self.entries[origins, slots, number] = block[moves.indices, origins]
        self.staying, self.leaving = self.entries[:, 0], self.entries[:, 1:].sum(axis=1)
        self.lefts, self.rights = core.lefts, core.rights
        self.to_left = np.eye(core.ranks[0])[core.lefts]
        self.to_right = np.eye(core.ranks[1])[core.rights]


class Walkers:
    """Paths of the chain of `loss` that begin in `states`, which have one row each."""

    def __init__(self, loss: OperatorTrain, states: np.ndarray, rng: np.random.Generator) -> None:
        self._modes = [_MoveTable(OperatorCore(edges)) for edges in (loss * -1.0).edges]
        self._rng, self.states = rng, states.copy()
        #: For each path, the sum of the mean times in the states that it has left.
        self.times = np.zeros(len(states))

    def jump(self) -> None:
        """Move each path to its next state."""
        count = len(self.states)
        # The rates of the later modes' paths on which some mode moves, and on which none does.
        moving, staying, later = np.zeros((count, 1)), np.ones((count, 1)), []
        for mode, own in zip(self._modes[::-1], self.states.T[::-1], strict=True):
            moving, staying = moving[:, mode.rights], staying[:, mode.rights]
            later.append((moving, either := moving + staying))
            moving = (mode.leaving[own] * either + mode.staying[own] * moving) @ mode.to_left
            staying = (mode.staying[own] * staying) @ mode.to_left
        self.times += 1 / np.maximum(moving[:, 0], 1e-300)
        left, has_moved, rows = np.ones((count, 1)), np.zeros((count, 1), bool), np.arange(count)
        draws = self._rng.random((len(self._modes), count, 1))
        for mode, own, draw in zip(self._modes, self.states.T, draws, strict=True):
            (moving, either), entries = later.pop(), mode.entries[own] * left[:, None, mode.lefts]
            rates = (entries @ either[:, :, None])[:, :, 0]
            rates[:, 0] = (entries[:, 0] * np.where(has_moved, either, moving)).sum(axis=1)
            sums = np.maximum(rates, 0.0).cumsum(axis=1)
            slots = (sums < draw * sums[:, -1:]).sum(axis=1)
            own[:], left = mode.targets[own, slots], entries[rows, slots] @ mode.to_right
            has_moved[:, 0] |= slots > 0
