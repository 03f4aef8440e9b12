"""The two Gramians of a large neuron, in low rank.

The one that has few directions in a fixed norm is found first: that of the spikes, or in a stretch
of time that of the states. It then gives the norm in which the other one is cut.
"""

from math import sqrt

import numpy as np

from .. import tuning
from ..tuning import Fitted
from .balancing import Gramians
from .full_model import LargeModel
from .low_rank_gramians import Series
from .trajectories import Norm

# The share of the tolerance that is added evenly to the observability Gramian, for what the cuts
# have dropped. Without it, a reduced pair at c = 0.9 can resonate: a covariance was off by 9 times
# the target's accuracy, in place of 0.6 times. More of it lowers the covariance's peak too far.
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
            observable = np.hstack([x / (hankel_sum(reachable, x) or 1.0) for x in both])
        total = hankel_sum(reachable, observable)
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
        observable = with_remainder(observable, reachable, likelihood, tol)
        if mode.rate > tuning.SILENT:
            # A count over a long window sums the spikes of all later steps. That sum can be far
            # smaller than its terms, as under adaptation, so it weighs as much as they all do.
            centred = mode.spike - mode.rate
            counted = self._model.marginal.T.solve(centred, tol * float(np.linalg.norm(centred)))
            counted = (counted - counted @ fixed)[:, None]
            counted *= total / (hankel_sum(reachable, counted) or 1.0)
            observable = np.hstack([observable, counted])
        return Gramians(reachable, observable, total, tol)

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
        total = hankel_sum(reachable, observable)
        if for_spikes:
            spikes = backward.gramian(self._model.mode.spike[:, None], self._model.likelihood)
            spikes = spikes * (total / (hankel_sum(reachable, spikes) or 1.0))
            observable = np.hstack([observable, spikes])
            observable = with_remainder(observable, reachable, self._model.likelihood, self._tol)
        return Gramians(reachable, observable, total, self._tol)

    def _series(self) -> list[Series]:
        return [Series(self._model, backward, self._tol, self._steps) for backward in (False, True)]


def with_remainder(
    observable: np.ndarray, reachable: np.ndarray, likelihood: np.ndarray, tol: float
) -> np.ndarray:
    """Make every reachable direction a little observable, for what cuts to `tol` have dropped.

    Directions that seem less observable than they are get oblique test vectors, with which a
    reduced pair can resonate. This makes their projection orthogonal (Tikhonov regularisation).
    """
    roots = np.sqrt(likelihood)[:, None]
    size = sqrt(DROPPED_SHARE * tol) * np.linalg.norm(roots * observable)
    return np.hstack([observable, size * np.linalg.qr(reachable / roots)[0] / roots])


def hankel_sum(reachable: np.ndarray, observable: np.ndarray) -> float:
    """Return the sum of the Hankel values of two Gramians, from their factors."""
    product = observable.T.astype(float) @ reachable
    return float(np.linalg.norm(product, "nuc")) if product.size else 0.0
