"""The Tucker format: a small dense core, and one factor a mode."""

import math
from collections.abc import Sequence
from functools import partial
from typing import Any, Self

import numpy as np
from numpy.typing import ArrayLike

from ..._masks import require_unmasked
from ..arguments import check_entries, real_array
from ..linalg import frobenius, mode_products, outer, qr
from .lowrank import LowRank, Sweep
from .train import TensorTrain
from .truncation import Cutter, Swept


class Tucker(LowRank):
    """The tensor ``x[i, j, …] = Σ core[a, b, …] · factors[0][i, a] · factors[1][j, b] · …``.

    It is immutable. The core grows as rankᴺ, so beyond about five modes use `TensorTrain`.

    Parameters
    ----------
    core : array_like
        One axis a mode. It is copied, as the factors are.
    factors : sequence of array_like or sparse matrices
        One matrix of shape (size, rank) a mode, stored dense. They need not be orthonormal;
        those that `from_dense` and `truncate` return are.
    error : float
        A bound on the Frobenius error that the tensor already has.
    """

    __slots__ = ()

    def __init__(self, core: ArrayLike, factors: Sequence[Any], error: float = 0.0) -> None:
        core = real_array(core, "core")
        matrices = [real_array(f, f"factors[{mode}]", 2) for mode, f in enumerate(factors)]
        if tuple(matrix.shape[1] for matrix in matrices) != core.shape:
            raise ValueError(
                f"factors have shapes {[matrix.shape for matrix in matrices]}, but core has shape "
                f"{core.shape}. Give one factor an axis, with as many columns as that axis is long."
            )
        self._adopt([part.copy() for part in (*matrices, core)], error)

    @property
    def core(self) -> np.ndarray:
        """The core, read-only."""
        return self._parts[-1]

    @property
    def factors(self) -> tuple[np.ndarray, ...]:
        """One read-only matrix of shape (size, rank) a mode."""
        return self._parts[:-1]

    @property
    def shape(self) -> tuple[int, ...]:
        """The size of each mode."""
        return tuple(len(factor) for factor in self.factors)

    @property
    def ranks(self) -> tuple[int, ...]:
        """The shape of the core."""
        return self.core.shape

    def to_train(self) -> TensorTrain:
        """Return the same tensor as a `TensorTrain`, without forming it densely."""
        bases, core = self._orthogonalised()
        train = TensorTrain.from_dense(core)
        return TensorTrain._of(
            train._mapped_parts(bases), self.error + train.error, self._undershoot
        )

    def to_tensorly(self) -> Any:
        """Return a copy as TensorLy's ``TuckerTensor``, which needs two modes or more."""
        import tensorly

        *factors, core = (tensorly.tensor(part.copy()) for part in self._parts)
        return tensorly.tucker_tensor.TuckerTensor((core, factors))

    @classmethod
    def from_tensorly(cls, tensor: Any) -> Self:
        """Return a copy of TensorLy's ``TuckerTensor``, or of a pair ``(core, factors)``."""
        import tensorly

        if not isinstance(tensor, tensorly.tucker_tensor.TuckerTensor | tuple | list):
            raise TypeError(
                f"tensor must be TensorLy's TuckerTensor, got {type(tensor).__name__}. "
                "For an array, use from_dense()."
            )
        core, factors = require_unmasked(tensor, "tensor")
        return cls(tensorly.to_numpy(core), [tensorly.to_numpy(factor) for factor in factors])

    def _orthogonalised(self) -> tuple[list[np.ndarray], np.ndarray]:
        bases, triangles = zip(*map(qr, self.factors), strict=True)
        return list(bases), mode_products(self.core, triangles)

    @staticmethod
    def _rank_count(ndim: int) -> int:
        return ndim

    @staticmethod
    def _dense_sweep(x: np.ndarray) -> Sweep:
        return partial(_sweep, x, [None] * x.ndim)

    def _sweep_and_norm(self) -> tuple[Sweep, float]:
        bases, core = self._orthogonalised()
        return partial(_sweep, core, bases), frobenius(core)

    def _dense(self) -> np.ndarray:
        return mode_products(self.core, self.factors)

    def _total(self, vectors: list[np.ndarray]) -> float:
        return self._contracted_parts(dict(enumerate(vectors)))[-1].item()

    def _inner(self, other: Self) -> float:
        if self.core.size < other.core.size:
            return other._inner(self)
        overlaps = [b.T @ a for a, b in zip(self.factors, other.factors, strict=True)]
        return float(np.vdot(mode_products(self.core, overlaps), other.core))

    def _transposed(self, order: list[int]) -> Self:
        return self._of([*(self.factors[m] for m in order), self.core.transpose(order)], self.error)

    def _contracted_parts(self, vectors: dict[int, np.ndarray]) -> list[np.ndarray]:
        rows = [vectors[m][None] @ f if m in vectors else None for m, f in enumerate(self.factors)]
        kept = [factor for mode, factor in enumerate(self.factors) if mode not in vectors]
        return [*kept, mode_products(self.core, rows).squeeze(tuple(vectors))]

    def _mapped_parts(self, matrices: list[Any]) -> list[np.ndarray]:
        pairs = zip(matrices, self.factors, strict=True)
        return [*(f if matrix is None else matrix @ f for matrix, f in pairs), self.core]

    def _sum_parts(self, other: Self) -> list[np.ndarray]:
        factors, mine, theirs = zip(*map(_joined, self.factors, other.factors), strict=True)
        ranks = [factor.shape[1] for factor in factors]
        check_entries(2 * math.prod(ranks), f"A sum of ranks {ranks}", "Truncate the terms first.")
        core = np.zeros(ranks)
        for term, places in ((self, mine), (other, theirs)):
            maps, slices = zip(*places, strict=True)
            core[slices] += mode_products(term.core, maps)
        return [*factors, core]


_Place = tuple[np.ndarray | None, slice]


def _joined(first: np.ndarray, second: np.ndarray) -> tuple[np.ndarray, _Place, _Place]:
    """Return a factor that spans two, and for each the map and slice that place its core."""
    size, rank = first.shape
    if np.array_equal(first, second):
        return first, (None, slice(None)), (None, slice(None))
    if rank + second.shape[1] > size:
        return np.eye(size), (first, slice(None)), (second, slice(None))
    return np.hstack([first, second]), (None, slice(rank)), (None, slice(rank, None))


def _sweep(core: np.ndarray, bases: Sequence[np.ndarray | None], cut: Cutter) -> Swept:
    """Run the sequentially truncated HOSVD on a core in orthonormal `bases` (None: identity)."""
    ones = [
        np.ones(size) if basis is None else basis.sum(axis=0)
        for size, basis in zip(core.shape, bases, strict=True)
    ]
    factors = []
    for basis in bases:
        left, *others = ones
        kept, coefficients = cut(core.reshape(len(left), -1), left, outer(others).ravel())
        factors.append(kept if basis is None else basis @ kept)
        # The mode just cut goes last, so that the next one is first and a full turn ends in order.
        core, ones = coefficients.T, [*others, left @ kept]
    return Swept(factors, core.reshape([len(vector) for vector in ones]), ones)
