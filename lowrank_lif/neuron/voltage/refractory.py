"""The states that count down a refractory period."""

from functools import lru_cache
from typing import NamedTuple

import numpy as np
import scipy.sparse

from ... import tuning
from ..._resources import TooLargeError
from ...tensor.linalg import svd
from ..level import SIZE_GROWTH

# The state "has fired", the release, and the neighbour of each.
_EXACT_AT_EACH_END = 2


class DelayLine(NamedTuple):
    """States from "fired in this step" (the first) to "takes input again in the next" (the last).

    With no refractory period the two are one state. `matrix` (m, m) moves mass along the line.
    `ages` (steps + 1, m) gives each state's distribution over the steps since the spike, and
    `volumes` (m,) how many steps it stands for.
    """

    matrix: np.ndarray
    ages: np.ndarray
    volumes: np.ndarray

    def projection(self, source: "DelayLine") -> np.ndarray:
        """Return the matrix that takes masses on `source` to this line."""
        return (self.ages * self.volumes).T @ source.ages


@lru_cache(maxsize=64)
def delay_line(steps: int, quota: int, late: float = 0.0) -> DelayLine:
    """Return a line of `steps` steps: one state a step if `quota` allows, else about `quota`.

    With the probability `late` it takes one step more, for which `steps` must not be 0.
    """
    if late:
        longer = delay_line(steps + 1, quota)
        return longer._replace(matrix=longer.matrix @ skipping(len(longer.matrix), 0, late))
    if steps > tuning.MAX_REFRACTORY_STEPS or min(steps, quota) > tuning.MAX_STATES:
        raise TooLargeError(
            f"t_ref is {steps} steps, and the limit is {tuning.MAX_REFRACTORY_STEPS} "
            f"({tuning.MAX_STATES} on a fixed mesh). Take a larger dt."
        )
    ends, inner = _EXACT_AT_EACH_END, steps + 1 - 2 * _EXACT_AT_EACH_END
    if steps + 1 <= SIZE_GROWTH * quota:  # the next level would have them all anyway
        return DelayLine(np.eye(steps + 1, k=-1), np.eye(steps + 1), np.ones(steps + 1))
    size = quota - 2 * ends
    basis = np.zeros((steps + 1, quota))
    basis[:ends, :ends] = basis[-ends:, -ends:] = np.eye(ends)
    basis[ends:-ends, ends:-ends] = _gauss_basis(inner, size)
    matrix = basis[1:].T @ basis[:-1]
    # The polar factor keeps the time between two neurons' spikes, which a projection blurs.
    left, _, right = svd(matrix[1:, :-1])
    matrix[1:, :-1] = left @ right
    sums = basis.sum(axis=0)
    return DelayLine(sums[:, None] * matrix / sums, basis / sums, sums**2)


def skipping(size: int, fired: int, late: float) -> scipy.sparse.csr_array:
    """Return what moves the state `fired` one step on, before the step, unless it is `late`."""
    entries = [late - 1, 1 - late], ([fired, fired + 1], [fired, fired])
    return scipy.sparse.eye_array(size) + scipy.sparse.csr_array(entries, (size, size))


def _gauss_basis(length: int, size: int) -> np.ndarray:
    """Return orthonormal polynomials on `length` points, each peaked at one of `size` places."""
    ages = np.linspace(-1.0, 1.0, length)
    basis = np.full((length, size), length**-0.5)
    for k in range(1, size):
        column = ages * basis[:, k - 1]
        for _ in range(2):
            column -= basis[:, :k] @ (column @ basis[:, :k])
        basis[:, k] = column / np.linalg.norm(column)
    peaked = basis @ np.linalg.eigh(basis.T @ (ages[:, None] * basis))[1]
    return peaked * np.sign(peaked.sum(axis=0))


def states_for_band(steps: int, frequency: float) -> int:
    """Return the states that delay faithfully all frequencies (radians a step) up to this one."""
    return int(tuning.DELAY_STATES_PER_RADIAN * steps * frequency) + 2 * _EXACT_AT_EACH_END + 2
