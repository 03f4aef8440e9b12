"""Error control: compute a result on finer and finer rungs until two agree."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import AccuracyError, warn
from .._resources import TooLargeError, one_blas_thread
from ..chain.breaks import is_rough
from ..chain.engine import Engine
from ..chain.resolution import Resolution

# The first rung aims at this share of tol, so that it usually confirms the second.
_FIRST_RUNG = 0.6
_FINEST_START = 2e-6
_MAX_RUNGS = 8
_MEANINGLESS = 0.5
_UNCONFIRMED = 2.0


class _Caution(NamedTuple):
    """The error estimate is the largest of three shares, and needs `rungs` rungs."""

    change: float  # of the difference between the last two rungs
    last_change: float  # of the difference before that
    aim: float  # of the last rung's aim, since rungs can agree by chance
    rungs: int


# A rung gains a factor of 4 by design; on a smooth problem the estimate counts on less than 3.
_SMOOTH = _Caution(0.6, 0.0, 1.0, 2)
_ERRATIC = _Caution(0.8, 0.3, 5.0, 3)


class Measured(NamedTuple):
    """Values on one rung, and the magnitudes that their errors are judged against."""

    values: Any
    scales: Any


class Converged(NamedTuple):
    """Values, their errors, and the rung that they come from."""

    values: Any
    errors: Any
    resolution: Resolution


Measure = Callable[[Engine, Resolution], Measured]


def _absolute_difference(first: Any, second: Any) -> Any:
    return np.abs(first - second)


class Ladder:
    """Holds the results of one engine to `tol`."""

    def __init__(self, engine: Engine, tol: float) -> None:
        self.engine, self.tol = engine, tol
        self.first = Resolution(float(np.clip(_FIRST_RUNG * tol, _FINEST_START, 0.01)))
        # Where the user has fixed the discretisation, this rung stands alone.
        self.second = self.first.finer()._replace(
            coarser=self.first if engine.is_adaptive else None
        )

    @cached_property
    def adaptive(self) -> "Ladder":
        """The ladder that judges this one's results, where the user has fixed mesh or basis."""
        if self.engine.is_adaptive:
            return self
        return Ladder(Engine(self.engine.population), max(self.tol, 1e-4))

    def is_erratic(self, neurons: Sequence[int] | None) -> bool:
        """Return whether any of `neurons`, or of all, has marked steps or atoms."""
        driven = self.engine.wiring.neurons
        chosen = dict.fromkeys(driven if neurons is None else (driven[i] for i in neurons))
        return any(is_rough(self.engine.motion(neuron, self.first)) for neuron in chosen)

    def converge(
        self, what: str, measure: Measure, neurons: Sequence[int] | None = None
    ) -> Converged:
        """Return `measure`, a statistic of `neurons` or of all, to tolerance.

        A miss warns, or raises if the result means nothing.
        """
        if self.engine.is_adaptive:
            return self.refine(what, measure, neurons=neurons)
        resolution = self.second
        with one_blas_thread():
            values, scales = measure(self.engine, resolution)
        try:
            right, _, _ = self.adaptive._climb(measure, _absolute_difference, neurons)
        except (AccuracyError, TooLargeError) as error:
            warn(f"The error of {what} with your mesh and basis is unknown: {error}")
            return Converged(values, np.full(np.shape(values), np.inf), resolution)
        errors = np.abs(values - right.values) + right.errors
        if (miss := _worst(errors, scales)) > self.tol:
            warn(
                f"With your mesh, basis and rank, {what} has a relative error of {miss:.2g}, above "
                f"tol={self.tol:g}. Leave them out to have them chosen from tol."
            )
        return Converged(values, errors, resolution)

    def refine(
        self,
        what: str,
        measure: Measure,
        distance: Callable[..., Any] = _absolute_difference,
        neurons: Sequence[int] | None = None,
    ) -> Converged:
        """Climb until the result meets the tolerance, or the next rung is out of reach."""
        found, scales, obstacle = self._climb(measure, distance, neurons)
        if (miss := _worst(found.errors, scales)) > self.tol:
            message = (
                f"Could not bring {what} within tol={self.tol:g}: its relative error is about "
                f"{miss:.2g}. {obstacle}"
            )
            if not np.max(found.errors) < _MEANINGLESS * np.max(scales):
                raise AccuracyError(message)
            warn(message)
        return found

    def _climb(
        self, measure: Measure, distance: Callable[..., Any], neurons: Sequence[int] | None
    ) -> tuple[Converged, Any, str]:
        with one_blas_thread():
            resolution, caution = self.first, _ERRATIC if self.is_erratic(neurons) else _SMOOTH
            before = measure(self.engine, resolution)
            best, last_change = None, 0.0
            obstacle = "It converges too slowly, as with very little noise or very sparse input."
            for rungs in range(2, _MAX_RUNGS + 1):
                resolution = resolution.finer()
                try:
                    now = measure(self.engine, resolution)
                except (TooLargeError, AccuracyError) as error:
                    if best is None:
                        raise
                    if rungs <= caution.rungs:  # too few rungs to rule out a chance agreement
                        best = best._replace(errors=_UNCONFIRMED * best.errors)
                    obstacle = f"The next refinement is out of reach: {error}"
                    break
                change = distance(now.values, before.values)
                errors = np.maximum(
                    np.maximum(caution.change * change, caution.last_change * last_change),
                    caution.aim * resolution.accuracy * now.scales,
                )
                if not np.isfinite(errors).all():
                    raise AccuracyError("The computation broke down, and gave NaN or infinity.")
                best, before = Converged(now.values, errors, resolution), now
                if _worst(errors, now.scales) <= self.tol and rungs >= caution.rungs:
                    break
                last_change = change
            assert best is not None
            return best, before.scales, obstacle


def _worst(errors: Any, scales: Any) -> float:
    return float(np.max(errors / np.maximum(scales, 1e-290)))
