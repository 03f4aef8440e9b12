"""The likely runs of jumps, by a beam search: forward from the reset, or back from threshold."""

from typing import NamedTuple

import numpy as np

from ... import tuning
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF
from ...tuning import Fitted
from ..voltage.motion import Motion
from .diagnosis import diagnose
from .point_masses import DriftAndJumps, Points

# The likeliest jumps that the search tries, and the runs that it follows at once. With 10, edges
# were missed, and covariances under sparse input had up to 1.5 times the error.
BEAM: Fitted[int] = 100


class Runs(NamedTuple):
    """Where runs of jumps end (mV), their probabilities, and their lengths; each of shape (n,)."""

    points: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray


class RunSearch:
    """Follows the likely runs of jumps, merging those that end at nearly the same voltage."""

    def __init__(self, motion: Motion) -> None:
        model, law, traits = motion.model, motion.law, diagnose(motion)
        self._model, self._lowest, self._traits = model, motion.lowest, traits
        # Dense input has many light atoms, which add up where they form a lattice.
        self._beam = max(BEAM, int(4 / traits.likeliest) if traits.lattice else 0)
        order = np.argsort(-law.masses)[: self._beam]
        order = order[motion.is_atom[order]]
        maps = Maps.of(law.points[order], model.v_th)
        self._jumps = DriftAndJumps(motion.flow(motion.lowest), maps, law.masses[order])
        blur = max(traits.drift_at_threshold, 3 * traits.leak * traits.noise)
        close = min(traits.spacing / 4, blur)
        self._close = 0.5 * traits.least_rise if traits.is_clocklike else max(close, 1e-8)
        # Finer levels tell closer runs apart, so that no edge stays misplaced among the atoms.
        splits = traits.atoms_arrive and not (traits.is_clocklike or traits.is_static)
        self._parts = max(1, round(2 ** (1 + motion.level.number))) if splits else 1

    def pace(self, points: np.ndarray) -> np.ndarray:
        """Return how far the drift takes `points` in a step."""
        return np.abs(self._jumps.flow(points) - points)

    def runs(self, forward: bool, faintest: float, fade: float = 0) -> Runs:
        """Return the runs that go `forward` from the reset, or else end on threshold.

        Only those count whose probability exceeds their neighbours' by ``faintest * length**fade``.
        """
        model, parts = self._model, self._parts
        points = Points(np.array([model.v_reset if forward else model.v_th]), np.ones(1))
        found, apart = [Points(*np.zeros((2, 0)))], 2 * parts * np.array([[-1], [1]])
        for length in range(1, tuning.MAX_RUN):
            # Without leak or drive, runs of all lengths end on the same few voltages, and add up.
            least = faintest * (0.01 if self._traits.is_static else length**fade)
            ends, masses = self._jumps.likely(points, 0.02 * least, forward)
            if forward:  # an atom at the foot of the mesh is inside
                ends = np.maximum(ends, self._lowest + ROUND_OFF)
            inside = ((ends > self._lowest) & (ends < model.v_th)).nonzero()[0]
            if not len(inside):
                break
            order = inside[ends[inside].argsort()]
            keys = np.rint((ends := ends[order]) * (parts / self._close))
            bins, (ends, masses) = Points(ends, masses[order]).merged_in_order(keys)
            # Only what rises above its neighbours is an atom or a discontinuity.
            sides = bins[:-1].searchsorted(beside := bins + apart)
            around = masses[sides] * (bins[sides] == beside)
            excess = masses - np.maximum(around[0], around[1])
            best = (excess > least).nonzero()[0]
            if len(best) > self._beam:
                best = best[(-excess[best]).argpartition(self._beam)[: self._beam]]
            found.append(points := Points(ends[best], excess[best]))
        lengths = np.repeat(np.arange(len(found)), [len(each.masses) for each in found])
        ends, masses = map(np.concatenate, zip(*found, strict=True))
        _, first, labels = np.unique(ends.round(8), return_index=True, return_inverse=True)
        totals = np.minimum(np.bincount(labels, masses, len(first)), 1.0)
        return Runs(ends[first], totals, lengths[first])
