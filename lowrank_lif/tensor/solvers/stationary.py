"""The stationary distribution of any Markov chain in Kronecker form."""

import math
from typing import Any, Literal

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import one_blas_thread
from ..arguments import check_entries, format_name, non_negative
from ..formats.lowrank import with_error
from ..formats.train import TensorTrain
from ..formats.tucker import Tucker
from ..linalg import frobenius
from ..operators.kronecker import SumOfKronecker
from ..operators.operator import KroneckerOperator
from .amen import train_fixed_point
from .mean_field import THOROUGH, improved
from .stochastic import negative_entries, require_ergodic_modes, require_stochastic

_FINEST_TOL = 1e-12
# Polynomial cells give a few slightly negative masses; far more means that it is no Markov chain.
_NEGATIVE_MASS = 0.02


def stationary_distribution(
    operator: KroneckerOperator,
    tol: float = 1e-6,
    format: Literal["tucker", "train"] | None = None,
) -> Tucker | TensorTrain:
    """Return the distribution that a Markov chain in Kronecker form leaves unchanged.

    Parameters
    ----------
    operator : SumOfKronecker
        The transition matrix: entry (i, j) is the probability of going from j to i, so its
        columns sum to 1. The factors may be dense or sparse, and need not be stochastic or
        positive one by one. The chain may be periodic. For a generator Q, give ``I + Q / rate``
        with a rate above all its exit rates. Each mode's matrices are held densely while solving.
    tol : float, default 1e-6
        The Frobenius error allowed, relative to the result's norm. From 1e-12 up to below 1.
    format : {"tucker", "train"}, optional
        By default a `Tucker` while ``operator.plan()`` is cheap, and otherwise a `TensorTrain`.

    Returns
    -------
    Tucker or TensorTrain
        It sums to 1. Its ``error`` is an estimate: the distance to a rougher solution from
        another start, plus what truncation cut.

    Raises
    ------
    ValueError
        If the operator is not square or not stochastic, or has several stationary distributions.
    AccuracyError
        If the solver does not converge.
    """
    if not isinstance(operator, KroneckerOperator):
        raise TypeError(
            f"operator must be a SumOfKronecker, got {type(operator).__name__}. "
            "For a single matrix, give SumOfKronecker([1.0], [[matrix]])."
        )
    if not _FINEST_TOL <= non_negative(tol, "tol") < 1:
        raise ValueError(f"tol={tol!r} is not allowed: give a value from 1e-12 up to below 1.")
    format = format_name(format)
    with one_blas_thread():
        require_stochastic(operator)
        chain = with_dense_factors(operator._as_sum())
        require_ergodic_modes(chain)
        if format is None:
            format = (
                "train"
                if chain.ndim > 2 and chain.plan().flops > tuning.DENSE_CHAIN_FLOPS
                else "tucker"
            )
        found = _from_two_starts(chain, tol, format)
        for mode in range(found.ndim):
            least = np.minimum(found.marginal(mode).to_dense(), 0).sum()
            if least < -_NEGATIVE_MASS - tol:
                raise negative_entries(f"its fixed point has a mass of {least:.2g} in mode {mode}")
        return found


def with_dense_factors(operator: SumOfKronecker) -> SumOfKronecker:
    """Return the operator as the solvers take it."""
    check_entries(
        (3 * len(operator.weights) + 40) * sum(size**2 for size in operator.input_shape),
        f"Solving a chain with modes of sizes {operator.input_shape}",
        "Split the largest mode in two, or hand as_linear_operator() to SciPy.",
    )
    families = [
        family if isinstance(family, np.ndarray) else np.stack([a.toarray() for a in family])
        for family in operator._factors
    ]
    return SumOfKronecker._trusted(operator.weights, families)


def _from_two_starts(chain: SumOfKronecker, tol: float, format: str) -> Any:
    """Refine two solutions in turn until they agree, as they do only if there is just one."""
    solve: Any = _train if format == "train" else dense_fixed_point
    rng, shape = np.random.default_rng(0), chain.input_shape
    # One start is even. The other mixes a few peaks, so that its modes depend on each other.
    fine = _product([np.ones(n) for n in shape])
    peaks = [_product([rng.random(n) ** (2 * n) + 1e-3 / n for n in shape]) for _ in range(3)]
    rough = 0.6 * peaks[0] + 0.3 * peaks[1] + 0.1 * peaks[2]
    aim, gap = min(0.5 * tol, 1e-3), math.inf
    rough = solve(chain, rough, aim)
    for _ in range(tuning.MAX_LEVELS):
        aim = max(0.25 * aim, 0.02 * _FINEST_TOL)
        fine = solve(chain, fine, aim)
        norm = fine.norm()
        before, gap = gap, (fine - rough).norm() / norm
        if gap <= 0.8 * tol:
            gap = max(gap, aim)  # two solutions can agree better than either was solved
            found = with_error(fine / fine.sum(), gap * norm)
            # truncate() would warn of round-off in the marginals, which is far below `tol` here.
            found = found._truncated(1.0, 0.5 * (tol - gap), [None] * len(found.ranks), True)
            return found / found.sum()
        if gap > max(0.9 * before, 100 * aim):
            raise ValueError(
                "operator has no unique stationary distribution, or mixes too slowly to tell: two "
                f"starts led to fixed points {gap:.2g} of their norm apart. Look for a conserved "
                "quantity, such as the number of jobs in a closed network."
            )
        rough, fine = fine, rough
    raise AccuracyError(
        f"The solver could not reach tol={tol:g}: two solutions still differ by {gap:.2g}."
    )


def _product(weights: list[np.ndarray]) -> TensorTrain:
    return TensorTrain([(x / x.sum())[None, :, None] for x in weights])


def dense_fixed_point(chain: SumOfKronecker, start: Any, tol: float) -> Tucker:
    """Return the fixed point of mass 1, written out, from a low-rank `start`."""
    ones = [np.ones(size) for size in chain.input_shape]
    check_entries(
        (THOROUGH.iterations + 10) * chain.shape[0],
        f"A dense solve of shape {chain.input_shape}",
        'Use format="train".',
    )
    x = start.to_dense()
    for _ in range(tuning.MAX_CYCLES):
        before, x = x, improved(chain, ones, x, tol, THOROUGH)
        if frobenius(x - before) <= tol * frobenius(x):
            return Tucker(x, [np.eye(size) for size in x.shape])
    raise AccuracyError(f"The solver did not converge to {tol:.2g}. The chain may mix very slowly.")


def _train(chain: SumOfKronecker, start: TensorTrain, tol: float) -> TensorTrain:
    ones = [np.ones(size) for size in chain.input_shape]
    return train_fixed_point(chain, ones, start, tol, THOROUGH)
