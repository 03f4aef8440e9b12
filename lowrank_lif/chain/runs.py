"""The likely runs of jumps: forward from the reset, and backward from threshold."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from .cells import ROUND_OFF
from .jumps import Maps
from .motion import Motion

_JUMPS = 50  # the likeliest, which runs are made of
_PERIODS = 12  # the likeliest jumps, whose distances may be the period of a comb
_BEAM = 100  # runs followed at once
_LONGEST_RUN = 3000


class Runs(NamedTuple):
    """Where runs of jumps end, their probabilities, and their lengths."""

    points: np.ndarray
    weights: np.ndarray
    lengths: np.ndarray


class Walker:
    """Follows the likely runs of jumps, merging those that end at nearly the same voltage."""

    def __init__(self, motion: Motion) -> None:
        model, law = motion.model, motion.law
        self._model, self._lowest, self._flow = model, motion.lowest, motion.flow(motion.lowest)
        order = np.argsort(-law.masses)[:_JUMPS]
        order = order[motion.is_atom[order]]
        self._maps, self.masses = Maps.of(law.points[order], model.v_th), law.masses[order]
        # A rare jump has many steps in which to happen, so it counts by its share among all jumps.
        self.eventful = max(1 - self.masses[0], 1e-12) if len(law.masses) > 1 else 1.0
        mean = law.masses @ law.points[:, 0]
        self.noise = float(np.sqrt(law.masses @ (law.points[:, 0] - mean) ** 2))
        self.jump = float(np.abs(self._maps.shifts[:2]).max()) or 1.0
        gaps = np.diff(np.sort(self._maps.shifts[self.masses > 0.05 * self.masses[:2].min()]))
        lattice = float(np.sort(gaps)[len(gaps) // 2]) if len(gaps) else np.inf
        ends = np.array([model.v_reset, model.v_th])
        drifts = self._flow(ends) - ends
        probes = np.linspace(model.v_reset, model.v_th, 9)
        leak = float(np.sort(np.abs(np.diff(self._flow(probes) - probes) / np.diff(probes)))[3])
        leak += law.masses @ law.points[:, 1]
        # Without leak or drive, runs of all lengths end on the same few voltages, and add up.
        self._is_static = leak < 1e-9 and np.abs(drifts).max() < 1e-9
        self._close = max(min(lattice / 8, 0.5 * max(abs(drifts[1]), 3 * leak * self.noise)), 1e-8)
        self._leak, self._rise = leak, max(drifts[0] + mean, 0.0)
        self.lasting = float(self._blurred_after(lattice))
        self.reach = reach = self._reach(self.lasting)
        gap, pace = model.v_th - model.v_reset, float(np.min(drifts + mean))
        # A neuron whose intervals jitter by less than a step moves as one atom.
        clocklike = pace > 0 and self.noise * np.sqrt(gap / pace) < pace
        if clocklike:
            self._close = 0.5 * pace
        self.atoms_arrive = bool(self.masses[0] > 0.5 or reach > gap or clocklike)
        # Finer rungs tell closer runs apart, so that no edge stays misplaced among the atoms.
        splits = self.atoms_arrive and not (clocklike or self._is_static)
        self._parts = max(1, round(2 ** (1 + motion.resolution.rung))) if splits else 1

    def comb_period(self) -> float | None:
        """Return the period of the most lasting comb from the reset, if it reaches threshold."""
        shifts, model = self._maps.shifts, self._model
        periods = np.abs(shifts[1:_PERIODS] - shifts[0])
        periods = periods[periods > 1e-9]
        if not len(periods) or self._is_static:
            return None
        kept = np.abs(np.exp(2j * np.pi * shifts / periods[:, None]) @ self.masses)
        fading = -np.log(np.clip(kept / self.masses.sum(), 1e-9, 1 - 1e-9))
        lives = np.minimum(6 / fading, 1.3 * self._blurred_after(periods))
        best = np.argmax(lives)
        return (
            float(periods[best]) if self._reach(lives[best]) > model.v_th - model.v_reset else None
        )

    def _blurred_after(self, period: Any) -> Any:
        """Return about the steps in which the leak blurs a comb of atoms."""
        return 1 + np.minimum(period / (self._leak * self.noise + 1e-12), 1e9) ** (2 / 3)

    def _reach(self, steps: float) -> float:
        """Return how far above the reset the voltage may get in `steps` steps."""
        return steps * self._rise + 5 * self.noise * np.sqrt(steps)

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
            found.append(Runs(points[best], excess[best], np.full(len(best), length)))
            points, weights = points[best], excess[best]
        runs = Runs(*map(np.concatenate, zip(*found, strict=True)))
        _, first, labels = np.unique(runs.points.round(8), return_index=True, return_inverse=True)
        totals = np.minimum(np.bincount(labels, runs.weights, len(first)), 1.0)
        return Runs(runs.points[first], totals, runs.lengths[first])

    def kinks(self) -> tuple[np.ndarray, np.ndarray]:
        """Return where a few sparse jumps in quick succession reach threshold, and their harm."""
        maps, shares = self._maps.picked(slice(1, 6)), self.masses[1:6] / self.eventful
        v_th, found = self._model.v_th, []
        points = np.array([v_th])
        harms: np.ndarray = np.ones(1)
        for _ in range(4):
            landing = maps.before(points[:, None]).ravel()
            kept = (landing > self._lowest) & (landing < v_th)
            points, labels = np.unique(landing[kept].round(9), return_inverse=True)
            harms = 0.1 * np.bincount(labels, np.outer(harms, shares).ravel()[kept])
            found.append((self._flow.inverse(points), harms))
        return np.concatenate([p for p, _ in found[1:]]), np.concatenate([h for _, h in found[1:]])
