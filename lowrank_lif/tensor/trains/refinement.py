"""An error estimate for any solver: tighten its aim until two results agree."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from ... import tuning
from ..._errors import AccuracyError, warn
from ...tuning import Fitted
from ..arguments import non_negative
from ..formats.lowrank import LowRank

# The first aim over tol, the next over the last, and the coarsest aim that is of any use.
FIRST_AIM: Fitted[float] = 0.8
NEXT_AIM: Fitted[float] = 0.5
COARSEST_AIM: Fitted[float] = 1e-2
# Entries of a core up to which a sweep's time is mostly overhead, and a far finer aim costs little.
CHEAP_CORE: Fitted[int] = 20_000

FINEST_TOL = 1e-12
FINEST_AIM = 0.02 * FINEST_TOL  # round-off
#: The share of `tol` for a solver's error. The rest is for converting its result.
SOLVER_SHARE = 0.8


class Approximation(NamedTuple):
    """A result, and its estimated error relative to its norm."""

    value: Any
    error: float


def checked_tol(tol: Any) -> float:
    """Return a solver's relative tolerance."""
    if not FINEST_TOL <= non_negative(tol, "tol") < 1:
        raise ValueError(f"tol={tol!r} is not allowed: give a value from 1e-12 up to below 1.")
    return float(tol)


def refined(
    solve: Callable[[Any, float, float], Any],
    distance: Callable[[Any, Any], float],
    tol: float,
    start: Any = None,
    accuracy: float = 1.0,
) -> Approximation:
    """Call ``solve(last result, its aim, new aim)`` until two results lie within `tol`.

    The first call gets `start` and its `accuracy`. Where the solver can go no further, the last
    estimate is returned, however large its error.
    """
    aim = min(FIRST_AIM * tol, COARSEST_AIM)
    found = Approximation(solve(start, accuracy, aim), math.inf)
    # Errors of close aims can be alike, and so hide. A small result can afford a surer test.
    largest = max(part.size for part in getattr(found.value, "cores", [found.value]))
    factor = first = NEXT_AIM if largest > CHEAP_CORE else tuning.NEGLIGIBLE_SHARE
    while found.error > SOLVER_SHARE * tol and aim > FINEST_AIM:
        accuracy, aim = aim, max(factor * aim, FINEST_AIM)
        try:
            finer = solve(found.value, accuracy, aim)
        except AccuracyError:
            if math.isinf(found.error):
                raise
            break
        # Two results can agree better than either was solved.
        found = Approximation(finer, max(distance(finer, found.value), aim))
        factor = float(np.clip(tol / found.error, 0.01, first))
    return found


def relative_distance(found: LowRank, other: Any) -> float:
    """Return the Frobenius distance over the norm of `found`."""
    with np.errstate(all="ignore"):
        own, mixed = found._inner(found), other._inner(other) - 2 * found._inner(other)
    # Inner products are far cheaper than the norm of a difference, but have half its digits.
    if 1e-200 < own < 1e200 and 1e-10 < 1 + mixed / own < math.inf:
        return math.sqrt(1 + mixed / own)
    distance = (found - other).norm()
    return distance and distance / (found.norm() or math.ulp(0.0))


def report(error: float, tol: float, advice: Callable[[], str]) -> None:
    """Warn of a relative `error` above `tol`, and raise if it is unknown."""
    if math.isinf(error):
        raise AccuracyError(f"The solver did not converge.{advice()}")
    if error > tol:
        warn(
            f"The result misses tol={tol:g}: its error is about {error:.2g} of its norm.{advice()}"
        )
