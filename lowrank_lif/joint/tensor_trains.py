"""A system's stationary distribution as a tensor train.

A train is truncated in the Euclidean norm of its coordinates, so these decide what stays accurate.
Here a neuron's coordinates measure what some outputs will show of a state, summed over all later
time steps. In that norm the transition also shrinks every deviation, which keeps the projected
chains stable. Sharp features of the voltage's density fade too soon to count in that sum, so for
voltages the norm also has what the outputs show at once.

That norm shrinks a deviation only on average over the shared input. An outcome that stretches a
deviation of each of N neurons by a factor g stretches their product by gᴺ, and can make a projected
chain singular. So the norm is also averaged over a few time steps in which rare outcomes are more
common, which evens out such stretches.
"""

from collections.abc import Sequence
from functools import partial
from itertools import combinations
from math import prod

import numpy as np

from .. import tuning
from ..reduction.modes import Mode
from ..reduction.twins import Twins
from ..tensor.chains.transient import DENSE_FLOPS
from ..tensor.formats.tensors import TensorTrain
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.trains.amen import Problem, solved_train
from ..tensor.trains.operator_train import OperatorTrain
from ..tuning import Fitted
from .system import JointSystem

# The weight of a neuron's deviations in the squared norm, beside a weight of 1 for its mass. For
# six neurons' voltages, half of it triples the error, and twice it raises the ranks by a third.
DEVIATION_WEIGHT: Fitted[float] = 0.64
# The number of neurons beyond which that weight shrinks, so that volleys do not take up the whole
# norm. Without it, the marginal of a pair among 30 neurons has 18 times the error.
LONG_TRAIN: Fitted[float] = 16.0
# The time steps over which the norm is averaged; in a long train, more. With none, the sweeps for
# 16 neurons break down, and a chain of six that share input takes ten times as long.
AVERAGED_STEPS: Fitted[int] = 16


def needs_train(system: JointSystem, format: str | None = None) -> bool:
    """Tell whether to solve `system` for a train.

    A train is needed if the system does not fit in a dense core. It is also taken if `format` asks
    for it, or if a dense product is slow. A network must be far slower, as a train needs its terms
    listed. Two modes never need the train solver, since the train of a matrix is just its SVD.
    """
    if format == "tucker" or len(system.modes) <= 2:
        return False
    if prod(mode.size for mode in system.modes) > tuning.MAX_CORE:
        return True
    if isinstance(system.operator, SumOfKronecker):
        return format == "train" or system.operator.plan().flops > DENSE_FLOPS
    is_slow = system.operator.plan().flops > tuning.DENSE_NETWORK_FLOPS
    return is_slow and system.coupling.outcomes <= tuning.FEW_OUTCOMES


def stationary_train(
    system: JointSystem,
    outputs: Sequence[np.ndarray],
    tol: float,
    start: TensorTrain | None = None,
    voltages: bool = False,
) -> TensorTrain:
    """Solve to about `tol`, as seen by the `outputs`, which are one matrix (count, r) a mode.

    `voltages` tells that the outputs are the probabilities of the states.
    """
    pairs = combinations([k for k, mode in enumerate(system.modes) if mode.chain.is_exact], 2)
    for pair in {(system.modes[i], system.modes[j]): (i, j) for i, j in pairs}.values():
        system.keeping(pair).require_unique()
    shared = system.coupling.quadrature(system.modes, 0.5 * system.tol)
    coordinates = partial(_coordinates, system, voltages, shared.weights)
    there, back = zip(*map(coordinates, system.modes, outputs, shared._factors), strict=True)
    if start is None:
        start = TensorTrain([mode.marginal.stationary[None, :, None] for mode in system.modes])
    terms = system.terms
    families = [a @ family @ b for a, family, b in zip(there, terms._factors, back, strict=True)]
    loss = OperatorTrain.of_terms(-terms.weights, families).shifted(1.0)
    masses = [mode.marginal.mass @ b for mode, b in zip(system.modes, back, strict=True)]
    problem = Problem(loss, masses, largest_core=tuning.MAX_TRAIN_CORE)
    return solved_train(problem, start.map_modes(there), tol).map_modes(back)


def length_share(ndim: int) -> float:
    """Return the factor on each mode's part of the norm that keeps a long train's norm bounded."""
    return min(1.0, LONG_TRAIN / ndim)


def _coordinates(
    system: JointSystem,
    voltages: bool,
    probabilities: np.ndarray,
    mode: Mode,
    outputs: np.ndarray,
    steps: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """Return the map (r, r) from a mode's coordinates to the train's, and its inverse.

    `steps` are its transitions in outcomes of the shared input, which have these `probabilities`.
    """
    if not Twins.have_gramians(mode):
        return np.eye(mode.size), np.eye(mode.size)
    weight = DEVIATION_WEIGHT * length_share(len(system.modes))
    later, at_once = (weight / 2, weight / 2) if voltages else (weight, 0.0)
    # Twins that shared all their input would coalesce, so their coupling is scaled by c, below 1.
    twins, mass = Twins(mode, 1 - system.coupling.decorrelation), mode.marginal.mass
    outputs = outputs / np.linalg.norm(outputs @ mode.marginal.stationary)
    seen = (deviations := outputs @ twins.massless).T @ deviations
    reachable = twins.reachability(None, system.tol)
    observable = twins.observability(seen, system.tol)
    # The deviations that shared input causes get the size that they have in the outputs.
    size = abs(np.vdot(seen, reachable)) / (abs(np.vdot(observable, reachable)) or 1.0)
    gram = (1 - at_once) * np.outer(mass, mass) + at_once * outputs.T @ outputs
    gram += later * (size or 1 / mode.chain.time_constant) * observable
    along = gram @ mode.marginal.stationary
    across = gram - np.outer(along, along)  # what is left beside the stationary distribution
    weights, averaged, steps = np.sqrt(np.abs(probabilities)), across, steps @ twins.massless
    for _ in range(round(AVERAGED_STEPS / length_share(len(system.modes)) ** 2)):
        averaged = across + np.average(steps.swapaxes(1, 2) @ averaged @ steps, 0, weights)
    before, after = (abs(np.vdot(form, reachable)) or np.trace(form) for form in (across, averaged))
    values, vectors = np.linalg.eigh(np.outer(along, along) + averaged * before / (after or 1.0))
    roots = np.sqrt(np.abs(values) + 1e-7 * values[-1])  # the floor keeps the map invertible
    return roots[:, None] * vectors.T, vectors / roots
