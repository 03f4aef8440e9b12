"""Each mode's chain in the mean field of the others, which preconditions any Kronecker chain."""

from collections.abc import Sequence

import numpy as np
import scipy.linalg

from ..._errors import AccuracyError
from ..linalg import frobenius, mode_products, outer
from ..operators.kronecker import SumOfKronecker
from .dense_solver import Effort, FixedPointSolver
from .marginal_chain import MarginalChain

# A mean field this close to a second fixed point is treated as having one.
_SINGULAR = 1e-13
_DAMPED_RADIUS = 0.99  # of a mean field that does not mix; any value below 1 gives an inverse


# A sweep of a train revisits each core, so one cycle there need not gain much.
QUICK = Effort(0.1, 40, np.float32)
THOROUGH = Effort(1e-3, 80, np.float64)


def mean_field(
    operator: SumOfKronecker, masses: Sequence[np.ndarray], states: Sequence[np.ndarray]
) -> list[np.ndarray]:
    """Return each mode's step while the others are independent, and distributed as `states`."""
    families = operator._factors
    shares = np.array(
        [[mass @ (a @ x) for a in f] for f, x, mass in zip(families, states, masses, strict=True)]
    )
    return [
        np.tensordot(operator.weights * np.delete(shares, k, axis=0).prod(axis=0), family, 1)
        for k, family in enumerate(families)
    ]


def improved(
    operator: SumOfKronecker,
    masses: Sequence[np.ndarray],
    x: np.ndarray,
    tol: float,
    effort: Effort,
) -> np.ndarray:
    """Take `x` one cycle toward the fixed point of mass 1, unless it is within `tol` already."""
    mass = outer(masses)
    x = x / np.vdot(mass, x)
    rows = [vector[None] for vector in masses]
    states = [mode_products(x, [*rows[:k], None, *rows[k + 1 :]]).ravel() for k in range(x.ndim)]
    chains = list(map(stable_chain, mean_field(operator, masses, states), states, masses))
    solver, residual = FixedPointSolver(operator, chains), operator._apply_dense(x) - x
    size, goal = solver.distance(residual, effort.dtype), 0.5 * tol * frobenius(x)
    if size > goal:
        x = x + solver.correction(residual, goal / size, effort)[0]
    return x / np.vdot(mass, x)


def stable_chain(step: np.ndarray, near: np.ndarray, mass: np.ndarray) -> MarginalChain:
    """Return the chain of `step`, damped if it does not mix. `near` is any state of mass 1."""
    matrix = np.eye(len(step)) - step + np.outer(near, mass)
    stationary = scipy.linalg.lstsq(matrix, near, cond=_SINGULAR, lapack_driver="gelsy")[0]
    chain = MarginalChain(step, stationary / (mass @ stationary), mass)
    try:
        if chain.mixes:
            return chain
    except AccuracyError:
        pass  # a projected chain can be unstable; the preconditioner must not be
    damping = _DAMPED_RADIUS / max(np.abs(np.linalg.eigvals(chain.deflated)).max(), 1.0)
    return MarginalChain(step - (1 - damping) * chain.deflated, chain.stationary, mass)
