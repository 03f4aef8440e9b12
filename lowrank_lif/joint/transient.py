"""Any number of neurons through one stage of input.

Their distribution is a `Tucker` over the states. Within the stage, only its core moves: in the
coordinates of all states, or of a basis for all that each neuron may reach.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from ..neuron.transient import conserved
from ..reduction.full_model import FullModel
from ..reduction.reductor import NoReduction, Reductor, Target
from ..reduction.snapshots import SnapshotBasis
from ..tensor.chains.transient import KRYLOV_SHARE
from ..tensor.formats.tensors import Tucker
from ..tensor.krylov.krylov_steps import after_steps
from ..tensor.linalg import mode_products, svd, unfold
from .assembly import Coupling
from .costs import reduction_pays, require_dense_room
from .system import JointSystem


def advanced(
    start: Tucker, coupling: Coupling, models: Sequence[FullModel], steps: int, target: Target
) -> Tucker:
    """Return the distribution `steps` steps after `start`. The models need an occupation."""
    reductors: Sequence[Reductor] = [NoReduction()] * len(models)
    if reduction_pays(models):
        reductors = snapshot_bases(start, models, steps)
    modes = [each.reduce(model, target) for each, model in zip(reductors, models, strict=True)]
    require_dense_room([mode.size for mode in modes])
    system = JointSystem(coupling, modes, 2 * target.tol)
    entries = [mode.represent(f.T).T for mode, f in zip(modes, start.factors, strict=True)]
    first = mode_products(start.core, entries)
    return system.distribution(stepped(system, first, steps, target.accuracy))


def snapshot_bases(
    start: Tucker, models: Sequence[FullModel], steps: int, for_spikes: bool = False
) -> list[SnapshotBasis]:
    """Return a basis for each neuron's way from `start`."""
    scalings = [scipy.sparse.diags_array(model.mode.test) for model in models]
    (bases, core), found = start.map_modes(scalings)._orthogonalised(), []
    for axis, basis in enumerate(bases):
        left, values, _ = svd(unfold(core, axis))
        found.append(SnapshotBasis(basis @ left * np.sqrt(values), steps, for_spikes))
    return found


def stepped(system: JointSystem, core: np.ndarray, steps: int, accuracy: float) -> np.ndarray:
    """Return `core` after `steps` steps of `system`."""
    return after_steps(system.operator._apply_dense, core, steps, KRYLOV_SHARE * accuracy)


def with_marginals(joint: Tucker, marginals: Sequence[np.ndarray]) -> Tucker:
    """Put in each neuron's own distribution, which is known without any reduction."""
    joint, factors = joint / conserved(joint.sum()), []
    for axis, (factor, marginal) in enumerate(zip(joint.factors, marginals, strict=True)):
        gap = marginal - joint.marginal(axis).to_dense()
        factors.append(factor + np.outer(gap, factor.sum(axis=0)))
    return Tucker._of([*factors, joint.core])
