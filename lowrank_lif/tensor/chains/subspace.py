"""A chain on a set of states that it never leaves, in as few and as small modes as that allows.

Between two bonds at which the set's diagram has a single node lies a group of modes, and the set is
the product of its groups. A group of few states becomes one mode that lists them. In the others,
each mode keeps the states that occur, and the diagram's arcs tell which combinations do.
"""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import NamedTuple, TypeVar

import numpy as np
import scipy.sparse
import scipy.sparse.csgraph
from numpy.typing import ArrayLike

from ... import tuning
from ..arguments import check_entries
from ..formats.lowrank import with_error
from ..formats.tensors import TensorTrain
from ..formats.train import move_centre_right, right_orthogonalised
from ..formats.truncation import NOISE, tail_norms
from ..linalg import svd
from ..trains.amen import Arcs, free_arcs
from ..trains.coordinates import LARGEST_NORM
from ..trains.operator_train import OperatorTrain

T = TypeVar("T")


class _JoinedMode(NamedTuple):
    """Some `modes` as one. Its `states` have one column each; its `arcs` number those rows."""

    modes: range
    states: np.ndarray
    arcs: np.ndarray


class Subspace:
    """The set of `arcs` among all states of `shape`. It has one mode if it `is_listed`."""

    def __init__(self, shape: Sequence[int], arcs: Arcs, is_listed: bool = False) -> None:
        self._shape, self._arcs, self._modes = shape, arcs, list[_JoinedMode]()
        #: The number of its states, up to 1e100.
        self.size = _count(arcs)
        bonds = [0, *(k + 1 for k, rows in enumerate(arcs) if not rows[:, 2].any())]
        for first, end in pairwise([0, len(shape)] if is_listed else bonds):
            if is_listed or _count(arcs[first:end]) <= tuning.MAX_JOINED_STATES:
                states = _listed(arcs[first:end])
                rows = free_arcs(len(states))
                self._modes.append(_JoinedMode(range(first, end), states, rows))
                continue
            for k in range(first, end):
                states, numbers = np.unique(arcs[k][:, 1], return_inverse=True)
                rows = np.column_stack([arcs[k][:, 0], numbers, arcs[k][:, 2]])
                self._modes.append(_JoinedMode(range(k, k + 1), states[:, None], rows))
        # Of three modes, the largest is cheapest at an end, where it has only one rank.
        sizes = [len(mode.states) for mode in self._modes]
        self._is_swapped = self.is_product and len(sizes) == 3 and sizes[1] > 4 * max(sizes[::2])

    @classmethod
    def whole(cls, shape: Sequence[int]) -> "Subspace":
        """Return that of all states."""
        return cls(shape, list(map(free_arcs, shape)))

    def listed(self) -> "Subspace":
        """Return the same set as one mode."""
        return Subspace(self._shape, self._arcs, True)

    @property
    def shape(self) -> tuple[int, ...]:
        """The sizes of its own modes."""
        return tuple(self._ordered([len(mode.states) for mode in self._modes]))

    def _ordered(self, items: Sequence[T]) -> list[T]:
        """Take one item a mode from the chain's order to its own, or back."""
        return [items[k] for k in (0, 2, 1)] if self._is_swapped else list(items)

    def named(self, rows: ArrayLike) -> list[list[int]]:
        """Return states that have one index for each of its own modes as those of the chain."""
        columns = zip(self._modes, self._ordered(list(np.transpose(rows))), strict=True)
        return np.hstack([mode.states[column] for mode, column in columns]).tolist()

    @property
    def is_product(self) -> bool:
        """Whether every combination of its own modes' states belongs to the set."""
        return not any(mode.arcs[:, 2].any() for mode in self._modes)

    @property
    def arcs(self) -> Arcs | None:
        """Its own modes' arcs, unless it is their product."""
        return None if self.is_product else [mode.arcs for mode in self._modes]

    @property
    def has_sectors(self) -> bool:
        """Whether its arcs read both ways, as those of a product or a conserved quantity do."""
        return all(len(np.unique(x[:, 1:], axis=0)) == len(x) for x in self.arcs or ())

    def operator(self, operator: OperatorTrain) -> OperatorTrain:
        """Return the rows and columns of `operator` that it has."""
        found = OperatorTrain(
            operator.edges[modes[0]]
            if states.shape == (self._shape[modes[0]], 1)
            else operator.joined(modes, states)
            for modes, states, _ in self._modes
        )
        if not self._is_swapped:
            return found
        first, middle, last = found.edges
        paths = [
            (a.weight * b.weight * c.weight, a.matrix, c.matrix, b.matrix)
            for b in middle
            for a in first
            for c in last
            if (a.right, c.left) == (b.left, b.right)
        ]
        weights, *families = zip(*paths, strict=True)
        return OperatorTrain.of_terms(np.array(weights), families)

    def distribution(self, weights: Sequence[np.ndarray]) -> TensorTrain:
        """Return the distribution on the set that is a product of each mode's `weights`."""
        cores, masses = [], np.ones(1)
        for (_, _, arcs), own in zip(self._ordered(self._modes)[::-1], weights[::-1], strict=True):
            shape = arcs[:, 0].max() + 1, len(own), len(masses)
            check_entries(
                10 * np.prod(shape, dtype=float), "A chain's closed class", "Split it up."
            )
            core = np.zeros(shape)
            core[tuple(arcs.T)] = own[arcs[:, 1]]
            masses = core.sum(axis=1) @ masses
            cores.append(core / masses.max())
            masses = masses / masses.max()
        return TensorTrain._of(cores[::-1])

    def restricted(self, train: TensorTrain) -> TensorTrain:
        """Return the entries of `train` that it has."""
        cores = []
        for modes, states, _ in self._modes:
            core = train.cores[modes[0]].swapaxes(0, 1)[states[:, 0]]
            for k, column in zip(modes[1:], states.T[1:], strict=True):
                before, core = core, np.empty((*core.shape[:2], train.cores[k].shape[2]))
                for index in np.unique(column):
                    core[column == index] = before[column == index] @ train.cores[k][:, index]
            cores.append(core.swapaxes(0, 1))
        return TensorTrain._of(cores).transpose(*self._ordered(range(len(cores))))

    def expanded(self, train: TensorTrain, tol: float) -> tuple[TensorTrain, float]:
        """Return `train` over all states, and the share of its norm that was cut, up to `tol`."""
        norm, splits = train.norm(), len(self._shape) - len(self._modes)
        lost = 0.0
        if self._is_swapped:
            tucker = with_error(train, 0.0).to_tucker()._truncated(1.0, tol, [None] * 3, True)
            (first, last, middle), lost = tucker.factors, tucker.error / norm
            core = middle @ tucker.core.swapaxes(1, 2)
            train = TensorTrain._of([first[None], core, last.T[:, :, None]])
        # Over many modes, the Frobenius norm does not see the mass, and only round-off may be cut.
        is_cut = splits and norm * math.prod(map(math.sqrt, self.shape)) <= LARGEST_NORM
        given = right_orthogonalised(train.cores) if is_cut else list(train.cores)
        cores, missed = [], []
        for number, (modes, states, _) in enumerate(self._modes):
            core = given[number]
            for k in modes[:-1]:
                allowed = tol * norm / math.sqrt(splits) if is_cut else 0.0
                first, core, states, cut = _split(core, states, self._shape[k], allowed)
                cores.append(first)
                missed.append(cut / norm if is_cut else NOISE)
            cores.append(np.zeros((len(core), self._shape[modes[-1]], core.shape[2])))
            cores[-1][:, states[:, 0]] = core
            if is_cut and number + 1 < len(given):
                pair = [cores[-1], given[number + 1]]
                move_centre_right(pair, 0)
                cores[-1], given[number + 1] = pair
        return TensorTrain._of(cores), math.hypot(lost, *missed)


def _split(
    core: np.ndarray, states: np.ndarray, size: int, allowed: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, float]:
    """Take the first of the modes whose `states` a core lists into an orthonormal core of its own.

    Return that, the core and states of the others, and the norm that was cut. States that never go
    together fall into separate blocks, which keeps the SVDs small and the zeros exact.
    """
    (left, _, right), firsts = core.shape, states[:, 0]
    others, rests = np.unique(states[:, 1:], axis=0, return_inverse=True)
    rests, total = rests.ravel(), size + len(others)
    graph = scipy.sparse.coo_array((np.ones(len(states)), (firsts, size + rests)), (total, total))
    labels = scipy.sparse.csgraph.connected_components(graph, directed=False)[1][firsts]
    blocks = []
    for picks in (labels == label for label in np.unique(labels)):
        (rows, i), (columns, j) = (
            np.unique(x[picks], return_inverse=True) for x in (firsts, rests)
        )
        check_entries(8 * left * len(rows) * len(columns) * right, "The result", "Loosen tol.")
        block = np.zeros((left, len(rows), len(columns), right))
        block[:, i, j] = core[:, picks]
        blocks.append((rows, columns, *svd(block.reshape(left * len(rows), -1))))
    values = np.sort(np.concatenate([block[3] for block in blocks]))[::-1]
    tails = tail_norms(values)
    least = values[max(int(np.argmax(tails <= max(allowed, NOISE * tails[0]))), 1) - 1]
    rank, done = int(np.sum(values >= least)), 0
    first, rest = np.zeros((left, size, rank)), np.zeros((rank, len(others), right))
    for rows, columns, vectors, own, coefficients in blocks:
        count = int(np.sum(own >= least))
        kept, done = slice(done, done + count), done + count
        first[:, rows, kept] = vectors[:, :count].reshape(left, len(rows), count)
        weighted = own[:count, None] * coefficients[:count]
        rest[kept, columns] = weighted.reshape(count, len(columns), right)
    return first, rest, others, float(tails[rank])


def mass_within(train: TensorTrain, arcs: Arcs) -> float:
    """Return the sum of `train` over the set with the given `arcs`."""
    rows = np.ones((1, 1))
    for core, own in zip(train.cores, arcs, strict=True):
        before, rows = rows, np.zeros((own[:, 2].max() + 1, core.shape[2]))
        for index in np.unique(own[:, 1]):
            nodes, _, later = own[own[:, 1] == index].T
            np.add.at(rows, later, before[nodes] @ core[:, index])
    return rows.item()


def _count(arcs: Arcs) -> float:
    counts = np.ones(1)
    for rows in arcs:
        counts = np.minimum(np.bincount(rows[:, 2], counts[rows[:, 0]]), 1e100)
    return counts.item()


def _listed(arcs: Arcs) -> np.ndarray:
    """Return the states (count, modes) of a set, in lexical order."""
    states, nodes = np.zeros((1, 0), int), np.zeros(1, int)
    for rows in arcs:
        first, end = (np.searchsorted(rows[:, 0], nodes, side) for side in ("left", "right"))
        counts = end - first
        picks = np.arange(counts.sum()) + (end - counts.cumsum()).repeat(counts)
        states = np.column_stack([states.repeat(counts, axis=0), rows[picks, 1]])
        nodes = rows[picks, 2]
    return states
