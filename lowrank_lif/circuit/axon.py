"""A neuron's spikes in flight, as further coordinates of its mode.

Let s_b be 1 if the neuron fired b steps ago. A synapse of delay d needs the part of the joint
distribution in which s_{d−1} is 1. All patterns of spikes in flight would be 2^d times the states,
but few products of s_b with the state matter, and fewer still cannot be told from the others.

So the line is built age by age. The part with s_b = 1 is the part with s_{b−1} = 1, a step later.
Of that part, a few functionals become new coordinates: its mass, and those that a partner would see
most of. This is balanced truncation, one block at a time. The rest is predicted from the masses of
all ages, by least squares. No coordinate depends on a later one, so the neuron's own transition
is unchanged.
"""

from collections.abc import Sequence
from math import ceil, log2, sqrt
from typing import NamedTuple

import numpy as np
import scipy.linalg

from .. import tuning
from .._resources import TooLargeError
from ..reduction.balancing import factor
from ..reduction.modes import Mode, dropped_share
from ..tuning import Fitted

# The share of what partners see of the spikes in flight that all ages together may drop, in units
# of the target's accuracy. Ten times as large a share made axons only 7 % shorter, and one
# covariance of five 20 times less accurate.
AXON_TAIL: Fitted[float] = 0.05
# The weight of the neuron's states beside its later spikes, where voltages are asked for. With 0,
# a joint distribution is off by up to 30 times as much. With 1, axons are half as long again.
AXON_VOLTAGES: Fitted[float] = 1e-3
# The ridge of the regressions, as a share of each regressor's variance. It keeps the slopes bounded
# where the masses of the ages are linearly dependent, as those of a regular neuron are. Noisy
# neurons get the same results with 1e-12.
AXON_RIDGE: Fitted[float] = 1e-6


class AxonTooLargeError(TooLargeError):
    """An axon is past its limit at this accuracy. At a lower one it may not be."""


class Age(NamedTuple):
    """The part in which the neuron fired at one age, given n earlier coordinates.

    Its functionals `kept` (ρ, n) are the new coordinates, and `part` (n + ρ, n + ρ) gives it.
    """

    kept: np.ndarray
    part: np.ndarray


class Axon:
    """The coordinates of a mode, whose own come first, and then those of each of `ages`.

    They leave out a share `dropped` of what partners see of the spikes in flight.
    """

    def __init__(self, ages: Sequence[Age], dropped: float = 0.0) -> None:
        self.dropped = dropped
        self.ages, self.size, self._parts = ages, len(ages[-1].part), dict[int, np.ndarray]()

    def steps(self, own: np.ndarray) -> np.ndarray:
        """Extend the neuron's own transitions (..., r, r) to all coordinates. This is linear."""
        found = _padded(own, self.size, 2)
        for before, (kept, part) in zip(self.ages, self.ages[1:], strict=False):
            n = len(before.part)
            found[..., n : len(part), :n] = kept @ found[..., :n, :n] @ before.part
        return found

    def part(self, age: int) -> np.ndarray:
        """Return the matrix that keeps the part in which the neuron fired `age` steps ago."""
        if age not in self._parts:
            found = self.part_so_far(age)
            for kept, part in self.ages[age + 1 :]:
                n = kept.shape[1]
                found[n : len(part), : len(part)] = kept @ found[:n, :n] @ part[:n]
            self._parts[age] = found
        return self._parts[age]

    def part_so_far(self, age: int) -> np.ndarray:
        """Return the same without the rows of older spikes."""
        return _padded(self.ages[age].part, self.size, 2)

    def settled(self, transition: np.ndarray, own: np.ndarray) -> np.ndarray:
        """Extend a fixed point `own` (r,) to one of the extended `transition`."""
        found = _padded(own, self.size, 1)
        for kept, part in self.ages[1:]:
            new = slice(kept.shape[1], len(part))
            found[new] = transition[new] @ found
        return found

    def transfer(self, old: "Axon", own: np.ndarray) -> np.ndarray:
        """Extend a map `own` from another mode of this neuron. What `old` lacks is empty."""
        found = np.zeros((self.size, old.size))
        found[: len(own), : own.shape[1]] = own
        for age, (kept, part) in enumerate(self.ages[1 : len(old.ages)], 1):
            n, older = kept.shape[1], old.ages[age].part
            found[n : len(part), : len(older)] = kept @ found[:n, : len(older)] @ older
        return found


class AxonTarget(NamedTuple):
    """What an axon is for: a delay of `steps`, to about `accuracy`.

    With `voltages`, a statistic reads all the neuron's states. It conditions on one of the
    neuron's spikes, and on so many `repeats` more.
    """

    steps: int
    accuracy: float
    voltages: bool
    repeats: int


def axon_of(mode: Mode, target: AxonTarget) -> Axon:
    """Return the coordinates for the spikes of `mode` that are in flight."""
    ages = [Age(np.zeros((0, mode.size)), mode.spiking_part(np.eye(mode.size)).T)]
    if mode.size * 2.0 ** min(target.steps - 1, 60) <= tuning.WHOLE_AXON:
        for _ in range(target.steps - 1):
            whole = np.eye(len(ages[-1].part))
            ages.append(Age(whole, np.kron([[0.0, 1.0], [0.0, 1.0]], whole)))
    elif target.steps > 1:
        line = _Line(mode, target, ages[0].part)
        ages += [line.lengthened() for _ in range(target.steps - 1)]
        return Axon(ages, dropped_share(line.dropped, True))
    return Axon(ages)


class _Line:
    """An axon while it is built, with the Gramians of its coordinates.

    What is reached is the covariance of the distribution, given all that partners know: the shared
    input, the spikes that have arrived, and those that a statistic fixes.
    """

    def __init__(self, mode: Mode, target: AxonTarget, fired: np.ndarray) -> None:
        self._target, self._fired, self._last = target, fired, fired
        self._mean, self._mass = mode.marginal.stationary, mode.marginal.mass
        self._spikes = mode.spike[None]  # the probability of a spike at each age
        self._rate = max(mode.rate, tuning.SILENT)
        self._transitions = mode.stack(np.sqrt(mode.variances))
        memory = max(mode.chain.time_constant, 1.0)
        # The unit of the new coordinates. In a solver's norm, the ages within one interval or one
        # time constant then weigh as much as the neuron itself, however rare the spikes are.
        self._unit = self._rate * sqrt(min(1 / self._rate, memory))
        self._seen = _observability(mode, memory, target.voltages)
        first = _reachability(mode, surprise := self._surprise(fired, self._mean), memory)
        now = surprise @ (first + np.outer(self._mean, self._mean)) @ surprise.T
        # One for each number of fixed spikes in flight.
        self._reached = [first, now] + [np.zeros_like(now)] * target.repeats
        self._ages, self._dead = np.zeros(mode.size, dtype=int), mode.chain.dead_steps
        #: The shares of what partners see that the ages so far have left out, added up.
        self.dropped = 0.0

    def lengthened(self) -> Age:
        """Add the next age."""
        n, own, age = len(self._mass), self._transitions, self._ages[-1] + 1
        moved = np.concatenate([own, own @ self._last], axis=1)
        # Two spikes within a refractory period are impossible. A reduced neuron gives them a small
        # probability, which would take up coordinates.
        moved[:, n:][:, (self._ages > 0) & (age - self._ages <= self._dead)] = 0.0
        again = self._fired * (age > self._dead)
        mean = moved[0] @ self._mean
        reached = [np.sum(moved @ x @ moved.swapaxes(1, 2), axis=0) for x in self._reached]
        kicks = moved[1:] @ self._mean
        reached[0] += kicks.T @ kicks
        surprise = self._surprise(scipy.linalg.block_diag(self._fired, again), mean)
        fewer = [reached[0] + np.outer(mean, mean), *reached[1:-1]]
        reached[1:] = [
            x + surprise @ y @ surprise.T for x, y in zip(reached[1:], fewer, strict=True)
        ]

        kept, part = self._split(np.sum(reached, axis=0))
        size, self._ages = n + len(kept), np.append(self._ages, [age] * len(kept))
        # The ages to come need nearly as many coordinates each, so a refusal need not wait.
        if size + 0.7 * (self._target.steps - 1 - age) * len(kept) > tuning.MAX_AXON:
            raise AxonTooLargeError(
                f"A neuron's spikes in flight over {self._target.steps} steps need over "
                f"{tuning.MAX_AXON} coordinates, as many of them are on their way at once. Take a "
                "looser tol, a shorter delay or a larger dt."
            )
        chosen, new = scipy.linalg.block_diag(np.eye(n), kept), np.eye(size)[n:]
        self._mean, self._mass = chosen @ mean, _padded(self._mass, size, 1)
        self._reached = [chosen @ x @ chosen.T for x in reached]
        part += np.outer(mean[n:] - part @ self._mean, self._mass)
        self._last = np.vstack([part, new])
        self._transitions = _padded(chosen @ moved, size, 2)
        self._fired = np.vstack([_padded(self._fired, size, 1), kept @ again @ part])
        self._spikes = np.vstack([_padded(self._spikes, size, 1), self._unit * new[0]])
        self._seen = scipy.linalg.block_diag(self._seen, self._unit * np.eye(len(kept)))
        return Age(kept, self._last)

    def _surprise(self, fired: np.ndarray, mean: np.ndarray) -> np.ndarray:
        """Return the change of the state on learning whether it has fired, at unit variance."""
        rate = self._spikes[0] @ mean[: len(self._mass)]
        return (fired - rate * np.eye(len(mean))) / sqrt(self._rate)

    def _split(self, reached: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the functionals to keep of the new part, and its prediction from all coordinates.

        `reached` is the covariance of the n old coordinates, and of the n entries of the part.
        """
        n, mass = len(self._mass), self._mass
        # The part is mostly its mass times one state. The rest is regressed on the masses of all
        # ages. The neuron's own state is no regressor, as its slopes would be wrong in a loop.
        spread = mass @ reached[n:, n:] @ mass + 1e-290
        state = reached[n:, n:] @ mass / spread
        rest = np.eye(n) - np.outer(state, mass)
        known = scipy.linalg.block_diag(self._spikes, mass)
        slopes = _regression(rest @ reached[n:] @ known.T, known @ reached @ known.T)
        missed = np.hstack([np.zeros((n, n)), rest]) - slopes @ known
        left = missed @ reached @ missed.T
        values, axes = np.linalg.eigh(self._seen @ left @ self._seen.T)
        allowed = AXON_TAIL * self._target.accuracy * spread / self._target.steps
        is_kept = np.cumsum(np.maximum(values, 0.0)) > allowed
        self.dropped += np.maximum(values[~is_kept], 0.0).sum() / spread
        others = axes[:, is_kept].T @ self._seen
        lifts = left @ others.T / values[is_kept]
        slopes[:, -1] += state
        slopes -= lifts @ (others @ slopes)
        part = np.hstack(
            [slopes[:, :-1] @ self._spikes, self._unit * np.column_stack([slopes[:, -1], lifts])]
        )
        return np.vstack([mass, others]) / self._unit, part


def _reachability(mode: Mode, surprise: np.ndarray, memory: float) -> np.ndarray:
    """Return how the neuron's own state varies, to first order in the events and in its spikes."""
    matrix, mean = mode.dense_marginal.matrix, mode.marginal.stationary
    kicks = np.sqrt(mode.variances)[:, None] * (mode.directions @ mean)
    shared = _summed(matrix, kicks.T @ kicks, memory)
    fired = _summed(matrix, surprise @ (shared + np.outer(mean, mean)) @ surprise.T, memory)
    return shared + matrix @ fired @ matrix.T  # a spike of this very step is one in flight


def _observability(mode: Mode, memory: float, voltages: bool) -> np.ndarray:
    """Return rows whose squares add up to what partners will see of a change of the state.

    They see each later spike, and their sum over about the `memory` (steps) of a neuron.
    """
    chain = mode.dense_marginal
    spike = mode.spike - mode.rate * chain.mass
    leak = np.eye(mode.size) - (1 - 1 / memory) * chain.matrix
    rows = np.array([spike, np.linalg.solve(leak.T, spike) / sqrt(memory)])
    seen = _summed(chain.matrix.T, rows.T @ rows, memory)
    if voltages:
        own = mode.to_states() @ chain.stationary
        states = (mode.to_states() - np.outer(own, chain.mass)) / np.linalg.norm(own)
        seen += AXON_VOLTAGES * min(mode.rate * memory, 1.0) ** 2 * states.T @ states
    return factor(seen).T


def _summed(matrix: np.ndarray, gramian: np.ndarray, memory: float) -> np.ndarray:
    """Add up `gramian` over a few times `memory` steps, by doubling (Smith's method)."""
    for _ in range(ceil(log2(4 * memory))):
        gramian, matrix = gramian + matrix @ gramian @ matrix.T, matrix @ matrix
    return gramian


def _regression(cross: np.ndarray, covariance: np.ndarray) -> np.ndarray:
    """Return the ridge regression on variables of that `covariance`, from `cross` (m, n)."""
    variances = np.abs(np.diag(covariance))
    ridge = AXON_RIDGE * (variances + 1e-6 * variances.max()) + 1e-290
    return np.linalg.solve(covariance + np.diag(ridge), cross.T).T


def _padded(array: np.ndarray, size: int, axes: int) -> np.ndarray:
    """Return `array` with zeros appended, up to `size` on its last `axes`."""
    found = np.zeros(array.shape[:-axes] + (size,) * axes)
    found[tuple(map(slice, array.shape))] = array
    return found
