"""Whether a chain has wells that it leaves too rarely for a low-rank solver to weigh them.

The states on top of a barrier are so rare that every cut drops them, although they decide how the
mass is shared between the two sides. Sweeps then stay in one well, or move all mass to either by
chance, so even two starts that agree prove nothing. The mean field proposes wells, and sample paths
of the chain itself show which of them are soon left.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ...tuning import Derived, Limit
from ..formats.sampling import train_samples
from ..formats.tensors import TensorTrain
from ..linalg import EPS
from ..trains.mean_field import are_drifting, settled_starts
from .listed import classes
from .markov_chain import CheckedChain, loss_of
from .subspace import Subspace
from .walkers import Walkers

# Sample paths from each well, which give a share to within 1/8. They are compared after as many
# jumps.
_PATHS: Derived[int] = 16
# Draws from a distribution, which give each well's share of the mass to within 1/32.
_DRAWS: Derived[int] = 256
# The most wells that are tried in pairs, where the classes are not known.
_PAIRED: Limit[int] = 4
# The most jumps of a path, times the number of modes. They take a few seconds.
_MAX_WORK: Limit[int] = 40_000


class SeveralWells(AccuracyError):
    """The chain passes between two states so rarely that their weights are unknown."""

    def __init__(self, first: tuple[int, ...], second: tuple[int, ...]) -> None:
        super().__init__(first, second)

    def __str__(self) -> str:
        return (
            f"The chain has wells around the states {self.args[0]} and {self.args[1]}. It passes "
            "between them too rarely for the solver to tell how they share its mass. Solve for "
            "each side of the barrier alone, or propagate over a shorter time."
        )


class Wells:
    """Where `chain` lingers within a `subspace`, according to the mean field. It must move."""

    def __init__(self, chain: CheckedChain, subspace: Subspace) -> None:
        self.subspace = subspace
        #: The chain on the subspace, with a fastest rate of 1.
        self.loss = loss_of(subspace.operator(chain.moves)) * (1 / chain.fastest)
        #: For each mode, one row a well. The first is where the even distribution settles.
        self.weights, self._marginals = settled_starts(self.loss, subspace.arcs)

    def __len__(self) -> int:
        return len(self.weights[0])

    def distribution(self, well: int) -> TensorTrain:
        """Return the mean field's distribution in a `well`."""
        return self.subspace.distribution([x[well] for x in self.weights])

    @cached_property
    def lasting(self) -> np.ndarray:
        """The wells in which the mean field stays, and does not drift on slowly to another."""
        if len(self) == 1:
            return np.zeros(1, int)
        return np.flatnonzero(~are_drifting(self.loss, self.weights, self.subspace.arcs))

    def occupied_by(self, x: TensorTrain) -> np.ndarray:
        """Return the fewest wells that hold most of the distribution `x`, the fullest first."""
        nearest = self._closeness(_drawn(x, _DRAWS)).argmax(axis=0)
        shares = np.bincount(nearest, minlength=len(self)) / _DRAWS
        order = np.argsort(-shares, kind="stable")
        return order[: 1 + np.searchsorted(shares[order].cumsum(), 1 - tuning.NEGLIGIBLE_SHARE)]

    def mixing_times(self, well: int, others: np.ndarray | None = None) -> np.ndarray:
        """Return the time that paths from each well take to become like those from `well`.

        It is infinite where they stay apart within the limit on work, and 0 where it is not
        sought: by default, for wells that are not `lasting`.
        """
        others = np.setdiff1d(self.lasting if others is None else others, well)
        times = np.zeros(len(self))
        if len(self.lasting) < 2 or not len(others):
            return times
        times[others] = self._simulated(well, others, np.zeros(len(self.weights), bool))
        # Fast modes that are alike in all wells may have used up the jumps.
        spreads = np.array([abs(x - x[well]).sum(axis=1).max() for x in self._marginals])
        are_alike, stuck = spreads < tuning.NEGLIGIBLE_SHARE * spreads.max(), np.isinf(times)
        if stuck.any() and are_alike.any() and self.subspace.is_product:
            times[stuck] = self._simulated(well, np.flatnonzero(stuck), are_alike)
        return np.where(times <= tuning.MAX_SETTLING, times, np.inf)

    def _simulated(self, well: int, others: np.ndarray, are_averaged: np.ndarray) -> np.ndarray:
        """Return those times for the `others`, with some modes replaced by their mean in `well`."""
        loss = self.loss.mapped(
            lambda k, a: (
                np.array([[(a @ self._marginals[k][well]).sum()]]) if are_averaged[k] else a
            )
        )
        starts = np.vstack([_drawn(self.distribution(x), _PATHS) for x in (well, *others)])
        paths = Walkers(loss, starts * ~are_averaged, np.random.default_rng(0))
        times, rows = np.full(len(others), np.inf), np.arange(len(others))
        for _ in range(_MAX_WORK // len(self.weights) // _PATHS):
            for _ in range(_PATHS):
                paths.jump()
            # For each other well and each origin, the share of paths on that well's side.
            closeness = self._closeness(paths.states)
            sides = (closeness[others] > closeness[well]).reshape(len(others), -1, _PATHS).mean(2)
            is_new = (sides[rows, rows + 1] - sides[:, 0] <= 0.5) & np.isinf(times)
            spent = np.median(paths.times.reshape(-1, _PATHS), axis=1)
            times[is_new] = np.maximum(spent[1:], spent[0])[is_new]
            if np.isfinite(times).all():
                break
        return times

    def mixing_time(self, is_one_class: bool) -> float:
        """Return the longest time to mix between wells of one class, or raise if it is unknown."""
        first, others = min(self.lasting, default=0), self.lasting
        if not is_one_class:
            states = {well: self._likely_state(well) for well in self.lasting[:_PAIRED]}
            pairs = combinations(states, 2)
            joined = (x for x in pairs if self._communicate(states[x[0]], states[x[1]]))
            first, *rest = next(joined, [0])
            others = np.array(rest, int)
        if np.isinf(times := self.mixing_times(first, others)).any():
            raise self.error(first, int(times.argmax()))
        return float(times.max())

    def _communicate(self, state: np.ndarray, goal: np.ndarray) -> bool:
        """Tell whether moves of single modes lead to `goal`, one mode after the other, and back."""
        state, magnitudes = state.copy(), self.loss.unsigned()
        for k in np.flatnonzero(state != goal):
            held = [np.eye(1, *pair)[0] for pair in zip(self.loss.shape, state, strict=True)]
            moves, sizes = (x.mean_fields(held, held)[k] for x in (self.loss, magnitudes))
            labels, _ = classes(abs(moves) > 64 * EPS * sizes)
            if labels[state[k]] != labels[goal[k]]:
                return False
            state[k] = goal[k]
        return True

    def farthest_from(self, well: int) -> int:
        """Return the well whose marginals differ most from those of `well`."""
        return int(np.argmax(sum(abs(x - x[well]).sum(axis=1) for x in self._marginals)))

    def error(self, first: int, second: int) -> SeveralWells:
        """Return the error that names a likely state in each of two wells."""
        states = self.subspace.named([self._likely_state(well) for well in (first, second)])
        return SeveralWells(*map(tuple, states))

    def sentence(self) -> str:
        """Return a sentence for error messages that names two wells, if there are two."""
        if len(self.lasting) < 2:
            return ""
        first, second = self.error(self.lasting[0], self.farthest_from(self.lasting[0])).args
        return f" It lingers around the states {first} and {second}."

    def _likely_state(self, well: int) -> np.ndarray:
        drawn = _drawn(self.distribution(well), _DRAWS)
        return drawn[self._closeness(drawn)[well].argmax()]

    def _closeness(self, states: np.ndarray) -> np.ndarray:
        """Return the overlap of each well with each of `states`, summed over the modes."""
        pairs = zip(self._marginals, states.T, strict=True)
        return np.sum([np.sqrt(x[:, own]) for x, own in pairs], axis=0)


def _drawn(x: TensorTrain, count: int) -> np.ndarray:
    return train_samples(x.cores, np.random.default_rng(0).random((count, x.ndim)))[0]
