"""One neuron as a mode of a joint tensor: its transition in some basis, for each outcome."""

from dataclasses import dataclass, field, replace
from functools import cached_property
from math import prod

import numpy as np
import scipy.sparse

from ..neuron.conditional_transition import Expansion, principal_axes
from ..neuron.protocol import NeuronChain
from ..tensor.operators.factored import FactoredStack
from ..tensor.solvers.marginal_chain import MarginalChain
from ..tensor.solvers.propagator import Propagator


@dataclass(frozen=True, eq=False)
class Mode:
    """A chain of n states in r coordinates.

    Its transition matrix for a shared outcome is ``marginal.matrix`` plus the `directions`,
    weighted by that outcome's `coefficients`. Those are uncorrelated, with the `variances`.

    `trial` (n, r) takes coordinates to states, and ``test.T`` takes them back. Without reduction
    both are diagonal, and are held as vectors. An unreduced `KroneckerChain` has a `LargeChain`
    for its marginal, and a `FactoredStack` for its directions.
    """

    chain: NeuronChain
    marginal: Propagator
    directions: np.ndarray | FactoredStack
    coefficients: np.ndarray
    variances: np.ndarray
    trial: np.ndarray
    test: np.ndarray
    #: What orders the basis, such as singular values.
    values: np.ndarray | None = None
    #: The transition was divided by this, so that it has a fixed point.
    gain: float = 1.0
    #: Where a basis was given, its vectors' coordinates (r, r), and how many are not single states.
    given: tuple[np.ndarray, int] | None = None
    #: Where it was `projected`, how much each coordinate matters. Otherwise it is empty.
    weights: np.ndarray = field(default_factory=lambda: np.zeros(0))
    #: Where its `rank` is not the one that was asked for, why.
    shortfall: str = ""
    #: The share that its basis leaves out, by the reductor's own measure, such as the sum of the
    #: Hankel values that were truncated. It is 0.0 only if the mode is not reduced at all.
    dropped: float = 0.0

    @property
    def rank(self) -> int:
        """The number of basis vectors, without any states that are kept beside them."""
        return self.given[1] if self.given else self.size

    @property
    def size(self) -> int:
        """The number of coordinates."""
        return self.marginal.matrix.shape[0]

    @property
    def is_large(self) -> bool:
        """Whether its transition can only be applied, so that it must be reduced to join others."""
        return not isinstance(self.marginal, MarginalChain)

    @property
    def dense_marginal(self) -> MarginalChain:
        """The `marginal` of a mode that is not large."""
        assert isinstance(self.marginal, MarginalChain)
        return self.marginal

    @property
    def dense_directions(self) -> np.ndarray:
        """(R, r, r) The `directions` of a mode that is not large."""
        assert isinstance(self.directions, np.ndarray)
        return self.directions

    @property
    def footprint(self) -> float:
        """About the bytes that it keeps alive, once the powers of its matrix are known."""
        squares = 0 if self.is_large else self.size**2 * (len(self.variances) + 20)
        return 8.0 * (squares + 2 * self.trial.size) + 2e6

    def to_states(self, columns: np.ndarray | None = None) -> np.ndarray:
        """Return `trial` as a matrix, or its product with `columns` (r, count)."""
        if columns is not None:
            return _times(columns.T, self.trial.T).T
        return np.diag(self.trial) if self.trial.ndim == 1 else self.trial

    def outputs(self, voltages: bool) -> np.ndarray:
        """Return the functionals that a train must get right: the states, or just the spikes."""
        return self.to_states() if voltages else self.spike[None]

    def observe(self, functions: np.ndarray) -> np.ndarray:
        """Write functions of the state (..., n) as functionals on the coordinates (..., r)."""
        return _times(functions, self.trial)

    def represent(self, masses: np.ndarray) -> np.ndarray:
        """Write distributions over the states (..., n) in the coordinates (..., r)."""
        return _times(masses, self.test)

    def transfer(self, old: "Mode") -> np.ndarray:
        """Return the map from another mode of this neuron, which keeps mass and fixed point."""
        move = self.represent(old.observe(self.chain.transfer(old.chain)).T).T
        gap = self.marginal.stationary - move @ old.marginal.stationary
        return move + np.outer(gap, old.marginal.mass)

    @cached_property
    def spike_rows(self) -> np.ndarray:
        """(k, r) The functionals that give the probability of each of the k spiking states."""
        return _rows(self.trial, self.chain.spiking)

    @cached_property
    def spike_states(self) -> np.ndarray:
        """(k, r) Those states."""
        return _rows(self.test, self.chain.spiking)

    @cached_property
    def spike(self) -> np.ndarray:
        """(r,) The functional that gives the probability of having fired in this step."""
        return self.observe(self.chain.spike)

    def spiking_part(self, states: np.ndarray, transposed: bool = False) -> np.ndarray:
        """Return the part of `states` (..., r) that has just fired, or apply the transpose."""
        if self.trial.ndim == 1:
            return states * self.chain.spike
        first, second = [self.spike_rows, self.spike_states][:: -1 if transposed else 1]
        return states @ first.T @ second

    @property
    def renews(self) -> bool:
        """Whether every spike leaves it in the same state."""
        return self.chain.renews

    @cached_property
    def rate(self) -> float:
        """The stationary probability of a spike in one step."""
        return float(self.spike @ self.marginal.stationary)

    @cached_property
    def conserves(self) -> bool:
        """Whether every outcome's transition keeps the mass, as a one-sided projection does not."""
        mass = self.marginal.mass
        losses = np.append(mass @ self.marginal.matrix - mass, mass @ self.directions)
        return bool(np.abs(losses).max() < 1e-9 * np.abs(mass).max())

    def rows(self, outcomes: np.ndarray) -> np.ndarray:
        """Return the coefficients (count, R) of `outcomes`, numbered through all its groups."""
        *groups, count = self.coefficients.shape
        return self.coefficients.reshape(prod(groups), count)[outcomes]

    def mixed(
        self, rows: np.ndarray, weights: np.ndarray
    ) -> np.ndarray | list[scipy.sparse.csr_array]:
        """Return the transitions of `rows`, shifted so that `weights` give the mean one."""
        shifted = rows - weights @ rows
        if isinstance(self.directions, FactoredStack):
            return self.directions.assembled(shifted)
        return self.dense_marginal.matrix + np.tensordot(shifted, self.directions, axes=1)

    def stack(self, mixtures: np.ndarray) -> np.ndarray:
        """Stack the mean transition on `mixtures` (count, R) or multiples (R,) of `directions`.

        Each matrix is laid out by columns, as the kernels read it, so that it is never copied.
        """
        rows, columns = self.marginal.matrix.shape
        stack = np.empty((1 + len(mixtures), rows * columns))
        directions = self.dense_directions.swapaxes(1, 2).reshape(-1, rows * columns)
        stack[0] = self.dense_marginal.matrix.T.ravel()
        if mixtures.ndim == 1:
            np.multiply(mixtures[:, None], directions, out=stack[1:])
        else:
            np.matmul(mixtures, directions, out=stack[1:])
        return stack.reshape(-1, columns, rows).swapaxes(1, 2)

    def between(self, test: np.ndarray, trial: np.ndarray) -> np.ndarray:
        """Return ``test.T @ directions @ trial``."""
        if isinstance(self.directions, np.ndarray):
            return test.T @ (self.directions @ trial)
        found = [test.T @ image for image in self.directions.images(trial)]
        return np.reshape(found, (-1, test.shape[1], trial.shape[1]))

    def expansion_in(
        self, trial: np.ndarray, test: np.ndarray, weights: np.ndarray, tol: float
    ) -> Expansion:
        """Return the principal components of its `directions` between two bases (n, r).

        A share `tol` of the transition's variance is dropped, with entry (i, j) judged by
        ``weights[i] · weights[j]``.
        """
        directions, spreads = self.between(test, trial), np.sqrt(self.variances)
        entries = (directions * np.outer(weights, weights)).reshape(len(spreads), len(weights) ** 2)
        entries *= spreads[:, None]
        variances, axes = principal_axes(entries @ entries.T, tol)
        return Expansion(
            np.tensordot(axes.T * spreads / np.sqrt(variances)[:, None], directions, 1),
            self.coefficients @ (axes * np.sqrt(variances) / spreads[:, None]),
            variances,
        )

    def projected(
        self, trial: np.ndarray, test: np.ndarray, weights: np.ndarray, tol: float
    ) -> "Mode":
        """Reduce an unreduced mode by bases (n, r) that start with its fixed point and its mass.

        `weights` and `tol` are those of `expansion_in`.
        """
        first = np.eye(1, trial.shape[1])[0]
        return replace(
            self,
            marginal=MarginalChain(test.T @ (self.marginal.matrix @ trial), first, first),
            **self.expansion_in(trial, test, weights, tol)._asdict(),
            trial=self.trial[:, None] * trial,
            test=self.test[:, None] * test,
            weights=weights,
        )

    def on_states(self) -> "Mode":
        """Return an unreduced mode with the probabilities of its states as its coordinates."""
        if self.is_large:
            return self
        undo, ones = np.outer(self.trial, self.test), np.ones(self.size)
        marginal = MarginalChain(
            undo * self.dense_marginal.matrix, self.trial * self.marginal.stationary, ones
        )
        directions = undo * self.dense_directions
        return replace(self, marginal=marginal, directions=directions, trial=ones, test=ones)


def dropped_share(share: float, is_reduced: bool) -> float:
    """Return `share` as `Mode.dropped`: what is reduced leaves out round-off at the least."""
    return max(float(share), float(np.finfo(float).eps)) if is_reduced else 0.0


def _times(rows: np.ndarray, basis: np.ndarray) -> np.ndarray:
    return rows * basis if basis.ndim == 1 else rows @ basis


def _rows(basis: np.ndarray, states: np.ndarray) -> np.ndarray:
    return (
        np.equal.outer(states, np.arange(len(basis))) * basis if basis.ndim == 1 else basis[states]
    )
