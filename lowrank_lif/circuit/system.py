"""A closed circuit at one level: its transition operator and stationary distribution.

Which spikes arrive in a time step is a function of the state before it. So the transition is a sum
over the patterns e of arrivals. P_k(e) keeps those states of neuron k that lead to the pattern, and
the usual mean over the shared input's outcomes s follows.

    M = Σ_e Σ_s p(s) · A_1(s, e) P_1(e) ⊗ … ⊗ A_N(s, e) P_N(e)
"""

from collections.abc import Iterator, Sequence
from functools import cached_property
from itertools import product
from typing import NamedTuple

import numpy as np

from ..inputs.connections import Connections
from ..joint.assembly import Coupling
from ..joint.costs import cheapest_operator
from ..joint.interacting import InteractingSystem
from ..joint.system import JointSystem
from ..neuron.protocol import NeuronChain
from ..tensor.operators.kronecker import KroneckerOperator, SumOfKronecker
from .modes import RARE_ARRIVAL, Arrivals, CircuitMode, arrivals_of
from .sharp_features import firing_gaps


class Pattern(NamedTuple):
    """The `arrivals` that so many `spikes` bring to each neuron in a time step.

    `parts` has the matrices P_k(e), which keep the states in which that happens.
    """

    arrivals: list[Arrivals]
    parts: Sequence[np.ndarray]
    spikes: int


class CircuitSystem(InteractingSystem):
    """A system with `connections` between its modes, by their positions."""

    modes: tuple[CircuitMode, ...]
    _not_unique = (
        "This circuit has no unique stationary state, or none that double precision can find: it "
        "keeps to one of several states or rhythms for hours, or for good, and which one depends "
        "on how it started. Give it noisier input or weaker synapses, or follow it with evolve()."
    )

    def __init__(
        self, coupling: Coupling, modes: Sequence[CircuitMode], tol: float, connections: Connections
    ) -> None:
        super().__init__(coupling, modes, tol)
        self.connections = connections

    @property
    def has_loop(self) -> bool:
        return self.connections.have_loop

    def patterns(self) -> Iterator[Pattern]:
        """Yield each pattern of arrivals."""
        options = [
            mode.departures(self.connections.delays(k)).items() for k, mode in enumerate(self.modes)
        ]
        for due, parts in (zip(*each, strict=True) for each in product(*options)):
            yield Pattern(arrivals_of(self.connections, due), parts, sum(map(len, due)))

    @cached_property
    def _operators(self) -> tuple[KroneckerOperator, KroneckerOperator | None]:
        terms = map(self._terms, self.patterns())
        weights, *families = map(np.concatenate, zip(*terms, strict=True))
        return SumOfKronecker._trusted(weights, families), None

    def _terms(self, pattern: Pattern) -> list[np.ndarray]:
        """Return the weights, and then each mode's factors, for one pattern of arrivals."""
        modes = list(map(CircuitMode.receiving, self.modes, pattern.arrivals))
        tol = 0.5 * self.tol * RARE_ARRIVAL**pattern.spikes
        coupling = self.coupling if tol < 1 else self.coupling.keeping(())
        found = cheapest_operator(coupling, modes, tol, listed=True)[0]._as_sum()
        return [found.weights, *map(np.matmul, found._factors, pattern.parts)]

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
        links = self.connections.incoming.get(position, ())
        return firing_gaps(self.modes, position, links, states, count)

    def passage_gaps(self, position: int, count: int) -> np.ndarray | float:
        if not (chain := self.modes[position].chain).renews:
            return 0.0
        return chain.first_passage(count) - NeuronChain.first_passage(chain, count)
