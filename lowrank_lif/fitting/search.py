"""The search for the best parameters: SciPy's trust-region method, on smooth derivatives.

A trial point is solved as any population is, so its results jump by up to tol from one point to the
next. Differences are therefore taken on the point's own discretisation. The search ends once the
Gauss–Newton move would change the predictions by far less than the data's scatter or that tol.
"""

from collections.abc import Callable
from contextlib import suppress
from typing import NamedTuple

import numpy as np

from .. import tuning
from .._errors import collected_warnings
from ..api.state import State
from ..model.population import Population
from ..tuning import Fitted
from .bounds import INFEASIBLE, Bounds, Build
from .data import Data
from .parts import DataPart, joined, magnitudes

# The first increment of a difference quotient, as a share of the parameter's start. It is adapted
# afterwards: with a tenth or ten times this value, fits take a fifth more solves on average.
FIRST_INCREMENT: Fitted[float] = 0.01
# The largest relative change of a statistic that an increment may cause. It bounds the relative
# error of a one-sided quotient, and its square that of a central one. With 0.3, a fit's standard
# errors move by 1 %, and parameters must differ 25 times as much in their effects to be told apart.
MOST_CHANGE: Fitted[float] = 0.06

Predict = Callable[[Population, State | None], tuple[State, list[DataPart]]]


class Point(NamedTuple):
    """The parameters `x`, what they predict, and the `warnings` that came with that."""

    x: np.ndarray
    state: State
    parts: list[DataPart]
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
        self._increments = FIRST_INCREMENT * np.where(start != 0, np.abs(start), 1.0)
        self._increments = np.minimum(self._increments, 0.4 * (bounds[1] - bounds[0]))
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
    def _scales(self) -> np.ndarray:
        """The size of each parameter: that of its start, unless its increment had to be adapted."""
        return np.abs(self._increments) / FIRST_INCREMENT

    @property
    def jacobian(self) -> np.ndarray:
        """The derivatives of the `residuals` by the parameters."""
        return self._slopes / self._errors[:, None]

    @property
    def residuals(self) -> np.ndarray:
        """The best point's deviations from the data, each over its error."""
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

        # SciPy takes the size of the start for its first trust radius, so the start is moved to 1.
        first, scales = self.best, self._scales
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
            return np.full(len(self._errors), np.inf)  # which makes SciPy try a nearer point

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

    def _passable(self, move: np.ndarray | float = 0.0) -> np.ndarray:
        """Mark the learnt bounds that block the search, but are gone after a `move` of `best`."""
        return self._bounds.passable(self.best.x + move, self.newton_move()[1], self._increments)

    @property
    def has_converged(self) -> bool:
        """Whether it is at a minimum, and not just at a bound that other parameters would shift."""
        moves = np.diag(tuning.NEGLIGIBLE_SHARE * self._scales)
        is_held = any(self._passable(move).any() for move in (*moves, *-moves))
        return self.is_within(tuning.FIT_CONVERGED) and not is_held

    def undetermined(self, central: bool = True) -> np.ndarray:
        """Return the orthonormal directions (count, parameters), in `units`, that have no effect.

        An effect counts as none if `central` differences, or else one-sided ones, cannot resolve
        it. Their error is a share of the statistic, whatever its weight. So an effect counts if it
        shows either in the weighted residuals or in the statistics themselves.
        """
        found, limit = [], MOST_CHANGE**2 if central else _most_change(self.best)
        for rows in (self.jacobian, self._slopes / (magnitudes(self.best.parts)[:, None] + 1e-300)):
            lengths = _lengths(rows)
            squares, vectors = np.linalg.eigh((rows / lengths).T @ (rows / lengths))
            found.append(vectors[:, squares < limit**2] * (1 / (lengths * self.units))[:, None])
        return np.linalg.qr(min(found, key=np.size))[0].T

    @property
    def units(self) -> np.ndarray:
        """The change of each parameter that alone changes the residuals by 1."""
        return 1 / _lengths(self.jacobian)

    def newton_move(self) -> tuple[np.ndarray, np.ndarray]:
        """Return the Gauss–Newton move within the bounds, and a mask of the bounds it meets."""
        from scipy.optimize import lsq_linear

        # It must not follow the round-off of a direction that changes nothing.
        units, free = self.units, self.undetermined()
        matrix = np.vstack([self.jacobian * units, MOST_CHANGE * free])
        room = tuple((self._bounds.current - self.best.x) / units)
        found = lsq_linear(matrix, -np.pad(self.residuals, (0, len(free))), room, "bvls")
        return found.x * units, found.active_mask == np.array([[-1], [1]])

    def is_within(self, share: float) -> bool:
        """Tell whether the minimum is within a `share` of the data's scatter, or of tol's blur."""
        residuals, count = self.residuals, len(self.best.x)
        scatter = np.linalg.norm(residuals) / np.sqrt(max(len(residuals) - count, 1))
        scatter = scatter if self._data.errors is None else min(scatter, 1.0)
        shares = np.abs(np.linalg.qr(self.jacobian)[0])  # of each value in what parameters change
        sizes = np.abs(joined(self.best.parts)) / self._errors
        blur = self.best.state.tol * np.linalg.norm(sizes @ shares)
        gain = np.linalg.norm(self.jacobian @ self.newton_move()[0])
        return bool(gain <= share * max(scatter, tuning.FIT_BLUR * blur))

    def sharpen(self) -> None:
        """Make `jacobian` one of central differences, where both sides are feasible."""
        for k, increment in enumerate(self._increments):
            if (other := self._change(self.best, k, -increment)) is not None:
                self._slopes[:, k] = 0.5 * (self._slopes[:, k] - other / increment)

    def _residuals(self, point: Point) -> np.ndarray:
        return (joined(point.parts) - self._data.values) / self._errors

    def _point(self, x: np.ndarray, like: State | None = None) -> Point:
        with collected_warnings() as warnings:
            return Point(x, *self._predict(self._build(x), like), warnings)

    def _trial(self, x: np.ndarray, like: State | None = None) -> Point | None:
        """Return the point at `x`. If it is infeasible, note why in `refusal` and return None."""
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

    def _change(self, point: Point, k: int, increment: float) -> np.ndarray | None:
        """Return what an `increment` of parameter k changes, on the point's own discretisation."""
        x = point.x + increment * (np.arange(len(point.x)) == k)
        low, high = self._bounds.given[:, k]
        found = self._trial(x, point.state) if low <= x[k] <= high else None
        return joined(found.parts) - joined(point.parts) if found else None

    def _differences(self, point: Point) -> np.ndarray:
        scales = np.maximum(magnitudes(point.parts), magnitudes(self._data.parts)) + 1e-300
        columns = [self._slope(point, k, scales) for k in range(len(point.x))]
        return np.transpose(columns)

    def _slope(self, point: Point, k: int, scales: np.ndarray) -> np.ndarray:
        """Return a difference quotient, with an increment that is adapted to the statistics.

        It must change some statistic by more than tol, and none by more than `_most_change`.
        """
        increment, slope, least = self._increments[k], None, point.state.tol
        for _ in range(tuning.STEP_TRIES):
            if (change := self._change(point, k, increment)) is None:
                change = self._change(point, k, increment := -increment)
            if change is None:
                if slope is not None:
                    break
                increment /= 10
                continue
            self._increments[k], slope = increment, change / increment
            if least <= (size := np.max(np.abs(change) / scales)) <= _most_change(point):
                break
            if size < least:
                increment *= min(3 * least / (size or 1e-300), 30.0)
            else:
                increment *= MOST_CHANGE / 3 / size
        if slope is None:
            raise ValueError(f"No parameters around {point.x} are feasible. {self.refusal}")
        return slope


def _most_change(point: Point) -> float:
    """Return the largest change that an increment may cause. It stays well above a loose tol."""
    return max(MOST_CHANGE, point.state.tol / tuning.NEGLIGIBLE_SHARE)


def _lengths(matrix: np.ndarray) -> np.ndarray:
    """Return the lengths of the columns, with 1 for a column of zeros."""
    lengths = np.linalg.norm(matrix, axis=0)
    return np.where(lengths > 0, lengths, 1.0)
