"""The equations for one core of a train, while all others are held.

They have three modes: the core's own, all to its left, and all to its right. GMRES solves them,
preconditioned by each of the three in the mean field of the other two. A small system is
factored instead.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
import scipy.sparse
from numpy.typing import DTypeLike

from ... import tuning
from ...tuning import Fitted, Limit
from ..krylov.gmres import gmres
from ..linalg import EPS, Matrix, dense, frobenius, mode_products, outer, without_denormals
from .operator_core import OperatorCore
from .operator_train import kronecker_part, summed
from .preconditioner import DenseInverse, KeptSteps, SparseInverse, SplitSteps
from .refinement import ROUGH_AIM

# The number of entries of a core up to which its equations are factored instead of iterated. With
# 100, small chains took a tenth longer and up to twice the iterations. Factoring costs its cube.
SMALL_CORE: Fitted[int] = 300
# The most iterations of GMRES in one visit to a core, until the sweeps stall.
_FIRST_ITERATIONS: Limit[int] = 40

Map = Callable[[np.ndarray], np.ndarray]
Vectors = Sequence[np.ndarray]  # one for each axis of a core


class CoreEffort(NamedTuple):
    """When a visit to a core ends: its residual has shrunk by `gain`, or `iterations` are spent.

    Each sweep visits the core again, so a rough solve is enough.
    """

    gain: float = ROUGH_AIM
    iterations: int = _FIRST_ITERATIONS

    def raised(self) -> "CoreEffort":
        """Return a greater effort, for a slow mode that the preconditioner misses."""
        iterations = min(3 * self.iterations // 2, tuning.RESTART)
        return self._replace(gain=max(0.01 * self.gain, 1e-13), iterations=iterations)


class LocalSystem:
    """An operator between the bases of its `left` and `right` side."""

    def __init__(
        self, left: np.ndarray, own: OperatorCore, right: np.ndarray, kept: KeptSteps
    ) -> None:
        self.left, self.own, self.right, self._kept = left, own, right, kept

    def __matmul__(self, core: np.ndarray) -> np.ndarray:
        return self.own.applied(self.left, core, self.right)

    def toward_null_vector(
        self,
        core: np.ndarray,
        masses: Vectors,
        allowed: np.ndarray | None,
        tol: float,
        effort: CoreEffort,
    ) -> np.ndarray:
        """Improve a `core` of mass 1 that the operator should take to 0.

        It may be held to the entries of the mask `allowed`. Mass that the operator loses is put
        back in proportion to the core, so that in general this is the slowest eigenvector.
        """
        mass = outer(masses) if allowed is None else outer(masses) * allowed
        core = core / np.vdot(mass, core)
        image, (inverse, dtype) = self @ core, self._singular_inverse(core, masses, allowed, effort)
        own_mass, own_core = mass.astype(dtype), core.astype(dtype)

        def precondition(x: np.ndarray) -> np.ndarray:
            x = inverse(x - np.vdot(own_mass, x) * own_core)
            return x - np.vdot(own_mass, x) * own_core

        residual = np.vdot(mass, image) * core - image
        goal = tol * frobenius(core)
        core = core + self._correction(residual, precondition, dtype, goal, effort)[0]
        return core / np.vdot(mass, core)

    def toward_solution(
        self,
        core: np.ndarray,
        masses: Vectors | None,
        source: np.ndarray,
        tol: float,
        effort: CoreEffort,
    ) -> np.ndarray:
        """Improve a `core` that the operator should take to `source`; a chain has `masses`."""
        near, size = core if core.any() else source, frobenius(core)
        inverse, dtype = self._inverse(near, masses, effort)
        # A solution far above what the preconditioner expects is a slow mode that it does not see.
        scale = float(abs(source).max()) or 1.0
        expected = scale * frobenius(inverse((source / scale).astype(dtype)))
        if 0 < expected < 0.1 * size:
            effort = effort._replace(gain=max(effort.gain * expected / size, 1e-13))
            (inverse, dtype), size = self._inverse(near, masses, effort), expected
        residual, goal = source - self @ core, tol * size
        change, has_gained = self._correction(residual, inverse, dtype, goal, effort)
        if not has_gained and core.size <= tuning.LARGEST_FACTORED:
            change = DenseInverse(self._matrix())(residual)
        return core + change

    def _singular_inverse(
        self, core: np.ndarray, masses: Vectors, allowed: np.ndarray | None, effort: CoreEffort
    ) -> tuple[Map, DTypeLike]:
        """Return an approximate inverse on cores without mass, and its precision."""
        if allowed is not None and allowed.sum() <= tuning.FACTORED_ENTRIES:
            return self._restricted_inverse(allowed), np.float64
        if allowed is None and core.size <= SMALL_CORE:
            matrix = self._matrix()
            matrix += abs(matrix).max() * np.outer(core, outer(masses))
            return DenseInverse(matrix), np.float64
        states = [_marginal(core, masses, axis) for axis in range(3)]
        fields, loss = self._mean_fields(masses, states)
        null = list(zip(masses, states, strict=True))
        steps = SplitSteps([_shifted(x, -loss) for x in fields], null, effort.gain, self._kept)
        return steps if allowed is None else lambda x: steps(x) * allowed, steps.dtype

    def _restricted_inverse(self, allowed: np.ndarray) -> Map:
        """Factor the equations of the `allowed` entries, shifted by round-off to be regular."""
        own, (states, lefts, rights) = self.own, np.nonzero(allowed)
        pairs, numbers = np.unique(states * allowed.shape[1] + lefts, return_inverse=True)
        firsts = np.divmod(pairs, allowed.shape[1])
        matrix = summed(
            (
                1.0,
                kronecker_part(
                    kronecker_part(x, self.left[a], *firsts), self.right[b], numbers, rights
                ),
            )
            for a, b, x in zip(own.lefts, own.rights, own.blocks, strict=True)
        )
        factors = SparseInverse(_shifted(matrix, 100 * EPS * (abs(matrix).max() or 1.0)))

        def inverse(x: np.ndarray) -> np.ndarray:
            found = np.zeros_like(x)
            found[allowed] = factors @ x[allowed]
            return found

        return inverse

    def _inverse(
        self, core: np.ndarray, masses: Vectors | None, effort: CoreEffort
    ) -> tuple[Map, DTypeLike]:
        """Return an approximate inverse near `core`, and its precision."""
        if core.size <= SMALL_CORE:
            return DenseInverse(self._matrix()), np.float64
        if masses is not None and abs(mass := np.vdot(outer(masses), core)) > 1e-9 * frobenius(
            core
        ):
            tests, states = masses, [_marginal(core, masses, axis) / mass for axis in range(3)]
        else:
            tests = states = _leading_directions(core)
        (own, *sides), mean = self._mean_fields(tests, states)
        sign = -1.0 if own.trace() < 0 else 1.0
        # Any split of the constant gives the same sum. With this one, neither side grows.
        least = [float(np.linalg.eigvals(sign * side).real.min()) for side in sides]
        fields = [_shifted(sign * own, max(sum(least) - 2 * sign * mean, -abs(mean)))]
        fields += [_shifted(sign * side, -x) for side, x in zip(sides, least, strict=True)]
        steps = SplitSteps(fields, None, effort.gain, self._kept)
        return lambda x: sign * steps(x), steps.dtype

    def _mean_fields(self, tests: Vectors, states: Vectors) -> tuple[list[Matrix], float]:
        """Return the matrix of each axis with the other two in `states`, and the mean of all."""
        own = self.own
        middle = np.array([tests[0] @ (block @ states[0]) for block in own.blocks])
        left = (self.left @ states[1] @ tests[1])[own.lefts]
        right = (self.right @ states[2] @ tests[2])[own.rights]
        fields = [
            own.mixed(left * right),
            np.tensordot(np.bincount(own.lefts, middle * right), self.left, 1),
            np.tensordot(np.bincount(own.rights, middle * left), self.right, 1),
        ]
        return fields, float(np.sum(left * middle * right))

    def _matrix(self) -> np.ndarray:
        own, size = self.own, self.own.size * self.left.shape[1] * self.right.shape[1]
        blocks = np.stack([dense(block) for block in own.blocks])
        sides = np.einsum("tab,tcd->tacbd", self.left[own.lefts], self.right[own.rights])
        sides = sides.reshape(len(blocks), size // own.size, -1)
        return np.tensordot(blocks, sides, (0, 0)).swapaxes(1, 2).reshape(size, size)

    def _correction(
        self,
        residual: np.ndarray,
        precondition: Map,
        dtype: DTypeLike,
        goal: float,
        effort: CoreEffort,
    ) -> tuple[np.ndarray | float, bool]:
        """Return what a cycle of GMRES adds to get within half of `goal`, and if it ended early."""
        if not (scale := float(abs(residual).max())):
            return 0.0, True
        source = precondition((residual / scale).astype(dtype))
        if not (size := scale * frobenius(source)) > 0.5 * goal:
            return 0.0, True
        left, right = (without_denormals(side, dtype) for side in (self.left, self.right))
        rough = LocalSystem(left, self.own, right, self._kept)
        gain = max(0.5 * goal / size, effort.gain)
        found, count = gmres(lambda x: precondition(rough @ x), source, gain, effort.iterations)
        return scale * found.astype(np.float64), count < effort.iterations


def _marginal(core: np.ndarray, weights: Vectors, axis: int) -> np.ndarray:
    rows = [None if k == axis else vector[None] for k, vector in enumerate(weights)]
    return mode_products(core, rows).ravel()


def _leading_directions(core: np.ndarray) -> list[np.ndarray]:
    """Return unit vectors whose outer product is close to a multiple of `core`."""
    peak = np.unravel_index(abs(core).argmax(), core.shape)
    directions = [np.eye(1, size, int(k))[0] for size, k in zip(core.shape, peak, strict=True)]
    for axis in (0, 1, 2) * 2:
        if length := frobenius(vector := _marginal(core, directions, axis)):
            directions[axis] = vector / length
    return directions


def _shifted(matrix: Matrix, shift: float) -> Matrix:
    identity = scipy.sparse.eye_array if scipy.sparse.issparse(matrix) else np.eye
    return matrix + shift * identity(matrix.shape[0])
