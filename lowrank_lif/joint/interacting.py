"""A system whose modes act on each other, so that no mode's own distribution is known beforehand.

Each mode's `marginal` is then only a chain near its own, which serves to precondition the solver.
"""

from abc import ABC, abstractmethod
from math import prod

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from ..tensor.linalg import outer
from ..tensor.solvers.joint_chain import joint_chain
from ..tensor.solvers.propagator import Propagator
from ..tuning import Fitted
from .system import JointSystem

# The residual of a circuit with a loop, in units of the system's tol. A loop may switch rarely
# between two states, and a small residual then hides a large error. For two neurons that silence
# each other, a rate is off by 0.05 tol with this value, by 4 tol with 1e-3, and by 33 % with 0.1.
LOOP_RESIDUAL: Fitted[float] = 1e-5
# The error that one time step may add to a sequence, in units of the system's tol. With 0.1, the
# covariance of an ordinary loop is off by up to 1.4 tol. With 1e-3, its lags take twice as long.
SEQUENCE_SHARE: Fitted[float] = 0.01


class NotUniqueError(AccuracyError):
    """A system does not forget how it started."""


class InteractingSystem(JointSystem, ABC):
    """What circuits and the systems of a `Composite` have in common."""

    #: What users are told if it does not forget how it started.
    _not_unique: str

    @property
    @abstractmethod
    def has_loop(self) -> bool:
        """Whether a mode may act back on itself by way of others."""

    @property
    def is_independent(self) -> bool:
        return False

    @property
    def _may_last(self) -> bool:
        """Whether it might keep to one of several states for good."""
        return self.has_loop or sum(mode.chain.is_exact for mode in self.modes) > 1

    def firing_gaps(self, position: int, states: np.ndarray, count: int) -> np.ndarray:
        """Return what its states miss of a mode's firing, 0 to `count` − 1 steps after `states`."""
        return np.zeros((len(states), count))

    def passage_gaps(self, position: int, count: int) -> np.ndarray | float:
        """Return what they miss of `NeuronChain.first_passage` of a mode."""
        return 0.0

    def step(self, state: np.ndarray) -> np.ndarray:
        return self.operator._apply_dense(state)

    def summed(self, state: np.ndarray) -> np.ndarray:
        return self.solver.resolvent(self.step(state), self._residual_tol)

    @property
    def _residual_tol(self) -> float:
        return max(LOOP_RESIDUAL * self.tol if self.has_loop else self.tol, 1e-11)

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        """Return the stationary distribution. No marginal is known beforehand."""
        if prod(mode.size for mode in self.modes) <= tuning.SMALL_MESH:
            return self._solved_directly()
        if self._may_last and not self.forgets(min(self._residual_tol, 1e-7)):
            raise NotUniqueError(self._not_unique)
        return self.solver.stationary(self._residual_tol, start)

    def _solved_directly(self) -> np.ndarray:
        guess = outer(mode.marginal.stationary for mode in self.modes)
        mass = outer(mode.marginal.mass for mode in self.modes)
        matrix = np.eye(guess.size) - self.operator.to_dense() + np.outer(guess, mass)
        if not np.linalg.cond(matrix) < tuning.SINGULAR:
            raise NotUniqueError(self._not_unique)
        return np.linalg.solve(matrix, guess.ravel()).reshape(guess.shape)

    def as_chain(self, core: np.ndarray) -> Propagator:
        """Return it as one chain on flat tensors, whose fixed point is `core`."""
        return self._parts("chain", lambda: joint_chain(self.solver, core, self._sequence_tol))

    @property
    def _sequence_tol(self) -> float:
        """The error that one time step may add to a sequence.

        These errors add up for as long as the system remembers, which in a loop can be far longer
        than its neurons do. The ratio of the two times is measured on each neuron's future spikes.
        """
        tol, ratios = SEQUENCE_SHARE * self.tol, [1.0]
        if self.has_loop and self.solver.mass.size > tuning.SMALL_MESH:
            adjoint = self.solver.T
            for k in self.neurons:
                spike = outer(self.spike_factors(k))
                future = np.linalg.norm(adjoint.resolvent(spike, self.tol**0.5))
                ratios.append(float(future) / (adjoint.distance(spike) or 1.0))
        return tol / max(ratios)
