"""What every operator in Kronecker form can do, however its terms are coupled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from math import prod
from numbers import Real
from typing import TYPE_CHECKING, Any, NamedTuple, Self

import numpy as np
import scipy.sparse

from ..._masks import unmasked
from ..._resources import check_memory, one_blas_thread
from ..arguments import real_array
from ..formats.lowrank import LowRank, with_error, with_undershoot, written_out
from ..formats.train import TensorTrain
from ..formats.tucker import Tucker
from ..trains.linear_system import solution
from ..trains.operator_train import OperatorTrain
from ..trains.refinement import checked_tol
from .plan import Plan, Shape

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

    from .kronecker import SumOfKronecker


class Kernel(NamedTuple):
    """One way to `apply` an operator to dense tensors of one precision, with its `plan`."""

    plan: Plan
    apply: Callable[[np.ndarray], np.ndarray]


class KroneckerOperator(ABC):
    """A linear map of tensors, made of one family of matrices a mode."""

    __array_priority__ = 100.0  # so that NumPy scalars and arrays defer to the operators below

    _factors: tuple[Any, ...]

    @property
    def ndim(self) -> int:
        """The number of modes."""
        return len(self._factors)

    @property
    def output_shape(self) -> Shape:
        """The shape of the tensors that it returns."""
        return tuple(family[0].shape[0] for family in self._factors)

    @property
    def input_shape(self) -> Shape:
        """The shape of the tensors that it applies to."""
        return tuple(family[0].shape[1] for family in self._factors)

    @property
    def shape(self) -> tuple[int, int]:
        """Its shape as a matrix."""
        return prod(self.output_shape), prod(self.input_shape)

    @property
    @abstractmethod
    def T(self) -> Self:
        """The transpose."""

    @abstractmethod
    def _einsum_plan(self) -> Plan: ...

    @abstractmethod
    def _einsum(self, x: np.ndarray) -> np.ndarray: ...

    def _other_kernels(self, dtype: Any, floor: float, symmetric: bool) -> list[Kernel]:
        return []

    def _kernel(self, dtype: Any, floor: float = 0.0, symmetric: bool = False) -> Kernel:
        """Return the kernel whose plan has the fewest operations.

        It may take entries up to `floor` for zeros, and if told so, its operands for `symmetric`.
        """
        known, key = vars(self).setdefault("_kernels", {}), (np.dtype(dtype), floor, symmetric)
        if key not in known:
            kernels = [Kernel(self._einsum_plan(), self._einsum), *self._other_kernels(*key)]
            known[key] = min(kernels, key=lambda kernel: kernel.plan.flops)
        return known[key]

    def _apply_dense(self, x: np.ndarray) -> np.ndarray:
        """Apply to a tensor of the right shape, unchecked, and in that tensor's precision."""
        return self._kernel(x.dtype).apply(x)

    def __getstate__(self) -> dict[str, Any]:
        # What earlier products have set up is large, and says nothing about the operator.
        kept = {name: x for name, x in vars(self).items() if name != "_kernels"}
        return {name: {} if isinstance(x, dict) else x for name, x in kept.items()}

    @abstractmethod
    def _apply_low_rank(self, x: Any, tol: float | None, rank: Any) -> Any: ...

    @abstractmethod
    def _as_sum(self) -> SumOfKronecker:
        """Return the same operator as a `SumOfKronecker`."""

    def _as_train(self) -> OperatorTrain:
        """Return the same operator as the solvers of trains take it."""
        terms = self._as_sum()
        return OperatorTrain.of_terms(terms.weights, terms._factors)

    @abstractmethod
    def _scaled(self, factor: float) -> Self: ...

    def plan(self, x: Any = None) -> Plan:
        """Return the plan for applying the operator, without running it.

        Parameters
        ----------
        x : array, Tucker, TensorTrain or tuple of int, optional
            The operand, or its shape. By default, a dense tensor.

        Returns
        -------
        Plan
            With ``flops``, ``memory`` (bytes), ``equation``, ``path`` and the ``kernel`` that will
            run it. For a low-rank operand it is the plan of the exact product, before rounding.
        """
        if isinstance(x, LowRank):
            self._check_operand(x.shape)
            return self._as_sum()._low_rank_plan(x)
        if x is not None:
            shape = x if isinstance(x, tuple) else np.shape(x)
            if shape != (self.shape[1],):
                self._check_operand(shape)
        return self._kernel(np.float64).plan

    def apply(self, x: Any, tol: float | None = None, rank: Any = None) -> Any:
        """Apply the operator to a tensor; ``operator @ x`` is the same without rounding.

        Parameters
        ----------
        x : array, Tucker or TensorTrain
            A tensor of `input_shape`; or, flattened in C order, a vector or a matrix of columns.
        tol : float, optional
            For a low-rank `x`, the Frobenius error allowed, relative to the product's norm.
        rank : int or sequence of int, optional
            For a low-rank `x`, a cap on the product's ranks.

        Returns
        -------
        array, Tucker or TensorTrain
            In the form of `x`. Rounding keeps the product's total sum.
        """
        if isinstance(x, LowRank):
            self._check_operand(x.shape)
            return with_undershoot(self._apply_low_rank(x, tol, rank), x._undershoot)
        x = unmasked(x, "x")
        if x.dtype.kind not in "biufc":
            raise TypeError(f"x must be an array of numbers or a low-rank tensor, not {x!r}.")
        if not np.isfinite(x).all():
            raise ValueError("x has entries that are NaN or infinite; all must be finite.")
        if x.dtype.kind == "c":
            return self.apply(x.real) + 1j * self.apply(x.imag)
        if x.shape != self.input_shape and x.ndim in (1, 2) and len(x) == self.shape[1]:
            columns = x.reshape(len(x), -1).T
            products = [self.apply(column.reshape(self.input_shape)).ravel() for column in columns]
            return np.transpose(products).reshape(self.shape[0], *x.shape[1:])
        self._check_operand(x.shape)
        check_memory(self._einsum_plan().memory, "This product", "Apply it to a low-rank tensor.")
        return self._apply_dense(x.astype(np.float64, copy=False))

    def solve(self, b: Any, tol: float = 1e-6) -> Any:
        """Return a low-rank x with ``operator @ x = b``.

        Parameters
        ----------
        b : Tucker, TensorTrain or array
            A tensor of `output_shape`. The operator must be square in every mode, and regular.
        tol : float, default 1e-6
            The Frobenius error allowed in x, relative to its norm. From 1e-12 up to below 1.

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
        with one_blas_thread():
            b._require_norm()
            if not (size := b.norm()):
                return b
            found, error = solution(self._as_train(), with_error(b, 0.0).to_train() / size, tol)
            found = (found.to_tucker() if isinstance(b, Tucker) else found) * size
            return with_error(found, found.error + (error + b.error / size) * found.norm())

    def _low_rank(self, x: Any, name: str) -> Any:
        """Return a tensor, an array or a flat vector of `input_shape` as a low-rank tensor."""
        if not isinstance(x, LowRank):
            x = real_array(x, name)
            x = x.reshape(self.input_shape) if x.shape == (self.shape[1],) else x
        self._check_operand(x.shape, name)
        return x if isinstance(x, LowRank) else TensorTrain.from_dense(x)

    def _check_operand(self, shape: Shape, name: str = "x") -> None:
        if tuple(shape) != self.input_shape:
            raise ValueError(
                f"{name} has shape {tuple(shape)}, but the operator applies to {self.input_shape}."
            )

    def __matmul__(self, other: Any) -> Any:
        if isinstance(other, KroneckerOperator):
            return self._as_sum()._product(other._as_sum())
        return self.apply(other)

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 2 and np.shape(other) != self.output_shape:
            return self.T.apply(np.transpose(other)).T
        return self.T.apply(other)

    def __add__(self, other: Any) -> SumOfKronecker:
        # NumPy then adds the dense matrix.
        return NotImplemented if isinstance(other, np.ndarray) else self.__radd__(other)

    def __radd__(self, other: Any) -> SumOfKronecker:
        terms = self._as_sum()
        if isinstance(other, KroneckerOperator):
            return terms._sum(other._as_sum())
        if isinstance(other, Real) and other == 0:  # where sum() begins
            return terms
        if isinstance(other, Real | np.ndarray) or scipy.sparse.issparse(other):
            return terms._sum(terms._of_matrix(other))
        return NotImplemented

    def __mul__(self, factor: float) -> Self:
        if not isinstance(factor, int | float | np.integer | np.floating):
            return NotImplemented
        if not np.isfinite(factor):
            raise ValueError(f"The factor is {factor}; it must be finite.")
        return self._scaled(float(factor))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> Self:
        return self * (1.0 / divisor)

    def __neg__(self) -> Self:
        return self * -1.0

    def __sub__(self, other: Any) -> SumOfKronecker:
        difference = (-self).__add__(other)
        return difference if difference is NotImplemented else -difference

    def __rsub__(self, other: Any) -> SumOfKronecker:
        return (-self).__radd__(other)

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

    def __array__(self, dtype: Any = None, copy: bool | None = None) -> np.ndarray:
        return written_out(self, dtype, copy)

    def as_linear_operator(self) -> LinearOperator:
        """Return the operator for SciPy's iterative solvers, on vectors flattened in C order."""
        from scipy.sparse.linalg import LinearOperator

        transpose = self.T
        return LinearOperator(
            self.shape,
            matvec=lambda x: self.apply(np.reshape(x, self.input_shape)).ravel(),
            rmatvec=lambda x: transpose.apply(np.reshape(x, self.output_shape)).ravel(),
            dtype=np.float64,
        )


def in_coordinates(
    operator: KroneckerOperator, lefts: Sequence[np.ndarray], rights: Sequence[np.ndarray]
) -> Any:
    """Return `operator` with each dense factor ``a`` of mode k as ``lefts[k] @ a @ rights[k]``."""
    terms = operator._as_sum()
    sides = zip(lefts, terms._factors, rights, strict=True)
    return terms._trusted(terms.weights, [left @ family @ right for left, family, right in sides])
