"""The likely runs of jumps, by a beam search: forward from the reset, or back from threshold."""

from typing import NamedTuple

import numpy as np

from ... import tuning
from ...inputs.jumps import Maps
from ...inputs.laws import ROUND_OFF
from ..voltage.motion import Motion
from .diagnosis import diagnose
from .point_masses import Jumps, Points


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
        most = tuning.RUN_JUMPS * (5 if traits.lattice else 1)
        count = int(np.clip(4 / traits.likeliest, tuning.RUN_JUMPS, most))
        order = np.argsort(-law.masses)[:count]
        order = order[motion.is_atom[order]]
        maps = Maps.of(law.points[order], model.v_th)
        self._jumps = Jumps(motion.flow(motion.lowest), maps, law.masses[order])
        self._beam = max(tuning.BEAM, count)
        blur = max(traits.drift_at_threshold, 3 * traits.leak * traits.noise)
        close = tuning.RUN_MERGING * min(traits.spacing / 4, blur)
        self._close = 0.5 * traits.least_rise if traits.is_clocklike else max(close, 1e-8)
        # Finer levels tell closer runs apart, so that no edge stays misplaced among the atoms.
        splits = traits.atoms_arrive and not (traits.is_clocklike or traits.is_static)
        self._parts = max(1, round(2 ** (1 + motion.level.number))) if splits else 1

    def pace(self, points: np.ndarray) -> np.ndarray:
        """Return how far the drift takes `points` in a step."""
        return np.abs(self._jumps.flow(points) - points)

    def runs(self, forward: bool, faintest: float, fade: float = 0) -> Runs:
        """Return the runs that stand out by more than ``faintest * length**fade``."""
        model, parts = self._model, self._parts
        points = Points(np.array([model.v_reset if forward else model.v_th]), np.ones(1))
        found = [Runs(*np.zeros((3, 0)))]
        for length in range(1, tuning.MAX_RUN):
            # Without leak or drive, runs of all lengths end on the same few voltages, and add up.
            least = faintest * (0.01 if self._traits.is_static else length**fade)
            ends, masses = (self._jumps.forward if forward else self._jumps.backward)(points)
            if forward:  # an atom at the foot of the mesh is inside
                ends = np.maximum(ends, self._lowest + ROUND_OFF)
            kept = (ends > self._lowest) & (ends < model.v_th) & (masses > 0.02 * least)
            if not kept.any():
                break
            keys = np.round(ends[kept] * (parts / self._close))
            bins, labels = np.unique(keys, return_inverse=True)
            ends, masses = Points(ends[kept], masses[kept]).merged(labels)
            # Only what rises above its neighbours is an atom or a step; the rest is smooth.
            sides = np.searchsorted(bins[:-1], bins + 2 * parts * np.array([[-1], [1]]))
            around = np.where(np.abs(bins[sides] - bins) == 2 * parts, masses[sides], 0.0)
            excess = masses - around.max(axis=0)
            best = np.argsort(-excess)[: self._beam]
            points = Points(ends, excess).picked(best[excess[best] > least])
            found.append(Runs(*points, np.full(len(points.masses), length)))
        runs = Runs(*map(np.concatenate, zip(*found, strict=True)))
        _, first, labels = np.unique(runs.points.round(8), return_index=True, return_inverse=True)
        totals = np.minimum(np.bincount(labels, runs.weights, len(first)), 1.0)
        return Runs(runs.points[first], totals, runs.lengths[first])
