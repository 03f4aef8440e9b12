"""Products of a Kronecker operator and a Tucker tensor, projected on one basis a mode."""

import math
from abc import ABC, abstractmethod
from collections.abc import Sequence

import numpy as np
import opt_einsum

from ... import tuning
from ...tuning import Fitted
from ..arguments import check_entries
from ..formats.tensors import Tucker
from ..formats.truncation import tail_norms
from ..linalg import frobenius, mode_products, qr, span, svd, unfold
from .terms import Family

# The random probes that estimate the norm which a sampled product misses. Products of Gaussians
# have heavy tails. With 8 probes on five modes, 9 % of the estimates are over 3 times too small.
PROBES: Fitted[int] = 48

_WAY_OUT = "Give a larger tol or a lower rank, or use a TensorTrain."


class _OnTucker(ABC):
    """A product held as the operator's `weights`, the tensor's core, and its factors' images."""

    def __init__(self, weights: np.ndarray, factors: Sequence[Family], x: Tucker) -> None:
        self.weights, self.core = weights, x.core
        #: For each mode, an array of shape (matrices, rows, rank).
        self.images = [
            np.stack([matrix @ factor for matrix in family])
            for family, factor in zip(factors, x.factors, strict=True)
        ]
        self.full_rank = max(map(_span_size, self.images))

    @abstractmethod
    def _core(self, images: list[np.ndarray]) -> np.ndarray:
        """Return the dense product that has `images` in place of the true ones."""

    @abstractmethod
    def _coefficients(self, probed: list[np.ndarray], mode: int) -> np.ndarray:
        """Contract all modes but one with each probe; return shape (matrices, probes, rank)."""

    def mass(self) -> float:
        return self._core([image.sum(axis=1, keepdims=True) for image in self.images]).item()

    def exact(self) -> Tucker:
        return self._projected([span(unfold(image, 1)) for image in self.images])

    def sampled(self, width: int, tol: float, rng: np.random.Generator) -> tuple[Tucker, float]:
        probed = [rng.standard_normal((width + PROBES, i.shape[1])) @ i for i in self.images]
        bases, missed = [], []
        for mode, image in enumerate(self.images):
            if _span_size(image) <= width:
                bases.append(span(unfold(image, 1)))
                continue
            samples = np.tensordot(image, self._coefficients(probed, mode), ([0, 2], [0, 2]))
            vectors, values, _ = svd(samples[:, :width])
            tails = tail_norms(values)
            negligible = tuning.NEGLIGIBLE_SHARE * tol * tails[0] / math.sqrt(self.core.ndim)
            count = np.argmax(tails <= negligible)
            # With the ones in every basis, projection keeps the mass.
            basis, _ = qr(np.column_stack([np.ones(len(vectors)), vectors[:, :count]]))
            checks = samples[:, width:]
            missed.append(frobenius(checks - basis @ (basis.T @ checks)) / math.sqrt(PROBES))
            bases.append(basis)
        return self._projected(bases), math.hypot(*missed)

    def _projected(self, bases: list[np.ndarray]) -> Tucker:
        ranks = [basis.shape[1] for basis in bases]
        check_entries(5 * math.prod(ranks), f"A product of ranks {ranks}", _WAY_OUT)
        images = [basis.T @ image for basis, image in zip(bases, self.images, strict=True)]
        return Tucker._of([*bases, self._core(images)])


class TermsOnTucker(_OnTucker):
    """The product with a sum of Kronecker products, which has one weight a term."""

    def _core(self, images: list[np.ndarray]) -> np.ndarray:
        first, *others = images
        shape = [image.shape[1] for image in images]
        core = np.zeros((shape[0], math.prod(shape[1:])))
        batch = max(tuning.BLOCK_ENTRIES // (len(self.core) * core.shape[1]), 1)
        for start in range(0, len(self.weights), batch):
            terms = range(len(self.weights))[start : start + batch]
            # One matrix product takes the first mode and the sum over the batch together.
            rest = [mode_products(self.core, [None, *(i[t] for i in others)]) for t in terms]
            weighted = np.hstack([self.weights[t] * first[t] for t in terms])
            core += weighted @ np.concatenate(rest).reshape(-1, core.shape[1])
        return core.reshape(shape)

    def _coefficients(self, probed: list[np.ndarray], mode: int) -> np.ndarray:
        unfolded, count = unfold(self.core, mode), probed[0].shape[1]
        coefficients = []
        for term, weight in enumerate(self.weights):
            rows = np.full((count, 1), weight)
            for other in probed[:mode] + probed[mode + 1 :]:
                rows = (rows[:, :, None] * other[term][:, None, :]).reshape(count, -1)
            coefficients.append(rows @ unfolded.T)
        return np.stack(coefficients)


class NetworkOnTucker(_OnTucker):
    """The product with an operator whose weights have one axis a mode."""

    def _core(self, images: list[np.ndarray]) -> np.ndarray:
        n = self.core.ndim
        members, rows, ranks = (list(range(k * n, (k + 1) * n)) for k in range(3))
        operands: list[object] = [self.weights, members, self.core, ranks]
        for image, *axes in zip(images, members, rows, ranks, strict=True):
            operands += [image, axes]
        path, cost = opt_einsum.contract_path(*operands, rows, optimize="dp")
        check_entries(3 * int(cost.largest_intermediate), "This operator's product", _WAY_OUT)
        return opt_einsum.contract(*operands, rows, optimize=path)

    def _coefficients(self, probed: list[np.ndarray], mode: int) -> np.ndarray:
        weights, coefficients = unfold(self.weights, mode), []
        for probe in range(probed[0].shape[1]):
            maps = [None if m == mode else other[:, probe] for m, other in enumerate(probed)]
            coefficients.append(weights @ unfold(mode_products(self.core, maps), mode).T)
        return np.stack(coefficients, axis=1)


def _span_size(image: np.ndarray) -> int:
    count, rows, rank = image.shape
    return min(rows, count * rank)
