"""Any number of neurons through one stage of input.

Their distribution is a `Tucker` over the states. Within the stage, only its core moves: in the
coordinates of all states, or of a basis for all that each neuron may reach.
"""

from collections.abc import Sequence

import numpy as np
import scipy.sparse

from .. import tuning
from ..neuron.transient import conserved
from ..reduction.full_model import FullModel
from ..reduction.snapshots import SnapshotBasis
from ..tensor.formats.tensors import Tucker
from ..tensor.krylov.krylov_steps import after_steps
from ..tensor.linalg import mode_products, svd, unfold
from .system import JointSystem


def represented(system: JointSystem, start: Tucker) -> np.ndarray:
    """Return a distribution over the states as a core in the coordinates of `system`."""
    pairs = zip(system.modes, start.factors, strict=True)
    return mode_products(start.core, [mode.represent(factor.T).T for mode, factor in pairs])


def snapshot_bases(
    start: Tucker, models: Sequence[FullModel], steps: int, for_spikes: bool = False
) -> list[SnapshotBasis]:
    """Return a basis for the states that each neuron passes in so many `steps` from `start`."""
    scalings = [scipy.sparse.diags_array(model.mode.test) for model in models]
    (bases, core), found = start.map_modes(scalings)._orthogonalised(), []
    for axis, basis in enumerate(bases):
        left, values, _ = svd(unfold(core, axis))
        found.append(SnapshotBasis(basis @ left * np.sqrt(values), steps, for_spikes))
    return found


def stepped(system: JointSystem, core: np.ndarray, steps: int, accuracy: float) -> np.ndarray:
    """Return `core` after `steps` steps of `system`."""
    return after_steps(
        system.operator._apply_dense, core, steps, tuning.NEGLIGIBLE_SHARE * accuracy
    )


def with_marginals(joint: Tucker, marginals: Sequence[np.ndarray]) -> Tucker:
    """Correct `joint` so that it has the `marginals`, which are known without any reduction."""
    joint, factors = joint / conserved(joint.sum()), []
    for axis, (factor, marginal) in enumerate(zip(joint.factors, marginals, strict=True)):
        gap = marginal - joint.marginal(axis).to_dense()
        factors.append(factor + np.outer(gap, factor.sum(axis=0)))
    return Tucker._of([*factors, joint.core])
