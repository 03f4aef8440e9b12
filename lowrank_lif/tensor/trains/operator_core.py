"""One mode of an `OperatorTrain`, laid out for products with the core of a tensor train.

Cores have the axes (size, left rank, right rank) here, with which no product needs a transposition.
A side holds all modes beyond one bond, as an array (channels, test vectors, trial vectors).
"""

import math
from collections.abc import Iterator, Sequence
from functools import cached_property
from typing import Any

import numpy as np
import scipy.sparse

from ... import tuning
from ..arguments import check_entries
from ..formats.tensors import TensorTrain
from ..linalg import Matrix, dense, entries, mode_product, without_denormals
from .operator_train import Edge, summed
from .preconditioner import SPARSE_COST


class OperatorCore:
    """The `edges` of one mode, with those between the same two channels added up."""

    def __init__(self, edges: Sequence[Edge]) -> None:
        parts: dict[tuple[int, int], list[tuple[float, Matrix]]] = {}
        for left, right, weight, matrix in edges:
            parts.setdefault((left, right), []).append((weight, matrix))
        self.edges, self.size = edges, edges[0].matrix.shape[0]
        self.lefts, self.rights = np.transpose(list(parts))
        self.ranks = int(self.lefts.max()) + 1, int(self.rights.max()) + 1
        self.blocks: Any = [summed(each) for each in parts.values()]
        stored = sum(np.count_nonzero(entries(block)) for block in self.blocks)
        self.is_sparse = SPARSE_COST * stored < len(parts) * self.size**2
        if self.is_sparse:
            self.blocks = [scipy.sparse.csr_array(block) for block in self.blocks]
        else:
            self.blocks = np.stack([dense(block) for block in self.blocks])
        self._factors: dict[np.dtype, list[Any]] = {}

    @cached_property
    def turned(self) -> "OperatorCore":
        """The same in the train of reversed modes."""
        other = OperatorCore([edge.turned() for edge in self.edges])
        vars(other)["turned"] = self
        return other

    def mixed(self, shares: np.ndarray) -> Matrix:
        """Return the sum of the blocks, with one of `shares` each."""
        if self.is_sparse:
            return summed(zip(shares, self.blocks, strict=True))
        return np.tensordot(shares, self.blocks, 1)

    def applied(self, left: np.ndarray, core: np.ndarray, right: np.ndarray) -> np.ndarray:
        """Apply this mode and both sides to `core`."""
        if right.shape[1] < left.shape[1] // 2:  # the side that narrows the core goes first
            turned = np.ascontiguousarray(core.swapaxes(1, 2))
            return np.ascontiguousarray(self.turned.applied(right, turned, left).swapaxes(1, 2))
        found = np.empty((self.size, left.shape[1], right.shape[1]), core.dtype)
        for rows in self._batches(left, core):
            images = self._images(left[:, rows], core).reshape(len(right), -1, core.shape[2])
            products = (images @ right.swapaxes(1, 2)).sum(axis=0)
            found[:, rows] = products.reshape(self.size, -1, right.shape[1])
        return found

    def extended(self, left: np.ndarray, core: np.ndarray, tests: np.ndarray) -> np.ndarray:
        """Return the side that `left` becomes with this mode's `core`, and its core of `tests`."""
        found = np.zeros((self.ranks[1], tests.shape[2], core.shape[2]))
        for rows in self._batches(left, core):
            images = self._images(left[:, rows], core).reshape(len(found), -1, core.shape[2])
            found += tests[:, rows].reshape(-1, tests.shape[2]).T @ images
        return found

    def _batches(self, left: np.ndarray, core: np.ndarray) -> Iterator[slice]:
        """Split the test vectors, since the images in all channels are many times a core."""
        count = max(tuning.BLOCK_ENTRIES // (max(self.ranks) * self.size * core.shape[2]), 1)
        return (slice(first, first + count) for first in range(0, left.shape[1], count))

    def _images(self, left: np.ndarray, core: np.ndarray) -> np.ndarray:
        """Apply the `left` side and this mode to `core`: (channels, size, tests, right rank)."""
        if core.dtype not in self._factors:
            self._factors[core.dtype] = self._laid_out(core.dtype)
        tail = left.shape[1], core.shape[2]
        images = (left[:, None] @ core).reshape(-1, tail[0] * tail[1])
        if len(factors := self._factors[core.dtype]) == 1:
            return (factors[0] @ images).reshape(-1, self.size, *tail)
        blocks, collect = factors
        images = images.reshape(len(left), self.size, -1)
        images = blocks @ (images if len(blocks) == len(left) else images[np.sort(self.lefts)])
        if collect is not None:
            images = collect @ images.reshape(len(blocks), -1)
        return images.reshape(-1, self.size, *tail)

    def _laid_out(self, dtype: np.dtype) -> list[Any]:
        """Return one matrix of all blocks, or else a stack of them and the map to the channels."""
        (before, after), count = self.ranks, len(self.blocks)
        if self.is_sparse:
            parts = [block.tocoo() for block in self.blocks]
            rows = [part.row + self.size * b for part, b in zip(parts, self.rights, strict=True)]
            columns = [part.col + self.size * a for part, a in zip(parts, self.lefts, strict=True)]
            values = np.concatenate([part.data for part in parts]).astype(dtype)
            places = np.concatenate(rows), np.concatenate(columns)
            shape = after * self.size, before * self.size
            return [scipy.sparse.csr_array((values, places), shape)]
        if before * after <= 3 * count:  # one product is quicker than a gather, many and a sum
            matrix = np.zeros((after, self.size, before, self.size))
            matrix[self.rights, :, self.lefts] = self.blocks
            return [without_denormals(matrix.reshape(after * self.size, -1), dtype)]
        order, collect = np.argsort(self.lefts, kind="stable"), None
        if not np.array_equal(self.rights[order], range(count)):
            places = self.rights[order], np.arange(count)
            collect = scipy.sparse.csr_array((np.ones(count, dtype), places), (after, count))
        return [without_denormals(self.blocks[order], dtype), collect]


def product(operator: Sequence[OperatorCore], train: TensorTrain) -> TensorTrain:
    """Return the exact product, whose ranks are the operator's times the train's."""
    pairs = list(zip(operator, train.cores, strict=True))
    count = sum(math.prod(own.ranks) * core.size for own, core in pairs)
    check_entries(4 * count, f"A product with a train of ranks {train.ranks}", "Loosen tol.")
    cores = []
    for own, core in pairs:
        (before, after), (left, size, right) = own.ranks, core.shape
        image = np.zeros((before, left, size, after, right))
        for a, b, block in zip(own.lefts, own.rights, own.blocks, strict=True):
            image[a, :, :, b] = mode_product(core, block, 1)
        cores.append(image.reshape(before * left, size, -1))
    return TensorTrain._of(cores)
