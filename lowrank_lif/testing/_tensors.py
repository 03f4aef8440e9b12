"""Strategies for stochastic Kronecker operators and low-rank distributions."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..model.checks import integer
from ..tensor.arguments import format_name
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.operators.kronecker import SumOfKronecker
from ._drawing import Draw, built_by

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy


def stochastic_operators(
    shape: "Sequence[int] | SearchStrategy[Sequence[int]] | None" = None,
    *,
    terms: "int | SearchStrategy[int] | None" = None,
    sparse: bool | None = None,
) -> "SearchStrategy[SumOfKronecker]":
    """Draw Markov chains of Kronecker form that have exactly one stationary distribution.

    No weight or entry is negative, and the columns sum to 1. In some, the first mode's state sets
    the chance of each term, so that the factors are not stochastic one by one.

    Parameters
    ----------
    shape : sequence of int, or strategy, optional
        The size of each mode. By default one to four modes, of one to five states.
    terms : int or strategy, optional
        The number of terms. By default from 1 to 4.
    sparse : bool, optional
        Whether the factors are SciPy sparse arrays. By default, either.
    """

    def build(draw: Draw) -> SumOfKronecker:
        sizes, rng = _shape(draw, shape), _generator(draw)
        count = _count(draw, "terms", terms)
        families = [[_stochastic(rng, size) for _ in range(count)] for size in sizes]
        weights = _chances(rng, count)
        if draw.one_of([False, True]):
            gates = _chances(rng, count, sizes[0]) / weights[:, None]
            families[0] = [a * gate for a, gate in zip(families[0], gates, strict=True)]
        if draw.one_of([False, True]) if sparse is None else sparse:
            families = [list(map(scipy.sparse.csr_array, family)) for family in families]
        return SumOfKronecker(weights, list(zip(*families, strict=True)))

    return built_by(build)


def distributions(
    shape: "Sequence[int] | SearchStrategy[Sequence[int]] | None" = None,
    *,
    rank: "int | SearchStrategy[int] | None" = None,
    format: str | None = None,
) -> "SearchStrategy[Tucker | TensorTrain]":
    """Draw low-rank tensors whose entries are positive and sum to 1.

    Parameters
    ----------
    shape : sequence of int, or strategy, optional
        The size of each mode. By default one to four modes, of one to five states.
    rank : int or strategy, optional
        The rank at which it is stored. By default each is drawn from 1 to 4.
    format : {"tucker", "train"}, optional
        By default, either.
    """
    format = format_name(format)

    def build(draw: Draw) -> Tucker | TensorTrain:
        sizes, rng = _shape(draw, shape), _generator(draw)
        ranks = [_count(draw, "rank", rank) for _ in sizes]
        if (format or draw.one_of(["tucker", "train"])) == "tucker":
            factors = [_chances(rng, size, r) for size, r in zip(sizes, ranks, strict=True)]
            return Tucker(_chances(rng, int(np.prod(ranks))).reshape(ranks), factors)
        bonds = zip([1, *ranks[:-1]], sizes, [*ranks[:-1], 1], strict=True)
        return TensorTrain([_chances(rng, n * b, a).T.reshape(a, n, b) for a, n, b in bonds])

    return built_by(build)


def _shape(draw: Draw, shape: "Sequence[int] | SearchStrategy[Sequence[int]] | None") -> list[int]:
    if shape is None:
        return [draw.integer(1, 5) for _ in range(draw.integer(1, 4))]
    if np.ndim(sizes := draw(shape)) != 1 or not len(sizes):
        raise ValueError(f"shape={sizes!r} is not allowed: give the size of one or more modes.")
    return [integer("shape", size, minimum=1) for size in sizes]


def _count(draw: Draw, name: str, given: "int | SearchStrategy[int] | None") -> int:
    return draw.integer(1, 4) if given is None else integer(name, draw(given), minimum=1)


def _generator(draw: Draw) -> np.random.Generator:
    return np.random.default_rng(draw.integer(0, 2**32 - 1))


def _chances(rng: np.random.Generator, *shape: int) -> np.ndarray:
    """Return positive, uneven numbers that sum to 1 along the first axis."""
    values = 0.01 + rng.random(shape) ** 3
    return values / values.sum(axis=0)


def _stochastic(rng: np.random.Generator, size: int) -> np.ndarray:
    """Return a stochastic matrix with zeros, in which every state can stay or move on by one."""
    always = np.eye(size) + np.roll(np.eye(size), 1, axis=0)
    matrix = _chances(rng, size, size) * (rng.random((size, size)) < 0.6) + 0.05 * always
    return matrix / matrix.sum(axis=0)
