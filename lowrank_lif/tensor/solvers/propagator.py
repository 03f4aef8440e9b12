"""What statistics ask of a Markov chain, however its transition matrix is held.

`MarginalChain` answers by dense algebra. `LargeChain` and `JointChain` only apply their matrix,
and share the code of `MatrixFree`.
"""

from abc import ABC, abstractmethod
from collections.abc import Callable, Iterator
from typing import NamedTuple, Protocol

import numpy as np

from ..operators.factored import Applied

Matrix = np.ndarray | Applied
#: A linear map, which is applied to each row of an array (..., n).
RowMap = Callable[[np.ndarray], np.ndarray]


class Propagator(Protocol):
    """A Markov chain in n coordinates, with the transition matrix M.

    A state x is a distribution, and becomes ``M @ x`` in a step. A functional f reads ``f @ x``
    from it. Arguments called `states` hold one state in each row.
    """

    #: (n,) The fixed point of M.
    stationary: np.ndarray
    #: (n,) The functional that gives the total probability, which M conserves.
    mass: np.ndarray

    @property
    def matrix(self) -> Matrix:
        """M, of shape (n, n)."""

    @property
    def mixes(self) -> bool:
        """Whether the chain forgets its start. A periodic one does not."""

    @property
    def T(self) -> "Propagator":
        """The adjoint chain, in which states and functionals change places."""

    def advance(self, states: np.ndarray, steps: int) -> np.ndarray:
        """Return `states` after so many `steps`."""

    def sequence(self, functional: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
        """Return ``f @ M**k @ x`` with a row for each state, for k = 0, 1, … `count` − 1."""

    def resolvent(
        self, functional: np.ndarray, states: np.ndarray, angles: np.ndarray
    ) -> np.ndarray:
        """Return ``f @ M @ inv(z − M) @ x`` with a row for each state, at each z = exp(i·angle).

        That is the Fourier transform of `sequence` from k = 1 on. The mean of f must be zero.
        """

    def summed(self, functional: np.ndarray) -> np.ndarray:
        """Return the sum of ``f @ M**k`` over all k > 0. The mean of f must be zero."""

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """Return that sum up to k = `steps`, with the weights ``1 − k / steps``."""

    def updated(self, change: RowMap, transposed: RowMap) -> "Propagator":
        """Return the chain that applies `change` to its states after each step.

        The change must keep the fixed point and the mass. `transposed` is its transpose.
        """


class Stride(NamedTuple):
    """A vector in successive steps: ``coefficients @ basis``, of shapes (steps, m) and (m, n).

    After the last stride of a sequence, the vector shrinks by the factor `decay` in each step.
    """

    coefficients: np.ndarray
    basis: np.ndarray
    decay: float = 0.0


class MatrixFree(ABC):
    """The sequences and sums of a `Propagator` that follows a functional stride by stride."""

    @abstractmethod
    def _strides(self, functional: np.ndarray, count: float) -> Iterator[Stride]:
        """Yield ``f @ M**k`` for k below `count`, or until the rest is known from its decay."""

    def _read(
        self, functional: np.ndarray, states: np.ndarray, count: float
    ) -> tuple[np.ndarray, float]:
        """Return `sequence` as far as the strides reach, and its decay from there on."""
        parts, decay = [states[:, :0]], 0.0
        for stride in self._strides(functional, count):
            parts.append(states @ stride.basis.T @ stride.coefficients.T)
            decay = stride.decay
        return np.hstack(parts), decay

    def sequence(self, functional: np.ndarray, states: np.ndarray, count: int) -> np.ndarray:
        """See `Propagator`."""
        values, decay = self._read(functional, states, count)
        later = np.outer(_last(values), decay ** np.arange(1, count + 1 - values.shape[1]))
        return np.hstack([values, later])

    def resolvent(
        self, functional: np.ndarray, states: np.ndarray, angles: np.ndarray
    ) -> np.ndarray:
        """See `Propagator`."""
        (values, decay), turns = self._read(functional, states, np.inf), np.exp(-1j * angles)
        ratios = min(decay, 1 - 1e-9) * turns
        found = np.outer(_last(values), ratios / (1 - ratios))  # the geometric series of the rest
        for column in values.T[:0:-1]:  # Horner's rule
            found = (found + column[:, None]) * turns
        return found

    def tapered(self, functional: np.ndarray, steps: int) -> np.ndarray:
        """See `Propagator`."""
        total, done = np.zeros_like(functional), 0
        for coefficients, basis, decay in self._strides(functional, steps):
            lags = done + np.arange(len(coefficients))
            weights, done = (lags > 0) * (1 - lags / steps), done + len(lags)
            if decay:  # the last lag stands for the geometric series of all that is left
                left, rate = steps - lags[-1], max(1 - decay, 1e-9)
                weights[-1] = left + decay * np.expm1(left * np.log1p(-rate)) / rate
                weights[-1] /= rate * steps
            total += weights @ coefficients @ basis
        return total


def _last(values: np.ndarray) -> np.ndarray:
    """Return the last column, or zeros if there is none."""
    return values[:, -1:].sum(axis=1)
