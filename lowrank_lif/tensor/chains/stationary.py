"""The stationary distribution of any Markov chain in Kronecker form."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

import numpy as np

from ..._progress import status
from ..._resources import one_blas_thread
from ...tuning import Limit
from ..arguments import check_entries, format_name
from ..formats.lowrank import Rank, with_error
from ..formats.rounding import Callback, Rounding, RoundingRule, Tensor
from ..formats.tensors import TensorTrain, Tucker
from ..formats.train import marginals
from ..operators.kronecker import KroneckerOperator
from ..trains.coordinates import finite_distance
from ..trains.operator_core import OperatorCore, product
from ..trains.refinement import ResultWithError, against_reference, checked_tol, report
from .long_run import long_run, sweep_toward_long_run
from .markov_chain import CheckedChain

# The default format is a `Tucker` up to so many states, and so many floating-point operations in
# one product with all of them. It bounds the size of the result, and does not choose the solver.
_LARGEST_TUCKER: Limit[float] = 3e8


@status("stationary_distribution")
def stationary_distribution(
    operator: KroneckerOperator,
    tol: float = 1e-6,
    format: Literal["tucker", "train"] | None = None,
    start: Sequence[int] | Tucker | TensorTrain | np.ndarray | None = None,
    *,
    rank: Rank = None,
    rounding: RoundingRule | None = None,
    callback: Callback | None = None,
) -> Tucker | TensorTrain:
    """Return the distribution that a Markov chain in Kronecker form leaves unchanged.

    Parameters
    ----------
    operator : SumOfKronecker
        A transition matrix, whose columns sum to 1, or a generator, whose columns sum to 0. Entry
        (i, j) is the probability or rate of going from j to i. The factors may be dense or sparse,
        and need not be stochastic or positive one by one. The chain may be periodic.
    tol : float, default 1e-6
        The Frobenius error allowed, relative to the result's norm. From 1e-12 up to below 1.
    format : {"tucker", "train"}, optional
        By default a `Tucker` while ``operator.plan()`` is cheap, and otherwise a `TensorTrain`.
    start : sequence of int, Tucker, TensorTrain or array, optional
        Where the chain begins: one index a mode, or a distribution, which is divided by its sum.
        The result is then its mean over all later times. That decides between several stationary
        distributions, as of a chain with a conserved quantity or with absorbing states.
    rank : int or sequence of int, optional
        A cap on all ranks, or one for each of the result's. It holds after each sweep.
    rounding : callable, optional
        ``rule(tensor, tol)`` returns a tensor of the same shape. It follows each sweep.
        With a rule or a cap, ``error`` is measured against a second solution without them.
    callback : callable, optional
        It is given an `Iteration` after each sweep, and the result is in the last one.

    Returns
    -------
    Tucker or TensorTrain
        It sums to 1. Its ``error`` is an estimate: the distance to a rougher solution, plus what
        truncation cut.

    Raises
    ------
    ValueError
        If the operator is no Markov chain, or has several stationary distributions and no `start`.
    AccuracyError
        If the solver does not converge. The message says if the chain is stiff. Also if a large
        chain has wells between which it passes too rarely to weigh them, which the message names.

    Warns
    -----
    AccuracyWarning
        If the result misses `tol`.
    """
    tol, format = checked_tol(tol), format_name(format)
    with one_blas_thread():
        chain = CheckedChain(operator)
        format = format or _cheaper_format(operator)
        if format == "tucker":
            modes = sum(size > 1 for size in chain.shape)
            check_entries(2**modes, f"A Tucker core of {modes} modes", 'Use format="train".')
        begin = None if start is None else _distribution(chain.state(start, "start"))
        chosen = Rounding.checked(rounding, rank, callback, operator.ndim, format == "tucker")
        if callback is not None:
            loss = [OperatorCore(edges) for edges in chain.loss.edges]
            chosen = replace(chosen, residual=lambda x: product(loss, x).norm() / (x.norm() or 1.0))
        found, error = (_as_rounded if chosen.alters else _in_format)(chain, begin, tol, chosen)
        report(error, tol, lambda: chosen.advice() + chain.advice())
        found = found / found.sum()
        return with_error(found, found.error + error * found.norm())


def _in_format(
    chain: CheckedChain, start: TensorTrain | None, tol: float, rounding: Rounding
) -> ResultWithError[Tensor]:
    """Solve in the library's own way, and convert the result."""
    train, error = long_run(chain, start, tol, rounding)
    found: Tensor = train
    if rounding.is_tucker:
        # truncate() would warn of round-off in the marginals, which is far below `tol` here.
        cut = 0.5 * min(max(tol - error, 0.0), 0.5 * tol)
        found = train.to_tucker()._truncated(1.0, cut, [None] * train.ndim, True)
    rounding.report(found, tol, 0.0, 1 - found.sum())
    return ResultWithError(found, error)


def _as_rounded(
    chain: CheckedChain, start: TensorTrain | None, tol: float, rounding: Rounding
) -> ResultWithError[Tensor]:
    """Sweep under a user's rule or cap. The error is that of the result once it has mass 1."""

    def distance(found: TensorTrain, right: TensorTrain) -> float:
        return finite_distance(found / mass, right) if (mass := found.sum()) > 0 else math.inf

    return against_reference(
        partial(sweep_toward_long_run, chain, start, tol, rounding),
        partial(long_run, chain, start),
        distance,
        tol,
        rounding,
    )


def _cheaper_format(operator: KroneckerOperator) -> Literal["tucker", "train"]:
    most = _LARGEST_TUCKER
    is_small = operator.ndim <= 2 or (operator.shape[0] <= most and operator.plan().flops <= most)
    return "tucker" if is_small else "train"


def _distribution(start: Tucker | TensorTrain) -> TensorTrain:
    train = start.to_train()
    mass, least = train.sum(), min(np.minimum(x, 0).sum() for x in marginals(train))
    if not mass > 0 or least < -0.5 * mass:
        raise ValueError(
            f"start is no distribution: it sums to {mass:.3g}, and the negative entries of a "
            f"marginal to {least:.3g}. Give probabilities, or one index a mode."
        )
    return train / mass
