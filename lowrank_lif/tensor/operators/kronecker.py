"""Weighted sums of Kronecker products."""

from __future__ import annotations

from abc import abstractmethod
from collections.abc import Sequence
from dataclasses import replace
from functools import reduce
from math import prod
from numbers import Real
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike, DTypeLike

from ... import tuning
from ..._container import PathLike
from ..._masks import require_unmasked, unmasked
from ..._progress import status
from ..._resources import check_memory, one_blas_thread
from ..formats.lowrank import LowRank, Rank, written_out
from ..formats.rounding import Callback, Rounding, RoundingRule
from ..formats.tensors import TensorTrain, Tucker
from ..linalg import Matrix, column_sums, dense, each_once, off_diagonal, without_denormals
from ..trains.linear_system import solution
from ..trains.operator_train import OperatorTrain
from ..trains.refinement import checked_tol
from .compression import compress_terms
from .exchange import families_of_cores, matrix_cores, sparse_matrix, write_operator
from .operator import DenseKernel, Precision, TensorMap
from .plan import Order, Plan, plan_for
from .products import apply_terms
from .terms import Family, Term, checked_matrix, checked_terms, require_events
from .tiles import TiledSum

if TYPE_CHECKING:
    from tensorly.tt_matrix import TTMatrix


class KroneckerOperator(TensorMap):
    """An operator with its algebra. Sums, products and solves go through its list of terms."""

    @abstractmethod
    def _as_sum(self) -> SumOfKronecker:
        """Return the same operator as a `SumOfKronecker`."""

    def _as_train(self) -> OperatorTrain:
        """Return the same operator as the solvers of trains take it."""
        terms = self._as_sum()
        return OperatorTrain.of_terms(terms.weights, terms._factors)

    def _low_rank_plans(self, x: Tucker | TensorTrain) -> list[Plan]:
        return self._as_sum()._low_rank_plans(x)

    @status("solve")
    def solve(
        self,
        b: Any,
        tol: float = 1e-6,
        *,
        rank: Rank = None,
        rounding: RoundingRule | None = None,
        callback: Callback | None = None,
    ) -> Any:
        """Return a low-rank x with ``operator @ x = b``.

        Parameters
        ----------
        b : Tucker, TensorTrain or array
            A tensor of `output_shape`. The operator must be square in every mode, and regular.
        tol : float, default 1e-6
            The Frobenius error allowed in x, relative to its norm. From 1e-12 up to below 1.
        rank : int or sequence of int, optional
            A cap on all ranks, or one for each of the result's. It holds after each sweep.
        rounding : callable, optional
            ``rule(tensor, tol)`` returns a tensor of the same shape. It follows each sweep.
            With a rule or a cap, ``error`` is measured against a second solution without them.
        callback : callable, optional
            It is given an `Iteration` after each sweep, and the result is in the last one.

        Returns
        -------
        Tucker or TensorTrain
            A train unless `b` is a `Tucker`. Its ``error`` is an estimate: the distance to a
            rougher solution, plus the same share of its norm as `b` has of error.

        Raises
        ------
        AccuracyError
            If the operator is singular, or so nearly that round-off decides x, even where the
            residual is small; or if the solver does not converge.

        Warns
        -----
        AccuracyWarning
            If the result misses `tol`.
        """
        if self.input_shape != self.output_shape:
            raise ValueError(f"{self!r} is not square in every mode, so it has no inverse.")
        tol, b = checked_tol(tol), self._low_rank(b, "b")
        chosen = Rounding.checked(rounding, rank, callback, b.ndim, isinstance(b, Tucker))
        with one_blas_thread():
            b._require_norm()
            if not b.norm():
                return b.truncate(rank=1)
            return solution(self._as_train(), b.to_train(), tol, chosen)

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, KroneckerOperator):
            return self._as_sum()._product(other._as_sum())
        return self.apply(other)

    def __add__(self, other: object) -> SumOfKronecker:
        # NumPy then adds the dense matrix.
        return NotImplemented if isinstance(other, np.ndarray) else self.__radd__(other)

    def __radd__(self, other: object) -> SumOfKronecker:
        terms = self._as_sum()
        if isinstance(other, KroneckerOperator):
            return terms._sum(other._as_sum())
        if isinstance(other, Real) and other == 0:  # where sum() begins
            return terms
        if isinstance(other, Real | np.ndarray) or scipy.sparse.issparse(other):
            return terms._sum(terms._of_matrix(other))
        return NotImplemented

    def __sub__(self, other: object) -> SumOfKronecker:
        difference = (-self).__add__(other)
        return difference if difference is NotImplemented else -difference

    def __rsub__(self, other: object) -> SumOfKronecker:
        return (-self).__radd__(other)

    def kron(self, matrix: Matrix | ArrayLike | KroneckerOperator) -> SumOfKronecker:
        """Return the operator with one more mode at the end, on which `matrix` acts.

        Parameters
        ----------
        matrix : array_like, sparse matrix or operator
            An operator adds all of its modes.

        Returns
        -------
        SumOfKronecker
            Its dense form is ``numpy.kron(operator, matrix)``.
        """
        if not isinstance(matrix, KroneckerOperator):
            matrix = SumOfKronecker([1.0], [[checked_matrix(matrix, "matrix")]])
        first, second = self._as_sum(), matrix._as_sum()
        counts = len(first.weights), len(second.weights)
        own, other = np.divmod(np.arange(prod(counts)), counts[1])
        families = [_picked(family, own) if counts[1] > 1 else family for family in first._factors]
        families += [_picked(family, other) for family in second._factors]
        return first._trusted(first.weights[own] * second.weights[other], families)

    @status("compress")
    def compress(self, tol: float = 1e-12) -> SumOfKronecker:
        """Return an operator of fewer terms.

        Parameters
        ----------
        tol : float
            The Frobenius error allowed, relative to the operator's norm.

        Returns
        -------
        SumOfKronecker
            If the operator's columns sum to 1, so do the result's. Its weights may be negative.
        """
        return self._as_sum()._compressed(tol)

    def to_dense(self) -> np.ndarray:
        """Return the matrix, in the order of ``numpy.kron``. Too large a one is refused."""
        rows, columns = self.shape
        check_memory(
            16.0 * rows * columns,
            f"A dense matrix of {rows} × {columns}",
            "Apply the operator with @, or use as_linear_operator().",
        )
        return self._as_sum()._matrix()

    def to_sparse(self) -> scipy.sparse.csr_array:
        """Return the matrix in SciPy's compressed rows. Too large a one is refused."""
        terms = self._as_sum()
        return sparse_matrix(terms.weights, terms._factors)

    def to_tensorly(self) -> TTMatrix:
        """Return a copy as TensorLy's ``TTMatrix``, in its active backend.

        Its cores have the axes (left rank, rows, columns, right rank). Terms that agree on one side
        of a bond share an index there, so the ranks can be far below the number of terms.
        """
        import tensorly

        cores = [tensorly.tensor(core) for core in matrix_cores(self._as_train())]
        return tensorly.tt_matrix.TTMatrix(cores)

    @abstractmethod
    def save(self, path: PathLike) -> None:
        """Write it to a file. ``lowrank_lif.load`` returns it unchanged."""

    def __array__(self, dtype: DTypeLike | None = None, copy: bool | None = None) -> np.ndarray:
        return written_out(self, dtype, copy)


class SumOfKronecker(KroneckerOperator):
    """The operator ``Σ_t weights[t] · terms[t][0] ⊗ … ⊗ terms[t][N-1]``.

    It is immutable, and never forms its matrix. It supports ``@`` (with dense tensors, flat
    vectors, `Tucker`, `TensorTrain` and other operators), ``+``, ``-``, scalar ``*``, ``.T``
    and `solve`.

    Parameters
    ----------
    weights : array_like, shape (T,)
        One real number a term.
    terms : sequence of T terms
        Each is a list of N real matrices, dense or SciPy sparse, or a dict ``{mode: matrix}`` of
        those modes on which it acts. A mode that is left out, or None, has the identity. The
        matrices of one mode share one shape, which need not be square. Modes are in C order, as in
        ``numpy.kron``.
    shape : sequence of int, optional
        The size of each mode. It is needed unless the terms' matrices show them all.
    """

    def __init__(
        self, weights: ArrayLike, terms: Sequence[Term], shape: Sequence[int] | None = None
    ) -> None:
        checked = checked_terms(terms, shape)
        if np.iscomplexobj(weights):
            raise TypeError(f"weights is {weights!r}; it must be real.")
        values = unmasked(weights, "weights").astype(np.float64)
        if values.shape != (len(checked),):
            raise ValueError(
                f"weights has shape {values.shape}, but there are {len(checked)} terms; "
                "give one weight a term."
            )
        if not np.isfinite(values).all():
            raise ValueError(f"weights is {values}; all must be finite.")
        self._set(values, [_family(family) for family in zip(*checked, strict=True)])

    @classmethod
    def identity(cls, shape: Sequence[int]) -> Self:
        """Return the identity on tensors of `shape`."""
        return cls([1.0], [{}], shape)

    @classmethod
    def from_events(
        cls, rates: ArrayLike, events: Sequence[Term], shape: Sequence[int] | None = None
    ) -> Self:
        """Return the generator of a Markov chain in continuous time, whose columns sum to 0.

        Parameters
        ----------
        rates : array_like, shape (E,)
            The rate of each event, per unit of time.
        events : sequence of E terms
            Written as `terms` are. An event moves all of its modes at once. Entry (i, j) of a
            mode's matrix multiplies the rate of the move from j to i, so a column of zeros blocks
            the event, and a diagonal matrix makes it depend on a mode that it leaves as it is.
        shape : sequence of int, optional
            The size of each mode.

        Returns
        -------
        SumOfKronecker
            It has two terms an event: where probability arrives, and where it leaves.
        """
        try:
            moves = cls(rates, events, shape)
        except (TypeError, ValueError) as error:
            message = str(error).replace("weight", "rate").replace("term", "event")
            raise type(error)(message.replace("a event", "an event")) from None
        require_events(moves.weights, moves._factors)
        return cls._trusted(
            np.concatenate([moves.weights, -moves.weights]),
            [_family([*family, *each_once(column_sums, family)]) for family in moves._factors],
        )

    @classmethod
    def from_tensorly(cls, matrix: TTMatrix | Sequence[ArrayLike]) -> Self:
        """Return a copy of TensorLy's ``TTMatrix``, or of a list of its cores.

        It has a term for each choice of one index at every bond, unless that meets a block of
        zeros. For full cores, the number of terms is therefore the product of the ranks.
        """
        import tensorly

        if not isinstance(matrix, tensorly.tt_matrix.TTMatrix | tuple | list):
            raise TypeError(
                f"matrix must be TensorLy's TTMatrix, got {type(matrix).__name__}. "
                "For a single matrix, give SumOfKronecker([1.0], [[matrix]])."
            )
        families = families_of_cores(map(tensorly.to_numpy, require_unmasked(matrix, "matrix")))
        return cls._trusted(np.ones(len(families[0])), families)

    def save(self, path: PathLike) -> None:
        """Write it to a file. ``lowrank_lif.load`` returns it unchanged; sparse factors stay so."""
        write_operator(path, "sum", self._weights, self._factors)

    @classmethod
    def _trusted(cls, weights: np.ndarray, factors: Sequence[Family]) -> Self:
        """Build from one family a mode: an array (T, m, n), or a list of sparse matrices."""
        operator = cls.__new__(cls)
        operator._set(weights, factors)
        return operator

    def _set(self, weights: np.ndarray, factors: Sequence[Family]) -> None:
        self._weights, self._factors = weights, tuple(factors)
        self._batches: dict[Precision, list[list[np.ndarray]]] = {}
        self._is_dense = all(isinstance(family, np.ndarray) for family in factors)
        for array in (weights, *factors):
            if isinstance(array, np.ndarray):
                array.flags.writeable = False

    @property
    def weights(self) -> np.ndarray:
        """One weight a term."""
        return self._weights

    @property
    def terms(self) -> tuple[tuple[Matrix, ...], ...]:
        """``terms[t][mode]`` is that mode's matrix in term t."""
        return tuple(zip(*self._factors, strict=True))

    @property
    def T(self) -> Self:
        """The transpose."""
        turned = {  # modes that share a family go on sharing it
            id(f): f.swapaxes(1, 2) if isinstance(f, np.ndarray) else each_once(lambda a: a.T, f)
            for f in self._factors
        }
        return self._trusted(self._weights, [turned[id(family)] for family in self._factors])

    def __repr__(self) -> str:
        shapes = " ⊗ ".join(
            f"{family[0].shape[0]}×{family[0].shape[1]}" for family in self._factors
        )
        return f"<SumOfKronecker: {len(self._weights)} terms of {shapes}>"

    def _batch_size(self) -> int:
        largest = prod(map(max, self.input_shape, self.output_shape))
        return min(len(self._weights), max(1, tuning.BLOCK_ENTRIES // largest))

    def _batch_plan(self, count: int, path: Order | None) -> Plan:
        n = self.ndim
        term = 2 * n
        inputs = (tuple(range(n)), *((term, mode, n + mode) for mode in range(n)))
        shapes = [(count, *family[0].shape[::-1]) for family in self._factors]
        # One mode alone has no second operand to sum the terms against, so the caller sums them.
        output = (*([term] if n == 1 else []), *range(n, 2 * n))
        return plan_for(inputs, output, (self.input_shape, *shapes), path)

    def _einsum_plan(self, path: Order | None = None) -> Plan:
        size = self._batch_size()
        return self._batch_plan(size, path)._repeated(len(self._weights), size)

    def _low_rank_plans(self, x: Tucker | TensorTrain) -> list[Plan]:
        """Plan the products of every term with every factor or core, which come before rounding."""
        ranks = list(x.ranks)
        if not isinstance(x, Tucker):
            ranks = [left * right for left, right in zip([1, *ranks], [*ranks, 1], strict=True)]
        count = len(self._weights)
        return [
            plan_for(((0, 1, 2), (2, 3)), (0, 1, 3), ((count, rows, size), (size, rank)))
            for rows, size, rank in zip(self.output_shape, x.shape, ranks, strict=True)
        ]

    def _einsum(self, x: np.ndarray, path: Order | None = None) -> np.ndarray:
        if path is None and not self._is_dense:
            terms = zip(self._weights, self.terms, strict=True)
            return reduce(np.add, (weight * _apply_term(term, x) for weight, term in terms))
        if x.dtype not in self._batches:
            self._batches[x.dtype] = self._lay_out(x.dtype)
        batches = self._batches[x.dtype]
        products = (self._batch_plan(len(stacks[0]), path)._run(x, *stacks) for stacks in batches)
        total = reduce(np.add, products)
        return total.sum(axis=0) if self.ndim == 1 else total

    def _other_kernels(self, dtype: Precision, symmetric: bool) -> list[DenseKernel]:
        is_square_pair = self.ndim == 2 and self.input_shape == self.output_shape
        entries = len(self._weights) * max(self.input_shape) ** 2
        if not (is_square_pair and self._is_dense) or entries > tuning.MAX_TILED:
            return []
        first, second = map(np.asarray, self._factors)
        if np.any(self._weights != 1):
            first = first * self._weights[:, None, None]
        tiled = TiledSum(first, second, dtype, symmetric and first is second)
        return [DenseKernel(replace(self._einsum_plan(), flops=tiled.flops, kernel="tiles"), tiled)]

    def _lay_out(self, dtype: Precision) -> list[list[np.ndarray]]:
        """Store the factors as the plan reads them, so that no product has to copy."""
        families = list(map(_stacked, self._factors))
        if np.any(self._weights != 1):
            families[0] = families[0] * self._weights[:, None, None]
        if self.ndim == 1:
            families = [families[0].sum(axis=0, keepdims=True)]
        distinct = {id(family): family for family in families}  # equal modes share one copy
        laid = {key: without_denormals(a.swapaxes(1, 2), dtype) for key, a in distinct.items()}
        stacks = [laid[id(family)] for family in families]
        size = self._batch_size()
        return [[stack[t : t + size] for stack in stacks] for t in range(0, len(stacks[0]), size)]

    def _apply_low_rank(self, x: LowRank, tol: float | None, rounding: Rounding) -> LowRank:
        return apply_terms(self._weights, self._factors, x, tol, rounding.rank, rounding)

    def _as_sum(self) -> SumOfKronecker:
        return self

    def _scaled(self, factor: float) -> Self:
        return self._trusted(factor * self._weights, self._factors)

    def _sum(self, other: SumOfKronecker) -> SumOfKronecker:
        if (self.output_shape, self.input_shape) != (other.output_shape, other.input_shape):
            raise ValueError(f"Cannot add {other!r} to {self!r}: their modes' shapes must match.")
        families = [_family([*a, *b]) for a, b in zip(self._factors, other._factors, strict=True)]
        return self._trusted(np.concatenate([self._weights, other._weights]), families)

    def _of_matrix(self, matrix: Matrix) -> SumOfKronecker:
        """Return a matrix that is added to this operator, if it has a Kronecker form at sight."""
        if np.shape(matrix) == self.shape and self.ndim == 1:
            return SumOfKronecker([1.0], [[matrix]])
        if np.shape(matrix) == self.shape and self.input_shape == self.output_shape:
            values = scipy.sparse.coo_array(matrix)
            if np.all(values.diagonal() == values.diagonal()[0]) and not off_diagonal(values).size:
                return SumOfKronecker(values.diagonal()[:1], [{}], self.input_shape)
        what = f"a matrix of shape {np.shape(matrix)}" if np.ndim(matrix) else "a number"
        raise TypeError(
            f"Cannot add {what} to {self!r}: only operators and multiples of the identity, such as "
            f"SumOfKronecker.identity({self.input_shape}). For a matrix, use to_dense()."
        )

    def _product(self, other: SumOfKronecker) -> SumOfKronecker:
        if self.input_shape != other.output_shape:
            raise ValueError(
                f"Cannot multiply {self!r} by {other!r}: the first applies to {self.input_shape}, "
                f"and the second returns {other.output_shape}."
            )
        weights = np.outer(self._weights, other._weights).ravel()
        if self._is_dense or other._is_dense:
            entries = np.dot(self.output_shape, other.input_shape)
            check_memory(
                16.0 * len(weights) * entries,
                f"A product of {len(weights)} terms",
                "Compress the operators first, or apply them one after the other.",
            )
        families = [
            _family([a @ b for a in left for b in right])
            for left, right in zip(self._factors, other._factors, strict=True)
        ]
        return self._trusted(weights, families)

    def _compressed(self, tol: float) -> SumOfKronecker:
        return self._trusted(*compress_terms(self._weights, self._factors, tol))

    def _matrix(self) -> np.ndarray:
        total = np.zeros(self.shape)
        for weight, term in zip(self._weights, self.terms, strict=True):
            total += reduce(np.kron, map(dense, term), np.full((1, 1), weight))
        return total


def in_coordinates(
    operator: KroneckerOperator, lefts: Sequence[np.ndarray], rights: Sequence[np.ndarray]
) -> SumOfKronecker:
    """Return `operator` with each dense factor ``a`` of mode k as ``lefts[k] @ a @ rights[k]``."""
    terms = operator._as_sum()
    sides = zip(lefts, terms._factors, rights, strict=True)
    return terms._trusted(terms.weights, [left @ family @ right for left, family, right in sides])


def _apply_term(factors: Sequence[Matrix], x: np.ndarray) -> np.ndarray:
    # Each product consumes the first axis and appends its own, so that N of them restore the order.
    for factor in factors:
        x = (factor @ x.reshape(len(x), -1)).T.reshape(*x.shape[1:], -1)
    return x


def _family(matrices: Sequence[Matrix]) -> Family:
    if any(map(scipy.sparse.issparse, matrices)):
        return each_once(_compressed_rows, matrices)
    return np.stack(matrices)


def _stacked(family: Family) -> np.ndarray:
    if isinstance(family, np.ndarray):
        return family
    size = 24.0 * len(family) * prod(family[0].shape)
    check_memory(size, "A plan's dense copy of sparse factors", "Apply them without plan=.")
    return np.stack([dense(matrix) for matrix in family])


def _picked(family: Family, terms: np.ndarray) -> Family:
    return family[terms] if isinstance(family, np.ndarray) else [family[t] for t in terms]


def _compressed_rows(matrix: Matrix) -> scipy.sparse.csr_array:
    return matrix if isinstance(matrix, scipy.sparse.csr_array) else scipy.sparse.csr_array(matrix)
