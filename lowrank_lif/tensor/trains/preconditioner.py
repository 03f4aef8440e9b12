"""An approximate inverse of a Kronecker sum ``B_1 ⊕ … ⊕ B_N``, whose modes decay.

The inverse is the integral of ``exp(−t B)`` over all times. Implicit Euler steps take that
integral, one mode after the other, and each step is several times as long as the last. So the work
grows with the logarithm of the stiffness. It needs no eigenvectors, which a chain with a drift does
not have in any useful form, and a sparse mode needs only sparse factors.
"""

import math
from collections.abc import Callable, Sequence
from copy import copy
from functools import cache, partial
from typing import Any

import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.linalg
from numpy.typing import DTypeLike

from ... import tuning
from ...tuning import Derived, Fitted
from ..linalg import EPS, Matrix, dense, frobenius, norm_bound, without_denormals

# The time of one entry of a sparse product, in entries of a dense one. It chooses how a mode's
# matrices are stored. The Kanban system took a third longer with all dense, and a train of neurons
# a fifth longer with all sparse.
SPARSE_COST: Fitted[float] = 20.0
# The relative change of a large mode's rates up to which its factored steps are used again. With 0,
# the Kanban system of 5 tokens needed 61 factorisations instead of 35, and 40 % more time.
SAME_FIELD: Fitted[float] = 0.3
# The length of an implicit Euler step over that of the one before. A larger ratio needs fewer
# steps and more iterations: with 12, trains of neurons took a tenth more, and ended less accurate.
EULER_RATIO: Fitted[float] = 6.0

# Random vectors whose mean square estimates a squared Frobenius norm, to about a factor of 2.
_PROBES: Derived[int] = 4
# Below this Frobenius norm, the steps have taken at least half from every direction.
_DECAYED: Derived[float] = 0.5
_SINGLE_EPS = float(np.finfo(np.float32).eps)


class SparseInverse:
    """The inverse of a sparse matrix, as its LU factors."""

    def __init__(self, matrix: scipy.sparse.csr_array) -> None:
        # The diagonal dominates, so the ordering for a symmetric pattern fills in least.
        self._factors = scipy.sparse.linalg.splu(
            matrix.tocsc(), "MMD_AT_PLUS_A", diag_pivot_thresh=0.01
        )
        self._form = "N"

    @property
    def T(self) -> "SparseInverse":
        """The transpose, which shares the factors."""
        other = copy(self)
        other._form = "T" if self._form == "N" else "N"
        return other

    def __matmul__(self, columns: np.ndarray) -> np.ndarray:
        found = self._factors.solve(columns.astype(float), self._form)
        return found.astype(columns.dtype, order="C")


#: Returns `euler_step` of one matrix, for a length and a precision.
_EulerSteps = Callable[[float, type], Any]


class KeptSteps:
    """The steps of the last large mode, which serve again while its mean field changes little."""

    def __init__(self) -> None:
        self._matrix: Matrix | None = None
        self._steps: _EulerSteps

    def of(self, matrix: Matrix, columns: int) -> _EulerSteps:
        """Return `euler_step` with `matrix`, or one near it, as its first argument."""
        if matrix.shape[0] <= tuning.SMALL_MODE:
            return partial(euler_step, dense(matrix))
        # A dense inverse is several times quicker to apply, but repays its making only on many
        # columns.
        if matrix.shape[0] <= min(tuning.DENSE_STATES, SPARSE_COST * columns / 2):
            matrix = dense(matrix)
        old = self._matrix
        if (
            old is None
            or (type(old), old.shape) != (type(matrix), matrix.shape)
            or not (abs(matrix - old) - SAME_FIELD * abs(old)).max() <= 0
        ):
            self._matrix, self._steps = matrix, cache(partial(euler_step, matrix))
        return self._steps


class SplitSteps:
    """The inverse for the `matrices` of a core's mode and of its two sides.

    Where they conserve something, `null` has each one's pair of left and right null vectors, whose
    product is 1. The cores must then have no mass.
    """

    def __init__(
        self,
        matrices: Sequence[Matrix],
        null: Sequence[tuple[np.ndarray, np.ndarray]] | None,
        gain: float,
        kept: KeptSteps,
    ) -> None:
        self._sizes, self._null = [matrix.shape[0] for matrix in matrices], null
        self._makers: list[_EulerSteps] = [
            kept.of(matrices[0], math.prod(self._sizes[1:])),
            *(partial(euler_step, x) for x in matrices[1:]),
        ]
        # A power of two, so that the kept steps have the same lengths.
        fastest = 2.0 ** math.frexp(max(map(norm_bound, matrices)))[1]
        lengths = 0.7 / fastest * EULER_RATIO ** np.arange(1, -math.log(EPS, EULER_RATIO))
        #: Single precision, unless its round-off would keep GMRES from its `gain`.
        self.dtype: type[np.floating] = np.float32
        if not self._has_decayed(lengths[lengths * fastest * _SINGLE_EPS <= 0.1 * gain]):
            self.dtype = np.float64
            self._has_decayed(lengths)

    def _has_decayed(self, lengths: np.ndarray) -> bool:
        """Take steps of these `lengths` until random vectors have decayed; tell if they did."""
        rng, self._steps = np.random.default_rng(0), list[tuple[float, list[Any]]]()
        probes = [rng.standard_normal((size, _PROBES)) / math.sqrt(_PROBES) for size in self._sizes]
        needed, left = 1, np.full(len(probes), np.inf)
        for length in lengths.tolist():
            inverses = [make(length, self.dtype) for make in self._makers]
            if any(inverse is None for inverse in inverses):
                break
            probes = [
                x @ probe.astype(self.dtype) for x, probe in zip(inverses, probes, strict=True)
            ]
            for probe, (mass, state) in zip(probes, self._null or (), strict=False):
                probe -= np.outer(state, mass @ probe)
            norms = np.array([frobenius(probe) for probe in probes])
            # A projected chain can be unstable; the preconditioner must not be.
            if self._steps and not norms.max() < tuning.EULER_GROWTH * math.sqrt(max(self._sizes)):
                break
            self._steps.append((length, inverses))
            if (norms.max() if self._null else norms.prod()) < _DECAYED:
                return True
            if np.any(norms < 0.9 * left):
                needed, left = len(self._steps), np.where(norms < _DECAYED, 0.0, norms)
        # What never decays would be multiplied by the whole time.
        del self._steps[needed:]
        return False

    def __call__(self, core: np.ndarray) -> np.ndarray:
        total = np.zeros_like(core) if self._steps else core
        for length, (own, left, right) in self._steps:
            core = (own @ core.reshape(len(core), -1)).reshape(core.shape)
            core = ((left @ core).reshape(-1, len(right)) @ right.T).reshape(core.shape)
            total += length * core
        return total


class DenseInverse:
    """The inverse of a small matrix, which passes on what the matrix takes to zero."""

    dtype = np.float64

    def __init__(self, matrix: np.ndarray) -> None:
        self._factors, self._pivots, _ = scipy.linalg.lapack.dgetrf(matrix)
        if not (diagonal := self._factors.diagonal()).all():
            np.fill_diagonal(self._factors, np.where(diagonal, diagonal, abs(matrix).max() or 1.0))

    def __call__(self, core: np.ndarray) -> np.ndarray:
        found, _ = scipy.linalg.lapack.dgetrs(self._factors, self._pivots, core.ravel())
        return found.reshape(core.shape)


def euler_step(
    matrix: Matrix, length: float, dtype: DTypeLike = np.float64
) -> np.ndarray | SparseInverse | None:
    """Return the inverse of ``I + length * matrix``, or None if it has none."""
    size = matrix.shape[0]
    try:
        if not scipy.sparse.issparse(matrix):
            return without_denormals(
                _inverse((np.eye(size) + length * matrix).astype(dtype)), dtype
            )
        return SparseInverse(scipy.sparse.eye_array(size) + length * matrix)
    except (RuntimeError, np.linalg.LinAlgError):
        return None


def _inverse(matrix: np.ndarray) -> np.ndarray:
    """Invert in the matrix's own precision, which NumPy does not, and without SciPy's warnings."""
    factor, invert = scipy.linalg.get_lapack_funcs(("getrf", "getri"), (matrix,))
    factors, pivots, is_singular = factor(matrix.T, overwrite_a=True)
    if is_singular:
        raise np.linalg.LinAlgError
    return invert(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T
