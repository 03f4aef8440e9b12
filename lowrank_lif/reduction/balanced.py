"""The basis for stationary statistics: what shared input reaches, and what the spikes then show.

Its Gramians are those of `Twins`. So it depends neither on the neuron's real partners, nor on their
number.
"""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from .. import tuning
from ..neuron.kronecker_chain import tightening
from ..tensor.solvers.count_polynomials import counted
from ..tensor.solvers.event_counts import RECURRING
from ..tuning import Fitted
from .balancing import Balancing, Bases, Gramians, factor
from .full_model import FullModel, LargeModel
from .low_rank_balancing import LowRankGramians
from .modes import Mode
from .reductor import Target
from .twins import Twins

# The relative error of dense Gramians. It need not follow the target: their noise only adds vectors
# that a tight target keeps in vain. With 4e-3, that noise pushed a slow direction out of a sender's
# basis on three levels alike, and a correlation missed tol 2.8-fold. With 2e-6, the Gramians take
# 1.4 to 2 times as long, and no basis is better.
GRAMIAN_TOL: Fitted[float] = 1e-4


@dataclass(frozen=True)
class BalancedTruncation(Balancing):
    """Keeps what a neuron's spikes show of the shared input.

    Attributes
    ----------
    kept
        ``kept(key, modes, settings, solve)`` returns what `solve` finds, and remembers it.
    for_voltages
        Whether all states are outputs too.
    refires
        Whether a statistic follows the neuron from one spike to the next. Only a large neuron needs
        to be told.
    sends
        Whether partners learn of its spikes, which then weigh as shared events do.
    window
        The time steps in which its spikes are counted, if any. The basis then also keeps the states
        that rare counts pass through.
    """

    kept: Callable[[Hashable, Sequence[Mode], Sequence[float], Callable[[], Bases]], Bases]
    for_voltages: bool
    refires: bool = False
    sends: bool = False
    window: int = 0

    def reduce(self, model: FullModel, target: Target) -> Mode:
        if Twins.have_gramians(mode := model.mode):
            return super().reduce(model, target)
        is_asked = target.rank not in (None, mode.size)
        return replace(mode, shortfall="it has no balanced basis") if is_asked else mode

    def _tail(self, model: FullModel, target: Target) -> float:
        tail = super()._tail(model, target) * model.member.evenness**0.5
        # Once spikes recur in a window, rare counts magnify errors by the root of the mean count.
        tail /= max(self.window * model.mode.rate / RECURRING, 1.0) ** 0.5
        return tail * tightening(model.member.neuron) if model.mode.is_large else tail

    def _bases(self, model: FullModel, tol: float) -> Bases:
        mode, member, solve = model.mode, model.member, partial(super()._bases, model, tol)
        # The same dense Gramians serve every target.
        own = (self.refires, tol) if mode.is_large else ()
        key = "balance", member, self.for_voltages, self.sends, self.window, *own
        return self.kept(key, [mode], (member.twin_sharing, GRAMIAN_TOL), solve)

    def _gramians(self, model: FullModel, tol: float) -> Gramians:
        if isinstance(model, LargeModel):
            low_rank = LowRankGramians(model, tol)
            return low_rank.stationary(self.for_voltages, self.refires, self.sends)
        mode = model.mode
        twins, stationary = Twins(mode, model.member.twin_sharing), mode.marginal.stationary
        massless = twins.massless
        kicks = (mode.directions @ stationary).T * np.sqrt(mode.variances)
        if self.sends:
            shares = np.sqrt(np.abs(mode.spike_rows @ stationary))
            kicks = np.hstack([kicks, massless @ mode.spike_states.T * shares])
        passed, counting = _count_gramians(mode, massless, self.window)
        reachable = factor(_with(twins.reachability(kicks @ kicks.T, GRAMIAN_TOL), passed))

        outputs = [massless.T @ mode.spike_rows.T]
        outputs += [massless.T * mode.trial] if self.for_voltages else []
        # Each output is scaled to the same variance among the states that are reached.
        seen = sum(c @ c.T / (np.sum((reachable.T @ c) ** 2) or 1.0) for c in outputs)
        observable = factor(_with(twins.observability(np.asarray(seen), GRAMIAN_TOL), counting))
        return Gramians(reachable, observable)


def _count_gramians(mode: Mode, massless: np.ndarray, steps: int) -> Sequence[np.ndarray | None]:
    """Return the Gramians of a neuron's own count in a window, in which all counts weigh alike."""
    if not steps:
        return None, None
    chain, later = mode.marginal, mode.dense_marginal.matrix.T
    fired = mode.spiking_part(later)
    transitions, smallest = np.array([later - fired, fired]), tuning.SMALLEST_COUNT
    found, gramians = counted(transitions, chain.stationary, chain.mass, steps, smallest**2), []
    for snapshots, total in ((found.forward, chain.mass), (found.backward, chain.stationary)):
        gramian = np.zeros_like(later)
        for parts, own, span in found.weighted(snapshots, smallest):
            weights = span * own / np.maximum(np.abs(parts @ total), 1e-3 * smallest)
            gramian += parts.T @ (weights[:, None] * parts)
        gramians.append(gramian)
    return massless @ gramians[0] @ massless.T, massless.T @ gramians[1] @ massless


def _with(gramian: np.ndarray, other: np.ndarray | None) -> np.ndarray:
    """Add any `other` Gramian, scaled to the same trace."""
    if other is None or not np.trace(other) > 0:
        return gramian
    return gramian + other * ((np.trace(gramian) or 1.0) / np.trace(other))
