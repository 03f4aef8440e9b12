"""A closed circuit at one level: its transition operator and stationary distribution.

Which spikes arrive in a time step is a function of the state before it. So the transition is a sum
over the patterns e of arrivals. P_k(e) keeps those states of neuron k that lead to the pattern, and
the usual mean over the shared input's outcomes s follows.

    M = Σ_e Σ_s p(s) · A_1(s, e) P_1(e) ⊗ … ⊗ A_N(s, e) P_N(e)
"""

from collections.abc import Sequence
from functools import cached_property
from itertools import product
from math import prod

import numpy as np

from .. import tuning
from .._errors import AccuracyError
from ..inputs.connections import Connections
from ..joint.assembly import Coupling
from ..joint.costs import cheapest_operator
from ..joint.system import JointSystem
from ..tensor.linalg import outer
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from ..tensor.solvers.joint_chain import joint_chain
from ..tensor.solvers.propagator import Propagator
from ..tuning import Fitted
from .modes import RARE_ARRIVAL, CircuitMode, arrivals_of
from .sharp_features import firing_gaps

# The residual of a circuit with a loop, in units of the system's tol. A loop may switch rarely
# between two states, and a small residual then hides a large error. For two neurons that silence
# each other, a rate is off by 0.05 tol with this value, by 4 tol with 1e-3, and by 33 % with 0.1.
LOOP_RESIDUAL: Fitted[float] = 1e-5
# The error that one time step may add to a sequence, in units of the system's tol. With 0.1, the
# covariance of an ordinary loop is off by up to 1.4 tol. With 1e-3, its lags take twice as long.
SEQUENCE_SHARE: Fitted[float] = 0.01


class NotUniqueError(AccuracyError):
    """A circuit does not forget how it started."""


_NOT_UNIQUE = (
    "This circuit has no unique stationary state, or none that double precision can find: it "
    "keeps to one of several states or rhythms for hours, or for good, and which one depends on "
    "how it started. Give it noisier input or weaker synapses, or follow it with evolve()."
)


class CircuitSystem(JointSystem):
    """A `JointSystem` with `connections` between its modes, by their positions."""

    modes: tuple[CircuitMode, ...]

    def __init__(
        self, coupling: Coupling, modes: Sequence[CircuitMode], tol: float, connections: Connections
    ) -> None:
        super().__init__(coupling, modes, tol)
        self.connections = connections

    @property
    def is_independent(self) -> bool:
        return False

    @cached_property
    def _operators(self) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        options = [
            mode.departures(self.connections.delays(k)).items() for k, mode in enumerate(self.modes)
        ]
        terms = [self._terms(*zip(*pattern, strict=True)) for pattern in product(*options)]
        weights, *families = map(np.concatenate, zip(*terms, strict=True))
        return SumOfKronecker._trusted(weights, families), None

    def _terms(
        self, due: Sequence[tuple[int, ...]], parts: Sequence[np.ndarray]
    ) -> list[np.ndarray]:
        """Return the weights, and then each mode's factors, for one pattern of arrivals.

        In that pattern, each neuron's spikes arrive by the synapses whose delays are its entry of
        `due`. `parts` has the matrices P_k(e), which keep the states in which that happens.
        """
        modes = list(map(CircuitMode.receiving, self.modes, arrivals_of(self.connections, due)))
        tol = 0.5 * self.tol * RARE_ARRIVAL ** sum(map(len, due))
        coupling = self.coupling if tol < 1 else self.coupling.keeping(())
        found = cheapest_operator(coupling, modes, tol, listed=True)[0]._as_sum()
        return [found.weights, *map(np.matmul, found._factors, parts)]

    def step(self, state: np.ndarray) -> np.ndarray:
        return self.operator._apply_dense(state)

    def summed(self, state: np.ndarray) -> np.ndarray:
        return self.solver.resolvent(self.step(state), self._residual_tol)

    @property
    def _residual_tol(self) -> float:
        return max(LOOP_RESIDUAL * self.tol if self.connections.have_loop else self.tol, 1e-11)

    def solve(self, start: np.ndarray | None = None) -> np.ndarray:
        """Return the stationary distribution. No marginal is known beforehand."""
        if prod(mode.size for mode in self.modes) <= tuning.SMALL_MESH:
            return self._solved_directly()
        may_last = self.connections.have_loop or sum(x.chain.is_exact for x in self.modes) > 1
        if may_last and not self.forgets(min(self._residual_tol, 1e-7)):
            raise NotUniqueError(_NOT_UNIQUE)
        return self.solver.stationary(self._residual_tol, start)

    def _solved_directly(self) -> np.ndarray:
        guess = outer(mode.marginal.stationary for mode in self.modes)
        mass = outer(mode.marginal.mass for mode in self.modes)
        matrix = np.eye(guess.size) - self.operator.to_dense() + np.outer(guess, mass)
        if not np.linalg.cond(matrix) < tuning.SINGULAR:
            raise NotUniqueError(_NOT_UNIQUE)
        return np.linalg.solve(matrix, guess.ravel()).reshape(guess.shape)

    def upstream(self, positions: Sequence[int]) -> list[int]:
        return sorted(self.connections.upstream(positions))

    def is_reached(self, position: int) -> bool:
        return position in self.connections.incoming

    def keeping(self, positions: Sequence[int]) -> JointSystem:
        """Return the system of some modes, which must include all that reach them."""
        key = tuple(positions)
        if key == tuple(range(len(self.modes))) or not (own := self.connections.among(key)).links:
            return super().keeping(key)
        parts = self.coupling.keeping(key), [self.modes[k] for k in key], self.tol, own
        return self._parts(key, lambda: CircuitSystem(*parts))

    def canonical(self, positions: Sequence[int]) -> tuple[int, ...]:
        return tuple(positions)

    def firing_gaps(self, position: int, states: np.ndarray, count: int) -> np.ndarray:
        """Return what the bases miss of a mode's firing from `states` on; see `sharp_features`."""
        links = self.connections.incoming.get(position, ())
        return firing_gaps(self.modes, position, links, states, count)

    def as_chain(self, core: np.ndarray) -> Propagator:
        """Return the circuit as one chain on flat tensors, whose fixed point is `core`."""
        return self._parts("chain", lambda: joint_chain(self.solver, core, self._sequence_tol))

    @property
    def _sequence_tol(self) -> float:
        """The error that one time step may add to a sequence.

        These errors add up for as long as the circuit remembers, which in a loop can be far longer
        than its neurons do. The ratio of the two times is measured on each neuron's future spikes.
        """
        tol, ratios = SEQUENCE_SHARE * self.tol, [1.0]
        if self.connections.have_loop and self.solver.mass.size > tuning.SMALL_MESH:
            adjoint = self.solver.T
            for k in range(len(self.modes)):
                spike = outer(self.spike_factors(k))
                future = np.linalg.norm(adjoint.resolvent(spike, self.tol**0.5))
                ratios.append(float(future) / (adjoint.distance(spike) or 1.0))
        return tol / max(ratios)
