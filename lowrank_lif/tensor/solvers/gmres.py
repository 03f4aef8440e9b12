"""The generalised minimal residual method, on tensors of any precision."""

from collections.abc import Callable
from math import sqrt

import numpy as np
import scipy.linalg


def gmres(
    apply: Callable[[np.ndarray], np.ndarray], source: np.ndarray, gain: float, limit: int
) -> tuple[np.ndarray, int]:
    """Run one cycle of GMRES until the residual has shrunk by `gain`; also count the iterations.

    SciPy's spends one more product a cycle and orthogonalises vector by vector in Python, which
    costs as much as the products do at these sizes.
    """
    norm = float(np.linalg.norm(source))
    basis = np.empty((limit + 1, source.size), source.dtype)
    basis[0] = source.ravel() / norm
    hessenberg = np.zeros((limit + 1, limit))
    # The residual's norm is the inverse norm of the Hessenberg matrix's left null vector.
    null = np.zeros(limit + 1)
    null[0] = 1.0
    for count in range(1, limit + 1):
        known, column = basis[:count], hessenberg[:, count - 1]
        # The operator is near the identity. Taking that out first spares most second passes.
        vector = apply(known[-1].reshape(source.shape)).ravel() - known[-1]
        column[count - 1] = 1.0
        for _ in range(2):
            overlaps = np.dot(known, vector)
            vector -= np.dot(overlaps, known)
            column[:count] += overlaps
            length = sqrt(np.dot(vector, vector))
            if length**2 > 0.25 * np.dot(overlaps, overlaps):
                break
        column[count] = length
        if not length > 1e-30:
            break
        null[count] = -(null @ column) / length
        if (null @ null) * gain**2 >= 1.0:
            break
        np.divide(vector, length, out=basis[count])
    target = np.zeros(count + 1)
    target[0] = norm
    matrix = hessenberg[: count + 1, :count]
    *_, solution, singular = scipy.linalg.lapack.dgels(matrix, target)
    if singular or not length > 1e-30 or not np.isfinite(solution).all():
        solution = scipy.linalg.lstsq(np.nan_to_num(matrix), target, lapack_driver="gelsy")[0]
    weights = solution[:count]
    return (weights.astype(source.dtype) @ basis[:count]).reshape(source.shape), count
