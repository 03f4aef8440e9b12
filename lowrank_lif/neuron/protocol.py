"""All that other rooms know of a neuron.

A `Discretisation` gives one neuron's finite Markov chain at each refinement level. A chain supplies
its step for any summed input, and the states in which it has just fired. Everything else has a
default here, which a neuron may replace by something more exact.
"""

from abc import ABC, abstractmethod
from enum import IntEnum
from functools import cached_property, lru_cache
from typing import Any, NamedTuple, Protocol

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .. import tuning
from ..inputs.interpolation import JumpNodes
from ..inputs.jumps import StepInput
from ..inputs.wiring import DrivenNeuron
from ..tensor.solvers.marginal_chain import Powers
from .chain_view import Chain
from .level import Level
from .step_table import Entries, StepTable, flattened
from .transient import History, NeuronTransient


class Smoothness(IntEnum):
    """How regularly a neuron's results converge from level to level."""

    SMOOTH = 0
    STEPPED = 1  # its distribution has marked steps
    ERRATIC = 2  # two levels can agree by luck


class Grid(NamedTuple):
    """`size` voltages, `spacing` mV apart, that end at `top`."""

    top: float
    spacing: float
    size: int

    @property
    def voltages(self) -> np.ndarray:
        """The grid's points, ascending."""
        return self.top - self.spacing * np.arange(self.size - 1, -1, -1)


class Voltage(Protocol):
    """The voltage, as functions of a chain's n states."""

    values: np.ndarray  # (n,) mV
    is_free: np.ndarray  # (n,) 1 where it is not held at the reset, and 0 where it is

    def power(self, exponent: int, about: float) -> np.ndarray:
        """Return each state's mean of ``(V − about) ** exponent``, in shape (n,)."""

    def grid(self, masses: np.ndarray, spacing: float | None) -> Grid:
        """Return a grid that covers the distribution `masses`."""

    def smoothed(self, grid: Grid, cumulative: bool) -> np.ndarray:
        """Return each state's density or distribution function, in shape (grid.size, n)."""


class NeuronChain(ABC):
    """One neuron's Markov chain under its whole `input`, on n = `size` states.

    A distribution is a column of probabilities. The neuron fires in a step that ends in one of the
    states `spiking`, so that a spike is a function of the state.
    """

    #: Steps after a spike in which there can be no other.
    dead_steps = 0
    #: (m, m) The part of the step that ignores the input, which acts on the last m states.
    countdown = np.zeros((0, 0))
    #: Whether its states are the model's own, and not an approximation that a level chooses.
    is_exact = False
    #: Whether all entries of its steps are probabilities, and must stay so under interpolation.
    is_positive = True
    #: The share by which the states inflate `rate`, where no comparison of levels would show it.
    rate_excess = 0.0
    #: A relative error of `rate` that levels may share by luck, and that cannot be corrected.
    rate_noise = 0.0
    #: The steps over which a small change of its step adds up, beyond what its `scaling` weighs.
    memory = 1.0

    def __init__(
        self, neuron: DrivenNeuron, level: Level, input: StepInput, size: int, spiking: Any
    ) -> None:
        self.neuron, self.level, self.input, self.size = neuron, level, input, size
        self.spiking = np.array(spiking)
        #: Values to keep of the law of a part of its input.
        self.atoms = level.atoms

    @abstractmethod
    def entries(self, jumps: np.ndarray) -> list[Entries]:
        """Return the step for each of `jumps` (count, 2), less `countdown`, in any parts."""

    @abstractmethod
    def interpolation(self) -> JumpNodes:
        """Return jumps between which the step for any other can be interpolated."""

    @abstractmethod
    def spread_out(self, masses: np.ndarray, lasting: bool) -> np.ndarray:
        """Return a positive distribution like `masses` (n,), by which to weigh errors.

        It is `lasting` if it is the stationary one, whose rarest states decide a low rate.
        """

    @property
    def signature(self) -> np.ndarray:
        """A vector that changes whenever its states change their meaning."""
        return self.spiking.astype(float)

    def transfer(self, source: Any) -> np.ndarray:
        """Return the matrix (n, source.size) that takes over a distribution from another level."""
        return np.eye(self.size)

    @property
    def voltage(self) -> Voltage:
        """Its voltage, if it has one."""
        raise ValueError(f"A {type(self.neuron.model).__name__} has no voltage.")

    def view(self) -> Chain:
        """Return it as users see it."""
        return Chain(self)

    @cached_property
    def constant(self) -> Any:
        """`countdown` as a sparse matrix (n, n)."""
        (rows, columns), first = np.nonzero(self.countdown), self.size - len(self.countdown)
        entries = self.countdown[rows, columns], (rows + first, columns + first)
        return scipy.sparse.csr_array(entries, (self.size, self.size))

    @property
    def renews(self) -> bool:
        """Whether every spike leaves it in the same state, which makes intervals independent."""
        return len(self.spiking) == 1

    @property
    def time_constant(self) -> float:
        """About the steps in which it forgets its past."""
        moduli = np.sort(np.append(0.0, np.abs(np.linalg.eigvals(self.dense_mean))))
        return 1 / max(1 - moduli[-2], 1e-6)

    def nodes(self, exact: bool) -> JumpNodes:
        """Return the jumps of the input if `exact`, and otherwise the `interpolation`."""
        return JumpNodes(self.input.law.points, []) if exact else self.interpolation()

    def table(self, exact: bool) -> StepTable:
        """Return the step for each of the `nodes`."""
        return _recent_table(self, exact)

    @cached_property
    def mean(self) -> Any:
        """The step (n, n), averaged over the input: dense, or sparse if it is large."""
        return self._averaged()

    def _averaged(self) -> Any:
        if self.size > tuning.DENSE_STATES:
            return self.sparse_mean(0.0)
        table = self.table(self.input.is_few)
        entries = table.nodes.masses(self.input.law) @ table.values
        matrix, first = table.dense(entries[None])[0], self.size - len(self.countdown)
        matrix[first:, first:] += self.countdown
        return matrix

    @property
    def dense_mean(self) -> np.ndarray:
        """`mean` as a dense matrix."""
        return self.mean.toarray() if scipy.sparse.issparse(self.mean) else self.mean

    def sparse_mean(self, negligible: float) -> Any:
        """Return `mean` as a sparse matrix, without the jumps that are no likelier than given."""
        nodes = self.nodes(self.input.is_few)
        masses = nodes.masses(self.input.law)
        likely = np.abs(masses) > negligible
        found = flattened(*self.entries(nodes.points[likely]))
        values = found.values * (masses[likely] / masses[likely].sum())[found.maps]
        kept = values != 0
        entries = values[kept], (found.rows[kept], found.columns[kept])
        return scipy.sparse.csr_array(entries, (self.size, self.size)) + self.constant

    @cached_property
    def spike(self) -> np.ndarray:
        """(n,) 1 on the states `spiking`, and 0 elsewhere."""
        return np.bincount(self.spiking, minlength=self.size).astype(float)

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve the balance equations, and Poisson's equation for the spikes, by one LU."""
        # The first equation follows from the others, so the total mass is added to it.
        source = np.eye(1, self.size)[0]
        if scipy.sparse.issparse(self.mean):
            total = scipy.sparse.csr_array(np.ones((1, self.size)))
            total.resize(self.size, self.size)
            matrix = scipy.sparse.eye_array(self.size) - self.mean + total
            factors = scipy.sparse.linalg.splu(matrix.tocsc())
            stationary, future = factors.solve(source), factors.solve(self.spike, trans="T")
        else:
            matrix = np.eye(self.size) - self.mean + source[:, None]
            packed, pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
            stationary = scipy.linalg.lapack.dgetrs(packed, pivots, source)[0]
            future = scipy.linalg.lapack.dgetrs(packed, pivots, self.spike, trans=1)[0]
        if not np.abs(stationary).sum() < 1e3:
            raise ValueError(
                f"{self.neuron.model!r} has no unique stationary state under its input: where it "
                "ends up depends on where it starts. Give it a leak, or some noisy input."
            )
        return stationary / stationary.sum(), future - future @ stationary

    @property
    def stationary(self) -> np.ndarray:
        """(n,) The stationary probability of each state."""
        return self._solution[0]

    @property
    def future_spikes(self) -> np.ndarray:
        """(n,) How many more spikes than average are to come from each state."""
        return self._solution[1]

    @property
    def rate(self) -> float:
        """The stationary probability of a spike in one step."""
        return float(self.stationary[self.spiking].sum())

    @cached_property
    def scaling(self) -> np.ndarray:
        """(n,) Weights under which the Euclidean norm of a distribution measures what matters.

        Rare states that lead to spikes weigh much, so that low rates keep their relative accuracy.
        """
        future = np.abs(self.future_spikes)
        importance = np.hypot(1.0, future / max(future @ np.abs(self.stationary), self.rate, 1e-14))
        return np.sqrt(importance / self.spread_out(self.stationary, True))

    def released(self) -> np.ndarray:
        """(n,) The distribution after the first step that follows a spike's `dead_steps`."""
        return self.mean @ (self.spike * self.stationary / self.rate)

    def taboo(self) -> Powers:
        """Return the step that drops all mass that has fired."""
        return Powers(self.dense_mean * (1 - self.spike))

    def first_passage(self, count: int) -> np.ndarray:
        """Return the probability of the next spike in each of `count` steps after `dead_steps`."""
        return self.taboo().sequence(self.spike, self.released()[None], count)[0]

    def refined_firing(self, count: int) -> np.ndarray:
        """Return each state's probability of a spike 0, 1, … steps later, in shape (steps, n).

        It has `count` rows at most, and only those that it knows better than powers of `mean` do.
        """
        return np.zeros((0, self.size))


@lru_cache(maxsize=12)
def _recent_table(chain: NeuronChain, exact: bool) -> StepTable:
    """Tables are large and quick to make, so chains do not hold on to them."""
    nodes = chain.nodes(exact)
    return StepTable.of(nodes, chain.entries(nodes.points), chain.size)


class Discretisation(ABC):
    """One neuron with its input, as a chain at each level."""

    #: The steps from spike to spike, if it is known to fire like a clock.
    period: int | None = None

    @abstractmethod
    def check(self, level: Level) -> None:
        """Raise a `ValueError` if it plainly has no stationary state."""

    @abstractmethod
    def smoothness(self, level: Level) -> Smoothness:
        """Return how its results will converge from `level` on."""

    @abstractmethod
    def chain(self, level: Level) -> NeuronChain:
        """Return its chain, the same object on each call."""

    @abstractmethod
    def transient(self, history: History, level: Level) -> NeuronTransient:
        """Return its way through a `history` that starts with its own input."""
