"""The search for the best parameters: SciPy's trust-region method, on smooth derivatives.

A trial point is solved as any population is, so its results jump by up to tol from one point to the
next. Differences are therefore taken on the point's own discretisation, and the search ends once
the Gauss–Newton step would gain less than the data, or that tolerance, can tell.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._errors import collected_warnings
from ..api.state import State
from ..model.population import Population
from ..tuning import Fitted
from .bounds import INFEASIBLE, Bounds, Build
from .data import Data
from .parts import Part, joined, magnitudes

# A parameter's first difference, as a share of its size; and the first trust radius, in those.
FIT_STEP: Fitted[float] = 0.01
FIT_RADIUS: Fitted[float] = 30.0
# A difference changes some statistic by so many tols, and none by more than that share.
LEAST_CHANGE: Fitted[float] = 1.0
MOST_CHANGE: Fitted[float] = 0.06
# The least singular value of a scaled Jacobian that central differences can tell from 0, and that
# which one-sided ones can.
INSEPARABLE: Fitted[float] = 3e-3
NEARLY_INSEPARABLE: Fitted[float] = 0.1

Predict = Callable[[Population, State | None], tuple[State, list[Part]]]


class Point(NamedTuple):
    """The parameters `x`, what they predict, and the `warnings` that came with that."""

    x: np.ndarray
    state: State
    parts: list[Part]
    warnings: list[str]


class Search:
    """Minimises chi² from `start`, within `bounds` (2, parameters).

    ``predict(build(x), like)`` solves, on the discretisation of the state `like` if there is one.
    `best` is the best point so far, and `refusal` the reason why the last infeasible trial was so.
    """

    def __init__(
        self, build: Build, predict: Predict, data: Data, start: np.ndarray, bounds: np.ndarray
    ) -> None:
        self._build, self._predict, self._data = build, predict, data
        self._bounds, self._trials = Bounds(build, bounds), 0
        self._steps = FIT_STEP * np.where(start != 0, np.abs(start), 1.0)
        self._steps = np.minimum(self._steps, 0.4 * (bounds[1] - bounds[0]))
        first = self._point(start)
        self.best = first._replace(parts=data.matched(first.parts))
        if not np.isfinite(joined(self.best.parts)).all():
            reason = " ".join(self.best.warnings)
            raise ValueError(f"measure is not finite at start: choose another start. {reason}")
        self.refusal = ""
        self._slopes = self._differences(self.best)

    @property
    def _errors(self) -> np.ndarray:
        return np.ones(len(self._data.values)) if self._data.errors is None else self._data.errors

    @property
    def jacobian(self) -> np.ndarray:
        """That of the `residuals`."""
        return self._slopes / self._errors[:, None]

    @property
    def residuals(self) -> np.ndarray:
        """Those of the best point, over their errors."""
        return self._residuals(self.best)

    def run(self) -> None:
        """Search until no more is to be gained, or the trials are used up."""
        bounds, weighed_at = self._bounds, None
        while self._trials < tuning.MAX_TRIALS:
            before = bounds.current.copy()
            with suppress(StopIteration):
                self._descend()
            if not np.array_equal(before, bounds.current) or bounds.drop(self._passable()):
                continue
            if self.best is weighed_at or not self._data.reweigh(joined(self.best.parts)):
                return
            weighed_at = self.best

    def _descend(self) -> None:
        """Run SciPy's method from the best point, until that is good or a new bound turns up."""
        from scipy.optimize import least_squares  # slow to load, so not at the top

        # SciPy takes the size of the start for its first radius, so the start is moved to 1.
        first, scales = self.best, FIT_RADIUS * np.abs(self._steps)
        latest = first

        def residuals(z: np.ndarray) -> np.ndarray:
            nonlocal latest
            if np.abs(z - 1).max() < 1e-8 and self.best is first:
                return self.residuals
            self._trials += 1
            x = np.clip(first.x + (z - 1) * scales, *self._bounds.current)
            if found := self._trial(x):
                return self._residuals(latest := found)
            if self._bounds.learn(self.best.x, x):
                raise StopIteration
            return np.full(len(self._errors), np.inf)  # which makes SciPy take a shorter step

        def jacobian(_: np.ndarray) -> np.ndarray:  # SciPy asks at each point that it accepts
            if latest is not self.best:
                self.best, self._slopes = latest, self._differences(latest)
            if self.is_within(tuning.FIT_GOAL):
                raise StopIteration
            return self.jacobian * scales

        bounds, left = (
            (self._bounds.current - first.x) / scales + 1,
            tuning.MAX_TRIALS - self._trials,
        )
        ends = {"ftol": None, "gtol": None, "xtol": 1e-4, "max_nfev": left + 1}
        least_squares(residuals, np.ones(len(scales)), jacobian, tuple(bounds), **ends)

    def _passable(self, move: Any = 0.0) -> np.ndarray:
        """Mark the learnt bounds in the way that are none, once the best point makes a `move`."""
        return self._bounds.passable(self.best.x + move, self.newton_step()[1], self._steps)

    @property
    def has_converged(self) -> bool:
        """Whether it is at a minimum, and not just held by an edge that other parameters move."""
        moves = np.diag(FIT_RADIUS / 3 * self._steps)
        is_held = any(self._passable(move).any() for move in (*moves, *-moves))
        return self.is_within(tuning.FIT_CONVERGED) and not is_held

    def undetermined(self, limit: float = INSEPARABLE) -> np.ndarray:
        """Return orthonormal changes (count, parameters) that change nothing, in `units`.

        A difference is exact to a share of its statistic, whatever that weighs. So a change counts
        as seen if it shows either in the weighted residuals or in the statistics themselves.
        """
        found = []
        for rows in (self.jacobian, self._slopes / (magnitudes(self.best.parts)[:, None] + 1e-300)):
            lengths = _lengths(rows)
            squares, vectors = np.linalg.eigh((rows / lengths).T @ (rows / lengths))
            found.append(vectors[:, squares < limit**2] * (1 / (lengths * self.units))[:, None])
        return np.linalg.qr(min(found, key=np.size))[0].T

    @property
    def units(self) -> np.ndarray:
        """The change of each parameter that alone changes the residuals by 1."""
        return 1 / _lengths(self.jacobian)

    def newton_step(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss–Newton step within the bounds, and which of those it meets."""
        from scipy.optimize import lsq_linear

        # It must not follow the round-off of a direction that changes nothing.
        units, free = self.units, self.undetermined()
        matrix = np.vstack([self.jacobian * units, NEARLY_INSEPARABLE * free])
        room = tuple((self._bounds.current - self.best.x) / units)
        found = lsq_linear(matrix, -np.pad(self.residuals, (0, len(free))), room, "bvls")
        return found.x * units, found.active_mask == np.array([[-1], [1]])

    def is_within(self, share: float) -> bool:
        """Tell whether the minimum is within a `share` of the data's scatter, or tol's blur."""
        residuals, count = self.residuals, len(self.best.x)
        scatter = np.linalg.norm(residuals) / np.sqrt(max(len(residuals) - count, 1))
        scatter = scatter if self._data.errors is None else min(scatter, 1.0)
        shares = np.abs(np.linalg.qr(self.jacobian)[0])  # of each value in what parameters change
        sizes = np.abs(joined(self.best.parts)) / self._errors
        blur = self.best.state.tol * np.linalg.norm(sizes @ shares)
        gain = np.linalg.norm(self.jacobian @ self.newton_step()[0])
        return bool(gain <= share * max(scatter, tuning.FIT_BLUR * blur))

    def sharpen(self) -> None:
        """Make `jacobian` one of central differences, where both sides are feasible."""
        for k, step in enumerate(self._steps):
            if (other := self._change(self.best, k, -step)) is not None:
                self._slopes[:, k] = 0.5 * (self._slopes[:, k] - other / step)

    def _residuals(self, point: Point) -> np.ndarray:
        return (joined(point.parts) - self._data.values) / self._errors

    def _point(self, x: np.ndarray, like: State | None = None) -> Point:
        with collected_warnings() as warnings:
            return Point(x, *self._predict(self._build(x), like), warnings)

    def _trial(self, x: np.ndarray, like: State | None = None) -> Point | None:
        """Return that point; or if it is infeasible, note why."""
        try:
            found = self._point(x, like)
        except INFEASIBLE as error:
            self.refusal = str(error)
            return None
        found = found._replace(parts=self._data.matched(found.parts))
        if np.isfinite(joined(found.parts)).all():
            return found
        self.refusal = " ".join(["measure is not finite there.", *found.warnings])
        return None

    def _change(self, point: Point, k: int, step: float) -> np.ndarray | None:
        """Return what a `step` in parameter k changes, on the point's own discretisation."""
        x = point.x + step * (np.arange(len(point.x)) == k)
        low, high = self._bounds.given[:, k]
        found = self._trial(x, point.state) if low <= x[k] <= high else None
        return joined(found.parts) - joined(point.parts) if found else None

    def _differences(self, point: Point) -> np.ndarray:
        scales = np.maximum(magnitudes(point.parts), magnitudes(self._data.parts)) + 1e-300
        columns = [self._slope(point, k, scales) for k in range(len(point.x))]
        return np.transpose(columns)

    def _slope(self, point: Point, k: int, scales: np.ndarray) -> np.ndarray:
        """Return a difference quotient, whose step is too short to curve and too long to drown."""
        step, slope = self._steps[k], None
        least, most = point.state.tol * LEAST_CHANGE, MOST_CHANGE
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


def _lengths(matrix: np.ndarray) -> np.ndarray:
    """Return those of the columns, or 1 for an empty one."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
