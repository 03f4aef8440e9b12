"""The stationary distribution of any Markov chain in Kronecker form."""

from collections.abc import Sequence
from typing import Literal

import numpy as np

from ..._progress import status
from ..._resources import one_blas_thread
from ...tuning import Limit
from ..arguments import check_entries, format_name
from ..formats.lowrank import with_error
from ..formats.tensors import TensorTrain, Tucker
from ..formats.train import marginals
from ..operators.kronecker import KroneckerOperator
from ..trains.refinement import checked_tol, report
from .long_run import long_run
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
        found, error = long_run(chain, begin, tol)
        norm = found.norm()
        result: Tucker | TensorTrain = found
        if format == "tucker":
            # truncate() would warn of round-off in the marginals, which is far below `tol` here.
            cut = 0.5 * min(max(tol - error, 0.0), 0.5 * tol)
            result = found.to_tucker()._truncated(1.0, cut, [None] * found.ndim, True)
        report(error, tol, chain.advice)
        return with_error(result / result.sum(), result.error + error * norm)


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
