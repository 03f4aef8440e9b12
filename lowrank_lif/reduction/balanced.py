"""The balanced basis: the directions that shared input both reaches and makes visible.

A neuron is paired with a twin that shares all that it shares. The pair's stationary covariance is
the reachability Gramian, and the adjoint equation gives the observability Gramian. The basis does
not depend on the neuron's real partners, nor on their number.
"""

from typing import NamedTuple

import numpy as np

from ..joint.assembly import twin_operators
from ..tensor.linalg import svd
from ..tensor.solvers.fixed_point import FixedPointSolver
from .modes import Mode, projected


class Balance(NamedTuple):
    """An unreduced mode's balanced bases, led by its fixed point and its mass.

    `hankel` has one value for each later vector; they sum to 1.
    """

    mode: Mode
    trial: np.ndarray
    test: np.ndarray
    hankel: np.ndarray

    def rank_for(self, tail: float) -> int:
        """Return the least rank whose neglected Hankel values sum to at most `tail`."""
        return 1 + int(np.sum(np.cumsum(self.hankel[::-1]) > tail))

    def reduced(self, rank: int, tol: float) -> Mode:
        """Return the mode at `rank`, dropping a share `tol` of its step's variance."""
        mode = projected(self.mode, self.trial[:, :rank], self.test[:, :rank])
        return mode.recompressed(np.sqrt(np.append(1.0, self.hankel[: rank - 1])), tol)


def balance(mode: Mode, sharing: float, for_voltages: bool, tol: float) -> Balance:
    """Balance `mode` for its spikes, and if `for_voltages` for all its states too.

    `sharing` scales the twins' coupling; twins that share everything would coalesce.
    """
    stationary, mass = mode.marginal.stationary, mode.marginal.mass
    operator, rough = twin_operators(mode, sharing)
    solver = FixedPointSolver(operator, [mode.marginal] * 2, rough)
    massless = np.eye(mode.size) - np.outer(stationary, mass)

    kicks = (mode.directions @ stationary).T * np.sqrt(mode.variances)
    inputs = _unit(kicks) + 1e-3 * _unit((massless @ mode.fired)[:, None])
    reach = _root(massless @ solver.resolvent(inputs, tol) @ massless.T)

    outputs = [(massless.T @ mode.spike)[:, None]]
    outputs += [massless.T * mode.trial] if for_voltages else []
    # Each output weighs by its variance among the states that are reached.
    seen = sum(c @ c.T / (np.sum((reach.T @ c) ** 2) or 1.0) for c in outputs)
    observability = _root(massless.T @ solver.T.resolvent(np.asarray(seen), tol) @ massless)

    left, values, right = svd(observability.T @ reach)
    count = int(np.sum(values > 1e-11 * values[0]))
    hankel = values[:count] / (values.sum() or 1.0)
    trial = reach @ right[:count].T / np.sqrt(values[:count])
    test = observability @ left[:, :count] / np.sqrt(values[:count])
    # Scale so that the coordinates' variances under the shared input are the Hankel values.
    scale = np.sqrt(values.sum() * np.sum(kicks**2))
    trial, test = massless @ trial * (scale or 1.0), massless.T @ test / (scale or 1.0)
    return Balance(
        mode, np.column_stack([stationary, trial]), np.column_stack([mass, test]), hankel
    )


def _unit(columns: np.ndarray) -> np.ndarray:
    return columns @ columns.T / (np.sum(columns**2) or 1.0)


def _root(gramian: np.ndarray) -> np.ndarray:
    """Factor a Gramian. Small negative eigenvalues are error, but their directions still count."""
    values, vectors = np.linalg.eigh(gramian + gramian.T)
    return vectors * np.sqrt(0.5 * np.abs(values))
