"""A system's stationary distribution as a tensor train.

A train is cut in the Euclidean norm of its coordinates, so these decide what stays accurate. Here
a neuron's coordinates measure what some outputs will show of a state, summed over all later steps.
In that norm the step also shrinks every deviation, which keeps the projected chains stable. Sharp
features fade too soon to count in that sum, so what the outputs show at once may be added.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations

import numpy as np

from .. import tuning
from ..reduction.modes import Mode
from ..reduction.twins import Twins
from ..tensor.formats.tensors import TensorTrain
from ..tensor.trains.amen import Problem, solved_train
from ..tensor.trains.operator_train import OperatorTrain
from ..tuning import Fitted
from .system import JointSystem

# The twins' sharing in its Gramians, and their tolerance.
TRAIN_SHARING: Fitted[float] = 0.95
TRAIN_GRAMIANS: Fitted[float] = 1e-3
# A train's tolerance, in aims; and the length beyond which it and those weights shrink.
LONG_TRAIN: Fitted[float] = 16.0


def stationary_train(
    system: JointSystem,
    outputs: Sequence[np.ndarray],
    tol: float,
    start: TensorTrain | None = None,
    norm: tuning.TrainNorm = tuning.TRAIN_NORM,
) -> TensorTrain:
    """Solve to about `tol` as seen by `outputs`: one matrix (count, r) a mode."""
    pairs = combinations([k for k, mode in enumerate(system.modes) if mode.chain.is_exact], 2)
    for pair in {(system.modes[i], system.modes[j]): (i, j) for i, j in pairs}.values():
        system.keeping(pair).require_unique()
    share = length_share(len(outputs))
    coordinates = partial(_coordinates, share * norm.later, share * norm.at_once)
    there, back = zip(*map(coordinates, system.modes, outputs), strict=True)
    if start is None:
        start = TensorTrain([mode.marginal.stationary[None, :, None] for mode in system.modes])
    terms = system.terms
    families = [a @ family @ b for a, family, b in zip(there, terms._factors, back, strict=True)]
    loss = OperatorTrain.of_terms(-terms.weights, families).shifted(1.0)
    masses = [mode.marginal.mass @ b for mode, b in zip(system.modes, back, strict=True)]
    return solved_train(Problem(loss, masses), start.map_modes(there), tol).map_modes(back)


def length_share(ndim: int) -> float:
    """Return the factor on each mode's part of the norm that keeps a long train's norm bounded."""
    return min(1.0, LONG_TRAIN / ndim)


def _coordinates(
    later: float, at_once: float, mode: Mode, outputs: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Return the map (r, r) to the train's coordinates, and its inverse; see `TrainNorm`."""
    if not Twins.have_gramians(mode):
        return np.eye(mode.size), np.eye(mode.size)
    twins, mass, tol = Twins(mode, TRAIN_SHARING), mode.marginal.mass, TRAIN_GRAMIANS
    outputs = outputs / np.linalg.norm(outputs @ mode.marginal.stationary)
    seen = (deviations := outputs @ twins.massless).T @ deviations
    reachable, observable = twins.reachability(None, tol), twins.observability(seen, tol)
    # The deviations that shared input causes get the size that they have in the outputs.
    size = abs(np.vdot(seen, reachable)) / (abs(np.vdot(observable, reachable)) or 1.0)
    gram = (1 - at_once) * np.outer(mass, mass) + at_once * outputs.T @ outputs
    values, vectors = np.linalg.eigh(
        gram + later * (size or 1 / mode.chain.time_constant) * observable
    )
    roots = np.sqrt(np.abs(values) + 1e-7 * values[-1])  # the floor keeps the map invertible
    return roots[:, None] * vectors.T, vectors / roots
