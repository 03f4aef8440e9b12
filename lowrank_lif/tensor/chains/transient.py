"""The distribution of a Markov chain in Kronecker form at a later time."""

import math
from collections.abc import Sequence
from contextlib import suppress
from functools import cache
from numbers import Real

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._progress import status
from ..._resources import one_blas_thread
from ...tuning import Fitted
from ..formats.lowrank import Rank, with_error
from ..formats.rounding import OWN_ROUNDING, Callback, Rounding, RoundingRule, Tensor
from ..formats.tensors import TensorTrain, Tucker
from ..formats.truncation import round_off
from ..krylov.krylov_steps import KRYLOV_SPACE, Transition, after_steps
from ..linalg import EPS, dense, frobenius
from ..operators.kronecker import KroneckerOperator
from ..trains.coordinates import finite_distance
from ..trains.refinement import (
    SOLVER_SHARE,
    ResultWithError,
    against_reference,
    checked_tol,
    converged,
    report,
)
from . import listed
from .markov_chain import CheckedChain
from .rounded_steps import RoundedSteps, has_wells, long_run_from, too_long

# The floating-point operations of one product with all entries, above which a train is taken. Each
# vector of a Krylov space costs one such product. It chooses a route, and bears on time alone.
DENSE_FLOPS: Fitted[float] = 1.5e9


@status("propagate")
def propagate(
    operator: KroneckerOperator,
    x: Tucker | TensorTrain | np.ndarray | Sequence[int],
    time: float,
    tol: float = 1e-6,
    *,
    rank: Rank = None,
    rounding: RoundingRule | None = None,
    callback: Callback | None = None,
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
    rank : int or sequence of int, optional
        A cap on all ranks, or one for each of the result's. It holds after each step.
    rounding : callable, optional
        ``rule(tensor, tol)`` returns a tensor of the same shape, and rounds each step.
        With a rule or a cap, ``error`` is measured against a second solution without them.
    callback : callable, optional
        It is given an `Iteration` after each step, and the result is in the last one.

    Returns
    -------
    Tucker or TensorTrain
        It has the sum of `x`, less what a rule has lost, and is a train unless `x` is a `Tucker`.
        Its ``error`` is an estimate: the distance to a rougher solution, plus what was cut and the
        error of `x`.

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
        chosen = Rounding.checked(rounding, rank, callback, start.ndim, isinstance(start, Tucker))
        if not (chain.fastest and (start._sum() or start.norm())):
            time = 0
        if time:
            chain.require_stable_modes()
        if time and chain.is_generator:  # its steps would overflow long after any chain has settled
            time = min(time, 1e300 / chain.fastest)
        exact = with_error(start, 0.0)
        if chosen.alters:
            found, error = _under_rounding(chain, exact, time, tol, chosen)
        else:
            found, error = _later(chain, exact, time, tol, chosen)
        report(error, tol, lambda: chosen.advice() + chain.advice())
        norm = found.norm()
        inherited = start.error and start.error * max(norm / (start.norm() or 1.0), 1.0)
        return with_error(found, found.error + error * norm + inherited)


def _later(
    chain: CheckedChain, x: Tensor, time: float, tol: float, rounding: Rounding = OWN_ROUNDING
) -> ResultWithError[Tensor]:
    """Return `x` after `time` by the quicker route, in its format. The `rounding` only watches."""
    if not time:
        found, error = x, 0.0
    elif (loss := _dense_loss(chain)) is not None:
        values, error = _written_out(chain, loss, x.to_dense(), time, tol)
        found = x.from_dense(values, (1 - SOLVER_SHARE) * tol)
    else:
        train, error = RoundedSteps(chain, x.to_train(), time, tol, rounding).converged()
        found = train.to_tucker() if isinstance(x, Tucker) else train
    rounding.report(found, tol, found.error / (found.norm() or 1.0), x._sum() - found._sum())
    return ResultWithError(found, error)


def _under_rounding(
    chain: CheckedChain, x: Tensor, time: float, tol: float, rounding: Rounding
) -> ResultWithError[Tensor]:
    """Take the steps once under a user's rule or cap, at the aim that ends most other runs."""
    train = x.to_train()

    def iterate() -> None:
        if time:
            steps = RoundedSteps(chain, train, time, tol, rounding)
            steps.taken(SOLVER_SHARE * tol / tuning.LEVEL_GAIN)

    def reference(aim: float) -> ResultWithError[TensorTrain]:
        found, error = _later(chain, train, time, aim)
        return ResultWithError(found.to_train(), error)

    return against_reference(iterate, reference, finite_distance, tol, rounding)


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
    lasting, may_linger, slowest_time = EPS * time * rate, False, 0.0
    if lasting > 0.01 * tol:
        slowest_time = max(chain.settling, chain.fastest / chain.slowest)
        if not (may_linger := has_wells(chain)):
            lasting = min(lasting, EPS * slowest_time)
    most = tuning.MAX_SQUARED if lasting > 0.01 * tol else min(tuning.DENSE_STATES, time * rate)
    if x.size <= max(most, KRYLOV_SPACE):
        found = listed.after(dense(chain.moves.matrix()), x.ravel(), time, chain.is_generator)
        return ResultWithError(
            found.reshape(x.shape), round_off(math.ceil(math.log2(2 + time * rate)))
        )
    is_endless, end = lasting >= 0.01, None
    steps = time * rate if chain.is_generator else time
    if may_linger and 10 * lasting > tol and EPS * slowest_time < 0.01:
        end = long_run_from(chain, TensorTrain.from_dense(x), tol, is_endless)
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
    raise too_long(chain, time * rate)
