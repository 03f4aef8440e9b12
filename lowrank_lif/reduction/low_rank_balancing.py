"""The two Gramians of a large neuron, in low rank.

Of the two Gramians, the one that has few directions in a norm of its own is found first. It then
tells which directions of the other matter.
"""

from math import sqrt

import numpy as np

from .. import tuning
from ..tuning import Fitted
from .balancing import Gramians
from .full_model import LargeModel
from .low_rank_gramians import Series
from .trajectories import Norm

# The part of what may be dropped that is put back evenly. Less lets pairs at c = 0.9 resonate, and
# more lowers their peak by more than a level aims at.
DROPPED_SHARE: Fitted[float] = 0.15


class LowRankGramians:
    """Those of `model` over so many `steps`, with Hankel values that are right to a share `tol`."""

    def __init__(self, model: LargeModel, tol: float, steps: float = np.inf) -> None:
        self._model, self._tol, self._steps = model, tol, steps

    def stationary(self, for_voltages: bool, refires: bool, sends: bool = False) -> Gramians:
        """Return those for the spikes, and for more as `BalancedTruncation` describes."""
        mode, tol, likelihood = self._model.mode, self._tol, self._model.likelihood
        (forward, backward), fixed = self._series(), mode.marginal.stationary[:, None]
        spike, kicks = mode.spike[:, None], forward.kicked(fixed)
        if sends and mode.rate > tuning.SILENT:
            kicks = np.hstack([kicks, spike * fixed / sqrt(mode.rate)])
        observable = backward.gramian(spike * (mode.rate > tuning.SILENT), likelihood)
        reachable = forward.gramian(kicks, np.ones(mode.size) if for_voltages else None, observable)
        if for_voltages:
            # Spikes and states weigh alike, however rare the spikes are.
            both = observable, backward.gramian(reachable, other=reachable)
            observable = np.hstack([x / (self._total(reachable, x) or 1.0) for x in both])
        total = self._total(reachable, observable)
        if refires and mode.rate > tuning.SILENT:
            # Spikes act as one more noise, of the variance that their rate has.
            fired = spike / sqrt(mode.rate)
            norm = Norm.of(observable, tol, likelihood)
            later = backward.followed(fired * (mode.marginal.matrix.T @ observable), norm)
            kicked = backward.followed(backward.kicked(later, norm), norm)
            observable = np.hstack([observable, later, kicked])
            norm = Norm.of(reachable, tol, other=observable)
            after = forward.followed(fired * np.hstack([fixed, reachable]), norm)
            reachable = np.hstack([reachable, forward.summed(after, norm)])
        return Gramians(reachable, self._with_remainder(observable, reachable), total, tol)

    def transient(self, start: np.ndarray, for_spikes: bool = False) -> Gramians:
        """Return those for all states, on the way from the twins' ``start @ start.T``.

        If they are `for_spikes` too, those weigh as much, however rare they are.
        """
        chain, (forward, backward) = self._model.mode.marginal, self._series()
        fixed, ones = chain.stationary[:, None], chain.mass
        deviations = start - fixed * start.sum(axis=0)
        # The first vector is no fixed point, so that each step adds to the deviations.
        span = sqrt(min(self._steps, self._model.chain.time_constant))
        sources = np.hstack([deviations / span, span * (chain.matrix @ fixed - fixed)])
        mean = forward.followed(sources, Norm.of(np.hstack([start, fixed]), self._tol, ones))
        base = np.hstack([deviations, mean])
        kicks = forward.kicked(np.hstack([fixed, base]))
        reachable = np.hstack([base, forward.gramian(kicks, ones)])
        reachable = Norm.of(reachable, self._tol, ones).cut(reachable.astype(np.float32))[0]
        # The end is what is asked for, so it weighs as much as all the way there.
        observable = np.hstack([span * reachable, backward.gramian(reachable, other=reachable)])
        total = self._total(reachable, observable)
        if for_spikes:
            spikes = backward.gramian(self._model.mode.spike[:, None], self._model.likelihood)
            spikes = spikes * (total / (self._total(reachable, spikes) or 1.0))
            observable = self._with_remainder(np.hstack([observable, spikes]), reachable)
        return Gramians(reachable, observable, total, self._tol)

    def _series(self) -> list[Series]:
        return [Series(self._model, backward, self._tol, self._steps) for backward in (False, True)]

    def _with_remainder(self, observable: np.ndarray, reachable: np.ndarray) -> np.ndarray:
        """Put back what the cuts have dropped, as a share that all reachable directions have alike.

        Directions that seem less observable than they are get oblique test vectors, with which a
        reduced pair can resonate. This makes their projection orthogonal (Tikhonov regularisation).
        """
        roots = np.sqrt(self._model.likelihood)[:, None]
        size = sqrt(DROPPED_SHARE * self._tol) * np.linalg.norm(roots * observable)
        return np.hstack([observable, size * np.linalg.qr(reachable / roots)[0] / roots])

    @staticmethod
    def _total(reachable: np.ndarray, observable: np.ndarray) -> float:
        product = observable.T.astype(float) @ reachable
        return float(np.linalg.norm(product, "nuc")) if product.size else 0.0
