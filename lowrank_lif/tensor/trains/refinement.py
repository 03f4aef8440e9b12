"""The error of a solver of trains: its aim is tightened until the result stops changing.

An aim is the tolerance that one solve is given. The true error can be larger, as where a chain
mixes slowly, so it is measured by the change from one aim to the next.
"""

import math
from collections.abc import Callable
from typing import Generic, NamedTuple, TypeVar

import numpy as np

from ... import tuning
from ..._errors import AccuracyError, warn
from ..._refinement import Budgeted, Part, refined, remaining_error
from ...tuning import Derived, Fitted, Limit
from ..arguments import non_negative
from ..formats.lowrank import with_error
from ..formats.rounding import Rounding, Tensor
from ..formats.tensors import TensorTrain

T = TypeVar("T")

# The relative accuracy of all rough work: a first solve, the cuts of a sweep that is far from its
# goal, one visit to a core, and the mean field. Without rough work, exact solves are spent on
# trains that are still far off. Cuts of 0.03 took the same time and up to a third more sweeps.
ROUGH_AIM: Fitted[float] = 1e-2
#: The tightest relative tolerance that a user may ask for.
FINEST_TOL: Limit[float] = 1e-12
#: The tightest aim, which is about a hundred times the round-off.
FINEST_AIM: Derived[float] = 0.02 * FINEST_TOL
#: The share of `tol` for a solver's error. The rest is for converting its result.
SOLVER_SHARE: Derived[float] = 0.8


class ResultWithError(NamedTuple, Generic[T]):
    """A result, and its estimated error relative to its norm."""

    value: T
    error: float


def checked_tol(tol: float) -> float:
    """Return a solver's relative tolerance."""
    if not FINEST_TOL <= non_negative(tol, "tol") < 1:
        raise ValueError(f"tol={tol!r} is not allowed: give a value from 1e-12 up to below 1.")
    return float(tol)


def converged(
    solve: Callable[[float], T], distance: Callable[[T, T], float], tol: float
) -> ResultWithError[T]:
    """Call ``solve(aim)`` with ever tighter aims, until the relative error is within `tol`.

    Where the solver can go no further, the last result is returned, however large its error.
    """
    goal, changes = SOLVER_SHARE * tol, list[float]()
    aim = min(goal, ROUGH_AIM)
    found = Budgeted(solve(aim), 1.0, {"solver": math.inf})

    def finer(part: Part) -> Budgeted[T]:
        nonlocal aim, found
        if aim <= FINEST_AIM:
            return found._replace(obstacles={part: "Round-off allows no tighter aim."})
        # A result that is far from its goal skips the aims that cannot be enough.
        gain = float(np.clip(found.miss / tol if changes else 0, tuning.LEVEL_GAIN, 1 / ROUGH_AIM))
        aim = max(aim / gain, FINEST_AIM)
        try:
            value = solve(aim)
        except AccuracyError as failure:
            if math.isinf(found.miss):
                raise
            return found._replace(obstacles={part: str(failure)})
        if gain > tuning.LEVEL_GAIN:  # the earlier changes do not tell what to expect of this one
            changes.clear()
        changes.append(distance(value, found.values))
        # Two results can agree better than either was solved.
        found = Budgeted(value, 1.0, {part: max(float(remaining_error(changes, 1.0)), aim)})
        return found

    last = refined(found, finer, goal, "The solver")
    return ResultWithError(last.values, last.miss)


def resumed(
    improve: Callable[[TensorTrain, float, float], TensorTrain], x: TensorTrain, accuracy: float
) -> Callable[[float], TensorTrain]:
    """Return a solver that calls ``improve(last result, its accuracy, aim)``, first with `x`."""

    def solve(aim: float) -> TensorTrain:
        nonlocal x, accuracy
        x, accuracy = improve(x, accuracy, aim), aim
        return x

    return solve


def against_reference(
    iterate: Callable[[], object],
    reference: Callable[[float], ResultWithError[TensorTrain]],
    distance: Callable[[TensorTrain, TensorTrain], float],
    tol: float,
    rounding: Rounding,
) -> ResultWithError[Tensor]:
    """Return the last iterate that `iterate` gives to a user's `rounding`, and its true error.

    Under a rule or a cap, iterates can stand still far from the solution, so their changes tell
    nothing. The error is the `distance` to ``reference(aim)``, which the library rounds in its own
    way. The reference needs only one digit more than the iterate can have.

    If there is no iterate, or the iteration has diverged, the reference is rounded in its place.
    """
    has_failed = False
    try:
        iterate()
    except AccuracyError:  # if the problem is at fault, the reference says so
        has_failed = True
    share, expected, found = tuning.NEGLIGIBLE_SHARE, rounding.log.cut, rounding.log.last
    finest = max(share * tol, FINEST_TOL)
    while True:
        aim = min(max(share * expected, finest), ROUGH_AIM)
        right, error = reference(aim)
        error += right.error / (right.norm() or 1.0)
        if found is None or (has_failed and not distance(found.to_train(), right) < 1):
            found, has_failed = with_error(rounding.applied(right, share * tol), 0.0), False
        apart = 1.01 * distance(found.to_train(), right)  # the distance has only a few digits
        # An iterate that is much closer than its cuts suggest needs a better reference.
        if aim <= finest or error > aim or error <= 2 * share * max(apart, tol):
            return ResultWithError(found, error + apart * (1 + error))
        expected = apart


def relative_distance(found: TensorTrain, other: TensorTrain) -> float:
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
