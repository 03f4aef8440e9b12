"""One neuron's chain, as users and their bases see it."""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse
from numpy.typing import ArrayLike

from ..inputs.laws import ROUND_OFF
from ..inputs.streams import ONCE, Stream
from ..model.checks import number, numbers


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

    @property
    def dt(self) -> float:
        """The time step, ms."""
        return self._chain.neuron.dt

    @property
    def spiking(self) -> np.ndarray:
        """The numbers of the states in which the neuron has fired in this time step."""
        return self._chain.spiking.copy()

    def above(self, voltage: float) -> np.ndarray:
        """Return the share of each state that lies above `voltage` (mV).

        Unlike ``voltages > voltage``, it is exact where `voltage` cuts through a cell.
        """
        return self._chain.voltage.above(number("voltage", voltage, "mV"))

    def step_for(self, jump: float) -> scipy.sparse.csr_array:
        """Return the transition matrix of a time step in which all input adds up to `jump` (mV).

        The jump acts as an event of that weight does, so it passes through any synaptic filter.
        """
        events = (
            (Stream(ONCE, (size,), None, None),) if (size := number("jump", jump, "mV")) else ()
        )
        if not all(map(self._chain.takes, events)):
            raise ValueError(
                f"jump={size:g} mV goes to a variable that this chain lacks, as the neuron has no "
                "such input. Give its population a source of jumps of that sign."
            )
        return self._chain.under(events).view().step

    def moved(self, map: Callable[[np.ndarray], ArrayLike]) -> scipy.sparse.csr_array:
        """Return the matrix that moves the voltage at once from V to ``map(V)``.

        A neuron that is held at its reset stays there, and one that is lifted to threshold fires.
        So apply the matrix after a step, as in ``chain.moved(map) @ chain.step``.

        Parameters
        ----------
        map : callable
            It takes and returns an array of voltages, mV. It must not fall as V rises.
        """

        def change(voltages: np.ndarray) -> np.ndarray:
            return np.broadcast_to(numbers("map(V)", map(voltages.copy()), "mV"), voltages.shape)

        voltage = self._chain.voltage
        if np.diff(change(np.unique(voltage.values))).min(initial=0.0) < -ROUND_OFF:
            raise ValueError("map(V) falls somewhere as V rises: it must keep the voltages' order.")
        return voltage.moved(change)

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
