"""The product of a sum of Kronecker products and a tensor train, formed in one sweep."""

import math
from collections.abc import Callable, Sequence

import numpy as np

from ...tuning import Fitted
from ..arguments import check_entries
from ..formats.tensors import TensorTrain
from ..linalg import frobenius, mode_product, qr, span
from .terms import Family

# The rank of the random train that estimates what a sampled product misses, beyond the number of
# modes. The estimate's spread grows with the length over that rank. With 0 on five modes, 8 % of
# the estimates are over three times too small.
EXTRA_PROBES: Fitted[int] = 16


class TermsOnTrain:
    """A product held as one train a term. Their block-diagonal sum is never formed."""

    def __init__(self, weights: np.ndarray, factors: Sequence[Family], x: TensorTrain) -> None:
        self.weights, self.factors, self.cores = weights, factors, x.cores
        self.shape = [family[0].shape[0] for family in factors]
        self.full_rank = max(
            (
                min(len(weights) * rank, math.prod(self.shape[:bond]))
                for bond, rank in enumerate(x.ranks, start=1)
            ),
            default=1,
        )
        #: For each mode, every term summed over that mode and all later ones: (terms, rank, 1).
        self.sums = [np.ones((len(weights), 1, 1))]
        for family, core in zip(factors[::-1], x.cores[::-1], strict=True):
            summed = np.stack([(np.ones(matrix.shape[0]) @ matrix) @ core for matrix in family])
            self.sums.insert(0, summed @ self.sums[0])

    def mass(self) -> float:
        return float(self.weights @ self.sums[0].ravel())

    def exact(self) -> TensorTrain:
        return self._swept(self.full_rank, lambda bond, unfolding: span(unfolding))

    def sampled(
        self, width: int, tol: float, rng: np.random.Generator
    ) -> tuple[TensorTrain, float]:
        self._check_memory(width)
        sketches = self._sketches([width, EXTRA_PROBES + len(self.shape)], rng)
        missed = []

        def basis_for(bond: int, unfolding: np.ndarray) -> np.ndarray:
            if min(unfolding.shape) <= width:
                return span(unfolding)
            samples, checks = (unfolding @ s.reshape(-1, s.shape[2]) for s in sketches[bond])
            # With the row sums in every basis, projection keeps the mass.
            basis, _ = qr(np.column_stack([unfolding @ self.sums[bond].ravel(), samples]))
            missed.append(frobenius(checks - basis @ (basis.T @ checks)))
            return basis

        return self._swept(width, basis_for), math.hypot(*missed)

    def _images(self, mode: int) -> np.ndarray:
        """Return each term's core, in shape (terms, left rank, rows, right rank)."""
        return np.stack([mode_product(self.cores[mode], m, 1) for m in self.factors[mode]])

    def _sketches(self, widths: list[int], rng: np.random.Generator) -> dict[int, list[np.ndarray]]:
        """Contract the modes right of each bond with random trains, which keep norms on average."""
        count, ndim = len(self.weights), len(self.shape)
        sketches = {ndim: [np.ones((count, 1, 1)) for _ in widths]}
        for mode in range(ndim - 1, 0, -1):
            images = self._images(mode)
            _, left, rows, right = images.shape
            sketches[mode] = []
            for width, later in zip(widths, sketches[mode + 1], strict=True):
                random = rng.standard_normal((rows * later.shape[2], width)) / math.sqrt(width)
                carried = (images.reshape(count, -1, right) @ later).reshape(count * left, -1)
                sketches[mode].append((carried @ random).reshape(count, left, width))
        return sketches

    def _swept(self, width: int, basis_for: Callable[[int, np.ndarray], np.ndarray]) -> TensorTrain:
        """Project from left to right, on the basis chosen for each bond's unfolding."""
        self._check_memory(width)
        count, cores = len(self.weights), []
        carried = self.weights.reshape(count, 1, 1)
        for mode, rows in enumerate(self.shape):
            left = carried.shape[1]
            terms = carried @ self._images(mode).reshape(count, carried.shape[2], -1)
            if mode == len(self.shape) - 1:
                cores.append(terms.sum(axis=0).reshape(left, rows, 1))
                break
            unfolding = terms.reshape(count, left * rows, -1).swapaxes(0, 1)
            unfolding = unfolding.reshape(left * rows, -1)
            basis = basis_for(mode + 1, unfolding)
            cores.append(basis.reshape(left, rows, -1))
            carried = (basis.T @ unfolding).reshape(basis.shape[1], count, -1).swapaxes(0, 1)
        return TensorTrain._of(cores)

    def _check_memory(self, width: int) -> None:
        stacked = [len(self.weights) * core.shape[2] for core in self.cores[:-1]] + [1]
        left, stored, working = 1, 0, 0
        for rows, columns in zip(self.shape, stacked, strict=True):
            right = min(width, left * rows, columns)
            stored += left * rows * right
            working = max(working, left * rows * columns)
            left = right
        check_entries(
            3 * (stored + working), f"A product of rank {width}", "Give a larger tol or lower rank."
        )
