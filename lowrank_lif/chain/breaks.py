"""The voltages at which cells need an edge.

Finite jumps make the chance of firing a step function of the voltage: it steps wherever a run of
jumps lands exactly on threshold. A step inside a cell is harmless where the density is smooth. But
the density has steps of its own near threshold, and atoms along the likely runs from the reset.
Where the two meet without an edge, convergence stalls, and two meshes can agree and both be wrong.
"""

from collections.abc import Callable
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .cells import ROUND_OFF
from .motion import Motion

_JUMPS = 50  # the likeliest, which runs are made of
_BEAM = 100  # runs followed at once
_LONGEST_RUN = 3000
_ATOM_ERROR = 0.3  # of an atom's mass times the step beside it
_FRONT_ERROR = 0.03  # of a step, in a cell as wide as a jump
_MOST = 45  # breaks, on the rung that aims at 1e-3
_GRAVE, _MOST_GRAVE = 0.1, 1000  # a harm for which more are allowed, and how many


class _Runs(NamedTuple):
    """Where runs of jumps end, their probabilities, and their lengths."""

    points: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray


def threshold_breaks(motion: Motion) -> np.ndarray:
    """Return the voltages, the most harmful first, whose steps would cost the rung its accuracy."""
    model, accuracy = motion.model, motion.resolution.accuracy
    walker = _Walker(motion)
    # A rare jump has many steps in which to happen, so it counts by its share among all jumps.
    eventful = max(1 - walker.masses[0], 1e-12) if len(motion.law.masses) > 1 else 1.0
    faintest = accuracy * eventful / _ATOM_ERROR
    # The coarser the lattice of jumps, the higher the density's own steps.
    coarseness = 0.25 * float(np.clip(walker.masses[0] / 0.1, 1.0, 4.0)) ** 2
    lowest_step = 0.5 * np.sqrt(accuracy / coarseness) * eventful
    if walker.atoms_arrive:
        steps = walker.walk(model.v_th, walker.backward, min(faintest, lowest_step))
    else:
        steps = walker.walk(model.v_th, walker.backward, lowest_step, fade=1.5)
    heights = np.where(steps.lengths == 1, np.minimum(steps.weights / eventful, 1.0), steps.weights)
    points, harms = steps.points, coarseness * heights**2 / steps.lengths**3
    if walker.atoms_arrive and len(points):
        atoms = walker.walk(model.v_reset, walker.forward, faintest)
        beside = _heaviest_near(atoms, points, np.maximum(walker.pace(points), 0.5 * walker.noise))
        harms = np.maximum(harms, _ATOM_ERROR * beside * np.minimum(steps.weights / eventful, 1.0))
    if eventful < 0.6:
        # Between sparse events, fronts of the density drift along with the steps, and a cell blurs
        # them by its width. So edges are worth most at every 2nd, 4th, 8th … step of the drift.
        strides = steps.lengths.astype(int) & -steps.lengths.astype(int)
        blur = np.minimum(strides * walker.pace(points) / walker.jump, 1.0)
        fronts = _FRONT_ERROR * blur * np.minimum(steps.weights / eventful, 1.0) ** 2
        harms = np.maximum(harms * (1 + 0.1 * np.log2(strides)), fronts)
        kinks, their_harms = walker.kinks(eventful)
        points, harms = np.append(points, kinks), np.append(harms, their_harms)
    count = max(int(_MOST * 1.6**motion.resolution.rung), min(np.sum(harms > _GRAVE), _MOST_GRAVE))
    best = np.argsort(-harms, kind="stable")[:count]
    return points[best[harms[best] > accuracy]]


@lru_cache(maxsize=64)
def is_rough(motion: Motion) -> bool:
    """Return whether steps and atoms are so marked that convergence will be erratic."""
    return bool(motion.law.masses.max() > 0.15 or _Walker(motion).atoms_arrive)


def _heaviest_near(atoms: _Runs, points: np.ndarray, reach: np.ndarray) -> np.ndarray:
    order = np.argsort(atoms.points)
    places, weights = atoms.points[order], np.append(atoms.weights[order], 0.0)
    bounds = np.searchsorted(places, np.stack([points - reach, points + reach], axis=1))
    heaviest = np.maximum.reduceat(weights, bounds.ravel())[::2]
    return np.where(bounds[:, 1] > bounds[:, 0], heaviest, 0.0)


class _Walker:
    """Follows the likely runs of jumps, merging those that end at nearly the same voltage."""

    def __init__(self, motion: Motion) -> None:
        model, law = motion.model, motion.law
        self._model, self._lowest, self._flow = model, motion.lowest, motion.flow(motion.lowest)
        order = np.argsort(-law.masses)[:_JUMPS]
        if motion.is_continuous:  # its light atoms are a quadrature rule's, and make no real steps
            order = order[law.masses[order] >= min(0.05 * (1 - law.masses.max()), law.masses.max())]
        self._shifts, self.masses = law.points[order, 0], law.masses[order]
        self._gains = np.exp(-np.minimum(law.points[order, 1], 30.0))
        mean = law.masses @ law.points[:, 0]
        self.noise = float(np.sqrt(law.masses @ (law.points[:, 0] - mean) ** 2))
        self.jump = float(np.abs(self._shifts[:2]).max()) or 1.0
        gaps = np.diff(np.sort(self._shifts[self.masses > 0.05 * self.masses[:2].min()]))
        lattice = float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else np.inf
        ends = np.array([model.v_reset, model.v_th])
        drifts = self._flow(ends) - ends
        probes = np.linspace(model.v_reset, model.v_th, 9)
        leak = float(np.sort(np.abs(np.diff(self._flow(probes) - probes) / np.diff(probes)))[3])
        leak += law.masses @ law.points[:, 1]
        # Without leak or drive, runs of all lengths end on the same few voltages, and add up.
        self._is_static = leak < 1e-9 and np.abs(drifts).max() < 1e-9
        self._close = max(min(lattice / 8, 0.5 * max(abs(drifts[1]), 3 * leak * self.noise)), 1e-8)
        # The leak blurs a lattice of atoms in about this many steps.
        lasting = 1 + min(lattice / (leak * self.noise + 1e-12), 1e9) ** (2 / 3)
        reach = lasting * max(drifts[0] + mean, 0.0) + 5 * self.noise * np.sqrt(lasting)
        gap, pace = model.v_th - model.v_reset, float(np.min(drifts + mean))
        # A neuron whose intervals jitter by less than a step moves as one atom.
        clocklike = pace > 0 and self.noise * np.sqrt(gap / pace) < pace
        if clocklike:
            self._close = 0.5 * pace
        self.atoms_arrive = bool(self.masses[0] > 0.3 or reach > gap or clocklike)
        # Finer rungs tell closer runs apart, so that no edge stays misplaced among the atoms.
        splits = self.atoms_arrive and not (clocklike or self._is_static)
        self._parts = max(1, round(2 ** (1 + motion.resolution.rung))) if splits else 1

    def pace(self, points: np.ndarray) -> np.ndarray:
        """Return how far the drift takes `points` in a step."""
        return np.abs(self._flow(points) - points)

    def forward(self, points: np.ndarray) -> np.ndarray:
        """Return where each jump takes each point."""
        v_th = self._model.v_th
        found = v_th + self._gains * (self._flow(points)[:, None] - v_th) + self._shifts
        return np.maximum(found, self._lowest + ROUND_OFF)  # an atom at the foot is inside

    def backward(self, points: np.ndarray) -> np.ndarray:
        """Return from where each jump reaches each point."""
        v_th = self._model.v_th
        return self._flow.inverse(v_th + (points[:, None] - v_th - self._shifts) / self._gains)

    def walk(
        self,
        start: float,
        step: Callable[[np.ndarray], np.ndarray],
        faintest: float,
        fade: float = 0,
    ) -> _Runs:
        """Return the runs that stand out by more than ``faintest * length**fade``."""
        points = np.array([start])
        weights: np.ndarray = np.ones(1)
        found = [_Runs(points[:0], weights[:0], weights[:0])]
        for length in range(1, _LONGEST_RUN):
            least = faintest * (0.01 if self._is_static else length**fade)
            ends, chances = step(points), weights[:, None] * self.masses
            kept = (ends > self._lowest) & (ends < self._model.v_th) & (chances > 0.02 * least)
            if not kept.any():
                break
            bins, labels = np.unique(
                np.round(ends[kept] * (self._parts / self._close)), return_inverse=True
            )
            weights = np.bincount(labels, chances[kept])
            points = np.bincount(labels, (ends * chances)[kept]) / weights
            # Only what rises above its neighbours is an atom or a step; the rest is smooth.
            sides = np.searchsorted(bins, bins + np.array([[-2], [2]]) * self._parts).clip(
                max=len(bins) - 1
            )
            around = np.where(np.abs(bins[sides] - bins) == 2 * self._parts, weights[sides], 0.0)
            excess = weights - around.max(axis=0)
            best = np.argsort(-excess)[:_BEAM]
            best = best[excess[best] > least]
            if not len(best):
                break
            found.append(_Runs(points[best], excess[best], np.full(len(best), length)))
            points, weights = points[best], excess[best]
        runs = _Runs(*map(np.concatenate, zip(*found, strict=True)))
        _, first, labels = np.unique(runs.points.round(8), return_index=True, return_inverse=True)
        totals = np.minimum(np.bincount(labels, runs.weights, len(first)), 1.0)
        return _Runs(runs.points[first], totals, runs.lengths[first])

    def kinks(self, eventful: float) -> tuple[np.ndarray, np.ndarray]:
        """Return where a few sparse jumps in quick succession reach threshold, and their harm."""
        shifts, gains, shares = self._shifts[1:6], self._gains[1:6], self.masses[1:6] / eventful
        v_th, found = self._model.v_th, []
        points = np.array([v_th])
        harms: np.ndarray = np.ones(1)
        for _ in range(4):
            landing = (v_th + (points[:, None] - v_th - shifts) / gains).ravel()
            kept = (landing > self._lowest) & (landing < v_th)
            points, labels = np.unique(landing[kept].round(9), return_inverse=True)
            harms = 0.1 * np.bincount(labels, np.outer(harms, shares).ravel()[kept])
            found.append((self._flow.inverse(points), harms))
        return np.concatenate([p for p, _ in found[1:]]), np.concatenate([h for _, h in found[1:]])
