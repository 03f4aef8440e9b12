"""A system's stationary distribution as a tensor train.

A train is cut in the Euclidean norm of its coordinates, so these decide what stays accurate. Here
a neuron's coordinates measure what some outputs will show of a state, summed over all later steps.
In that norm the step also shrinks every deviation, which keeps the projected chains stable.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from ..convergence.engine import Engine
from ..reduction.modes import Mode
from ..tensor.formats.train import TensorTrain
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.operators.operator import in_coordinates
from ..tensor.solvers.amen import train_fixed_point
from ..tensor.solvers.fixed_point import FixedPointSolver
from .assembly import twin_operators
from .system import JointSystem

# Deviations weigh a little less than the outputs see them, or volleys of many neurons would
# take up the whole norm.
_DEVIATION_WEIGHT = 0.8
_TWIN_SHARING = 0.95
_GRAMIAN_TOL = 1e-3
_LEAST_EIGENVALUE = 1e-7


def suits_train(engine: Engine, place: tuple[Any, ...], dense_flops: float) -> bool:
    """Tell whether a dense step of ``engine.system(*place)`` costs more than `dense_flops`.

    A network has too many terms for a train, and a user's own basis need not conserve mass.
    """
    if callable(engine.basis):
        return False
    operator = engine.system(*place).operator
    return isinstance(operator, SumOfKronecker) and operator.plan().flops > dense_flops


def stationary_train(
    system: JointSystem,
    outputs: Sequence[np.ndarray],
    tol: float,
    start: TensorTrain | None = None,
) -> TensorTrain:
    """Solve to about `tol` as seen by `outputs`: one matrix a mode, with a functional a row."""
    there, back = zip(*map(_coordinates, system.modes, outputs), strict=True)
    if start is None:
        start = TensorTrain([mode.marginal.stationary[None, :, None] for mode in system.modes])
    found = train_fixed_point(
        in_coordinates(system.operator, there, back),
        [mode.marginal.mass @ b for mode, b in zip(system.modes, back, strict=True)],
        start.map_modes(there),
        tol,
    )
    return found.map_modes(back)


def adopted(system: JointSystem, train: TensorTrain, modes: Sequence[Mode]) -> TensorTrain:
    """Carry a fixed point over from other `modes` of the same neurons."""
    return train.map_modes(
        [new.transfer(old) for new, old in zip(system.modes, modes, strict=True)]
    )


def _coordinates(mode: Mode, outputs: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Return the map to the train's coordinates, and its inverse."""
    stationary, mass = mode.marginal.stationary, mode.marginal.mass
    massless = np.eye(mode.size) - np.outer(stationary, mass)
    seen = outputs @ massless / np.linalg.norm(outputs @ stationary)
    seen = seen.T @ seen
    operator, rough = twin_operators(mode, _TWIN_SHARING)
    twins = FixedPointSolver(operator, [mode.marginal] * 2, rough)
    reach = massless @ twins.stationary(_GRAMIAN_TOL) @ massless.T
    observability = massless.T @ twins.T.resolvent(seen, _GRAMIAN_TOL) @ massless
    # The deviations that shared input causes get the size that they have in the outputs.
    size = abs(np.vdot(seen, reach)) / (abs(np.vdot(observability, reach)) or 1.0)
    values, vectors = np.linalg.eigh(
        np.outer(mass, mass) + _DEVIATION_WEIGHT**2 * size * observability
    )
    roots = np.sqrt(np.abs(values) + _LEAST_EIGENVALUE * values[-1])
    return roots[:, None] * vectors.T, vectors / roots
