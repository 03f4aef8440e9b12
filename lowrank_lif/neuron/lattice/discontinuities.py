"""The voltages at which cells need an edge.

Finite jumps make the probability of firing a step function of the voltage: it steps wherever a run
of jumps lands exactly on threshold. A step inside a cell is harmless where the density is smooth.
But the density has steps of its own near threshold, and atoms along the likely runs from the reset.
Where the two meet without an edge, convergence stalls, and two meshes can agree and both be wrong.
Each step gets an error indicator: about the relative error that it causes without an edge.
"""

from functools import lru_cache

import numpy as np

from ... import tuning
from ...tuning import Fitted
from ..voltage.motion import Motion
from .diagnosis import diagnose
from .run_search import Runs, RunSearch

# Error indicators, in units of: a step's height squared; that times an atom beside it; a front in a
# cell as wide as a jump.
STEP_ERROR: Fitted[float] = 0.25
ATOM_ERROR: Fitted[float] = 0.3
FRONT_ERROR: Fitted[float] = 0.03
# The least height that a step counts for beside a lattice.
IN_PHASE: Fitted[float] = 0.1
# Fronts count where a step has any event with less than this probability.
SPARSE_FRONTS: Fitted[float] = 0.6
# A factor on them on an upswing, where a step decides only when a spike comes, and not whether.
ON_UPSWING: Fitted[float] = 0.003
# Edges at discontinuities, and their growth by level. Larger indicators get more, up to the limit.
EDGES: Fitted[int] = 45
EDGE_GROWTH: Fitted[float] = 1.6
LARGE_INDICATOR: Fitted[float] = 0.1


@lru_cache(maxsize=8)
def discontinuities(motion: Motion) -> np.ndarray:
    """Return the voltages (mV) whose indicators exceed the level's aim, the largest first."""
    if not motion.model._fires:
        return np.zeros(0)
    accuracy, search, traits = motion.level.accuracy, RunSearch(motion), diagnose(motion)
    faintest = accuracy * traits.eventful / ATOM_ERROR
    # The coarser the lattice of jumps, the higher the density's own steps.
    coarseness = STEP_ERROR * float(np.clip(traits.likeliest / 0.1, 1.0, 4.0)) ** 2
    lowest_step = 0.5 * np.sqrt(accuracy / coarseness) * traits.eventful
    if traits.atoms_arrive:
        points, weights, lengths = search.runs(False, min(faintest, lowest_step))
    else:
        points, weights, lengths = search.runs(False, lowest_step, fade=1.5)
    shares = np.minimum(weights / traits.eventful, 1.0)
    indicators = coarseness * np.where(lengths == 1, shares, weights) ** 2 / lengths**3
    if traits.atoms_arrive and len(points):
        reach = np.maximum(search.pace(points), 0.5 * traits.noise)
        beside = _heaviest_near(search.runs(True, faintest * motion.level.faintness), points, reach)
        # All points of a lattice meet the steps of single jumps alike, so their errors add up.
        least = IN_PHASE * (lengths == 1) * bool(traits.lattice)
        indicators = np.maximum(indicators, ATOM_ERROR * beside * np.maximum(shares, least))
    if traits.eventful < SPARSE_FRONTS:
        # Between sparse events, fronts of the density drift along with the steps, and a cell blurs
        # them by its width. So edges are worth most at every 2nd, 4th, 8th … step of the drift.
        strides = lengths.astype(int) & -lengths.astype(int)
        blur = np.minimum(strides * search.pace(points) / traits.jump, 1.0)
        fronts = FRONT_ERROR * blur * shares**2
        indicators = np.maximum(indicators * (1 + 0.1 * np.log2(strides)), fronts)
    if traits.has_upswing and not motion.level.detail.from_reset:
        indicators *= ON_UPSWING
    usual = int(EDGES * EDGE_GROWTH**motion.level.number)
    needed = min(np.sum(indicators > LARGE_INDICATOR), tuning.MAX_EDGES)
    best = np.argsort(-indicators, kind="stable")[: max(usual, needed)]
    return points[best[indicators[best] > accuracy]]


def _heaviest_near(atoms: Runs, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    order = np.argsort(atoms.points)
    places, weights = atoms.points[order], np.append(atoms.weights[order], 0.0)
    bounds = np.searchsorted(places, np.stack([points - reach, points + reach], axis=1))
    heaviest = np.maximum.reduceat(weights, bounds.ravel())[::2]
    return np.where(bounds[:, 1] > bounds[:, 0], heaviest, 0.0)
