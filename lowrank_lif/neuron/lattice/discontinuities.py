"""The voltages at which cells need an edge.

Finite jumps make the chance of firing a step function of the voltage: it steps wherever a run of
jumps lands exactly on threshold. A step inside a cell is harmless where the density is smooth. But
the density has steps of its own near threshold, and atoms along the likely runs from the reset.
Where the two meet without an edge, convergence stalls, and two meshes can agree and both be wrong.
"""

import numpy as np

from ..voltage.motion import Motion
from .runs import Runs, RunSearch

_ATOM_ERROR = 0.3  # of an atom's mass times the step beside it
_IN_PHASE = 0.1  # the least that a step counts for beside a comb
_FRONT_ERROR = 0.03  # of a step, in a cell as wide as a jump
_MOST = 45  # breaks, on the rung that aims at 1e-3
_GRAVE, _MOST_GRAVE = 0.1, 1000  # a harm for which more are allowed, and how many


def discontinuities(motion: Motion) -> np.ndarray:
    """Return the voltages, the most harmful first, whose steps would cost the rung its accuracy."""
    model, accuracy = motion.model, motion.level.accuracy
    search, diagnosis = RunSearch(motion), motion.diagnosis
    eventful = diagnosis.eventful
    faintest = accuracy * eventful / _ATOM_ERROR
    # The coarser the lattice of jumps, the higher the density's own steps.
    coarseness = 0.25 * float(np.clip(diagnosis.likeliest / 0.1, 1.0, 4.0)) ** 2
    lowest_step = 0.5 * np.sqrt(accuracy / coarseness) * eventful
    if diagnosis.atoms_arrive:
        steps = search.walk(model.v_th, search.backward, min(faintest, lowest_step))
    else:
        steps = search.walk(model.v_th, search.backward, lowest_step, fade=1.5)
    heights = np.where(steps.lengths == 1, np.minimum(steps.weights / eventful, 1.0), steps.weights)
    points, indicators = steps.points, coarseness * heights**2 / steps.lengths**3
    if diagnosis.atoms_arrive and len(points):
        atoms = search.walk(model.v_reset, search.forward, faintest)
        beside = _heaviest_near(
            atoms, points, np.maximum(search.pace(points), 0.5 * diagnosis.noise)
        )
        shares = np.minimum(steps.weights / eventful, 1.0)
        if (
            diagnosis.lattice
        ):  # all its teeth meet the steps of single jumps alike, so their errors add up
            shares = np.where(steps.lengths == 1, np.maximum(shares, _IN_PHASE), shares)
        indicators = np.maximum(indicators, _ATOM_ERROR * beside * shares)
    if eventful < 0.6:
        # Between sparse events, fronts of the density drift along with the steps, and a cell blurs
        # them by its width. So edges are worth most at every 2nd, 4th, 8th … step of the drift.
        strides = steps.lengths.astype(int) & -steps.lengths.astype(int)
        blur = np.minimum(strides * search.pace(points) / diagnosis.jump, 1.0)
        fronts = _FRONT_ERROR * blur * np.minimum(steps.weights / eventful, 1.0) ** 2
        indicators = np.maximum(indicators * (1 + 0.1 * np.log2(strides)), fronts)
        kinks, their_indicators = search.kinks()
        points, indicators = np.append(points, kinks), np.append(indicators, their_indicators)
    count = max(
        int(_MOST * 1.6**motion.level.number), min(np.sum(indicators > _GRAVE), _MOST_GRAVE)
    )
    best = np.argsort(-indicators, kind="stable")[:count]
    return points[best[indicators[best] > accuracy]]


def _heaviest_near(atoms: Runs, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    order = np.argsort(atoms.points)
    places, weights = atoms.points[order], np.append(atoms.weights[order], 0.0)
    bounds = np.searchsorted(places, np.stack([points - reach, points + reach], axis=1))
    heaviest = np.maximum.reduceat(weights, bounds.ravel())[::2]
    return np.where(bounds[:, 1] > bounds[:, 0], heaviest, 0.0)
