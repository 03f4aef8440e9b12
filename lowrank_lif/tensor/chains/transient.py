"""The distribution of a Markov chain in Kronecker form at a later time."""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import suppress
from functools import cache, partial
from numbers import Real

import numpy as np
import scipy.special

from ... import tuning
from ..._errors import AccuracyError
from ..._progress import status, with_progress
from ..._resources import TooLargeError, one_blas_thread
from ...tuning import Fitted
from ..formats.lowrank import with_error
from ..formats.tensors import TensorTrain, Tucker
from ..formats.truncation import round_off
from ..krylov.krylov_steps import KRYLOV_SPACE, Transition, after_steps
from ..linalg import EPS, dense, frobenius
from ..operators.kronecker import KroneckerOperator
from ..trains.coordinates import Coordinates, distribution_distance
from ..trains.operator_core import OperatorCore, product
from ..trains.refinement import SOLVER_SHARE, ResultWithError, checked_tol, converged, report
from . import listed
from .long_run import long_run
from .markov_chain import CheckedChain
from .subspace import Subspace
from .wells import SeveralWells, Wells

# The floating-point operations of one product with all entries, above which a train is taken. Each
# vector of a Krylov space costs one such product. It chooses a route, and bears on time alone.
DENSE_FLOPS: Fitted[float] = 1.5e9
# The number of rounded steps from which on the long run is solved for first, so as to stop there.
# On a line of queues, never doing so made a late time 4.5 times slower, and always doing so made an
# early one a fifth slower.
LONG_TRANSIENT: Fitted[int] = 300


@status("propagate")
def propagate(
    operator: KroneckerOperator,
    x: Tucker | TensorTrain | np.ndarray | Sequence[int],
    time: float,
    tol: float = 1e-6,
) -> Tucker | TensorTrain:
    """Return the distribution `x` after `time` steps of a Markov chain, or ``exp(time·Q) x``.

    Parameters
    ----------
    operator : SumOfKronecker
        A transition matrix or a generator Q, as `stationary_distribution` takes it.
    x : Tucker, TensorTrain, array or sequence of int
        The distribution at time 0, or a state, as one index a mode. It need not sum to 1.
    time : float
        A whole number of steps; or for a generator, a time in the unit of its rates.
    tol : float, default 1e-6
        The Frobenius error allowed, relative to the result's norm. From 1e-12 up to below 1.

    Returns
    -------
    Tucker or TensorTrain
        It has the sum of `x`, and is a train unless `x` is a `Tucker`. Its ``error`` is an
        estimate: the distance to a rougher solution, plus what was cut and the error of `x`.

    Raises
    ------
    ValueError
        If the operator is no Markov chain, or if it is large, stiff and far from settled.
    AccuracyError
        If it is large, and the time is so long that it matters how often the chain passes between
        two wells, which the message names.

    Warns
    -----
    AccuracyWarning
        If the result misses `tol`.
    """
    tol = checked_tol(tol)
    with one_blas_thread():
        chain = CheckedChain(operator)
        start, time = chain.state(x, "x"), _checked_time(time, chain.is_generator)
        if not (time and chain.fastest and (start._sum() or start.norm())):
            return start
        chain.require_stable_modes()
        if chain.is_generator:  # whose steps would overflow, long after any chain has settled
            time = min(time, 1e300 / chain.fastest)
        if (loss := _dense_loss(chain)) is not None:
            values, error = _written_out(chain, loss, start.to_dense(), time, tol)
            found = start.from_dense(values, (1 - SOLVER_SHARE) * tol)
        else:
            train, error = _in_low_rank(chain, with_error(start, 0.0).to_train(), time, tol)
            found = train.to_tucker() if isinstance(start, Tucker) else train
        report(error, tol, chain.advice)
        norm = found.norm()
        inherited = start.error and start.error * max(norm / start.norm(), 1.0)
        return with_error(found, found.error + error * norm + inherited)


def _checked_time(time: float, is_generator: bool) -> float:
    if isinstance(time, bool) or not isinstance(time, Real):
        raise TypeError(f"time must be one number, got {time!r}.")
    if not 0 <= float(time) < math.inf:
        raise ValueError(
            f"time={time!r} is not allowed: give a finite one of zero or more. "
            "For the long run, use stationary_distribution(operator, start=x)."
        )
    if not is_generator and float(time) % 1:
        raise ValueError(
            f"time={time!r} is not a whole number, but operator is a step: its columns sum to 1."
        )
    return float(time) if is_generator else math.trunc(time)


def _dense_loss(chain: CheckedChain) -> Transition | None:
    """Return the quicker product of the chain's loss with all entries, if there is a quick one."""
    operator, states = chain.operator, chain.operator.shape[0]
    if states > tuning.MAX_DENSE_TRANSIENT:
        return None
    count = states * chain.entries_per_state
    if count <= min(tuning.MAX_ASSEMBLED, operator.plan().flops / 2):
        matrix = cache(chain.loss.matrix)
        return lambda x: (matrix() @ x.ravel()).reshape(x.shape)
    if operator.plan().flops > DENSE_FLOPS:
        return None
    sums = operator.T._apply_dense(np.ones(chain.shape))
    return lambda x: sums * x - operator._apply_dense(x)


def _written_out(
    chain: CheckedChain, loss: Transition, x: np.ndarray, time: float, tol: float
) -> ResultWithError[np.ndarray]:
    """Follow all entries in Krylov spaces, or for a few states, by squaring the matrix."""
    rate = chain.fastest if chain.is_generator else 1.0
    # Each step's round-off stays for as long as the chain takes to settle. That is known only if
    # it has a single well.
    lasting, has_wells, slowest_time = EPS * time * rate, False, 0.0
    if lasting > 0.01 * tol:
        slowest_time = max(chain.settling, chain.fastest / chain.slowest)
        if not (has_wells := _has_wells(chain)):
            lasting = min(lasting, EPS * slowest_time)
    most = tuning.MAX_SQUARED if lasting > 0.01 * tol else min(tuning.DENSE_STATES, time * rate)
    if x.size <= max(most, KRYLOV_SPACE):
        found = listed.after(dense(chain.moves.matrix()), x.ravel(), time, chain.is_generator)
        return ResultWithError(
            found.reshape(x.shape), round_off(math.ceil(math.log2(2 + time * rate)))
        )
    is_endless, end = lasting >= 0.01, None
    steps = time * rate if chain.is_generator else time
    if has_wells and 10 * lasting > tol and EPS * slowest_time < 0.01:
        end = _limit(chain, TensorTrain.from_dense(x), tol, is_endless)
    if is_endless and end is not None:  # which it may reach before round-off takes over
        steps = math.ceil(0.01 / EPS)

    def transition(x: np.ndarray) -> np.ndarray:
        return x - loss(x) / rate

    def solve(aim: float) -> np.ndarray:
        share = tuning.NEGLIGIBLE_SHARE * aim
        found = after_steps(
            transition, x, steps, share, is_poisson=chain.is_generator, may_leak=True
        )
        return found + (x.sum() - found.sum()) * abs(found) / (abs(found).sum() or 1.0)

    def distance(found: np.ndarray, other: np.ndarray) -> float:
        return frobenius(found - other) / (frobenius(found) or 1)

    # A stride that is tried may overflow.
    with suppress(AccuracyError), np.errstate(invalid="ignore"):
        if end is not None or not is_endless:
            found, error = converged(solve, distance, tol)
            if end is not None and (gap := distance(found, end.to_dense())) <= 0.5 * tol:
                return ResultWithError(found, max(error, gap + 0.25 * tol))
            if not is_endless:
                return ResultWithError(found, max(error, 10 * lasting))
    raise _too_long(chain, time * rate)


def _in_low_rank(
    chain: CheckedChain, x: TensorTrain, time: float, tol: float
) -> ResultWithError[TensorTrain]:
    """Take steps that are rounded. A generator's are Poisson in number (uniformisation)."""
    rate = chain.fastest if chain.is_generator else 1.0
    transition = [OperatorCore(edges) for edges in (chain.loss * (-1 / rate)).shifted(1.0).edges]
    mean = time * rate
    is_long, is_endless = mean >= LONG_TRANSIENT, mean > tuning.MAX_ROUNDED_STEPS
    limit = cache(lambda: _limit(chain, x, tol, is_endless) if is_long else None)
    # Each cut fades as the chain mixes, and the cuts are nearly orthogonal to each other. But those
    # that drop the flow between two wells add up.
    cuts = math.sqrt(min(1 + mean, LONG_TRANSIENT))
    if is_long and not is_endless and _has_wells(chain):
        cuts = mean

    def solve(aim: float) -> TensorTrain:
        cut = 0.3 * aim / cuts
        first, last = _likely_counts(mean, 0.1 * aim) if chain.is_generator else [int(time)] * 2
        total, weight, powers = None, 0.0, _powers(transition, x, cut)
        for count in with_progress(range(min(last, tuning.MAX_ROUNDED_STEPS) + 1), 0, "steps"):
            power, rounded = next(powers)
            if count >= first:
                chance = _poisson(count, mean) if chain.is_generator else 1.0
                total = power * chance if total is None else rounded(total + power * chance)
                weight += chance
                if count == last:
                    return total / weight
            elif (end := limit()) and distribution_distance(end, power) <= 0.5 * tol:
                return end
        raise _too_long(chain, mean)

    if is_endless and chain.fastest > tuning.MAX_ROUNDED_STEPS * chain.slowest:
        raise _too_long(chain, mean)
    found, error = converged(solve, distribution_distance, tol)
    # Two runs that stop at the limit agree, however far from it they still were.
    return ResultWithError(found, max(error, 0.75 * tol) if found is limit() else error)


def _has_wells(chain: CheckedChain) -> bool:
    """Tell whether far starts may stay apart for longer than any single mode shows."""
    return len(Wells(chain, Subspace.whole(chain.shape))) > 1


def _limit(chain: CheckedChain, x: TensorTrain, tol: float, is_needed: bool) -> TensorTrain | None:
    """Return the long run from `x`, if it can be found. If it `is_needed`, wells are an error."""
    if abs(mass := x.sum()) < 1e-9 * x.norm():
        return None
    try:
        found, error = long_run(chain, x / mass, 0.25 * tol)
    except AccuracyError as failure:
        if is_needed and isinstance(failure, SeveralWells):
            raise
        return None
    return found * mass if error <= 0.25 * tol else None


def _powers(
    transition: Sequence[OperatorCore], x: TensorTrain, cut: float
) -> Iterator[tuple[TensorTrain, Callable[[TensorTrain], TensorTrain]]]:
    """Yield `x` after 0, 1, … steps, each with the rounding that suits it."""
    while True:
        frame = Coordinates.nearest_plain(x)
        x = frame.rounded(x, cut)
        yield x, partial(frame.rounded, tol=cut)
        x = product(transition, x)


def _likely_counts(mean: float, tail: float) -> tuple[int, int]:
    """Return the counts beyond which Bernstein's bound leaves a Poisson law less than `tail`."""
    exponent = -math.log(tail)
    spread = math.sqrt(2 * exponent * mean)
    return max(math.floor(mean - spread), 0), math.ceil(mean + spread + exponent / 1.5)


def _poisson(count: int, mean: float) -> float:
    return math.exp(scipy.special.xlogy(count, mean) - mean - math.lgamma(count + 1))


def _too_long(chain: CheckedChain, steps: float) -> TooLargeError:
    wells = Wells(chain, Subspace.whole(chain.shape))
    return TooLargeError(
        f"This time is {steps:.3g} steps at the chain's fastest rate, and it does not settle "
        "within the limit on work. Ask for an earlier time, or for stationary_distribution with "
        f"start=.{chain.stiffness()}{wells.sentence()}"
    )
