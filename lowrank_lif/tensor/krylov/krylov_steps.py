"""Many steps of a chain at once, in Krylov spaces."""

from collections import deque
from collections.abc import Callable, Iterator
from itertools import chain

import numpy as np
import scipy.linalg

from ... import tuning
from ..._errors import AccuracyError
from ..._resources import check_memory
from ...tuning import Fitted
from ..linalg import EPS
from .arnoldi import Arnoldi

# The number of vectors in the first Krylov space. With 20, slow chains took 1.4 times the products.
# With 200, a line of queues took three times as long, since orthogonalising costs the square.
KRYLOV_SPACE: Fitted[int] = 60

Transition = Callable[[np.ndarray], np.ndarray]
# A Poisson number of steps exceeds twice its mean by this many only with a negligible chance.
_POISSON_TAIL = 24


def after_steps(
    transition: Transition, state: np.ndarray, steps: float, tol: float, **options: bool
) -> np.ndarray:
    """Return the last state of `krylov_steps`."""
    strides = krylov_steps(transition, state, steps, tol, **options)
    return deque(chain([(0, state)], strides), 1)[0][1]


def krylov_steps(
    transition: Transition,
    state: np.ndarray,
    steps: float,
    tol: float,
    is_poisson: bool = False,
    may_leak: bool = False,
) -> Iterator[tuple[float, np.ndarray]]:
    """Yield the steps taken and the state, at growing intervals, until `steps` are taken.

    This is the Krylov approximation of a matrix function, with restarts. The changes from step to
    step span the space. A stride is the number of steps taken in one space, and is lengthened for
    as long as a smaller space agrees to `tol`. Strides grow as the fast modes die, so the cost is
    bounded by the time that the chain takes to settle.

    Each stride's error excites the fast modes again, and a small space is then spent on those. So
    the space grows whenever a stride is not longer than the last.

    If the number of steps `is_poisson`, `steps` is its mean. That is the chain in continuous time.

    A chain that seems to have settled `may_leak` over a barrier, too slowly for either space to
    see. A stride that is longer than all before it is then taken only if the Arnoldi residual,
    summed over the stride, stays below `tol`.
    """
    most = int(np.clip(tuning.KRYLOV_ENTRIES // 4 // state.size, 12, tuning.MAX_KRYLOV_SPACE))
    check_memory(
        8.0 * (most + 8) * state.size,
        f"Following a distribution of shape {state.shape}",
        "Ask for fewer neurons, or take a looser tol.",
    )
    done: float = 0
    last_stride: float = 0
    products, wanted = 0, min(KRYLOV_SPACE, most)
    while done < steps:
        left = steps - done
        limit = int(min(wanted, 2 * left + _POISSON_TAIL if is_poisson else left))
        space = Arnoldi(transition, transition(state) - state, limit)
        while space.size < limit and space.extend() > 1e-13:
            pass
        size, start, allowed = space.size, state, tol * float(np.linalg.norm(state))
        basis, hessenberg, norm = space.basis[:size], space.hessenberg[:size, :size], space.norm
        products += size
        if products > tuning.MAX_PRODUCTS or not np.isfinite(hessenberg).all():
            raise AccuracyError(
                f"The joint distribution could not be followed beyond {done} of {steps} steps: "
                "it does not settle, as with very little noise. Ask for an earlier time."
            )
        smaller = size if size < limit else max(1, 3 * size // 4)
        # A space of some size holds that many steps exactly.
        stride: float = 0
        exact = 1 if is_poisson else size
        while stride < left:
            longer = min(
                left, max(stride + 1, int(1.4 * stride)), exact if stride < exact else left
            )
            change = norm * _summed_powers(hessenberg, longer, is_poisson)
            if longer > exact:
                rough = norm * _summed_powers(hessenberg[:smaller, :smaller], longer, is_poisson)
                if not np.abs(change - np.pad(rough, (0, size - smaller))).sum() <= allowed:
                    break
                # Polynomials of some degree resolve its square in steps, whatever the rates.
                if may_leak and longer > max(done, size**2):
                    residual = abs(space.hessenberg[size, size - 1] * change[-1])
                    if residual > allowed * max(1 / longer, EPS / tol):
                        break
            stride, state = longer, start + (change @ basis).reshape(start.shape)
            yield done + stride, state
        done = steps if stride == left else done + stride
        if stride <= last_stride:
            wanted = min(3 * wanted // 2, most)
        last_stride = stride


def _summed_powers(matrix: np.ndarray, count: float, is_poisson: bool) -> np.ndarray:
    """Return the first column of the sum of `matrix`'s powers from 0 to `count` − 1."""
    bordered = np.pad(matrix, (0, 1))
    bordered[[0, -1], -1] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        if is_poisson:
            return scipy.linalg.expm(count * (bordered - np.eye(len(bordered))))[:-1, -1]
        return np.linalg.matrix_power(bordered, int(count))[:-1, -1]
