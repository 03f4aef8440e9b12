"""The search for the best parameters: SciPy's trust-region method, on smooth derivatives.

A trial point is solved as any population is, so its results jump by up to tol from one point to the
next. Differences are therefore taken on the point's own discretisation, and the search ends once
the Gauss–Newton step would gain less than the data, or that tolerance, can tell.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .. import tuning
from .._errors import AccuracyError, collected_warnings
from ..api.state import State
from ..model.population import Population
from .data import Data, Part, joined, magnitudes

Build = Callable[[np.ndarray], Population]
Predict = Callable[[Population, State | None], tuple[State, list[Part]]]

_INFEASIBLE = ValueError, AccuracyError


class Point(NamedTuple):
    """The parameters `x`, what they predict, and the `warnings` that came with that."""

    x: np.ndarray
    state: State
    parts: list[Part]
    warnings: list[str]


class Search:
    """Minimises chi² from `start`, within `bounds` (2, parameters).

    ``predict(build(x), like)`` solves, on the discretisation of the state `like` if there is one.
    `best` is the best point so far, `jacobian` that of its weighted residuals, and `refusal` the
    reason why the last infeasible trial was so.
    """

    def __init__(
        self, build: Build, predict: Predict, data: Data, start: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._build, self._predict, self._data = build, predict, data
        self._given, self._bounds, self._trials = bounds, bounds.copy(), 0
        self._errors = np.ones(len(data.values)) if data.errors is None else data.errors
        self._steps = tuning.FIT_STEP * np.where(start != 0, np.abs(start), 1.0)
        self.best = self._point(start)
        data.require_fit(self.best.parts)
        if not np.isfinite(joined(self.best.parts)).all():
            reason = " ".join(self.best.warnings)
            raise ValueError(f"measure is not finite at start: choose another start. {reason}")
        self.refusal = ""
        self.jacobian = self._differences(self.best)

    @property
    def residuals(self) -> np.ndarray:
        """Those of the best point, over their errors."""
        return self._residuals(self.best)

    def run(self) -> None:
        """Search until no more is to be gained, or the trials are used up."""
        while self._trials < tuning.MAX_TRIALS:
            before = self._bounds.copy()
            with suppress(StopIteration):
                self._descend()
            if np.array_equal(before, self._bounds) and not self._has_freed_bounds():
                return

    def _descend(self) -> None:
        """Run SciPy's method from the best point, until that is good or a new bound turns up."""
        from scipy.optimize import least_squares  # slow to load, so not at the top

        # SciPy takes the size of the start for its first radius, so the start is moved to 1.
        first, scales = self.best, tuning.FIT_RADIUS * np.abs(self._steps)
        latest = first

        def residuals(z: np.ndarray) -> np.ndarray:
            nonlocal latest
            if np.abs(z - 1).max() < 1e-8 and self.best is first:
                return self.residuals
            self._trials += 1
            if found := self._trial(x := np.clip(first.x + (z - 1) * scales, *self._bounds)):
                return self._residuals(latest := found)
            if self._has_learnt_bounds(x):
                raise StopIteration
            return np.full(len(self._errors), np.inf)  # which makes SciPy take a shorter step

        def jacobian(_: np.ndarray) -> np.ndarray:  # SciPy asks at each point that it accepts
            if latest is not self.best:
                self.best, self.jacobian = latest, self._differences(latest)
            if self.is_within(tuning.FIT_GOAL):
                raise StopIteration
            return self.jacobian * scales

        bounds, left = (self._bounds - first.x) / scales + 1, tuning.MAX_TRIALS - self._trials
        ends = {"ftol": None, "gtol": None, "xtol": 1e-4, "max_nfev": left + 1}
        least_squares(residuals, np.ones(len(scales)), jacobian, tuple(bounds), **ends)

    def _can_build(self, k: int, value: float) -> bool:
        """Tell whether the best point with another `value` of parameter k is a population."""
        try:
            with collected_warnings():
                self._build(np.where(np.arange(len(self._steps)) == k, value, self.best.x))
        except _INFEASIBLE:
            return False
        return True

    def _has_learnt_bounds(self, infeasible: np.ndarray) -> bool:
        """Bound each parameter that is to blame on its own. Shorter steps would stall there."""
        before = self._bounds.copy()
        for k in [k for k, value in enumerate(infeasible) if not self._can_build(k, value)]:
            inside, outside = self.best.x[k], infeasible[k]
            for _ in range(30):
                middle = 0.5 * (inside + outside)
                inside, outside = (
                    (middle, outside) if self._can_build(k, middle) else (inside, middle)
                )
            if inside != self._bounds[int(outside < inside), k]:
                self._bounds[int(outside > inside), k] = inside
        return not np.array_equal(before, self._bounds)

    def _has_freed_bounds(self) -> bool:
        """Drop the learnt bounds that the search has run into, if other parameters moved them."""
        step, on_bound = self.newton_step()
        freed = False
        for k in np.flatnonzero(on_bound):
            side = int(np.argmin(np.abs(self._bounds[:, k] - self.best.x[k] - step[k])))
            beyond = self._bounds[side, k] + (2 * side - 1) * abs(self._steps[k])
            if self._bounds[side, k] != self._given[side, k] and self._can_build(k, beyond):
                self._bounds[side, k], freed = self._given[side, k], True
        return freed

    def newton_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss–Newton step within the bounds, and which parameters end on one."""
        from scipy.optimize import lsq_linear

        norms = np.linalg.norm(self.jacobian, axis=0)
        norms = np.where(norms > 0, norms, 1.0)
        # The ridge keeps it from following the round-off of a direction that changes nothing.
        matrix = np.vstack([self.jacobian / norms, tuning.INSEPARABLE * np.eye(len(norms))])
        room = tuple((self._bounds - self.best.x) * norms)
        found = lsq_linear(matrix, -np.pad(self.residuals, (0, len(norms))), room, "bvls")
        return found.x / norms, found.active_mask != 0

    def is_within(self, share: float) -> bool:
        """Tell whether the minimum is within a `share` of the data's scatter, or tol's blur."""
        residuals, count = self.residuals, len(self.best.x)
        scatter = np.linalg.norm(residuals) / np.sqrt(max(len(residuals) - count, 1))
        scatter = scatter if self._data.errors is None else min(scatter, 1.0)
        blur = self.best.state.tol * np.linalg.norm(joined(self.best.parts) / self._errors)
        gain = np.linalg.norm(self.jacobian @ self.newton_step()[0])
        return bool(gain <= share * max(scatter, tuning.FIT_BLUR * blur))

    def sharpen(self) -> None:
        """Make `jacobian` one of central differences, where both sides are feasible."""
        for k, step in enumerate(self._steps):
            if (other := self._change(self.best, k, -step)) is not None:
                self.jacobian[:, k] = 0.5 * (self.jacobian[:, k] - other / step / self._errors)

    def _residuals(self, point: Point) -> np.ndarray:
        return (joined(point.parts) - self._data.values) / self._errors

    def _point(self, x: np.ndarray, like: State | None = None) -> Point:
        with collected_warnings() as warnings:
            return Point(x, *self._predict(self._build(x), like), warnings)

    def _trial(self, x: np.ndarray, like: State | None = None) -> Point | None:
        """Return that point; or if it is infeasible, note why."""
        try:
            found = self._point(x, like)
        except _INFEASIBLE as error:
            self.refusal = str(error)
            return None
        self._data.require_fit(found.parts)
        if np.isfinite(joined(found.parts)).all():
            return found
        self.refusal = " ".join(["measure is not finite there.", *found.warnings])
        return None

    def _change(self, point: Point, k: int, step: float) -> np.ndarray | None:
        """Return what a `step` in parameter k changes, on the point's own discretisation."""
        x = point.x + step * (np.arange(len(point.x)) == k)
        found = (
            self._trial(x, point.state) if self._given[0, k] <= x[k] <= self._given[1, k] else None
        )
        return joined(found.parts) - joined(point.parts) if found else None

    def _differences(self, point: Point) -> np.ndarray:
        scales = np.maximum(magnitudes(point.parts), magnitudes(self._data.parts)) + 1e-300
        columns = [self._slope(point, k, scales) for k in range(len(point.x))]
        return np.transpose(columns) / self._errors[:, None]

    def _slope(self, point: Point, k: int, scales: np.ndarray) -> np.ndarray:
        """Return a difference quotient, whose step is too short to curve and too long to drown."""
        step, slope = self._steps[k], None
        least, most = point.state.tol * tuning.LEAST_CHANGE, tuning.MOST_CHANGE
        for _ in range(tuning.STEP_TRIES):
            if (change := self._change(point, k, step)) is None:
                change = self._change(point, k, step := -step)
            if change is None:
                if slope is not None:
                    break
                step /= 10
                continue
            self._steps[k], slope = step, change / step
            if least <= (size := np.max(np.abs(change) / scales)) <= max(most, 10 * least):
                break
            step *= min(3 * least / (size or 1e-300), 30.0) if size < least else most / 3 / size
        if slope is None:
            raise ValueError(f"No parameters around {point.x} are feasible. {self.refusal}")
        return slope
