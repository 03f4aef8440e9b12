"""Kronecker operators applied to low-rank tensors.

The exact product has the operator's ranks times the tensor's. Where that is far more than the
result needs, it is projected on a randomly sampled subspace instead, which grows until independent
probes find that little is missed. The random numbers are seeded, so results repeat.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, Protocol

import numpy as np
from numpy.typing import ArrayLike

from ... import tuning
from ..arguments import rank_caps, real_array, tolerance
from ..formats.lowrank import Format, Rank, warn_of_missed_sums, with_error
from ..formats.rounding import OWN_ROUNDING, Rounding
from ..formats.tensors import TensorTrain, Tucker
from ..formats.truncation import round_off
from ..linalg import norm_bound, outer
from ..trains.refinement import FINEST_TOL, report
from .terms import Family
from .train_product import TermsOnTrain
from .tucker_product import NetworkOnTucker, TermsOnTucker


class _Product(Protocol):
    """A product that has not been formed."""

    #: The largest rank of the exact product.
    full_rank: int

    def mass(self) -> float:
        """Return the sum of its entries."""

    def exact(self) -> Any:
        """Return it in full."""

    def sampled(self, width: int, tol: float, rng: np.random.Generator) -> tuple[Any, float]:
        """Project it on `width` samples, keeping its mass; also estimate the norm that is missed.

        Directions that are far below the relative tolerance `tol` may be left out.
        """


def apply_terms(
    weights: ArrayLike,
    factors: Sequence[Family],
    x: Format,
    tol: float | None = None,
    rank: Rank = None,
    rounding: Rounding = OWN_ROUNDING,
) -> Format:
    """Return ``Σ_t weights[t] · factors[0][t] ⊗ factors[1][t] ⊗ …`` applied to `x`.

    Parameters
    ----------
    weights : array_like
        One number a term.
    factors : sequence
        For each mode, an array of shape (terms, rows, columns) or a list of sparse matrices.
    x : Tucker or TensorTrain
    tol, rank
        As in `truncate`. With neither, the product is exact to round-off.
    rounding : Rounding
        A user's rule is given the exact product, which is then never sampled.

    Returns
    -------
    Tucker or TensorTrain
        It has the format of `x` and the sum of the exact product. Where it was sampled, its
        `error` is a bound with high probability rather than with certainty.
    """
    if not isinstance(x, Tucker | TensorTrain):
        raise TypeError(f"x must be a Tucker or a TensorTrain, got {type(x).__name__}.")
    weights = real_array(weights, "weights", 1)
    _check_factors(factors, [len(weights)] * x.ndim, x.shape)
    kind = TermsOnTucker if isinstance(x, Tucker) else TermsOnTrain
    growth = float(abs(weights) @ np.prod(_norm_bounds(factors), axis=0)) if x.error else 0.0
    return _applied(kind, weights, factors, x, growth, tol, rank, rounding)


def apply_network(
    core: ArrayLike,
    factors: Sequence[Family],
    x: Tucker,
    tol: float | None = None,
    rank: Rank = None,
    rounding: Rounding = OWN_ROUNDING,
) -> Tucker:
    """Return ``Σ core[a, b, …] · factors[0][a] ⊗ factors[1][b] ⊗ …`` applied to `x`.

    The other parameters and the result are as in `apply_terms`.
    """
    if not isinstance(x, Tucker):
        raise TypeError(f"x must be a Tucker, got {type(x).__name__}. Convert it with to_tucker().")
    core = real_array(core, "core", x.ndim)
    _check_factors(factors, core.shape, x.shape)
    growth = float(np.vdot(abs(core), outer(_norm_bounds(factors)))) if x.error else 0.0
    return _applied(NetworkOnTucker, core, factors, x, growth, tol, rank, rounding)


def _check_factors(factors: Sequence[Family], counts: Sequence[int], shape: Sequence[int]) -> None:
    if len(factors) != len(shape):
        raise ValueError(f"factors has {len(factors)} modes, but x has shape {shape}.")
    for mode, (family, count, size) in enumerate(zip(factors, counts, shape, strict=True)):
        shapes = {matrix.shape for matrix in family}
        if len(family) != count or len(shapes) != 1 or family[0].shape[1:] != (size,):
            raise ValueError(
                f"factors[{mode}] must hold {count} matrices of one shape with {size} columns, "
                f"as x has shape {shape}; got {len(family)} of shapes {sorted(shapes)}."
            )


def _norm_bounds(factors: Sequence[Family]) -> list[np.ndarray]:
    return [np.array([norm_bound(matrix) for matrix in family]) for family in factors]


def _applied(
    kind: Callable[[np.ndarray, Sequence[Family], Any], _Product],
    weights: np.ndarray,
    factors: Sequence[Family],
    x: Format,
    growth: float,
    tol: float | None,
    rank: Rank,
    rounding: Rounding,
) -> Format:
    """Apply an operator, whose norm is at most `growth`, by a product of the given `kind`."""
    tol, caps = tolerance(tol), rank_caps(rank, len(x.ranks))
    product = kind(weights, factors, x)
    if not math.isfinite(mass := product.mass()):
        raise ValueError(f"factors must be finite, but the product's sum is {mass}.")

    def unsigned_mass() -> float:
        magnitudes = [[abs(matrix) for matrix in family] for family in factors]
        return kind(abs(weights), magnitudes, x._unsigned()).mass()

    if rounding.rule is None:
        result, error = _formed(product, mass, max(x.ranks, default=1), tol, caps)
        norm = math.hypot(result.norm(), error)  # what is cut is orthogonal to what is left
        warn_of_missed_sums(abs(lost := mass - result.sum()), mass, unsigned_mass)
        rounding.report(result, tol, error / (norm or 1.0), lost)
    else:
        exact = product.exact()
        result, norm = rounding.applied(exact, tol), exact.norm()
        error = (result - exact).norm() + round_off(len(caps)) * norm
    if tol and rounding.alters:
        report(error / (norm or 1.0), max(tol, FINEST_TOL), rounding.advice)
    return with_error(result, x._amplified(growth) + error)


def _formed(
    product: _Product, mass: float, rank_guess: int, tol: float, caps: Sequence[int | None]
) -> tuple[Any, float]:
    """Return the truncated `product`, and a bound on its error."""
    largest_cap = max((cap or product.full_rank for cap in caps), default=1)
    expected_rank = min(largest_cap, rank_guess) if tol else largest_cap
    # Sampling may cause a small share of the error, and truncation the rest.
    width, share, rng = 2 * (expected_rank + 1), tuning.NEGLIGIBLE_SHARE, np.random.default_rng(0)
    while width < product.full_rank:
        projected, missed = product.sampled(width, share * tol / tuning.PROBE_SAFETY, rng)
        allowed = share * tol * projected.norm()
        if tuning.PROBE_SAFETY * missed <= allowed or largest_cap < width:
            result = projected._truncated(mass, (1 - share) * tol, caps)
            # Where the cap and not `tol` sets the error, sampling need only add little to it.
            capped = result.error > allowed / share
            if tuning.PROBE_SAFETY * missed <= allowed or (
                capped and missed <= share * result.error
            ):
                return result, result.error + tuning.PROBE_SAFETY * missed
        width *= 2
    result = product.exact()._truncated(mass, tol, caps)
    return result, result.error
