"""The transition matrix of one large chain, in factors: sparse drifts, then a matrix an axis."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from functools import cached_property, reduce
from math import prod
from typing import TypeAlias

import numpy as np
import scipy.sparse

from ..._resources import check_memory
from ..linalg import without_denormals
from .operator import Precision

LinearMap: TypeAlias = Callable[[np.ndarray], np.ndarray]
#: One dense matrix for each axis, or None for the identity.
AxisFactors: TypeAlias = Sequence[np.ndarray | None]


class Applied:
    """A matrix (n, n) that is known by its products. It multiplies arrays from either side."""

    __array_ufunc__ = None  # so that NumPy leaves ``array @ self`` to us
    ndim = 2

    def __init__(self, forward: LinearMap, backward: LinearMap, size: int) -> None:
        self._forward, self._backward, self.shape = forward, backward, (size, size)

    @property
    def T(self) -> "Applied":
        """The transpose."""
        return Applied(self._backward, self._forward, self.shape[0])

    def followed_by(self, change: LinearMap, transposed: LinearMap) -> "Applied":
        """Return it followed by a linear map `change` of rows, whose transpose is `transposed`."""
        return Applied(
            lambda x: change((self @ x).T).T, lambda x: self.T @ transposed(x.T).T, self.shape[0]
        )

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return self._forward(columns)

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return self._backward(rows.T).T


class FactoredStep(Applied):
    """``(F_1 ⊗ … ⊗ F_m) @ drifts[-1] @ … @ drifts[0]``, on states with m axes of `sizes`.

    The `factors` F are dense, or None for the identity. They need not be square.
    """

    def __init__(
        self, drifts: Sequence[scipy.sparse.csr_array], factors: AxisFactors, sizes: Sequence[int]
    ) -> None:
        self.drifts, self.factors, self.sizes = drifts, factors, tuple(sizes)
        self._inner = [n if f is None else f.shape[1] for f, n in zip(factors, sizes, strict=True)]
        self.shape = (prod(sizes), prod(sizes))

    def _forward(self, columns: np.ndarray) -> np.ndarray:
        return self.mixed(self.drifted(columns), self.factors)

    def _backward(self, columns: np.ndarray) -> np.ndarray:
        return self.transposed(columns, self.factors)

    def drifted(self, columns: np.ndarray) -> np.ndarray:
        """Apply the drifts to a vector, or to each of some columns."""
        for drift in self.drifts:
            columns = drift @ columns
        return columns

    def mixed(self, columns: np.ndarray, factors: AxisFactors) -> np.ndarray:
        """Apply the Kronecker product of `factors` to what has `drifted`."""
        return _along_axes(columns, factors, self.sizes)

    def transposed(self, columns: np.ndarray, factors: AxisFactors) -> np.ndarray:
        """Apply the transpose of the transition that has other `factors`."""
        columns = _along_axes(columns, [f if f is None else f.T for f in factors], self._inner)
        for drift in self._transposed_drifts:
            columns = drift @ columns
        return columns

    @cached_property
    def _transposed_drifts(self) -> list[scipy.sparse.csr_array]:
        return [drift.T.tocsr() for drift in reversed(self.drifts)]

    def astype(self, dtype: Precision) -> "FactoredStep":
        """Return it in another precision."""
        if self.drifts[0].dtype == dtype:
            return self
        drifts = [drift.astype(dtype) for drift in self.drifts]
        return FactoredStep(drifts, _cast(self.factors, dtype), self.sizes)

    @property
    def filling(self) -> float:
        """About the entries of `assembled`."""
        per_row = [f.shape[1] for f in self.factors if f is not None]
        per_row += [drift.nnz / drift.shape[0] for drift in self.drifts]
        return self.shape[0] * min(prod(per_row), self.shape[0])

    def assembled(self, product: np.ndarray | None = None) -> scipy.sparse.csr_array:
        """Return it as one sparse matrix, with another `product` of the factors if one is given."""
        axes = [k for k, factor in enumerate(self.factors) if factor is not None]
        if product is None:
            product = _kron(self.factors)
        # Number the states with the factors' axes last, where the product is block diagonal.
        order = [k for k in range(len(self.sizes)) if k not in axes] + axes
        rows, columns = (
            np.arange(prod(x)).reshape(x).transpose(order).ravel()
            for x in (self.sizes, self._inner)
        )
        copies = scipy.sparse.eye_array(len(rows) // len(product))
        blocks = scipy.sparse.kron(copies, scipy.sparse.coo_array(product), format="coo")
        entries = blocks.data, (rows[blocks.row], columns[blocks.col])
        found = scipy.sparse.csr_array(entries, (len(rows), len(columns)))
        return reduce(lambda a, b: a @ b, self.drifts[::-1], found)


class FactoredStack:
    """R matrices that have the drifts of `step`, each with its own list of factors.

    It multiplies as an array (R, n, n) would.
    """

    __array_ufunc__ = None

    def __init__(self, step: FactoredStep, terms: Sequence[AxisFactors]) -> None:
        self.step, self.terms = step, terms

    def __getitem__(self, picks: np.ndarray) -> "FactoredStack":
        return FactoredStack(self.step, [self.terms[k] for k in picks])

    def astype(self, dtype: Precision) -> "FactoredStack":
        """Return it in another precision."""
        return FactoredStack(self.step.astype(dtype), [_cast(term, dtype) for term in self.terms])

    def images(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each matrix times `columns`."""
        drifted = self.step.drifted(columns)
        return (self.step.mixed(drifted, factors) for factors in self.terms)

    def transposed_images(self, columns: np.ndarray) -> Iterator[np.ndarray]:
        """Yield each matrix's transpose times `columns`."""
        return (self.step.transposed(columns, factors) for factors in self.terms)

    def assembled(self, mixtures: np.ndarray) -> list[scipy.sparse.csr_array]:
        """Return `step` plus each of `mixtures` (count, R) of the matrices, as sparse ones."""
        job = f"An operator of {len(mixtures)} terms on {self.step.shape[0]} states"
        check_memory(16.0 * (len(mixtures) + 3) * self.step.filling, job, "Take a looser tol.")
        # Only the axes that have a factor are multiplied out, and the others are put in afterwards.
        (axes,) = np.nonzero([factor is not None for factor in self.step.factors])
        own = [_kron(term[k] for k in axes) for term in (self.step.factors, *self.terms)]
        return [self.step.assembled(own[0] + sum(map(np.multiply, x, own[1:]))) for x in mixtures]

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        return np.reshape(list(self.images(columns)), (len(self.terms), *columns.shape))

    def __rmatmul__(self, rows: np.ndarray) -> np.ndarray:
        return np.reshape(
            [x.T for x in self.transposed_images(rows.T)], (len(self.terms), *rows.shape)
        )


def _kron(factors: Iterable[np.ndarray | None]) -> np.ndarray:
    """Return the Kronecker product of those `factors` that are given."""
    found: np.ndarray = np.ones((1, 1))
    for factor in factors:
        found = found if factor is None else np.kron(found, factor)
    return found


def _cast(factors: AxisFactors, dtype: Precision) -> AxisFactors:
    return [f if f is None else without_denormals(f, dtype) for f in factors]


def _along_axes(columns: np.ndarray, factors: AxisFactors, sizes: Sequence[int]) -> np.ndarray:
    """Apply a Kronecker product, whose factors have `sizes` rows, without any transposing."""
    before, rest = 1, columns.shape[1:]
    for factor, size in zip(factors, sizes, strict=True):
        if factor is not None:
            columns = columns.reshape(before, factor.shape[1], -1)
            columns = columns[:, :, 0] @ factor.T if columns.shape[2] == 1 else factor @ columns
        before *= size
    return columns.reshape(before, *rest)
