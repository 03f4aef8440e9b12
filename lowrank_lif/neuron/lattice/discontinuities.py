"""The voltages at which cells need an edge.

Finite jumps make the probability of firing discontinuous at each voltage from which a run of jumps
lands exactly on threshold. Inside a cell that is harmless where the density is smooth. But the
density has discontinuities of its own near threshold, and atoms along the likely runs from the
reset. Where the two meet without an edge, convergence stalls, and two meshes can agree and both be
wrong. Each discontinuity gets an error indicator: about the relative error that it causes without
an edge.
"""

from functools import lru_cache

import numpy as np

from ... import tuning
from ...tuning import Fitted
from ..voltage.motion import Motion
from .diagnosis import diagnose
from .run_search import Runs, RunSearch

# The relative error of a missing edge, over the product of the two heights that meet there: that of
# the probability of firing, and that of the density or of an atom. At a quarter of this, edges were
# missing, and covariances under sparse input had up to five times the error.
EDGE_ERROR: Fitted[float] = 0.25
# The same for a front that drifts between sparse events, in a cell as wide as a jump. With 0, the
# covariances of some sparse pairs had two to three times the error.
FRONT_ERROR: Fitted[float] = 0.03
# So many edges need only an indicator above the level's aim. The k-th edge needs more, by the
# factor by which k edges cost more than these. At 10, covariances under sparse input had up to five
# times the error. At 90, such pairs took half as long again, for errors that were 13 % smaller.
EDGES: Fitted[int] = 30


@lru_cache(maxsize=8)
def discontinuities(motion: Motion, cost_power: int = 3) -> np.ndarray:
    """Return the voltages (mV) that are worth an edge, in descending order of their indicators.

    The chain's cost grows with its states to the `cost_power`: 3 if it is solved densely, and 1 if
    its sparse matrix is only applied.
    """
    if not motion.model._fires:
        return np.zeros(0)
    accuracy, search, traits = motion.level.accuracy, RunSearch(motion), diagnose(motion)
    faintest = accuracy * traits.eventful / EDGE_ERROR
    # The coarser the lattice of jumps, the higher the density's own discontinuities.
    coarseness = EDGE_ERROR * float(np.clip(traits.likeliest / 0.1, 1.0, 4.0)) ** 2
    lowest = 0.5 * np.sqrt(accuracy / coarseness) * traits.eventful
    if traits.atoms_arrive:
        points, weights, lengths = search.runs(False, min(faintest, lowest))
    else:
        points, weights, lengths = search.runs(False, lowest, fade=1.5)
    shares = np.minimum(weights / traits.eventful, 1.0)
    indicators = coarseness * np.where(lengths == 1, shares, weights) ** 2 / lengths**3
    if traits.atoms_arrive and len(points):
        reach = np.maximum(search.pace(points), 0.5 * traits.noise)
        beside = _heaviest_near(search.runs(True, faintest * traits.faintness), points, reach)
        indicators = np.maximum(indicators, EDGE_ERROR * beside * shares)
    if traits.is_sparse:
        # Between events, fronts of the density drift along with the discontinuities, and a cell
        # blurs them by its width. So edges are worth most at every 2nd, 4th, 8th … step of drift.
        strides = lengths & -lengths
        blur = np.minimum(strides * search.pace(points) / traits.jump, 1.0)
        fronts = FRONT_ERROR * blur * shares**2
        indicators = np.maximum(indicators * (1 + 0.1 * np.log2(strides)), fronts)
    if traits.has_upswing:  # there, a discontinuity decides only when a spike comes, not whether
        indicators /= traits.faintness
    best = np.argsort(-indicators, kind="stable")[: tuning.MAX_EDGES]
    # A neuron that moves as one atom needs an edge for every step of its way.
    power = 0 if traits.is_clocklike else cost_power
    costs = np.maximum(np.arange(len(best)) / EDGES, 1) ** power
    return points[best[indicators[best] > costs * accuracy]]


def _heaviest_near(atoms: Runs, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    """Return the largest probability of one of the `atoms` within `reach` of each point."""
    order = np.argsort(atoms.points)
    places, weights = atoms.points[order], np.append(atoms.weights[order], 0.0)
    bounds = np.searchsorted(places, np.stack([points - reach, points + reach], axis=1))
    heaviest = np.maximum.reduceat(weights, bounds.ravel())[::2]
    return np.where(bounds[:, 1] > bounds[:, 0], heaviest, 0.0)
