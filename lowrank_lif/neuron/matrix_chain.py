"""A chain of so few states that it has a transition matrix for each value of the summed input."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import TypeVar

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg

from .. import tuning
from ..inputs.interpolation import JumpNodes
from ..inputs.jumps import StepInput
from ..inputs.streams import Stream
from ..inputs.wiring import DrivenNeuron
from ..tensor.solvers.marginal_chain import Powers
from .level import Level
from .protocol import NeuronChain
from .transition_table import Entries, TransitionTable, flattened, sparse_matrix

Matrix = TypeVar("Matrix", np.ndarray, scipy.sparse.csr_array)


class MatrixChain(NeuronChain):
    """A chain under its whole `input`, which supplies the `entries` of any jump's transition."""

    #: (m, m) The part of the transition that ignores the input, which acts on the last m states.
    countdown = np.zeros((0, 0))
    #: Whether all entries of its transitions are probabilities, which interpolation must keep.
    is_positive = True
    #: Jumps that are no likelier are left out of `mean`, for a chain that only judges another.
    negligible = 0.0

    def __init__(
        self,
        neuron: DrivenNeuron,
        level: Level,
        input: StepInput,
        size: int,
        spiking: Sequence[int],
    ) -> None:
        super().__init__(neuron, level, size, spiking)
        self.input = input

    @abstractmethod
    def entries(self, jumps: np.ndarray) -> list[Entries]:
        """Return the transition for each of `jumps` (count, 2), less `countdown`, in any parts."""

    @abstractmethod
    def under(self, streams: tuple[Stream, ...]) -> "MatrixChain": ...

    @abstractmethod
    def interpolation(self) -> JumpNodes:
        """Return jumps between which the transition for any other can be interpolated."""

    @cached_property
    def constant(self) -> scipy.sparse.csr_array:
        """`countdown` as a sparse matrix (n, n)."""
        (rows, columns), first = np.nonzero(self.countdown), self.size - len(self.countdown)
        entries = self.countdown[rows, columns], (rows + first, columns + first)
        return scipy.sparse.csr_array(entries, (self.size, self.size))

    @property
    def time_constant(self) -> float:
        moduli = np.sort(np.append(0.0, np.abs(np.linalg.eigvals(self.dense_mean))))
        return 1 / max(1 - moduli[-2], 1e-6)

    def nodes(self, exact: bool) -> JumpNodes:
        """Return the jumps of the input if `exact`, and otherwise the `interpolation`."""
        return JumpNodes(self.input.law.points, []) if exact else self.interpolation()

    def table(self, exact: bool) -> TransitionTable:
        """Return the transition matrix for each of the `nodes`."""
        return _recent_table(self, exact)

    @cached_property
    def mean(self) -> np.ndarray | scipy.sparse.csr_array:
        """The transition matrix (n, n), averaged over the input: dense, or sparse if large."""
        if self.size > tuning.DENSE_STATES:
            return self.sparse_mean(self.negligible)
        if self.negligible:
            _, rows, columns, values = self._likely_entries(self.negligible)
            matrix = np.bincount(rows * self.size + columns, values, self.size**2)
            matrix = matrix.reshape(self.size, self.size)
        else:  # a joint system will need the table too
            table = self.table(self.input.is_few)
            matrix = table.dense((table.nodes.masses(self.input.law) @ table.values)[None])[0]
        first = self.size - len(self.countdown)
        matrix[first:, first:] += self.countdown
        return self.corrected(matrix)

    def corrected(self, mean: Matrix) -> Matrix:
        """Return the `mean` over the `nodes`, with any entries that it knows better."""
        return mean

    @property
    def dense_mean(self) -> np.ndarray:
        """`mean` as a dense matrix."""
        return self.mean if isinstance(self.mean, np.ndarray) else self.mean.toarray()

    def sparse_mean(self, negligible: float) -> scipy.sparse.csr_array:
        """Return `mean` as a sparse matrix, without the jumps that are no likelier than given."""
        _, rows, columns, values = self._likely_entries(negligible)
        moved = sparse_matrix(rows, columns, values, (self.size, self.size))
        return self.corrected(moved + self.constant)

    def _likely_entries(self, negligible: float) -> Entries:
        """Return the entries of the jumps that are likelier, each times its probability."""
        nodes = self.nodes(self.input.is_few)
        masses = nodes.masses(self.input.law)
        likely = np.abs(masses) > negligible
        shares, parts = masses[likely] / masses[likely].sum(), self.entries(nodes.points[likely])
        return flattened(*(x._replace(values=x.values * shares[x.maps]) for x in parts))

    @property
    def anchor(self) -> int:
        """The state that makes up for the probability which round-off loses in a step."""
        return 0

    @cached_property
    def _solution(self) -> tuple[np.ndarray, np.ndarray]:
        """Solve the balance equations, and Poisson's equation for the spikes, by one LU."""
        # One equation follows from the others, so the total mass is added to it.
        source = np.eye(1, self.size, self.anchor)[0]
        if scipy.sparse.issparse(self.mean):
            ones = scipy.sparse.csr_array(np.ones((1, self.size)))
            total = scipy.sparse.csr_array(source[:, None]) @ ones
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
                f"{self.neuron.model._as_stated()!r} has no unique stationary state under its "
                "input: where it ends up depends on where it starts. Give it a leak, or some "
                "noisy input."
            )
        return stationary / stationary.sum(), future - future @ stationary

    @property
    def stationary(self) -> np.ndarray:
        return self._solution[0]

    @property
    def future_spikes(self) -> np.ndarray:
        """(n,) How many more spikes than average are to come from each state."""
        return self._solution[1]

    @cached_property
    def scaling(self) -> np.ndarray:
        """(n,) Weights under which the Euclidean norm of a distribution measures what matters.

        Rare states that lead to spikes weigh much, so that low rates keep their relative accuracy.
        """
        # The spikes of a silent neuron are round-off, and would drown its voltages.
        future = np.abs(self.future_spikes) * (abs(self.rate) > tuning.SILENT)
        importance = np.hypot(1.0, future / max(future @ np.abs(self.stationary), self.rate, 1e-14))
        return np.sqrt(importance / self.spread_out(self.stationary, True))

    def powers(self) -> Powers:
        return Powers(self.dense_mean)

    def taboo(self) -> Powers:
        return Powers(self.dense_mean * (1 - self.spike))


@lru_cache(maxsize=12)
def _recent_table(chain: MatrixChain, exact: bool) -> TransitionTable:
    """Tables are large and quick to make, so chains do not hold on to them."""
    nodes = chain.nodes(exact)
    return TransitionTable.of(nodes, chain.entries(nodes.points), chain.size)
