"""Moments of spike trains of any order, by conditioning on one spike after another.

Start from the stationary distribution. Keep the part in which the first neuron fires; let time
pass; keep the part in which the next one fires; and so on. A neuron is summed out once it neither
has nor reaches a spike still to come, so the system shrinks as it goes.
With each spike less its mean, the same steps give central moments, which up to third order are the
cumulants.
"""

from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from itertools import pairwise, permutations
from math import factorial
from typing import NamedTuple, Protocol

import numpy as np

from .._memo import Memo
from .._resources import check_memory
from ..joint.embedded import Embedded
from ..joint.system import JointSystem, Solved
from ..reduction.modes import Mode
from ..tensor.solvers.propagator import Propagator


class LastGap(Hashable, Protocol):
    """The times to be tried between the last two spikes."""

    def read(self, chain: Propagator, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
        """Return `functional` (r,) of `states` (count, r), in shape (count, times)."""


@dataclass(frozen=True)
class Steps:
    """Every gap from `first` to `last` steps."""

    first: int
    last: int

    def evolve(self, system: JointSystem, state: np.ndarray) -> list[np.ndarray]:
        """Return `state` after each of the gaps."""
        check_memory(
            32.0 * state.size * (self.last - self.first + 1),
            f"Following {state.ndim} neurons over {self.last} steps",
            "Ask for shorter lags.",
        )
        found = []
        for step in range(self.last + 1):
            if step:
                state = system.step(state)
            if step >= self.first:
                found.append(state)
        return found

    def read(self, chain: Propagator, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
        """See `LastGap`."""
        states = chain.advance(states, self.first)
        return chain.sequence(functional, states, self.last - self.first + 1)


@dataclass(frozen=True)
class Ever:
    """Two entries: no gap, and the sum over all positive gaps. For central moments only."""

    steps = np.inf

    def evolve(self, system: JointSystem, state: np.ndarray) -> list[np.ndarray]:
        """Return `state` after each of the gaps."""
        return [state, system.summed(state)]

    def read(self, chain: Propagator, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
        """See `LastGap`."""
        return states @ np.transpose([functional, chain.summed(functional)])


@dataclass(frozen=True)
class InWindow:
    """Like `Ever`, with each gap weighted by the share of a window of `steps` in which it fits."""

    steps: int

    def read(self, chain: Propagator, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
        """See `LastGap`."""
        # By 2⁴⁰ steps all is forgotten, and further squaring would only grow round-off.
        tapered = chain.tapered(functional, min(self.steps, 2**40))
        return states @ np.transpose([functional, tapered])


@dataclass(frozen=True)
class Waves:
    """No gap; then for each of `angles`, the sum over gaps k > 0, weighted by exp(−i·angle·k)."""

    angles: np.ndarray

    def read(self, chain: Propagator, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
        """See `LastGap`."""
        return np.column_stack(
            [states @ functional, chain.resolvent(functional, states, self.angles)]
        )


class Order(NamedTuple):
    """One order in time of the spikes `numbers`, with the `gaps` between them.

    The entries `places` of a flattened result have that order. They are the entries `picks` of the
    flattened table of all those gaps.
    """

    numbers: tuple[int, ...]
    gaps: tuple[Steps, ...]
    places: np.ndarray
    picks: np.ndarray


class Lags:
    """The `steps` in which each of several spikes falls, broadcast to one `shape`."""

    def __init__(self, *steps: np.ndarray | int) -> None:
        self.steps, self._orders = np.broadcast_arrays(*map(np.atleast_1d, steps)), Memo()
        self.shape = self.steps[0].shape

    def orders(self, numbers: tuple[int, ...]) -> list[Order]:
        """Sort the entries by the order of the spikes `numbers`. That serves every resolution."""
        return self._orders(numbers, lambda: list(self._sorted(numbers)))

    def _sorted(self, numbers: tuple[int, ...]) -> Iterator[Order]:
        is_open = np.ones(self.steps[0].size, dtype=bool)
        for order in permutations(numbers):
            differences = [(self.steps[b] - self.steps[a]).ravel() for a, b in pairwise(order)]
            # Spikes in one step commute, so any order that fits a tie gives its value.
            fits = np.logical_and.reduce([np.ones_like(is_open), *(d >= 0 for d in differences)])
            if is_open[places := np.flatnonzero(fits)].any():
                is_open[places] = False
                gaps, picks = [], np.zeros_like(places)
                for own in (d[places] for d in differences):
                    gaps.append(gap := Steps(int(own.min()), int(own.max())))
                    picks = picks * (gap.last - gap.first + 1) + own - gap.first
                yield Order(order, tuple(gaps), places, picks)


class Conditioning:
    """Spike probabilities in one solved system: raw, or `central`."""

    def __init__(self, solved: Solved, central: bool) -> None:
        self._solved, self._system, self._alone = solved, solved.system, Memo()
        self._central, self._evolved = central, Memo(2)

    def ordered(self, spikes: Sequence[int], gaps: Sequence[LastGap]) -> np.ndarray:
        """Return the probability of spikes of the modes `spikes`, in that order in time.

        The result has one axis for each of `gaps`, the times between successive spikes. Every mode
        of the system must spike at least once, or reach one that does.
        """
        states, alive, shape = self._solved.core[None], list(range(len(self._system.modes))), []
        for number, gap in enumerate(gaps):
            position, later = spikes[number], spikes[number + 1 :]
            needed = self._system.upstream(later)
            states, alive = self._conditioned(states, position, alive, needed), needed
            if len(later) > 1:
                # Orders that begin alike share this, the costly part.
                key = tuple(spikes[: number + 1]), tuple(gaps[: number + 1]), tuple(alive)
                states = self._evolved(key, partial(self._evolve, states, alive, gap))
                shape.append(states.shape[1])
                states = states.reshape(-1, *states.shape[2:])
        last, states = self._last(spikes[-1]), states.reshape(len(states), -1)
        functional = last.spike - self._mean(spikes[-1]) * last.marginal.mass
        if not gaps:
            return (states @ functional)[0]
        if not isinstance(gap := gaps[-1], Steps):
            found = gap.read(last.marginal, functional, states)
        elif isinstance(last, Embedded):
            found = self._through_circuit(spikes, last, gap, functional, states)
        else:
            found = _with_ripples(last, gap, functional, states)
        return found.reshape(*shape, -1)

    def at_steps(self, modes: Mapping[int, int], lags: Lags) -> np.ndarray:
        """Return the probability of spikes at `lags`. `modes` maps their numbers to their modes."""
        found, tables = np.empty(lags.shape), Memo(2)
        for numbers, gaps, places, picks in lags.orders(tuple(modes)):
            key = self._system.canonical([modes[k] for k in numbers]), gaps
            found.ravel()[places] = np.ravel(tables(key, partial(self.ordered, *key)))[picks]
        return found

    def summed(self, spikes: Sequence[int], gap: LastGap) -> np.ndarray:
        """Sum the moment over the times of all spikes but one, weighted as `gap` weighs them."""
        total = np.zeros(())
        for order in permutations(spikes):
            table = self.ordered(order, [gap] * (len(spikes) - 1))
            for apart in np.ndindex(table.shape):
                # Each order of the spikes within one step has been counted.
                sizes = np.bincount(np.cumsum([0, *apart]))
                total = total + table[apart] / np.prod([factorial(size) for size in sizes])
        return total

    def _through_circuit(
        self,
        spikes: Sequence[int],
        last: Embedded,
        gap: Steps,
        functional: np.ndarray,
        states: np.ndarray,
    ) -> np.ndarray:
        """Read the last of `spikes` as `LastGap` does, where synapses reach its neuron."""

        def after_each() -> np.ndarray:
            core, needed = self._solved.core[None], self._system.upstream([spikes[-1]])
            every = list(range(core.ndim - 1))
            fired = [
                self._conditioned(core, k, every, needed).ravel() for k in self._system.neurons
            ]
            return gap.read(last.marginal, functional, np.array(fired))

        if len(spikes) == 2:  # following the circuit is costly, and serves all partners alike
            key = spikes[1], gap, self._central
            found = self._system.remembered(key, after_each)[[spikes[0]]]
        else:
            found = gap.read(last.marginal, functional, states)
        return found + last.firing_gaps(states, gap.last + 1)[:, gap.first :] if gap.last else found

    def _last(self, position: int) -> Mode | Embedded:
        return self._alone(position, partial(self._solved.alone, position))

    def _mean(self, position: int) -> float:
        return self._last(position).rate if self._central else 0.0

    def _conditioned(
        self, states: np.ndarray, position: int, alive: list[int], needed: list[int]
    ) -> np.ndarray:
        """Keep the part of `states` in which a mode fires, and sum out those not `needed`."""
        mode, mean = self._system.modes[position], self._mean(position)
        rows = {k: self._system.modes[k].marginal.mass for k in alive if k not in needed}
        if position in needed:
            firing = mode.spiking_part(np.moveaxis(states, axis := 1 + alive.index(position), -1))
            states = np.moveaxis(firing, -1, axis) - mean * states
        else:
            rows[position] = mode.spike - mean * rows[position]
        for k in reversed(rows):
            states = np.tensordot(states, rows[k], (1 + alive.index(k), 0))
        return states

    def _evolve(self, states: np.ndarray, alive: Sequence[int], gap: LastGap) -> np.ndarray:
        assert isinstance(gap, Steps | Ever), "only these can lie between earlier spikes"
        rest = self._system.keeping(alive)
        return np.array([gap.evolve(rest, state) for state in states])


def _with_ripples(last: Mode, gap: Steps, functional: np.ndarray, states: np.ndarray) -> np.ndarray:
    """Read a spike as `LastGap` does, and the first steps on finer states, if there are any."""
    found = gap.read(last.marginal, functional, states)
    if gap.last and len(refined := last.chain.refined_firing(gap.last + 1)):
        rows = last.observe(refined[gap.first :])
        # The fixed point keeps its own rate, so that central moments stay centred.
        rows *= (last.rate / (rows @ last.marginal.stationary))[:, None]
        found[:, : len(rows)] = states @ (rows + functional - last.spike).T
    return found
