"""One neuron's chain, as users and their bases see it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse


class Chain:
    """One neuron's Markov chain, as `State.chain` returns it.

    Operators are SciPy sparse arrays that act on columns of probabilities.
    """

    def __init__(self, chain: Any) -> None:
        self._chain = chain

    def __repr__(self) -> str:
        return f"<Chain: {self._chain.size} states>"

    @property
    def mesh_states(self) -> int:
        """The number of states that a basis must cover. Later ones count a refractory period."""
        return self._chain.size

    @property
    def voltages(self) -> np.ndarray:
        """The voltage of each state, mV. A `MarkovNeuron` has none."""
        return self._chain.voltage.values.copy()

    @property
    def stationary(self) -> np.ndarray:
        """The stationary probability of each state."""
        return self._chain.stationary.copy()

    @property
    def step(self) -> scipy.sparse.csr_array:
        """The transition matrix of one time step, averaged over the input."""
        return scipy.sparse.csr_array(self._chain.mean, copy=True)

    def _on_mesh(self) -> tuple[scipy.sparse.csr_array, np.ndarray]:
        """Return a transition matrix on the m `mesh_states` alone, and their volumes (m,)."""
        return self.step, np.ones(self.mesh_states)

    def _splitting_loss(
        self, trial: np.ndarray, test: np.ndarray
    ) -> Callable[[np.ndarray | None], np.ndarray | float]:
        """Return what is lost by projecting within the transition too, if it splits into stages.

        That is a function from a jump to a matrix of the shape of `trial`, (n, rank).
        """
        return lambda jump: 0.0
