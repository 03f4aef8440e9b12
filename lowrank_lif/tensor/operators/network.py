"""Kronecker products coupled through a core, for terms too many to list."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Self

import numpy as np

from ..._container import PathLike
from ..._resources import check_memory
from ..formats.lowrank import LowRank
from ..formats.rounding import Rounding
from ..formats.tensors import Tucker
from ..linalg import without_denormals
from .exchange import write_operator
from .kronecker import KroneckerOperator, SumOfKronecker
from .operator import Precision
from .plan import Order, Plan, plan_for
from .products import apply_network


class KroneckerNetwork(KroneckerOperator):
    """The operator ``Σ core[a, b, …] · factors[0][a] ⊗ factors[1][b] ⊗ …``.

    It has the methods of `SumOfKronecker` but no list of terms, and is applied by one plan.
    """

    _factors: tuple[np.ndarray, ...]

    def __init__(self, core: np.ndarray, factors: Sequence[np.ndarray]) -> None:
        self._core, self._factors = core, tuple(factors)
        self._operands: dict[Precision, list[np.ndarray]] = {}

    @property
    def T(self) -> Self:
        """The transpose."""
        return type(self)(self._core, [family.swapaxes(1, 2) for family in self._factors])

    def __repr__(self) -> str:
        shapes = " ⊗ ".join(f"{family.shape[1]}×{family.shape[2]}" for family in self._factors)
        return f"<KroneckerNetwork: a core of {self._core.shape} on {shapes}>"

    def _einsum_plan(self, path: Order | None = None) -> Plan:
        n = self.ndim
        factors = [(2 * n + mode, mode, n + mode) for mode in range(n)]
        inputs = (tuple(range(n)), *factors, tuple(range(2 * n, 3 * n)))
        shapes = [family.swapaxes(1, 2).shape for family in self._factors]
        output = tuple(range(n, 2 * n))
        return plan_for(inputs, output, (self.input_shape, *shapes, self._core.shape), path)

    def _einsum(self, x: np.ndarray, path: Order | None = None) -> np.ndarray:
        if x.dtype not in self._operands:
            arrays = [*(family.swapaxes(1, 2) for family in self._factors), self._core]
            self._operands[x.dtype] = [without_denormals(array, x.dtype) for array in arrays]
        return self._einsum_plan(path)._run(x, *self._operands[x.dtype])

    def _apply_low_rank(self, x: LowRank, tol: float | None, rounding: Rounding) -> LowRank:
        if isinstance(x, Tucker):
            return apply_network(self._core, self._factors, x, tol, rounding.rank, rounding)
        return self._as_sum()._apply_low_rank(x, tol, rounding)

    def save(self, path: PathLike) -> None:
        """Write it to a file. ``lowrank_lif.load`` returns it unchanged."""
        write_operator(path, "network", self._core, self._factors)

    def _scaled(self, factor: float) -> Self:
        return type(self)(factor * self._core, self._factors)

    def _as_sum(self) -> SumOfKronecker:
        *front, last = self._factors
        shape = self._core.shape[:-1]
        count = int(np.prod(shape))
        check_memory(
            8.0 * count * np.dot(self.input_shape, self.output_shape),
            f"Listing the {count} terms of this network",
            "Apply it with @, which contracts it as a network.",
        )
        picks = np.indices(shape).reshape(len(shape), count)
        families = [family[pick] for family, pick in zip(front, picks, strict=True)]
        closing = np.tensordot(self._core.reshape(count, -1), last, axes=1)
        return SumOfKronecker._trusted(np.ones(count), [*families, closing])
