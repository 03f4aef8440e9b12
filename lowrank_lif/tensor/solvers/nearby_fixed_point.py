"""How far a tensor lies from a chain's fixed point.

One step shows little of it: a chain that takes n steps to mix moves a wrong tensor by 1/n of its
error. So the fixed point is solved for, starting from the tensor. Where there are several, that
finds the one to which the chain would take it.
"""

import math
from typing import Any

import numpy as np

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import one_blas_thread
from ..arguments import check_entries
from ..formats.train import TensorTrain
from ..formats.tucker import Tucker
from ..linalg import frobenius
from ..operators.operator import KroneckerOperator
from .amen import train_fixed_point
from .gmres import gmres
from .mean_field import THOROUGH, improved
from .stationary import dense_fixed_point, with_dense_factors
from .stochastic import column_defect

ROUND_OFF = 1e-13  # of a step, relative to the norm
_CONSERVING = 1e-7  # columns that miss 1 by less than this, or than the tolerance, are a chain's


def nearby_fixed_point(
    operator: KroneckerOperator, tensor: Tucker | TensorTrain, tol: float
) -> Tucker | TensorTrain:
    """Return the fixed point of `tensor`'s mass, to about `tol` times its norm."""
    mass = tensor.sum()
    with one_blas_thread():
        if column_defect(operator) > max(_CONSERVING, tol) or abs(mass) <= 1e-9 * tensor.norm():
            return Tucker.from_dense(_without_mass(operator, tensor.to_dense(), tol))
        chain = with_dense_factors(operator._as_sum())
        ones = [np.ones(size) for size in chain.input_shape]
        if chain.ndim <= 2 or chain.plan().flops <= tuning.DENSE_FLOPS:
            x = tensor.to_dense() / mass
            # A chain can be too slow for the solver's test of a residual, so one cycle skips that.
            if frobenius(chain @ x - x) > ROUND_OFF * frobenius(x):
                x = improved(chain, ones, x, 0.0, THOROUGH)
            return dense_fixed_point(chain, Tucker(x, list(map(np.eye, x.shape))), tol) * mass
        start: Any = tensor.to_train() if isinstance(tensor, Tucker) else tensor
        return train_fixed_point(chain, ones, start.truncate(tol=0.5 * tol) / mass, tol) * mass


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
        step, _ = gmres(loss_across, defect, THOROUGH.gain, size)
        x, change = x + step, frobenius(step)
    raise AccuracyError("The solver did not converge. The chain may mix very slowly.")
