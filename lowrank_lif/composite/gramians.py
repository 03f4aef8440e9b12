"""The Gramians of a neuron in a `Composite`: dense, or for a large neuron in low rank.

Both have the same parts. Reachable are the distributions that the neuron is known to have, and the
ways that lead on under each population's input: from those, from a spike, and from their kicks,
which are what single terms of the step change of them. The parts weigh alike. Observable is what
leads to a spike, by the same ways and kicks.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from ..reduction.balancing import Gramians, factor
from ..reduction.full_model import FullModel, LargeModel
from ..reduction.low_rank_balancing import hankel_sum, with_remainder
from ..reduction.low_rank_gramians import Series
from ..reduction.trajectories import Norm
from ..tensor.linalg import Matrix, dense
from ..tuning import Limit

# How many kicks in a row are followed. The solutions bring in the states of any further ones.
KICKS: Limit[int] = 3


class Visits(NamedTuple):
    """What is known of a neuron's way.

    Attributes
    ----------
    start
        (n, k) A factor of the second moment of its distributions, in its models' coordinates.
    stays
        (n, populations) Where a long stay in each population leaves it.
    steps
        For how many time steps a way is followed.
    kicks
        What each term changes of the mean step, times the root of its probability, on the states.
    for_voltages
        Whether all states are outputs, beside the spikes.
    """

    start: np.ndarray
    stays: np.ndarray
    steps: int
    kicks: Sequence[Matrix]
    for_voltages: bool


def dense_gramians(models: Sequence[FullModel], visits: Visits) -> Gramians:
    """Return those of a neuron that has one of `models` in each population."""
    mode, chains = models[0].mode, [model.mode.dense_marginal for model in models]
    massless = np.eye(mode.size) - np.outer(mode.marginal.stationary, mode.marginal.mass)
    kicks = massless @ (np.array(list(map(dense, visits.kicks))) * np.outer(mode.test, mode.trial))
    squarings = range(visits.steps.bit_length())
    powers = np.array([[massless @ x.power(k) @ massless for x in chains] for k in squarings])

    known, fired = visits.start @ visits.start.T, massless @ mode.spike_states.T
    deviations = massless @ known @ massless.T
    # A distribution that lasts is the sum of the changes that its steps make.
    changes = _moved(known, np.array([x.matrix - np.eye(mode.size) for x in chains]))
    parts = [deviations, *(_ways(x, powers) for x in (changes, deviations, fired @ fired.T))]
    parts.append(_series(_moved(known, kicks).sum(axis=0), powers, kicks))

    backward = powers.swapaxes(2, 3), (kicks @ massless).swapaxes(1, 2)
    at_once = (spikes := mode.spike_rows @ massless).T @ spikes
    seen = _series(at_once, *backward) - at_once
    shares = np.ones(len(parts))
    if visits.for_voltages:
        # The ways from changes and spikes begin sharply. Among the states, that lasts only a step.
        shares[[1, 3]] = 1 / mode.chain.time_constant
        # The states weigh as much as the spikes, however rare those are.
        states, reached = _series(massless.T @ massless, *backward), _alike(parts, massless, shares)
        seen = seen + states * ((np.vdot(seen, reached) or 1.0) / np.vdot(states, reached))
    # A spike that is seen at once would outweigh all that leads to later ones, so the Hankel values
    # count as shares of those without it.
    reachable = factor(_alike(parts, seen, shares))
    return Gramians(reachable, factor(seen + at_once), hankel_sum(reachable, factor(seen)))


def _moved(gramian: np.ndarray, matrices: np.ndarray) -> np.ndarray:
    return matrices @ gramian @ matrices.swapaxes(1, 2)


def _ways(sources: np.ndarray, powers: np.ndarray) -> np.ndarray:
    """Sum `sources` over time, and average over the populations. Each power doubles the time."""
    for power in powers:
        sources = sources + _moved(sources, power)
    return sources.mean(axis=0)


def _series(sources: np.ndarray, powers: np.ndarray, kicks: np.ndarray) -> np.ndarray:
    """Return `_ways` with those of their kicks."""
    total = term = _ways(sources, powers)
    for _ in range(KICKS):
        later = _ways(_moved(term, kicks).sum(axis=0), powers)
        # Terms that depend on the neuron's own state are no noise, and would grow if taken for it.
        total = total + (term := later * min(1.0, np.trace(term) / (np.trace(later) or 1.0)))
    return total


def _alike(gramians: Sequence[np.ndarray], seen: np.ndarray, shares: np.ndarray) -> np.ndarray:
    """Add up `gramians`, scaled to have these `shares` under the quadratic form `seen`."""
    return np.tensordot(shares, [x / (abs(np.vdot(x, seen)) or 1.0) for x in gramians], 1)


def low_rank_gramians(models: Sequence[LargeModel], visits: Visits, tol: float) -> Gramians:
    """Return `dense_gramians` in low rank, with Hankel values that are right to a share `tol`.

    Each model follows the kicks of its own shared input, so `visits` need have only the others.
    """
    mode, likelihood, start = models[0].mode, models[0].likelihood, visits.start
    forward, backward = (
        [Series(x, way, tol, visits.steps) for x in models] for way in (False, True)
    )

    def back(sources: np.ndarray) -> np.ndarray:
        return np.hstack([series.gramian(sources, likelihood) for series in backward])

    transposed = [kick.T for kick in visits.kicks]
    seen = _with_kicks(back, mode.spike[:, None], transposed, lambda x: Norm.of(x, tol, likelihood))
    weights = np.ones(mode.size) if visits.for_voltages else None

    def onward(sources: np.ndarray) -> np.ndarray:
        return np.hstack([series.gramian(sources, weights, seen) for series in forward])

    def norm(columns: np.ndarray) -> Norm:
        return Norm.of(columns, tol, weights, seen)

    fixed = mode.marginal.stationary[:, None]
    deviations, fired = (x - fixed * x.sum(axis=0) for x in (start, mode.spike[:, None] * fixed))
    changes = np.hstack([x.mode.marginal.matrix @ start - start for x in models])
    kicked = np.hstack([*(x.kicked(start) for x in forward), *(x @ start for x in visits.kicks)])
    sources = [x / (hankel_sum(x, seen) or 1.0) for x in (changes, deviations, fired, kicked)]
    parts = [deviations, _with_kicks(onward, np.hstack(sources), visits.kicks, norm)]
    if visits.for_voltages:
        reached = np.hstack([x / (np.linalg.norm(x) or 1.0) for x in parts])
        reached = Norm.of(reached, tol, weights).cut(reached)[0]
        states = np.hstack([series.gramian(reached, other=reached) for series in backward])
        seen = np.hstack([x / (hankel_sum(reached, x) or 1.0) for x in (seen, states)])
    reachable = np.hstack([x / (hankel_sum(x, seen) or 1.0) for x in parts])
    reachable = norm(reachable).cut(reachable)[0]
    total, counted = hankel_sum(reachable, seen), []
    for model, stay in zip(models, visits.stays.T, strict=True):
        # A rate is a sum over all later steps, which averages over stretches of them do not give.
        centred = mode.spike - mode.spike @ stay
        counted.append(model.marginal.T.solve(centred, tol * float(np.linalg.norm(centred))))
    sums = np.transpose(counted) - likelihood @ np.transpose(counted)
    seen = np.hstack([seen, sums * total / (hankel_sum(reachable, sums) or 1.0)])
    return Gramians(reachable, with_remainder(seen, reachable, likelihood, tol), total, tol)


def _with_kicks(
    ways: Callable[[np.ndarray], np.ndarray],
    sources: np.ndarray,
    kicks: Sequence[Matrix],
    norm: Callable[[np.ndarray], Norm],
) -> np.ndarray:
    """Return the factor of `_series`, cut in the `norm` that is made for some columns."""
    terms = [ways(sources)]
    for _ in range(KICKS if kicks else 0):
        kicked = np.hstack([x @ terms[-1] for x in kicks])
        later = ways(norm(kicked).cut(kicked)[0])
        before, now = (float(norm(terms[0]).squares(x).sum()) for x in (terms[-1], later))
        terms.append(later * min(1.0, before / (now or 1.0)) ** 0.5)
    return norm(found := np.hstack(terms)).cut(found)[0]
