"""An operator as a train of sparse block matrices: a matrix product operator.

Each mode has a list of edges, which lead from a channel of the bond on its left to one on its
right. The operator is the sum, over all paths, of the Kronecker product of the edges' matrices.
Terms that agree on one side of a bond share a channel there, so the ranks count the interactions
that cross the bond, and not the terms.
"""

from collections import defaultdict
from collections.abc import Callable, Hashable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ..linalg import Matrix, each_once


class Edge(NamedTuple):
    """``weight * matrix``, between two channels."""

    left: int
    right: int
    weight: float
    matrix: Matrix

    def turned(self) -> "Edge":
        """Return the edge as it is in the train of reversed modes."""
        return Edge(self.right, self.left, self.weight, self.matrix)


class OperatorTrain:
    """A square operator with one list of `edges` a mode. Each outer bond has a single channel."""

    def __init__(self, edges: Iterable[Iterable[Edge]]) -> None:
        listed = [_interned(mode) for mode in edges]
        self.shape = tuple(mode[0].matrix.shape[0] for mode in listed)
        merged, count = listed, None
        while count != (count := sum(map(len, merged))) and all(merged):
            merged = _turned(_merged_channels(_turned(_merged_channels(merged))))
        if not all(merged):  # the terms cancel
            merged = [[Edge(0, 0, 0.0, mode[0].matrix)] for mode in listed]
        self.edges = _numbered(merged)

    @classmethod
    def of_terms(cls, weights: np.ndarray, families: Sequence[Iterable[Matrix]]) -> "OperatorTrain":
        """Return ``Σ_t weights[t] · families[0][t] ⊗ families[1][t] ⊗ …``."""
        last = len(families) - 1
        return cls(
            [
                Edge(t * (k > 0), t * (k < last), 1.0 if k else weight, matrix)
                for t, (weight, matrix) in enumerate(zip(weights.tolist(), family, strict=True))
            ]
            for k, family in enumerate(families)
        )

    @property
    def ranks(self) -> list[int]:
        """The channels of each bond, the outer two included."""
        return [1, *(1 + max(edge.right for edge in mode) for mode in self.edges)]

    def __add__(self, other: "OperatorTrain") -> "OperatorTrain":
        offsets = [0, *self.ranks[1:-1], 0]
        return OperatorTrain(
            [
                [*mine, *(Edge(a + offsets[k], b + offsets[k + 1], w, m) for a, b, w, m in theirs)]
                for k, (mine, theirs) in enumerate(zip(self.edges, other.edges, strict=True))
            ]
        )

    def __mul__(self, factor: float) -> "OperatorTrain":
        first, *others = self.edges
        return OperatorTrain([[e._replace(weight=factor * e.weight) for e in first], *others])

    def shifted(self, shift: float) -> "OperatorTrain":
        """Return it plus `shift` times the identity."""
        families = [[scipy.sparse.eye_array(size, format="csr")] for size in self.shape]
        return self + OperatorTrain.of_terms(np.array([shift]), families)

    def mapped(self, change: Callable[[int, Matrix], Matrix]) -> "OperatorTrain":
        """Return it with ``change(mode, matrix)`` in place of each matrix."""
        changed = []
        for k, mode in enumerate(self.edges):
            matrices = each_once(partial(change, k), (edge.matrix for edge in mode))
            changed.append([e._replace(matrix=a) for e, a in zip(mode, matrices, strict=True)])
        return OperatorTrain(changed)

    def transposed(self) -> "OperatorTrain":
        """Return the transpose."""
        return self.mapped(lambda _, matrix: matrix.T)

    def path_sums(
        self, value: Callable[[int, Matrix], float]
    ) -> tuple[list[np.ndarray], list[np.ndarray]]:
        """Sum all paths to the left of each bond, and all to its right: one number a channel.

        Each matrix counts as the number ``value(mode, matrix)``.
        """
        ranks, tables = self.ranks, []
        for k, mode in enumerate(self.edges):
            tables.append(np.zeros(ranks[k : k + 2]))
            for left, right, weight, matrix in mode:
                tables[-1][left, right] += weight * value(k, matrix)
        lefts, rights = [np.ones(1)], [np.ones(1)]
        for forward, backward in zip(tables, tables[::-1], strict=True):
            lefts.append(lefts[-1] @ forward)
            rights.append(backward @ rights[-1])
        return lefts, rights[::-1]

    def mean_fields(
        self, tests: Sequence[np.ndarray], states: Sequence[np.ndarray]
    ) -> list[Matrix]:
        """Return each mode's matrix while the others are in `states`, and summed by `tests`."""
        lefts, rights = self.path_sums(lambda k, matrix: tests[k] @ (matrix @ states[k]))
        return [
            summed((lefts[k][a] * w * rights[k + 1][b], matrix) for a, b, w, matrix in mode)
            for k, mode in enumerate(self.edges)
        ]

    def unsigned(self) -> "OperatorTrain":
        """Return the sum of the magnitudes of all paths."""
        edges = ([Edge(a, b, abs(w), abs(m)) for a, b, w, m in mode] for mode in self.edges)
        return OperatorTrain(edges)

    def joined(self, modes: range, states: np.ndarray) -> list[Edge]:
        """Return the edges of several `modes` as one, which has only the `states` (count, modes).

        The states must be in lexical order. The Kronecker products are cut down mode by mode, and
        so never have the size of the whole product.
        """
        first = scipy.sparse.csr_array(np.ones((1, 1)))
        products = {(a, a): first for a in range(self.ranks[modes[0]])}
        prefixes = np.zeros(len(states), int)
        for k, column in zip(modes, states.T, strict=True):
            kept, prefixes = np.unique(prefixes * self.shape[k] + column, return_inverse=True)
            before, own = np.divmod(kept, self.shape[k])
            longer = defaultdict(list)
            for (a, b), product in products.items():
                for _, c, weight, matrix in (edge for edge in self.edges[k] if edge.left == b):
                    longer[a, c].append((weight, kronecker_part(product, matrix, before, own)))
            products = {ends: summed(parts) for ends, parts in longer.items()}
        return [Edge(a, b, 1.0, product) for (a, b), product in products.items()]

    def matrix(self) -> scipy.sparse.csr_array:
        """Return it as one sparse matrix."""
        states = np.zeros((1, 0), int)
        for size in self.shape:
            states = np.column_stack([states.repeat(size, 0), np.tile(range(size), len(states))])
        return self.joined(range(len(self.shape)), states)[0].matrix


def summed(parts: Iterable[tuple[float, Matrix]]) -> Matrix:
    """Return the weighted sum of matrices, which is sparse if all of them are."""
    (weight, first), *others = parts
    return sum((w * matrix for w, matrix in others), start=weight * first)


def kronecker_part(
    left: Matrix, right: Matrix, before: np.ndarray, own: np.ndarray
) -> scipy.sparse.csr_array:
    """Return the rows and columns ``(before[i], own[i])`` of ``left ⊗ right``. They ascend."""
    first, second = scipy.sparse.csr_array(left)[before], scipy.sparse.csr_array(right)[own]
    counts = [np.diff(matrix.indptr).astype(int) for matrix in (first, second)]
    lengths = counts[0] * counts[1]
    rows = np.arange(len(own)).repeat(lengths)
    i, j = np.divmod(np.arange(len(rows)) - (lengths.cumsum() - lengths)[rows], counts[1][rows])
    i, j = first.indptr[rows] + i, second.indptr[rows] + j
    kept, targets = (
        a.astype(int) * second.shape[1] + b
        for a, b in ((before, own), (first.indices[i], second.indices[j]))
    )
    columns = np.searchsorted(kept, targets).clip(max=len(kept) - 1)
    is_kept = kept[columns] == targets
    values = (first.data[i] * second.data[j])[is_kept]
    return scipy.sparse.csr_array((values, (rows[is_kept], columns[is_kept])), (len(own),) * 2)


def _interned(edges: Iterable[Edge]) -> list[Edge]:
    """Make equal matrices one object, by whose `id` they are known from then on."""
    listed, known = list(edges), dict[Hashable, Matrix]()

    def first_equal(matrix: Matrix) -> Matrix:
        if isinstance(matrix, np.ndarray):
            return known.setdefault(matrix.tobytes(), matrix)
        matrix = matrix.tocsr()
        parts = matrix.indptr, matrix.indices, matrix.data
        return known.setdefault(tuple(part.tobytes() for part in parts), matrix)

    matrices = each_once(first_equal, (edge.matrix for edge in listed))
    return [Edge(a, b, w, matrix) for (a, b, w, _), matrix in zip(listed, matrices, strict=True)]


def _turned(edges: list[list[Edge]]) -> list[list[Edge]]:
    return [[edge.turned() for edge in mode] for mode in edges[::-1]]


def _merged_channels(edges: list[list[Edge]]) -> list[list[Edge]]:
    """Merge channels whose paths to the right are proportional, and drop those that have none.

    Unlike an SVD, this mixes no rates of different sizes, and keeps the matrices sparse.
    """
    merged, renamed = [], {edge.right: (edge.right, 1.0) for edge in edges[-1]}
    for mode in edges[::-1]:
        matrices = {id(edge.matrix): edge.matrix for edge in mode}
        leaving: dict[int, dict[tuple[int, int], float]] = defaultdict(lambda: defaultdict(float))
        for left, right, weight, matrix in mode:
            if right in renamed:
                channel, factor = renamed[right]
                leaving[left][channel, id(matrix)] += factor * weight
        kept, renamed, known = [], {}, dict[Hashable, tuple[int, float]]()
        for left, weights in leaving.items():
            if not (weights := {key: w for key, w in weights.items() if w}):
                continue
            scale = max(weights.values(), key=abs)
            signature = frozenset((key, w / scale) for key, w in weights.items())
            channel, own_scale = known.setdefault(signature, (left, scale))
            renamed[left] = channel, scale / own_scale
            if channel == left:
                kept += [Edge(left, b, w, matrices[key]) for (b, key), w in weights.items()]
        merged.append(kept)
    return merged[::-1]


def _numbered(edges: list[list[Edge]]) -> list[list[Edge]]:
    """Number each bond's channels from 0."""
    numbered, lefts = [], {edges[0][0].left: 0}
    for mode in edges:
        rights = {name: k for k, name in enumerate(dict.fromkeys(edge.right for edge in mode))}
        numbered.append([Edge(lefts[a], rights[b], w, matrix) for a, b, w, matrix in mode])
        lefts = rights
    return numbered
