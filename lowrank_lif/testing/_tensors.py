"""Strategies for Markov chains in Kronecker form, and for low-rank distributions."""

from collections.abc import Callable, Sequence
from functools import partial
from math import prod
from typing import TYPE_CHECKING

import numpy as np
import scipy.sparse

from ..model.checks import integer
from ..tensor.arguments import format_name
from ..tensor.formats.tensors import TensorTrain, Tucker
from ..tensor.linalg import Matrix
from ..tensor.operators.kronecker import SumOfKronecker
from ..tuning import Limit
from ._drawing import Draw, built_by, strategies

if TYPE_CHECKING:
    from hypothesis.strategies import SearchStrategy

# What is drawn, from the simplest on. Many counts are 0, so that many moves are impossible.
_COUNTS = (0.0, 1.0, 2.0, 4.0, 9.0, 19.0, 0.0, 0.0)
_RATES = (1.0, 2.0, 0.5, 10.0, 0.1)
# The most entries of one example that are drawn one by one. Hypothesis gives up on examples of a
# few thousand draws, so further entries repeat these in a random order.
_DRAWN: Limit[int] = 500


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
        sizes, counts = _shape(draw, shape), _Counts(draw)
        is_gated, stored = draw.one_of([False, True]), _storage(draw, sparse)
        # In each factor, every state can stay or move on by one. So can each mode by itself.
        always = [np.eye(size) + _cycle(size) for size in sizes]
        factors, odds = [], []
        for _ in range(_count(draw, "terms", terms)):
            odds.append(1 + counts(sizes[0] if is_gated else 1))
            factors.append([_chances(x + counts(*x.shape)) for x in always])
        chances = _chances(np.array(odds))
        weights = chances.mean(axis=1)
        for term, gate in zip(factors, chances / weights[:, None], strict=True):
            term[0] = term[0] * gate
        return draw.call(SumOfKronecker, weights, [list(map(stored, term)) for term in factors])

    return built_by(build)


def generators(
    shape: "Sequence[int] | SearchStrategy[Sequence[int]] | None" = None,
    *,
    events: "int | SearchStrategy[int] | None" = None,
    sparse: bool | None = None,
) -> "SearchStrategy[SumOfKronecker]":
    """Draw generators of chains in continuous time that have exactly one stationary distribution.

    They are made by `SumOfKronecker.from_events`, with rates from 0.1 to 10 per unit of time. Each
    mode has an event of its own, by which it can reach all its states.

    Parameters
    ----------
    shape : sequence of int, or strategy, optional
        The size of each mode. By default one to four modes, of two to five states.
    events : int or strategy, optional
        The number of further events, each of which may move, or be blocked by, any of the modes.
        By default from 0 to 3.
    sparse : bool, optional
        Whether the events' matrices are SciPy sparse arrays. By default, either.
    """
    st = strategies()

    def build(draw: Draw) -> SumOfKronecker:
        sizes, counts, stored = _shape(draw, shape, least=2), _Counts(draw), _storage(draw, sparse)
        rates, moves = [], []
        for mode, size in enumerate(sizes):
            rates.append(draw.one_of(_RATES))
            moves.append({mode: stored(_cycle(size) + counts(size, size))})
        for _ in range(_count(draw, "events", events, least=0)):
            rates.append(draw.one_of(_RATES))
            modes = draw(st.sets(st.sampled_from(range(len(sizes))), min_size=1))
            moves.append({k: stored(counts(sizes[k], sizes[k]).clip(max=2)) for k in sorted(modes)})
        return draw.call(SumOfKronecker.from_events, rates, moves, sizes)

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
        sizes, counts = _shape(draw, shape), _Counts(draw)
        ranks = [_count(draw, "rank", rank) for _ in sizes]

        def chances(*shape: int) -> np.ndarray:
            return _chances(1 + counts(*shape))

        if (format or draw.one_of(["tucker", "train"])) == "tucker":
            factors = [chances(size, r) for size, r in zip(sizes, ranks, strict=True)]
            return Tucker(chances(prod(ranks)).reshape(ranks), factors)
        bonds = zip([1, *ranks[:-1]], sizes, [*ranks[:-1], 1], strict=True)
        return TensorTrain([chances(n * b, a).T.reshape(a, n, b) for a, n, b in bonds])

    return built_by(build)


class _Counts:
    """Draws arrays of small, uneven whole numbers, which shrink to 0 one by one."""

    def __init__(self, draw: Draw) -> None:
        self._draw, self._drawn, self._rng = draw, list[float](), np.random.default_rng(0)

    def __call__(self, *shape: int) -> np.ndarray:
        size = prod(shape)
        new = [self._draw.one_of(_COUNTS) for _ in range(min(size, _DRAWN - len(self._drawn)))]
        self._drawn += new
        return np.append(new, self._rng.choice(self._drawn, size - len(new))).reshape(shape)


def _shape(
    draw: Draw, shape: "Sequence[int] | SearchStrategy[Sequence[int]] | None", least: int = 1
) -> list[int]:
    if shape is None:
        return draw(strategies().lists(strategies().integers(least, 5), min_size=1, max_size=4))
    if np.ndim(sizes := draw(shape)) != 1 or not len(sizes):
        raise ValueError(f"shape={sizes!r} is not allowed: give the size of one or more modes.")
    return [integer("shape", size, minimum=1) for size in sizes]


def _count(draw: Draw, name: str, given: "int | SearchStrategy[int] | None", least: int = 1) -> int:
    if given is None:
        return draw.integer(least, least + 3)
    return integer(name, draw(given), minimum=least)


def _storage(draw: Draw, sparse: bool | None) -> Callable[[np.ndarray], Matrix]:
    """Return what makes a dense matrix a factor."""
    is_sparse = draw.one_of([False, True]) if sparse is None else sparse
    return partial(draw.call, scipy.sparse.csr_array) if is_sparse else np.asarray


def _chances(odds: np.ndarray) -> np.ndarray:
    return odds / odds.sum(axis=0)


def _cycle(size: int) -> np.ndarray:
    """Return the matrix that takes each state to the next, and the last to the first."""
    return np.roll(np.eye(size), 1, axis=0)
