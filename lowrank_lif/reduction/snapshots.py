"""A basis for a stretch of time, by proper orthogonal decomposition of the twins' snapshots."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from ..tensor.chains.transient import KRYLOV_SHARE
from ..tensor.krylov.krylov_steps import krylov_steps
from ..tensor.linalg import svd
from ..tuning import Fitted
from .full_model import FullModel, LargeModel
from .hankel import truncated
from .low_rank_balancing import LowRankBalancing
from .modes import Mode, dropped_share
from .reductor import Target
from .twins import Twins

# What a basis leaves out, in aims: of the Hankel values, and of the snapshots.
HANKEL_TAIL: Fitted[float] = 5.0
# The neurons of a group beyond which volleys make up its voltages' norm, and need a longer basis.
SNAPSHOT_TAIL: Fitted[float] = 1.0
# A factor on the Hankel tail. Nearly all that was found is kept: finding it is what costs.
LARGE_TAIL: Fitted[float] = 0.03


class SnapshotBasis(NamedTuple):
    """Keeps what a neuron reaches in `steps` steps from the twins' ``start @ start.T``.

    The model must be weighed by an occupation, and `start` (n, k) is in its mode's coordinates. A
    large neuron has no dense twins, and is balanced in low rank over those steps. A basis
    `for_spikes` also keeps the way from each spike on, as synapses tell partners of them.
    """

    start: np.ndarray
    steps: int
    for_spikes: bool = False

    def reduce(self, model: FullModel, target: Target) -> Mode:
        mode, tol = model.mode, KRYLOV_SHARE * target.accuracy
        start = self.start
        if self.for_spikes:
            fired = mode.spiking_part(mode.marginal.stationary) / np.sqrt(max(mode.rate, 1e-300))
            start = np.column_stack([start, fired * np.linalg.norm(mode.marginal.mass @ start)])
        if isinstance(model, LargeModel):
            tail = LARGE_TAIL * HANKEL_TAIL * target.accuracy
            balancing = LowRankBalancing(model, tail, model.member.twin_sharing, self.steps)
            bases = balancing.transient(start / np.linalg.norm(start.sum(axis=0)), self.for_spikes)
            return truncated(mode, *bases, tail, target)
        start = start @ start.T
        reached, count = start / np.linalg.norm(start), 1
        step = Twins(mode).operator._kernel(np.float64).apply
        for _, later in krylov_steps(step, start, self.steps, tol):
            reached, count = reached + later / np.linalg.norm(later), count + 1
        # The end is what is asked for, so it weighs as much as all the way there.
        reached = reached / count + later / np.linalg.norm(later)
        mass = mode.marginal.mass
        massless = np.eye(mode.size) - np.outer(mass, mass)
        vectors, values, _ = svd(massless @ reached @ massless)
        tails = np.sqrt(np.cumsum(values[::-1] ** 2))
        rank = int(np.sum(tails > SNAPSHOT_TAIL * target.accuracy))
        kept = np.column_stack([mass, vectors[:, :rank]])
        found = mode.projected(kept, kept, np.append(1.0, values[:rank] ** 0.25), target.tol)
        dropped = dropped_share(float(np.linalg.norm(values[rank:])), found.size < mode.size)
        return replace(found, dropped=dropped)
