"""The Arnoldi iteration, for operators that are close to the identity."""

from collections.abc import Callable
from math import sqrt

import numpy as np


class Arnoldi:
    """An orthonormal basis of the Krylov space of `apply` and `first`, of up to `limit` vectors.

    After m calls of `extend`, ``basis[:m]`` (m, first.size) holds the flattened vectors, and
    ``hessenberg[:m + 1, :m]`` the operator in that basis. `norm` is that of `first`. If
    `strict`, each vector is orthogonalised twice, which a long basis in single precision needs.
    """

    def __init__(
        self,
        apply: Callable[[np.ndarray], np.ndarray],
        first: np.ndarray,
        limit: int,
        strict: bool = False,
    ) -> None:
        self._apply, self._shape, self.size = apply, first.shape, 0
        self._strict, self.norm = strict, float(np.linalg.norm(first))
        self.basis = np.empty((limit + 1, first.size), first.dtype)
        self.basis[0] = first.ravel() / (self.norm or 1.0)
        self.hessenberg = np.zeros((limit + 1, limit), order="F")

    def extend(self) -> float:
        """Add a vector by classical Gram–Schmidt, and return its length before normalising."""
        self.size = size = self.size + 1
        known, column = self.basis[:size], self.hessenberg[:, size - 1]
        # Taking the identity out first spares most second passes.
        vector = self._apply(known[-1].reshape(self._shape)).ravel() - known[-1]
        column[size - 1] = 1.0
        for _ in range(2):
            overlaps = np.dot(known, vector)
            vector -= np.dot(overlaps, known)
            column[:size] += overlaps
            column[size] = length = sqrt(np.dot(vector, vector))
            if not self._strict and length**2 > 0.25 * np.dot(overlaps, overlaps):
                break  # no digit was lost by cancellation
        np.divide(vector, length or 1.0, out=self.basis[size])
        return length
