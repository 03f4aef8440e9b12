"""How an operator in Kronecker form is applied to tensors, however its terms are coupled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._masks import unmasked
from ..._resources import check_memory
from ..arguments import real_array
from ..formats.lowrank import LowRank, Rank, with_undershoot
from ..formats.tensors import TensorTrain, Tucker
from .plan import Plan, Shape
from .terms import Family

if TYPE_CHECKING:
    from scipy.sparse.linalg import LinearOperator

Precision: TypeAlias = type[np.floating] | np.dtype[np.floating]


class DenseKernel(NamedTuple):
    """One way to `apply` an operator to dense tensors of one precision, with its `plan`."""

    plan: Plan
    apply: Callable[[np.ndarray], np.ndarray]


class TensorMap(ABC):
    """A linear map of tensors, made of one family of matrices a mode."""

    __array_priority__ = 100.0  # so that NumPy scalars and arrays defer to the operators below

    _factors: tuple[Family, ...]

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

    def _other_kernels(self, dtype: Precision, symmetric: bool) -> list[DenseKernel]:
        return []

    def _kernel(self, dtype: Precision, symmetric: bool = False) -> DenseKernel:
        """Return the kernel whose plan has the fewest operations.

        If `symmetric`, all its operands must be so.
        """
        known, key = vars(self).setdefault("_kernels", {}), (np.dtype(dtype), symmetric)
        if key not in known:
            kernels = [DenseKernel(self._einsum_plan(), self._einsum), *self._other_kernels(*key)]
            known[key] = min(kernels, key=lambda kernel: kernel.plan.flops)
        return known[key]

    def _apply_dense(self, x: np.ndarray) -> np.ndarray:
        """Apply to a tensor of the right shape, unchecked, and in that tensor's precision."""
        return self._kernel(x.dtype).apply(x)

    def __getstate__(self) -> dict[str, object]:
        # What earlier products have set up is large, and says nothing about the operator.
        kept = {name: x for name, x in vars(self).items() if name != "_kernels"}
        return {name: {} if isinstance(x, dict) else x for name, x in kept.items()}

    @abstractmethod
    def _apply_low_rank(self, x: LowRank, tol: float | None, rank: Rank) -> LowRank: ...

    @abstractmethod
    def _low_rank_plan(self, x: Tucker | TensorTrain) -> Plan: ...

    @abstractmethod
    def _scaled(self, factor: float) -> Self: ...

    def plan(self, x: ArrayLike | Tucker | TensorTrain | None = None) -> Plan:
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
        if isinstance(x, Tucker | TensorTrain):
            self._check_operand(x.shape)
            return self._low_rank_plan(x)
        if x is not None:
            shape = x if isinstance(x, tuple) else np.shape(x)
            if shape != (self.shape[1],):
                self._check_operand(shape)
        return self._kernel(np.float64).plan

    def apply(self, x: Any, tol: float | None = None, rank: Rank = None) -> Any:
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

    def __rmatmul__(self, other: Any) -> Any:
        if np.ndim(other) == 2 and np.shape(other) != self.output_shape:
            return self.T.apply(np.transpose(other)).T
        return self.T.apply(other)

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
