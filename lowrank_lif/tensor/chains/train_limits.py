"""Where a large chain settles: in its one fixed point, or the one that a start leads to.

The fastest rate of `loss` is 1 here.
"""

import math
from collections.abc import Callable
from contextlib import suppress
from itertools import cycle

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...tuning import Derived
from ..formats.rounding import Rounding
from ..formats.tensors import TensorTrain
from ..formats.train import marginals
from ..linalg import EPS
from ..trains.amen import FAR_CHANGE, Problem, Sweeper, solved_train
from ..trains.coordinates import SHRINKING, Coordinates, distribution_distance, marginal_distance
from ..trains.operator_train import OperatorTrain
from ..trains.preconditioner import EULER_RATIO, KeptSteps
from ..trains.refinement import (
    FINEST_AIM,
    ROUGH_AIM,
    ResultWithError,
    converged,
    relative_distance,
    resumed,
)
from .subspace import Subspace
from .wells import Wells

# With so few modes, the middle core sees nearly all of the chain, and any coordinates are stable.
_FEW_MODES: Derived[int] = 3


class StartsDisagree(AccuracyError):
    """Two starts led to different fixed points."""


def fixed_point(
    wells: Wells, tol: float, slowest_time: float, rounding: Rounding
) -> ResultWithError[TensorTrain]:
    """Return the stationary distribution of the chain that has these `wells`.

    Sweeps can stand still far from it, in a chain that is slow or has several. So two starts are
    followed until they have met. `slowest_time` is the longest that is known of the chain.
    """
    loss, subspace, solver = wells.loss, wells.subspace, _Solver()
    kept, reached = KeptSteps(), ROUGH_AIM

    def solve(x: TensorTrain, accuracy: float, aim: float) -> TensorTrain:
        cut_share = min(tuning.STIFF / slowest_time, 1.0)
        problem = Problem(loss, None, None, cut_share, subspace.arcs, kept, rounding=rounding)
        return solver(problem, x, accuracy, aim)

    if subspace.is_product and len(loss.shape) > _FEW_MODES:
        first = solve(wells.distribution(0), 1.0, reached)
    else:
        first = solve(subspace.distribution(list(map(np.ones, loss.shape))), 1.0, reached)
    found, second = [first], _disturbed(first, subspace)
    if len(wells) > 1:
        fullest, *_ = occupied = wells.occupied_by(first)
        times = wells.mixing_times(fullest)
        # If the sweeps have found both sides of a barrier, they may well have weighed them.
        stuck = np.flatnonzero(np.isinf(times))
        if len(missing := np.setdiff1d(stuck, occupied)):
            raise wells.error(fullest, missing[0])
        slowest_time = max(slowest_time, times[np.isfinite(times)].max())
        far = stuck[0] if len(stuck) else wells.farthest_from(fullest)
        try:
            found.append(solve(0.5 * (second + wells.distribution(far)), 1.0, reached))
        except AccuracyError:  # so sharp a start can unsettle the sweeps of any chain
            if len(stuck):
                raise wells.error(fullest, far) from None
    if len(found) == 1:
        found.append(solve(second, 1.0, reached))
    # The starts have met once they are no farther apart than the aim before the present one.
    allowed = tuning.NEGLIGIBLE_SHARE
    while (gap := _gap(*found)) > allowed:
        if (aim := ROUGH_AIM * reached) < math.sqrt(FINEST_AIM):
            raise StartsDisagree(f"Two starts led to fixed points {gap:.2g} of their norm apart")
        found, allowed, reached = [solve(x, reached, aim) for x in found], reached, aim
    if gap <= 2 * reached:  # as it is if both have met their aim
        return converged(resumed(solve, found[0], reached), distribution_distance, tol)
    # A solution can miss its aim by far, so both are refined in turn, and each judges the other.
    tracks = cycle([resumed(solve, x, reached) for x in found])
    return converged(lambda aim: next(tracks)(min(aim, reached)), distribution_distance, tol)


class _Solver:
    """Solves problems about distributions of one chain, in coordinates that suit them."""

    def __init__(self) -> None:
        self._shrinking = 1.0

    def __call__(
        self, problem: Problem, x: TensorTrain, accuracy: float, aim: float
    ) -> TensorTrain:
        """Improve `x` from its `accuracy`, which is 1 if nothing is known of it, to `aim`."""

        def swept(frame: Coordinates, is_patient: bool = True) -> TensorTrain:
            own, start = _within(problem, frame), frame.entered(x)
            return frame.left(solved_train(own, start, aim, accuracy, is_patient))

        if x.ndim <= _FEW_MODES and problem.arcs is None:
            return swept(
                Coordinates.nearest_plain(x) if accuracy < 1 else Coordinates.plain(x.shape)
            )
        least = 0.0 if problem.arcs is None else 1.0  # shrinking would mix the sectors
        # With this factor, the squared deviations of all modes add up to those of one.
        shrinking = min(1 / math.sqrt(x.ndim), self._shrinking)
        # Rough sweeps show the marginals, and how strongly the modes depend on each other.
        for _ in range(tuning.MAX_PILOTS if accuracy == 1 else 0):
            frame, shrinking = Coordinates.fitted(x, max(shrinking, least), least), self._shrinking
            sweeper = Sweeper(_within(problem, frame), frame.entered(x))
            before, cut = x, ROUGH_AIM * problem.cut_share
            x = problem.rounding.of_train(frame.left(sweeper.sweep(cut)), cut)
            if (accuracy := min(marginal_distance(x, before), 0.99)) < FAR_CHANGE:
                break
        if self._shrinking == 1 and not least:
            with suppress(AccuracyError):
                return swept(Coordinates.fitted(x), is_patient=False)
            # The norm may come from rare events that the rough sweeps did not show.
            self._shrinking, accuracy = SHRINKING, min(accuracy, ROUGH_AIM)
        return swept(Coordinates.fitted(x, self._shrinking, least))


def _within(problem: Problem, frame: Coordinates) -> Problem:
    return problem._replace(
        operator=frame.operator(problem.operator),
        masses=frame.masses,
        source=problem.source and frame.entered(problem.source),
        rounding=problem.rounding.through(frame.left, frame.entered),
    )


def _disturbed(found: TensorTrain, subspace: Subspace) -> TensorTrain:
    """Return a second start, with the mass of a few modes of `found` moved to random peaks.

    It mixes two such products, so that its modes depend on each other.
    """
    rng, moved = np.random.default_rng(0), min(_FEW_MODES / found.ndim, 1.0)

    def weights(marginal: np.ndarray) -> np.ndarray:
        peaks = rng.random(len(marginal)) ** (2 * len(marginal)) + 1e-3 / len(marginal)
        return (1 - moved) * abs(marginal) + moved * peaks / peaks.sum()

    first, second = (subspace.distribution(list(map(weights, marginals(found)))) for _ in range(2))
    return 0.7 * first + 0.3 * second


def _gap(first: TensorTrain, second: TensorTrain) -> float:
    frame = Coordinates.nearest_plain(first)
    return relative_distance(frame.entered(first), frame.entered(second))


def limit_from(
    loss: OperatorTrain,
    start: TensorTrain,
    tol: float,
    slowest_time: float,
    has_arrived: Callable[[TensorTrain], bool],
    rounding: Rounding,
) -> ResultWithError[TensorTrain]:
    """Return the long-run mean from `start`, in a chain that may have several fixed points.

    Implicit Euler steps keep all that the chain conserves, and damp its cycles. They grow longer
    until they have passed the `slowest_time`, nothing changes, and the train `has_arrived`. A step
    multiplies the error of a cut by its length.
    """

    def solve(aim: float) -> TensorTrain:
        x, length, change, solver = start, 1.0, math.inf, _Solver()
        while 10 * EPS * length <= tol:
            step = (loss * length).shifted(1.0)
            problem = Problem(step, None, x, 1 / (1 + length), rounding=rounding)
            goal = max(tuning.NEGLIGIBLE_SHARE * aim, 30 * EPS * length)
            later = solver(problem, x, min(10 * change, 1.0), goal)
            last, change, x = change, distribution_distance(later, x), later / later.sum()
            small = min(0.3 * tol, max(aim, 100 * EPS * length))
            is_late = length >= slowest_time
            if is_late and change <= small and has_arrived(x):
                return x
            if is_late and small < change <= rounding.log.cut:  # a user's rounding allows no more
                return x
            if not (is_late and small < change < last / EULER_RATIO):
                length *= EULER_RATIO
        raise AccuracyError(
            f"The chain has not settled after {length:.2g} of its shortest times, where round-off "
            f"exceeds tol={tol:g}. It is stiff, or mixes slowly: take a looser tol."
        )

    return converged(solve, distribution_distance, tol)
