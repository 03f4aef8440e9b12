"""Error control: compute a result on finer and finer rungs until two agree."""

from collections.abc import Callable, Sequence
from functools import cached_property
from typing import Any, NamedTuple

import numpy as np

from .._errors import AccuracyError, warn
from .._resources import TooLargeError, one_blas_thread
from ..inputs.wiring import DrivenNeuron
from ..neuron.lattice.diagnosis import LatticeDiagnosis
from ..neuron.level import Level
from .engine import Engine

# The first rung aims at this share of tol, so that it usually confirms the second.
_FIRST_LEVEL = 0.6
_FINEST_START = 2e-6
_MAX_LEVELS = 8
_MEANINGLESS = 0.5
_FAINT_CHANGE = 0.1  # of tol
_UNCONFIRMED = 2.0  # a factor on the error of a result that lacks a rung
_UNSEEN = 2.0  # a result's error from a comb, over that of the rate


class SafetyFactors(NamedTuple):
    """The error estimate is the largest of three shares, and needs `rungs` rungs."""

    change: float  # of the difference between the last two rungs
    last_change: float  # of the difference before that
    aim: float  # of the last rung's aim, since rungs can agree by chance
    levels: int


# A rung gains a factor of 4 by design; on a smooth problem the estimate counts on less than 3.
SMOOTH = SafetyFactors(0.6, 0.0, 1.0, 2)
STEPPED = SafetyFactors(0.6, 0.0, 4.0, 2)
ERRATIC = SafetyFactors(0.8, 0.3, 5.0, 3)


class Measured(NamedTuple):
    """Values on one rung, and the magnitudes that their errors are judged against.

    `unseen` gives a relative error that all rungs so far may share. `Ladder.converge` takes it
    from the neurons' rates, if it is left out.
    """

    values: Any
    scales: Any
    unseen: Callable[[], float] | None = None


def nothing_unseen() -> float:
    """Stand for `Measured.unseen` where the values allow for combs already."""
    return 0.0


class Converged(NamedTuple):
    """Values, their errors, and the rung that they come from."""

    values: Any
    errors: Any
    level: Level


Measure = Callable[[Engine, Level], Measured]


def _absolute_difference(first: Any, second: Any) -> Any:
    return np.abs(first - second)


class ErrorControl:
    """Holds the results of one engine to `tol`."""

    def __init__(self, engine: Engine, tol: float) -> None:
        self.engine, self.tol = engine, tol
        self.first = Level(float(np.clip(_FIRST_LEVEL * tol, _FINEST_START, 0.01)))
        # Where the user has fixed the discretisation, this rung stands alone.
        self.second = self.first.finer()._replace(
            coarser=self.first if engine.is_adaptive else None
        )

    @cached_property
    def adaptive(self) -> "ErrorControl":
        """The ladder that judges this one's results, where the user has fixed mesh or basis."""
        if self.engine.is_adaptive:
            return self
        return ErrorControl(Engine(self.engine.population), max(self.tol, 1e-4))

    def is_rough(self, neurons: Sequence[int] | None) -> bool:
        """Return whether any of `neurons`, or of all, has marked steps or atoms."""
        return any(diagnosis.is_rough for diagnosis in self._diagnoses(neurons))

    def _safety(self, neurons: Sequence[int] | None) -> SafetyFactors:
        if any(diagnosis.atoms_arrive for diagnosis in self._diagnoses(neurons)):
            return ERRATIC
        return STEPPED if self.is_rough(neurons) else SMOOTH

    def _driven(self, neurons: Sequence[int] | None) -> set[DrivenNeuron]:
        driven = self.engine.wiring.neurons
        return set(driven if neurons is None else (driven[i] for i in neurons))

    def _diagnoses(self, neurons: Sequence[int] | None) -> list[LatticeDiagnosis]:
        return [
            self.engine.motion(neuron, self.first).diagnosis for neuron in self._driven(neurons)
        ]

    def converge(
        self, what: str, measure: Measure, neurons: Sequence[int] | None = None
    ) -> Converged:
        """Return `measure`, a statistic of `neurons` or of all, to tolerance.

        A miss warns, or raises if the result means nothing.
        """

        def checked(engine: Engine, level: Level) -> Measured:
            def unseen() -> float:
                excesses = (engine.rate_excess(n, level) for n in self._driven(neurons))
                return _UNSEEN * max(map(abs, excesses))

            found = measure(engine, level)
            return found._replace(unseen=found.unseen or unseen)

        if self.engine.is_adaptive:
            return self.refine(what, checked, neurons=neurons)
        level = self.second
        with self.engine.lock, one_blas_thread():
            values, scales, _ = measure(self.engine, level)
        try:
            right, _, _ = self.adaptive._climb(checked, _absolute_difference, neurons)
        except (AccuracyError, TooLargeError) as error:
            warn(f"The error of {what} with your mesh and basis is unknown: {error}")
            return Converged(values, np.full(np.shape(values), np.inf), level)
        errors = np.abs(values - right.values) + right.errors
        if (miss := _worst(errors, scales)) > self.tol:
            warn(
                f"With your mesh, basis and rank, {what} has a relative error of {miss:.2g}, above "
                f"tol={self.tol:g}. Leave them out to have them chosen from tol."
            )
        return Converged(values, errors, level)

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
        with self.engine.lock, one_blas_thread():
            level, safety = self.first, self._safety(neurons)
            before = measure(self.engine, level)
            best, last_change, is_lone = None, 0.0, len(set(neurons or ())) == 1
            obstacle = "It converges too slowly, as with very little noise or very sparse input."
            for levels in range(2, _MAX_LEVELS + 1):
                level = level.finer()
                try:
                    now = measure(self.engine, level)
                    unseen = now.unseen() if now.unseen and levels >= safety.levels else 0.0
                except (TooLargeError, AccuracyError) as error:
                    if best is None:
                        raise
                    if levels <= safety.levels:  # too few rungs to rule out a chance agreement
                        best = best._replace(errors=_UNCONFIRMED * best.errors)
                    obstacle = f"The next refinement is out of reach: {error}"
                    break
                change = distance(now.values, before.values)
                errors = np.maximum(
                    np.maximum(safety.change * change, safety.last_change * last_change),
                    max(safety.aim * level.accuracy, unseen) * now.scales,
                )
                if not np.isfinite(errors).all():
                    raise AccuracyError("The computation broke down, and gave NaN or infinity.")
                best, before = Converged(now.values, errors, level), now
                # A change that grows says that convergence has not begun. One neuron is cheap.
                faint = max(_worst(last_change, now.scales), _FAINT_CHANGE * self.tol)
                grows = is_lone and levels > 2 and _worst(change, now.scales) > faint
                if _worst(errors, now.scales) <= self.tol and levels >= safety.levels and not grows:
                    break
                last_change = change
            assert best is not None
            return best, before.scales, obstacle


def _worst(errors: Any, scales: Any) -> float:
    return float(np.max(errors / np.maximum(scales, 1e-290)))
