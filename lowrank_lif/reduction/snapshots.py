"""The basis for a stretch of time: what a neuron reaches in it, from a given start."""

from dataclasses import dataclass

import numpy as np

from ..tensor.krylov.krylov_steps import krylov_steps
from .balancing import Balancing, Gramians, factor
from .full_model import FullModel, LargeModel
from .low_rank_balancing import LowRankGramians
from .reductor import Target
from .twins import Twins


@dataclass(frozen=True, eq=False)
class SnapshotBasis(Balancing):
    """Keeps what a neuron reaches in `steps` steps from the twins' ``start @ start.T``.

    The model must be weighed by an occupation, and `start` (n, k) is in its mode's coordinates. A
    basis `for_spikes` also keeps the way from each spike on, as synapses tell partners of them.
    """

    start: np.ndarray
    steps: int
    for_spikes: bool = False

    def _tail(self, model: FullModel, target: Target) -> float:
        # Dense snapshots are parts of the result itself, so what is dropped of them is its error.
        return super()._tail(model, target) if model.mode.is_large else target.accuracy

    def _gramians(self, model: FullModel, tol: float) -> Gramians:
        mode, start = model.mode, self.start
        if self.for_spikes:
            fired = mode.spiking_part(mode.marginal.stationary) / np.sqrt(max(mode.rate, 1e-300))
            start = np.column_stack([start, fired * np.linalg.norm(mode.marginal.mass @ start)])
        if isinstance(model, LargeModel):
            start = start / np.linalg.norm(start.sum(axis=0))
            return LowRankGramians(model, tol, self.steps).transient(start, self.for_spikes)
        later = start @ start.T
        reached, count = later / np.linalg.norm(later), 1
        transition = Twins(mode).operator._kernel(np.float64).apply
        for _, later in krylov_steps(transition, start @ start.T, self.steps, tol):
            reached, count = reached + later / np.linalg.norm(later), count + 1
        # The end is what is asked for, so it weighs as much as all the way there.
        reachable = factor(reached / count + later / np.linalg.norm(later))
        # With two equal Gramians, balancing is the proper orthogonal decomposition.
        return Gramians(reachable, reachable)
