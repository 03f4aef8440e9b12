"""Holding a joint distribution to the tolerance, at the stationary state or at a time.

Its error is measured in the Frobenius norm. The dependence between weakly correlated neurons is a
small part of that norm, so the mixed central moments of the voltages are held to `tol` beside it.
"""

from collections.abc import Callable, Mapping
from itertools import combinations
from typing import TypeVar

import numpy as np

from .. import tuning
from .._refinement import REGULAR_RATIO, worst
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic, Unseen
from ..tensor.formats.lowrank import with_error
from ..tensor.formats.tensors import TensorTrain, Tucker
from .voltages import moment_scale

Tensor = TypeVar("Tensor", Tucker, TensorTrain)


def converged_distribution(
    control: ErrorControl,
    name: str,
    needs: Needs,
    tensor: Callable[[Approximation], Tensor],
    voltages: Mapping[int, np.ndarray],
    unseen: Callable[[Approximation], Unseen] = lambda _: {},
) -> Tensor:
    """Return the distribution that `tensor` gives, with its error and no more rank than it needs.

    `voltages` (mV) has those of the states of each mode whose moments are to be right.
    """

    def measure(at: Approximation) -> Measured[Tensor]:
        found = tensor(at)
        scales = np.append(found.norm(), _central_moments(found, voltages, control.tol)[1])
        return Measured(found, scales, lambda: unseen(at))

    def distance(first: Tensor, second: Tensor) -> np.ndarray:
        one, other = (_central_moments(x, voltages, control.tol)[0] for x in (first, second))
        return np.append((first - second).norm(), np.abs(one - other))

    def change(first: Tensor, second: Tensor) -> np.ndarray:
        # What a train's truncations drop is orthogonal, so the changes to come add up in squares:
        # to q / √(1 − q²) of this one, where the error control reckons with q / (1 − q).
        found, q = distance(first, second), REGULAR_RATIO
        found[0] *= np.sqrt((1 - q) / (1 + q)) if isinstance(first, TensorTrain) else 1.0
        return found

    result = control.converge(Statistic(name, needs, measure, change))
    found = with_error(result.values / result.values.sum(), float(result.errors[0]))
    if control.engine.choices.is_adaptive:
        room = tuning.NEGLIGIBLE_SHARE * max(control.tol - result.miss, 0.0)
        for cut in room * tuning.NEGLIGIBLE_SHARE ** np.arange(3):
            lower = found.truncate(tol=cut, keep_marginals=True)
            if worst(distance(lower, found), result.scales) <= room:
                return lower
    return found


def _central_moments(
    joint: Tucker | TensorTrain, voltages: Mapping[int, np.ndarray], tol: float
) -> tuple[np.ndarray, np.ndarray]:
    """Return the mixed central moments of every two and three of `voltages`, and their scales."""
    masses = {k: joint.marginal(k).to_dense() for k in voltages}
    deviations = {k: own - own @ masses[k] for k, own in voltages.items()}
    spreads = {k: np.sqrt(abs(own**2 @ masses[k])) for k, own in deviations.items()}
    values, scales = [], []
    for modes in (each for order in (2, 3) for each in combinations(voltages, order)):
        value = joint.marginal(*modes).map_modes([deviations[k][None] for k in modes]).sum()
        values.append(value)
        scales.append(moment_scale(value, [spreads[k] for k in modes], tol))
    return np.array(values), np.array(scales)
