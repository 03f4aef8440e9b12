"""The likely runs of jumps: forward from the reset, and backward from threshold."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from ...inputs.jumps import Maps
from ..voltage.cells import ROUND_OFF
from ..voltage.motion import Motion

_JUMPS = 50  # the likeliest, which runs are made of
_BEAM = 100  # runs followed at once
_LONGEST_RUN = 3000


class Runs(NamedTuple):
    """Where runs of jumps end, their probabilities, and their lengths."""

    points: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray


class RunSearch:
    """Follows the likely runs of jumps, merging those that end at nearly the same voltage."""

    def __init__(self, motion: Motion) -> None:
        model, law = motion.model, motion.law
        self._model, self._lowest, self._flow = model, motion.lowest, motion.flow(motion.lowest)
        self._grain = diagnosis = motion.diagnosis
        # Dense input has many light atoms, which add up where they form a comb.
        count = (
            int(np.clip(4 / diagnosis.likeliest, _JUMPS, 5 * _JUMPS))
            if diagnosis.lattice
            else _JUMPS
        )
        order = np.argsort(-law.masses)[:count]
        order = order[motion.is_atom[order]]
        self._maps, self._masses = Maps.of(law.points[order], model.v_th), law.masses[order]
        self._beam = max(_BEAM, count)
        blur = max(diagnosis.drift_at_threshold, 3 * diagnosis.leak * diagnosis.noise)
        self._close = max(min(diagnosis.spacing / 8, 0.5 * blur), 1e-8)
        if diagnosis.is_clocklike:
            self._close = 0.5 * diagnosis.least_rise
        # Finer rungs tell closer runs apart, so that no edge stays misplaced among the atoms.
        splits = diagnosis.atoms_arrive and not (diagnosis.is_clocklike or diagnosis.is_static)
        self._parts = max(1, round(2 ** (1 + motion.level.number))) if splits else 1

    def pace(self, points: np.ndarray) -> np.ndarray:
        """Return how far the drift takes `points` in a step."""
        return np.abs(self._flow(points) - points)

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Return where each jump takes each point."""
        found = self._maps.after(self._flow(points)[:, None])
        return np.maximum(found, self._lowest + ROUND_OFF)  # an atom at the foot is inside

    def backward(self, points: np.ndarray) -> np.ndarray:
        """Return from where each jump reaches each point."""
        return self._flow.inverse(self._maps.before(points[:, None]))

    def walk(
        self,
        start: float,
        step: Callable[[np.ndarray], np.ndarray],
        faintest: float,
        fade: float = 0,
    ) -> Runs:
        """Return the runs that stand out by more than ``faintest * length**fade``."""
        points = np.array([start])
        weights: np.ndarray = np.ones(1)
        found = [Runs(points[:0], weights[:0], weights[:0])]
        for length in range(1, _LONGEST_RUN):
            # Without leak or drive, runs of all lengths end on the same few voltages, and add up.
            least = faintest * (0.01 if self._grain.is_static else length**fade)
            ends, probabilities = step(points), weights[:, None] * self._masses
            kept = (
                (ends > self._lowest) & (ends < self._model.v_th) & (probabilities > 0.02 * least)
            )
            if not kept.any():
                break
            bins, labels = np.unique(
                np.round(ends[kept] * (self._parts / self._close)), return_inverse=True
            )
            weights = np.bincount(labels, probabilities[kept])
            points = np.bincount(labels, (ends * probabilities)[kept]) / weights
            # Only what rises above its neighbours is an atom or a step; the rest is smooth.
            sides = np.searchsorted(bins, bins + np.array([[-2], [2]]) * self._parts).clip(
                max=len(bins) - 1
            )
            around = np.where(np.abs(bins[sides] - bins) == 2 * self._parts, weights[sides], 0.0)
            excess = weights - around.max(axis=0)
            best = np.argsort(-excess)[: self._beam]
            best = best[excess[best] > least]
            if not len(best):
                break
            found.append(Runs(points[best], excess[best], np.full(len(best), length)))
            points, weights = points[best], excess[best]
        runs = Runs(*map(np.concatenate, zip(*found, strict=True)))
        _, first, labels = np.unique(runs.points.round(8), return_index=True, return_inverse=True)
        totals = np.minimum(np.bincount(labels, runs.weights, len(first)), 1.0)
        return Runs(runs.points[first], totals, runs.lengths[first])

    def kinks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where a few sparse jumps in quick succession reach threshold, and their harm."""
        maps, shares = self._maps.picked(slice(1, 6)), self._masses[1:6] / self._grain.eventful
        v_th, found = self._model.v_th, []
        points = np.array([v_th])
        indicators: np.ndarray = np.ones(1)
        for _ in range(4):
            landing = maps.before(points[:, None]).ravel()
            kept = (landing > self._lowest) & (landing < v_th)
            points, labels = np.unique(landing[kept].round(9), return_inverse=True)
            indicators = 0.1 * np.bincount(labels, np.outer(indicators, shares).ravel()[kept])
            found.append((self._flow.inverse(points), indicators))
        return np.concatenate([p for p, _ in found[1:]]), np.concatenate([h for _, h in found[1:]])
