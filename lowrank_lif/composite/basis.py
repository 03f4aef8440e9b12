"""A neuron's basis in a `Composite`, found from the solution that it refines.

Nothing is known of the user's step but its matrices. So the basis starts from the distributions
that the last solution has, and from those that it lacks, which its residual shows. It adds the ways
that these and the neuron's spikes take under each population's input. Each refinement thus learns
from the one before, whatever the step does.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from ..reduction.balancing import Balancing, Gramians
from ..reduction.full_model import FullModel
from ..reduction.reductor import Target
from ..reduction.snapshots import SnapshotBasis
from ..tensor.linalg import qr, svd


@dataclass(frozen=True, eq=False)
class VisitedBasis(Balancing):
    """Keeps what each of `models` reaches in `steps` steps from the distributions `start` (n, k).

    The models are weighed by one occupation, and so have the same coordinates.
    """

    models: Sequence[FullModel]
    start: np.ndarray
    steps: int

    def _tail(self, model: FullModel, target: Target) -> float:
        return SnapshotBasis(self.start, self.steps)._tail(model, target)

    def _gramians(self, model: FullModel, tol: float) -> Gramians:
        span, triangle = qr(model.mode.represent(self.start.T).T)
        left, values, _ = svd(triangle)
        kept = values > tol * values[0] / len(values)
        start = span @ left[:, kept] * np.sqrt(values[kept])
        snapshots = SnapshotBasis(start, self.steps, for_spikes=True)
        each = [snapshots._gramians(own, tol) for own in dict.fromkeys(self.models)]
        reachable, observable = (np.hstack([own[side] for own in each]) for side in (0, 1))
        return Gramians(reachable, observable, noise=each[0].noise)
