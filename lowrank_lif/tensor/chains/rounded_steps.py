"""A large chain's transient by steps on a train, each rounded, until it reaches its long run."""

import math
from collections.abc import Iterator
from functools import cached_property, partial

import scipy.special

from ... import tuning
from ..._errors import AccuracyError
from ..._progress import with_progress
from ..._resources import TooLargeError
from ...tuning import Fitted
from ..formats.rounding import Rounding, TrainMap
from ..formats.tensors import TensorTrain
from ..trains.coordinates import Coordinates, distribution_distance
from ..trains.operator_core import OperatorCore, product
from ..trains.refinement import ResultWithError, converged
from .long_run import long_run
from .markov_chain import CheckedChain
from .subspace import Subspace
from .wells import SeveralWells, Wells

# The number of rounded steps from which on the long run is solved for first, so as to stop there.
# On a line of queues, never doing so made a late time 4.5 times slower, and always doing so made an
# early one a fifth slower.
LONG_TRANSIENT: Fitted[int] = 300


class RoundedSteps:
    """The steps from `x` over `time`. A generator's are Poisson in number (uniformisation)."""

    def __init__(
        self, chain: CheckedChain, x: TensorTrain, time: float, tol: float, rounding: Rounding
    ) -> None:
        self.chain, self.x, self.time, self.tol, self.rounding = chain, x, time, tol, rounding
        rate = chain.fastest if chain.is_generator else 1.0
        self.step = [OperatorCore(x) for x in (chain.loss * (-1 / rate)).shifted(1.0).edges]
        self.mean = mean = time * rate
        self.is_long, self.is_endless = mean >= LONG_TRANSIENT, mean > tuning.MAX_ROUNDED_STEPS
        # Each cut fades as the chain mixes, and the cuts are nearly orthogonal to each other. But
        # those that drop the flow between two wells add up.
        self.cuts = math.sqrt(min(1 + mean, LONG_TRANSIENT))
        if self.is_long and not self.is_endless and has_wells(chain):
            self.cuts = mean
        if self.is_endless and chain.fastest > tuning.MAX_ROUNDED_STEPS * chain.slowest:
            raise too_long(chain, mean)

    @cached_property
    def limit(self) -> TensorTrain | None:
        """The long run, if the time is long enough to look for it, and it can be found."""
        if not self.is_long:
            return None
        return long_run_from(self.chain, self.x, self.tol, self.is_endless)

    def converged(self) -> ResultWithError[TensorTrain]:
        """Take the steps with ever finer cuts, until the result meets the tolerance."""
        found, error = converged(self.taken, distribution_distance, self.tol)
        # Two runs that stop at the limit agree, however far from it they still were.
        return ResultWithError(found, max(error, 0.75 * self.tol) if found is self.limit else error)

    def taken(self, aim: float) -> TensorTrain:
        """Take the steps once, with cuts that should add up to less than the relative `aim`."""
        is_poisson, cut = self.chain.is_generator, 0.3 * aim / self.cuts
        first, last = _likely_counts(self.mean, 0.1 * aim) if is_poisson else [int(self.time)] * 2
        # The powers are averaged rather than summed, so that a user's rule sees the mass of x.
        average, weight, before, powers = self.x, 0.0, self.x, self._powers(cut)
        for count in with_progress(range(min(last, tuning.MAX_ROUNDED_STEPS) + 1), 0, "steps"):
            power, rounded = next(powers)
            if count >= first:
                chance = _poisson(count, self.mean) if is_poisson else 1.0
                share, weight = chance / (weight + chance), weight + chance
                average = (
                    power if count == first else rounded((1 - share) * average + share * power)
                )
                if count == last:
                    return average
            elif self.limit and distribution_distance(self.limit, power) <= 0.5 * self.tol:
                return self.rounding.of_train(self.limit, cut)
            elif count and self._stands_still(power, before, last - count):
                return power
            before = power
        raise too_long(self.chain, self.mean)

    def _stands_still(self, power: TensorTrain, before: TensorTrain, left: int) -> bool:
        """Tell whether the steps that are `left` would move less than a user's rounding cuts.

        Such a rounding can hold the powers away from the limit for ever.
        """
        if not (cut := self.rounding.log.cut):
            return False
        return (power - before).norm() * min(left, tuning.MAX_ROUNDED_STEPS) < cut * power.norm()

    def _powers(self, cut: float) -> Iterator[tuple[TensorTrain, TrainMap]]:
        """Yield `x` after 0, 1, … steps, each with the rounding that suits it."""
        x = self.x
        while True:
            own = Coordinates.nearest_plain(x).rounded
            rounded = partial(self.rounding.of_train, tol=cut, own=own)
            yield (x := rounded(x)), rounded
            x = product(self.step, x)


def has_wells(chain: CheckedChain) -> bool:
    """Tell whether far starts may stay apart for longer than any single mode shows."""
    return len(Wells(chain, Subspace.whole(chain.shape))) > 1


def long_run_from(
    chain: CheckedChain, x: TensorTrain, tol: float, is_needed: bool
) -> TensorTrain | None:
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


def _likely_counts(mean: float, tail: float) -> tuple[int, int]:
    """Return the counts beyond which Bernstein's bound leaves a Poisson law less than `tail`."""
    exponent = -math.log(tail)
    spread = math.sqrt(2 * exponent * mean)
    return max(math.floor(mean - spread), 0), math.ceil(mean + spread + exponent / 1.5)


def _poisson(count: int, mean: float) -> float:
    return math.exp(scipy.special.xlogy(count, mean) - mean - math.lgamma(count + 1))


def too_long(chain: CheckedChain, steps: float) -> TooLargeError:
    wells = Wells(chain, Subspace.whole(chain.shape))
    return TooLargeError(
        f"This time is {steps:.3g} steps at the chain's fastest rate, and it does not settle "
        "within the limit on work. Ask for an earlier time, or for stationary_distribution with "
        f"start=.{chain.stiffness()}{wells.sentence()}"
    )
