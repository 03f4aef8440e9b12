"""How an operator in Kronecker form is applied to tensors, however its terms are coupled."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Callable
from dataclasses import replace
from math import prod
from typing import TYPE_CHECKING, Any, NamedTuple, Self, TypeAlias

import numpy as np
from numpy.typing import ArrayLike

from ..._masks import unmasked
from ..._resources import check_memory
from ..arguments import real_array
from ..formats.lowrank import LowRank, Rank, with_undershoot
from ..formats.rounding import Callback, Rounding, RoundingRule
from ..formats.tensors import TensorTrain, Tucker
from .plan import Optimize, Order, Plan, Shape, chosen_path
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
    def _einsum_plan(self, path: Order | None = None) -> Plan: ...

    @abstractmethod
    def _einsum(self, x: np.ndarray, path: Order | None = None) -> np.ndarray: ...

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
    def _apply_low_rank(self, x: LowRank, tol: float | None, rounding: Rounding) -> LowRank: ...

    @abstractmethod
    def _low_rank_plans(self, x: Tucker | TensorTrain) -> list[Plan]: ...

    @abstractmethod
    def _scaled(self, factor: float) -> Self: ...

    def plan(
        self, x: ArrayLike | Tucker | TensorTrain | None = None, *, optimize: Optimize = None
    ) -> Plan:
        """Return the plan for applying the operator, without running it.

        Parameters
        ----------
        x : array, Tucker, TensorTrain or tuple of int, optional
            The operand, or its shape. By default, a dense tensor.
        optimize : str, bool, list of tuple of int or opt_einsum.paths.PathOptimizer, optional
            The order of contraction, as opt_einsum takes it: the name of a search, a path or an
            optimizer. By default, the library chooses the order and the kernel. A low-rank operand
            takes one contraction of two operands a mode, which leaves no order to choose.

        Returns
        -------
        Plan
            With ``flops``, ``memory`` (bytes), ``equation``, ``path`` and the ``kernel`` that will
            run it. For a low-rank operand it is the plan of the exact product, before rounding.
            ``apply(x, plan=plan)`` runs it.
        """
        if isinstance(x, Tucker | TensorTrain):
            self._check_operand(x.shape)
            plan = Plan._in_sequence(plans := self._low_rank_plans(x))
            if optimize is not None and optimize != plan.path:
                chosen_path(plans[0], optimize)  # which refuses what opt_einsum would not take
        else:
            shape = x if isinstance(x, tuple) else np.asarray(x).shape
            if x is not None and shape != (self.shape[1],):
                self._check_operand(shape)
            if optimize is None:
                plan = self._kernel(np.float64).plan
            else:
                plan = self._einsum_plan(chosen_path(self._einsum_plan(), optimize))
        return replace(plan, _operator=self, _operand=_described(x))

    def apply(
        self,
        x: Any,
        tol: float | None = None,
        rank: Rank = None,
        *,
        rounding: RoundingRule | None = None,
        callback: Callback | None = None,
        plan: Plan | None = None,
    ) -> Any:
        """Apply the operator to a tensor; ``operator @ x`` is the same without rounding.

        Parameters
        ----------
        x : array, Tucker or TensorTrain
            A tensor of `input_shape`; or, flattened in C order, a vector or a matrix of columns.
        tol : float, optional
            For a low-rank `x`, the Frobenius error allowed, relative to the product's norm.
        rank : int or sequence of int, optional
            For a low-rank `x`, a cap on the product's ranks.
        rounding : callable, optional
            ``rule(tensor, tol)`` is given the exact product, and returns a tensor of its shape.
            `tol` is 0 if none was given. With a rule, an array `x` is taken as a `TensorTrain`.
        callback : callable, optional
            For a low-rank `x`, it is given one `Iteration`, which holds the product.
        plan : Plan, optional
            What this operator's `plan` returned for such an `x`. Sparse factors are made dense to
            run it on an array. A low-rank product is formed in full before it is rounded.

        Returns
        -------
        array, Tucker or TensorTrain
            In the form of `x`. The library's own rounding keeps the product's total sum.

        Warns
        -----
        AccuracyWarning
            If `rank` or `rounding` keeps the product from a `tol` that was given.
        """
        if rounding is not None:
            x = self._low_rank(x, "x")
        if plan is not None:
            self._check_plan(plan, x)
        if not isinstance(x, LowRank):
            return self._apply_to_array(unmasked(x, "x"), plan)
        self._check_operand(x.shape)
        chosen = Rounding.checked(rounding, rank, callback, x.ndim, isinstance(x, Tucker))
        if plan is not None and rounding is None:  # a rule is what forms the exact product
            chosen = replace(chosen, rule=lambda exact, tol: exact.truncate(tol, chosen.rank))
        return with_undershoot(self._apply_low_rank(x, tol, chosen), x._undershoot)

    def _apply_to_array(self, x: np.ndarray, plan: Plan | None) -> np.ndarray:
        if x.dtype.kind not in "biufc":
            raise TypeError(f"x must be an array of numbers or a low-rank tensor, not {x!r}.")
        if not np.isfinite(x).all():
            raise ValueError("x has entries that are NaN or infinite; all must be finite.")
        if x.dtype.kind == "c":
            return self._apply_to_array(x.real, plan) + 1j * self._apply_to_array(x.imag, plan)
        if x.shape != self.input_shape and x.ndim in (1, 2) and len(x) == self.shape[1]:
            tensors = (column.reshape(self.input_shape) for column in x.reshape(len(x), -1).T)
            products = [self._apply_to_array(tensor, plan).ravel() for tensor in tensors]
            return np.transpose(products).reshape(self.shape[0], *x.shape[1:])
        self._check_operand(x.shape)
        path = plan.path if plan is not None and plan.kernel == "einsum" else None
        memory = self._einsum_plan(path).memory
        check_memory(memory, "This product", "Apply it to a low-rank tensor.")
        x = x.astype(np.float64, copy=False)
        return self._apply_dense(x) if path is None else self._einsum(x, path)

    def _check_plan(self, plan: Plan, x: object) -> None:
        if not isinstance(plan, Plan):
            raise TypeError(
                f"plan must be what operator.plan() returns, got {plan!r}. "
                "For a path or a name, give operator.plan(x, optimize=...)."
            )
        if plan._operator is not self:
            raise ValueError(
                f"plan belongs to another operator, {plan._operator!r}. To use its order here, "
                "give operator.plan(x, optimize=plan.path)."
            )
        if plan._operand != _described(x):
            raise ValueError(
                f"plan is for {plan._operand}, but x is {_described(x)}. Give operator.plan(x)."
            )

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


def _described(x: object) -> str:
    """Return all that a plan depends on of an operand of the right shape, in words."""
    return f"a {type(x).__name__} of ranks {x.ranks}" if isinstance(x, LowRank) else "an array"
