"""How far a tensor lies from a chain's fixed point.

One step shows little of it: a chain that takes n steps to mix moves a wrong tensor by 1/n of its
error. So the fixed point is solved for, starting from the tensor. Where there are several, that
finds one near it.
"""

import math

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import one_blas_thread
from ..arguments import check_entries
from ..formats.tensors import TensorTrain, Tucker
from ..krylov.gmres import gmres
from ..linalg import frobenius
from ..operators.kronecker import KroneckerOperator
from ..trains.amen import Problem, solved_train
from ..trains.columns import worst_column
from ..trains.coordinates import Coordinates

ROUND_OFF = 1e-13  # of a step, relative to the norm
_CONSERVING = 1e-7  # columns that miss 1 by less than this, or than the tolerance, are a chain's


def nearby_fixed_point(
    operator: KroneckerOperator, tensor: Tucker | TensorTrain, tol: float
) -> Tucker | TensorTrain:
    """Return the fixed point of `tensor`'s mass, to about `tol` times its norm."""
    mass = tensor.sum()
    with one_blas_thread():
        transition = operator._as_train()
        _, defect = worst_column(transition)
        if abs(defect) > max(_CONSERVING, tol) or abs(mass) <= 1e-9 * tensor.norm():
            return Tucker.from_dense(_without_mass(operator, tensor.to_dense(), tol))
        frame = Coordinates.fitted(start := tensor.to_train() / mass)
        problem = Problem(frame.operator((transition * -1.0).shifted(1.0)), frame.masses)
        start = frame.entered(frame.rounded(start, 0.5 * tol))
        return frame.left(solved_train(problem, start, tol, accuracy=tol)) * mass


def _without_mass(operator: KroneckerOperator, x: np.ndarray, tol: float) -> np.ndarray:
    """Solve where the sum is not what is conserved, as in a reduced basis.

    Plain GMRES corrects `x` at right angles to itself. That finds the eigenvector whose value is
    nearest to 1, and a last step shows by how much that misses 1.
    """
    size = min(tuning.RESTART * 2, max(tuning.KRYLOV_ENTRIES // 2 // x.size, 30), x.size)
    check_entries((size + 10) * x.size, f"A fixed point of shape {x.shape}", "Name fewer modes.")
    norm, change = frobenius(x), math.inf
    direction = x / (norm or 1.0)

    def loss_across(v: np.ndarray) -> np.ndarray:
        loss = v - operator._apply_dense(v)
        return loss - np.vdot(direction, loss) * direction

    for _ in range(tuning.MAX_PLAIN_CYCLES):
        defect = -loss_across(x)
        if frobenius(defect) <= ROUND_OFF * norm or change <= tol * norm:
            return operator @ x
        correction, _ = gmres(loss_across, defect, tol, size)
        x, change = x + correction, frobenius(correction)
    raise AccuracyError("The solver did not converge. The chain may mix very slowly.")
