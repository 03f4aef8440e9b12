"""Input that switches at random. It uses `Composite` as any user's extension would."""

from collections.abc import Iterable, Sequence

import numpy as np
import scipy.linalg
from numpy.typing import ArrayLike

from ...tensor.operators.kronecker import SumOfKronecker
from ..checks import numbers
from ..population import Population
from .composite import Composite


class Switching(Composite):
    """Neurons whose input switches among populations, as between up and down states.

    In each time step a hidden Markov chain moves first, and its new state picks the population
    whose step is taken. It is the operator's last mode. `solve` and `simulate` take a `Switching`.

    Parameters
    ----------
    populations : sequence of Population
        One for each hidden state. They may differ as the stages of `evolve` may.
    rates : array_like, shape (K, K)
        ``rates[i][j]`` is the rate of switching from state j to state i, Hz. The diagonal is
        ignored, so that a generator serves too.

    Attributes
    ----------
    rates : tuple of tuple of float
    transition : ndarray, shape (K, K)
        The probability of going from state j to state i in one time step.
    """

    def __init__(self, populations: Iterable[Population], rates: ArrayLike) -> None:
        super().__init__(populations, self.joint_step)
        given, count = numbers("rates", rates, "Hz"), len(self.populations)
        if given.shape != (count, count):
            raise ValueError(
                f"rates has the shape {given.shape}, but there are {count} populations: give "
                "rates[i][j] for the switch from each j to each i."
            )
        given = numbers("rates", given - np.diag(given.diagonal()), "Hz", minimum=0)
        leads = np.linalg.matrix_power((given > 0) | np.eye(count, dtype=bool), count)
        if not leads.all(axis=1).any():
            raise ValueError(
                "With these rates, no state can be reached from all others, so the hidden chain "
                "never forgets its start. Give positive rates between its states."
            )
        self.rates = tuple(map(tuple, given.tolist()))
        generator = given - np.diag(given.sum(axis=0))
        self.transition = scipy.linalg.expm(generator * self.dt / 1000)

    def joint_step(self, steps: Sequence[SumOfKronecker], chains: object) -> SumOfKronecker:
        """Return each population's step, for those moves of the hidden chain that end in it."""
        ends = np.eye(len(steps))[:, :, None] * self.transition
        first, *others = (step.kron(end) for step, end in zip(steps, ends, strict=True))
        return sum(others, first)
