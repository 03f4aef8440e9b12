"""Many steps of a chain at once, in Krylov spaces."""

from collections.abc import Callable, Iterator

import numpy as np

from ..._errors import AccuracyError
from ..._resources import check_memory

_FIRST_SPACE, _LARGEST_SPACE = 60, 200
_FAR = 10  # leaps still to go, from which on a larger space repays its cost
_SPACE_ENTRIES = 2**25
_MAX_PRODUCTS = 50_000


def krylov_steps(
    step: Callable[[np.ndarray], np.ndarray], state: np.ndarray, steps: int, tol: float
) -> Iterator[tuple[int, np.ndarray]]:
    """Yield the steps taken and the state, at growing intervals, until `steps` are taken.

    The changes from step to step span a Krylov space, in which time is doubled for as long as a
    smaller space agrees to `tol`. Leaps lengthen as the fast modes die, and the last one is as long
    as need be, so the cost is bounded by the time that the chain takes to settle.

    Each leap's error stirs the fast modes up again, and a small space is then spent on those. Its
    leaps stay short until, by the luck of round-off, one gets through. So the space grows
    whenever a leap is not longer than the last.
    """
    most = int(np.clip(_SPACE_ENTRIES // state.size, 12, _LARGEST_SPACE))
    check_memory(
        8.0 * (most + 8) * state.size,
        f"Following a distribution of shape {state.shape}",
        "Ask for fewer neurons, or take a looser tol.",
    )
    done, products, last_leap, wanted = 0, 0, 0, min(_FIRST_SPACE, most)
    while done < steps:
        left = steps - done
        basis, hessenberg, norm = _arnoldi(step, step(state) - state, min(wanted, left))
        size, start, allowed = len(basis), state, tol * float(np.linalg.norm(state))
        products += size
        if products > _MAX_PRODUCTS or not np.isfinite(hessenberg).all():
            raise AccuracyError(
                f"The joint distribution could not be followed beyond {done} of {steps} steps: "
                "it does not settle, as with very little noise. Ask for an earlier time."
            )
        smaller = size if size < min(wanted, left) else max(1, 3 * size // 4)
        leap = 0
        while leap < left:
            # A space of some size holds that many steps exactly.
            longer = min(left, max(leap + 1, int(1.4 * leap)), size if leap < size else left)
            change = norm * _summed_powers(hessenberg, longer)
            if longer > size:
                rough = norm * _summed_powers(hessenberg[:smaller, :smaller], longer)
                if not np.abs(change - np.pad(rough, (0, size - smaller))).sum() <= allowed:
                    break
            leap, state = longer, start + (change @ basis).reshape(start.shape)
            yield done + leap, state
        done += leap
        if leap <= last_leap and left > _FAR * leap:
            wanted = min(3 * wanted // 2, most)
        last_leap = leap


def _arnoldi(
    step: Callable[[np.ndarray], np.ndarray], first: np.ndarray, size: int
) -> tuple[np.ndarray, np.ndarray, float]:
    """Return an orthonormal basis that starts with `first`, the step in it, and `first`'s norm."""
    basis, hessenberg = np.empty((size, first.size)), np.zeros((size, size))
    norm = float(np.linalg.norm(first))
    basis[0] = first.ravel() / (norm or 1.0)
    for count in range(1, size + 1):
        known, vector = basis[:count], step(basis[count - 1].reshape(first.shape)).ravel()
        for _ in range(2):
            overlaps = known @ vector
            vector = vector - overlaps @ known
            hessenberg[:count, count - 1] += overlaps
        if count == size or not (length := np.linalg.norm(vector)) > 1e-13:
            break
        hessenberg[count, count - 1], basis[count] = length, vector / length
    return basis[:count], hessenberg[:count, :count], norm


def _summed_powers(matrix: np.ndarray, count: int) -> np.ndarray:
    """Return the first column of the sum of `matrix`'s powers from 0 to `count` − 1."""
    bordered = np.pad(matrix, (0, 1))
    bordered[[0, -1], -1] = 1.0
    with np.errstate(over="ignore", invalid="ignore"):
        return np.linalg.matrix_power(bordered, count)[:-1, -1]
