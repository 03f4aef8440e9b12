"""A user's Markov chain, checked: a transition matrix or a generator, and its range of rates.

A chain is defined by its moves between different states. Its diagonal is made anew from those,
since ``1 − e`` has lost most digits of a small e.
"""

import math
from bisect import bisect_left
from collections.abc import Callable, Sequence
from functools import cached_property
from numbers import Integral
from typing import Any

import numpy as np
import scipy.sparse

from ... import tuning
from ...tuning import Fitted, Limit
from ..arguments import checked_index
from ..formats.tensors import TensorTrain, Tucker
from ..linalg import (
    EPS,
    Matrix,
    column_sums,
    dense,
    diagonal_like,
    each_once,
    entries,
    frobenius,
    off_diagonal,
)
from ..operators.kronecker import KroneckerOperator
from ..trains.columns import column_defects
from ..trains.operator_train import Edge, OperatorTrain
from .listed import classes, narrow_order, settling_time

# The time that elimination spends on each state beside its arithmetic (some 15 µs), in operations.
# Without it, a narrow band of millions of states would seem quick, and take a minute or more.
PIVOT_COST: Fitted[float] = 2e4
# The operations of an elimination that takes under a second. Up to these, a chain is eliminated
# before sweeps are tried, and so is each mode to find its time to settle.
QUICK_ELIMINATION: Limit[float] = 5e8

# The relative error that a column's sum may have, if the entries are in double precision.
_COLUMN_SUMS = 1e-9
# The number of modes above which a warning says that marginals are more accurate than entries.
_MANY_MODES = 30
_SINGLE_PRECISION = 4 * float(np.finfo(np.float32).eps)


class CheckedChain:
    """The chain of `operator`, which is refused unless it is a transition or a generator."""

    def __init__(self, operator: KroneckerOperator) -> None:
        if not isinstance(operator, KroneckerOperator):
            raise TypeError(
                f"operator must be a SumOfKronecker, got {type(operator).__name__}. "
                "For a single matrix, give SumOfKronecker([1.0], [[matrix]])."
            )
        if operator.input_shape != operator.output_shape:
            raise ValueError(
                f"operator takes shape {operator.input_shape} to {operator.output_shape}, but a "
                "Markov chain's must be square in every mode."
            )
        self.operator, self.shape, self.moves = operator, operator.input_shape, operator._as_train()
        self.is_generator = _is_generator(self.moves, self._summed_over_terms(_column_size, True))
        #: Whether terms may cancel each other's moves, so that a nonzero entry proves no move.
        self.is_signed = _has_negative_moves(self.moves)

    def state(self, x: Any, name: str) -> Tucker | TensorTrain:
        """Return a tensor, an array or one index a mode as a low-rank tensor of its shape."""
        if isinstance(x, Integral):
            x = [x]
        is_listed = isinstance(x, Sequence | np.ndarray) and np.ndim(x) == 1
        is_indexed = is_listed and len(x) == len(self.shape) and np.asarray(x).dtype.kind in "iu"
        if not is_listed or (len(x) == math.prod(self.shape) and not is_indexed):
            return self.operator._low_rank(x, name)
        if len(x) != len(self.shape):
            raise ValueError(
                f"{name} has {len(x)} entries, but the chain has the shape {self.shape}. "
                "Give one index a mode, or a distribution of that shape."
            )
        indices = [checked_index(i, k, self.shape[k]) for k, i in enumerate(x)]
        rows = (np.eye(1, size, i) for size, i in zip(self.shape, indices, strict=True))
        return TensorTrain._of([row[:, :, None] for row in rows])

    @cached_property
    def loss(self) -> OperatorTrain:
        """The generator's negative, or the identity less the transition matrix."""
        return loss_of(self.moves)

    @cached_property
    def mode_generators(self) -> list[Matrix]:
        """Each mode's generator while all states of the others are equally likely."""
        ones = [np.ones(size) for size in self.shape]
        return [-field for field in self.loss.mean_fields(ones, [x / len(x) for x in ones])]

    @cached_property
    def fastest(self) -> float:
        """An upper bound on the rate at which any state is left."""
        bound = self.loss.unsigned().path_sums(lambda _, a: a.diagonal().max())[0][-1].item()
        return bound if self.is_generator or self.is_signed else min(bound, 1.0)

    @cached_property
    def slowest(self) -> float:
        """The least rate of a move that some mode's classes depend on."""
        return min([self.fastest, *map(_bottleneck, self.mode_generators)])

    @cached_property
    def entries_per_state(self) -> float:
        """The mean number of entries in a column of all terms' matrices."""
        return self._summed_over_terms(lambda a: np.count_nonzero(entries(a)) / a.shape[0], False)

    def _summed_over_terms(self, size: Callable[[Matrix], float], is_weighted: bool) -> float:
        """Return the sum over the terms of the product of their matrices' sizes."""
        terms = self.operator._as_sum()
        with np.errstate(over="ignore"):
            sizes = np.prod([each_once(size, family) for family in terms._factors], axis=0)
            return float(sizes @ abs(terms.weights) if is_weighted else sizes.sum())

    @cached_property
    def settling(self) -> float:
        """The longest time that a mode takes to settle, in units of the fastest rate's.

        It shows a barrier that is rarely crossed, though no single rate is slow.
        """
        times = [0.0]
        for generator in self.mode_generators:
            moves = scipy.sparse.csr_array(off_diagonal(generator)).maximum(0)
            moves.eliminate_zeros()
            order, width = narrow_order(moves)
            if len(order) * (width**2 + PIVOT_COST) <= QUICK_ELIMINATION:
                times.append(settling_time(moves[order][:, order]))
        return max(times) * self.fastest

    def stiffness(self) -> str:
        """Return a sentence on how stiff the chain is, or none if it is not."""
        if self.fastest <= tuning.STIFF * self.slowest:
            if self.settling <= tuning.STIFF**2:  # diffusion alone takes the square of a size
                return ""
            return (
                f" The chain is stiff: a mode takes {self.settling:.2g} times as long to settle as "
                "the fastest move, as over a high barrier. Solve for each side of it alone."
            )
        return (
            f" The chain is stiff: its rates range from {self.slowest:.2g} to {self.fastest:.2g}. "
            "Solve the fast part alone, and give the slow part its mean rates."
        )

    def advice(self) -> str:
        """Return what may have kept a result from its tolerance."""
        long = " Over so many modes, marginals of a few are far more accurate than single entries."
        return self.stiffness() or long * (len(self.shape) > _MANY_MODES)

    def require_stable_modes(self) -> None:
        """Refuse negative entries that make a mode's own powers grow."""
        for mode, generator in enumerate(self.mode_generators):
            if generator.shape[0] > tuning.DENSE_STATES:
                continue
            transition = np.eye(generator.shape[0]) + dense(generator) / (
                (self.fastest or 1.0) if self.is_generator else 1.0
            )
            if (
                transition.min() < -_COLUMN_SUMS
                and (radius := abs(np.linalg.eigvals(transition)).max()) > 1.001
            ):
                raise self.negative_entries(f"mode {mode} grows {radius:.3g}-fold in a step")

    def negative_entries(self, evidence: str) -> ValueError:
        """Return the error for an operator whose negative entries show in `evidence`."""
        if self.is_generator:
            return ValueError(
                f"operator is not a generator: it has negative entries off its diagonal, and "
                f"{evidence}. Is its sign the wrong way round?"
            )
        return ValueError(
            f"operator is not stochastic: it has negative entries, and {evidence}. "
            "If it is I + Q / rate for a generator Q, give Q itself."
        )


def loss_of(moves: OperatorTrain) -> OperatorTrain:
    """Return the diagonal of the columns' sums, less `moves`, without any cancellation.

    With D for the column sums of A, ``D_1 ⊗ D_2 − A_1 ⊗ A_2`` is
    ``(D_1 − A_1) ⊗ D_2 + A_1 ⊗ (D_2 − A_2)``, and so on. Each path has one such difference, which
    is made of the entries off the diagonal alone. Each channel a is split in two: 2a before that
    difference, and 2a + 1 after it.
    """
    last, found = len(moves.shape) - 1, []
    for mode, edges in enumerate(moves.edges):
        own: list[Edge] = []
        parts = each_once(_sums_and_loss, (edge.matrix for edge in edges))
        for (a, b, weight, matrix), (sums, loss) in zip(edges, parts, strict=True):
            own.append(Edge(2 * a, 2 * b + 1, weight * entries(loss).any(), loss))
            if mode < last:
                own.append(Edge(2 * a, 2 * b, weight, matrix))
            if mode > 0:
                own.append(Edge(2 * a + 1, 2 * b + 1, weight, sums))
        found.append(own)
    return OperatorTrain(found)


def _is_generator(moves: OperatorTrain, size: float) -> bool:
    """Tell a generator from a transition, and refuse the rest. The terms sum to about `size`."""
    coarse = _SINGLE_PRECISION * sum(
        any(_is_single(x) for edge in edges for x in (edge.weight, entries(edge.matrix)))
        for edges in moves.edges
    )

    def faults(operator: OperatorTrain) -> list[tuple[tuple[int, ...], float] | None]:
        """For the sums 0 and 1, return the worst column that misses it, and by how much."""
        states, found = column_defects(operator, 0.0).telling_states(), []
        magnitudes = column_defects(operator.unsigned(), 0.0)
        for defects in column_defects(operator, 0.0), column_defects(operator, 1.0):
            tried = np.vstack([defects.largest(states), states])
            # A column of small entries may still carry the round-off of the large ones.
            allowed = (_COLUMN_SUMS + coarse) * magnitudes.at(tried) + (64 * EPS + coarse) * size
            missed = abs(defects.at(tried))
            worst = (missed * (missed > allowed)).argmax()
            is_wrong = missed[worst] > allowed[worst]
            found.append((tuple(tried[worst].tolist()), missed[worst]) if is_wrong else None)
        return found

    as_generator, as_transition = faults(moves)
    if as_generator is None or as_transition is None:
        return as_generator is None
    kinds = (0, "a generator"), (1, "a transition matrix")
    for (target, kind), fault in zip(kinds, faults(moves.transposed()), strict=True):
        if fault is None:
            raise ValueError(
                f"operator is {kind} the other way round: its rows sum to {target}, where its "
                "columns must. Entry (i, j) leads from j to i, so give operator.T, the transpose."
            )
    mean = moves.path_sums(lambda _, matrix: matrix.sum() / matrix.shape[1])[0][-1].item()
    if abs(mean) < min(abs(mean - 1), 0.5 * size):
        raise ValueError(
            f"operator is not a generator: its columns must sum to 0, and miss that by "
            f"{as_generator[1]:.2g} in state {as_generator[0]}. SumOfKronecker.from_events makes "
            "the diagonal. Probability that is lost needs a state of its own."
        )
    raise ValueError(
        f"operator is not stochastic: its columns must sum to 1, and miss that by "
        f"{as_transition[1]:.2g} in state {as_transition[0]}. Divide each column by its sum. If "
        "its entries are rates, SumOfKronecker.from_events makes their generator, whose columns "
        "sum to 0."
    )


def _column_size(matrix: Matrix) -> float:
    return frobenius(abs(matrix).sum(axis=0)) / math.sqrt(matrix.shape[1])


def _is_single(values: np.ndarray | float) -> bool:
    """Tell whether `values` use the digits of single precision, and no more. Counts are exact."""
    values = np.asarray(values)
    with np.errstate(over="ignore"):
        single, half = (np.all(values.astype(x) == values) for x in (np.float32, np.float16))
    return bool(single and not half and np.any((values % 1 != 0) | (abs(values) > 2**24)))


def _has_negative_moves(moves: OperatorTrain) -> bool:
    """Tell whether some path has a negative entry off the diagonal."""

    def kinds(matrix: Matrix) -> set[tuple[bool, float]]:
        parts = (False, matrix.diagonal()), (True, entries(off_diagonal(matrix)))
        return {(is_off, sign) for is_off, x in parts for sign in (1, -1) if np.any(sign * x > 0)}

    seen: dict[int, set[tuple[bool, float]]] = {0: {(False, 1)}}
    for edges in moves.edges:
        before, seen = seen, {}
        for edge, own in zip(edges, each_once(kinds, (e.matrix for e in edges)), strict=True):
            seen.setdefault(edge.right, set()).update(
                (was_off or is_off, sign * other * np.sign(edge.weight))
                for was_off, sign in before[edge.left]
                for is_off, other in own
            )
    return (True, -1) in seen[0]


def _sums_and_loss(matrix: Matrix) -> tuple[Matrix, Matrix]:
    moves, sums = off_diagonal(matrix), matrix.sum(axis=0)
    if not entries(moves).any():
        return matrix, moves
    # Stochastic factors then share the identity's channel.
    sums = np.where(abs(sums - 1) <= 16 * EPS, 1.0, sums)
    return diagonal_like(matrix, sums), column_sums(moves) - moves


def _bottleneck(generator: Matrix) -> float:
    """Return the largest rate such that slower moves make no difference to the classes."""
    moves = scipy.sparse.csr_array(off_diagonal(generator))
    if not len(rates := np.unique(moves.data[moves.data > 0])):
        return math.inf

    def structure(least: float) -> tuple[int, int]:
        labels, closed = classes(moves >= least)
        return labels.max(), len(closed)

    whole = structure(rates[0])
    return float(rates[bisect_left(rates, True, key=lambda x: structure(x) != whole) - 1])
