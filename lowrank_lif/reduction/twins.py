"""A neuron beside a twin that shares all that it shares, and the Gramians of that pair.

The twins' joint distribution is the second moment of one neuron's distribution, given the shared
events. So it spans all that any partners see of the neuron, however many they are.
"""

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.solvers.dense_solver import FixedPointSolver
from ..tuning import Fitted
from .modes import Mode

# The share of a pair's coupling that its rough operator drops, for each unit of 1 − c. The solver
# iterates with that operator. With 0, a solve takes 1.5 times as long under drawn amplitudes, and
# 2.7 times at c = 0.98. With 1, everyday solves take 1.7 times as long.
ROUGH_SHARE: Fitted[float] = 0.05


class Twins:
    """`mode` and a copy, coupled `sharing` times as strongly. All matrices have the shape (r, r).

    The Gramians solve generalised Lyapunov equations, those of a system with multiplicative noise.
    """

    def __init__(self, mode: Mode, sharing: float = 1.0, decorrelation: float = 0.2) -> None:
        self._marginal, stack = mode.dense_marginal, mode.stack(np.sqrt(sharing * mode.variances))
        self.operator, self.rough = pair_operators(mode.variances, [stack, stack], decorrelation)

    @staticmethod
    def have_gramians(mode: Mode) -> bool:
        """Tell whether `mode` has deviations, and forgets them. Periodic twins keep their phase."""
        return mode.size > 1 and mode.marginal.mixes

    @cached_property
    def massless(self) -> np.ndarray:
        """The projector that takes the stationary part out of a distribution."""
        stationary, mass = self._marginal.stationary, self._marginal.mass
        return np.eye(len(mass)) - np.outer(stationary, mass)

    @cached_property
    def _solver(self) -> FixedPointSolver:
        return FixedPointSolver(self.operator, [self._marginal] * 2, self.rough)

    def reachability(self, inputs: np.ndarray | None, tol: float) -> np.ndarray:
        """Return the Gramian for the covariance `inputs`; for None, that of the shared events."""
        solver = self._solver
        found = solver.stationary(tol) if inputs is None else solver.resolvent(inputs, tol)
        return self.massless @ found @ self.massless.T

    def observability(self, outputs: np.ndarray, tol: float) -> np.ndarray:
        """Return the Gramian for the quadratic form `outputs`."""
        return self.massless.T @ self._solver.T.resolvent(outputs, tol) @ self.massless


def terms_for(values: np.ndarray, tol: float) -> int:
    """Return how many of the descending `values` leave out at most a share `tol` of their sum."""
    return int(np.sum(np.cumsum(values[::-1]) > tol * values.sum()))


def pair_operators(
    values: np.ndarray, stacks: Sequence[np.ndarray], decorrelation: float
) -> tuple[SumOfKronecker, SumOfKronecker]:
    """Return the sum of all terms of two `Mode.stack`s, and a rough one of the largest `values`."""
    weights = np.ones(1 + len(values))
    few = 1 + terms_for(values, ROUGH_SHARE * decorrelation)
    leading = {id(stack): stack[:few] for stack in stacks}
    rough = SumOfKronecker._trusted(weights[:few], [leading[id(stack)] for stack in stacks])
    return SumOfKronecker._trusted(weights, stacks), rough
