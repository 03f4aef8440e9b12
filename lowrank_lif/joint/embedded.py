"""One neuron with all that reach it, seen as a single chain that has that neuron's spikes."""

from typing import Any

import numpy as np

from ..tensor.linalg import outer
from ..tensor.solvers.propagator import Propagator


class Embedded:
    """The mode at `position` of an `InteractingSystem` in its fixed point `core`, flattened.

    It has those members of a `Mode`, and of a `NeuronChain`, that concern the spikes.
    """

    renews = False

    def __init__(self, system: Any, core: np.ndarray, position: int) -> None:
        self._system, self._core, self._position = system, core, position
        self._mode = system.modes[position]
        self.chain, self.dead_steps = self._mode.chain, self._mode.chain.dead_steps
        self.spike = outer(system.spike_factors(position)).ravel()
        self.rate = float(self.spike @ core.ravel())

    @property
    def marginal(self) -> Propagator:
        """The chain of the whole circuit."""
        return self._system.as_chain(self._core)

    def spiking_part(self, states: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the part of `states` (..., size) that has just fired, or apply the transpose."""
        moved = np.moveaxis(states.reshape(-1, *self._core.shape), 1 + self._position, -1)
        found = np.moveaxis(self._mode.spiking_part(moved, transposed), -1, 1 + self._position)
        return found.reshape(states.shape)

    def firing_gaps(self, states: np.ndarray, count: int) -> np.ndarray:
        """Return what `marginal` misses of a spike 0, 1, … `count` − 1 steps after `states`."""
        tensors = states.reshape(-1, *self._core.shape)
        return self._system.firing_gaps(self._position, tensors, count)

    def first_passage(self, count: int) -> np.ndarray:
        """Return the probability of the next spike in each of `count` steps after `dead_steps`."""
        found = self._until_next(self.spike @ self.marginal.matrix, count)
        return found + self._system.passage_gaps(self._position, count)

    def outlasting(self, share: float, limit: int) -> int:
        """Return for how many steps after `dead_steps` over a `share` waits, below `limit`."""
        return max(int(np.sum(self._until_next(self.marginal.mass, limit) > share)) - 1, 0)

    def _until_next(self, functional: np.ndarray, count: int) -> np.ndarray:
        """Return `functional` of what has not fired again, from the end of `dead_steps` on."""
        taboo = self.marginal.updated(
            lambda x: x - self.spiking_part(x), lambda f: f - self.spiking_part(f, True)
        )
        fired = self.spiking_part(self._core.ravel()) / self.rate
        found = taboo.sequence(functional, fired[None], self.dead_steps + count)
        return found[0, self.dead_steps :]
