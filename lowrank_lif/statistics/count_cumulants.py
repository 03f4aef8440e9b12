"""Second and third cumulants of spike counts: Fano factor and count correlation."""

from collections.abc import Sequence
from itertools import combinations_with_replacement
from math import comb
from typing import Any

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._memo import Memo
from .._progress import with_progress
from .._resources import check_memory
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured, unbiased
from ..convergence.systems import SPIKES, Purpose
from ..model.checks import number, whole_steps
from ..neuron.level import Level
from ..results.classes import CorrelationMatrix, Estimate
from .conditioning import Ever, InWindow
from .moments import (
    conditionings,
    is_silent,
    per_second,
    probability,
    require_spikes,
    slow_bias,
    steps_in,
)


def with_window(control: ErrorControl, window: Any) -> tuple[ErrorControl, float]:
    """Return a control whose steps divide `window`, and that window in ms."""
    control = control.stepping(window := number("window", window, "ms", above=0))
    whole_steps("window", window, control.finest.population.dt)
    return control, window


def _gap(engine: Engine, window: float | None) -> Any:
    return Ever() if window is None else InWindow(steps_in(window, engine))


def _cumulant(
    engine: Engine, level: Level, neurons: Sequence[int], gap: Any, purpose: Purpose = SPIKES
) -> float:
    """Return the joint cumulant of the neurons' counts, per step of the window."""
    parts = conditionings(engine, level, neurons, True, purpose)
    return 0.0 if parts is None else float(parts[0][0].summed(parts[0][2], gap))


def _fano(engine: Engine, level: Level, neuron: int, gap: Any) -> float:
    if orbits := engine.neuron(neuron).orbits(level):
        return orbits.fano_factor(None if isinstance(gap, Ever) else gap.steps)
    variance = _cumulant(engine, level, [neuron, neuron], gap)
    return max(variance / (probability(engine, level, neuron) or 1.0), 0.0)


def fano_factor(control: ErrorControl, neuron: int, window: Any) -> Estimate:
    """Return the variance of the neuron's count over its mean."""
    control, window = (control, None) if window is None else with_window(control, window)
    what = f"the Fano factor of neuron {neuron}"
    require_spikes(control, [neuron], what)

    def measure(engine: Engine, level: Level) -> Measured:
        value = _fano(engine, level, neuron, _gap(engine, window))
        exact = unbiased if engine.neuron(neuron).orbits(level) else None
        return Measured(value, max(value, tuning.REGULAR / control.tol), exact)

    value, error, _ = control.converge(what, measure, [neuron])
    return Estimate(max(value, 0.0), error)


def count_cumulant(control: ErrorControl, neurons: tuple[int, ...]) -> Estimate:
    """Return the joint cumulant of counts in a long window, over its length, in Hz."""

    def measure(engine: Engine, level: Level) -> Measured:
        value = _cumulant(engine, level, neurons, Ever()) * per_second(engine)
        rarest = min(probability(engine, level, n) for n in neurons) * per_second(engine)
        scale = value and max(abs(value), tuning.MOMENT_ROUND_OFF * rarest / control.tol)
        return Measured(value, scale, slow_bias(engine, level, neurons))

    what = f"the count cumulant of neurons {neurons}"
    return Estimate(*control.converge(what, measure, neurons, of_spikes=True)[:2])


class _Correlations:
    """Count correlations in one window, with each neuron's variance worked out once."""

    def __init__(self, control: ErrorControl, window: Any) -> None:
        control, window = (control, None) if window is None else with_window(control, window)
        self._control, self._window, self._variances = control, window, Memo()

    def variance(self, engine: Engine, level: Level, neuron: int) -> float:
        if not (level.detail.from_reset or engine.wiring.is_reached(neuron)):
            level = Level(level.accuracy)  # alone, it can afford the cells for any lattice

        def make() -> float:
            fano = _fano(engine, level, neuron, _gap(engine, self._window))
            return fano * probability(engine, level, neuron) if fano > tuning.REGULAR else 0.0

        return self._variances((engine, level, neuron), make)

    def is_constant(self, neuron: int) -> bool:
        control = self._control.adaptive  # a poor basis must not be blamed on the neuron
        return not self.variance(control.engine, control.confirming([neuron]), neuron)

    def between(self, i: int, j: int, purpose: Purpose) -> Estimate:
        def measure(engine: Engine, level: Level) -> Measured:
            spread = np.sqrt(self.variance(engine, level, i) * self.variance(engine, level, j))
            if not spread:
                raise AccuracyError(
                    f"On this mesh and basis, the count of neuron {i} or {j} has no positive "
                    "variance. Take a finer mesh, a higher rank or another basis."
                )
            gap = _gap(engine, self._window)
            value = _cumulant(engine, level, [i, j], gap, purpose) / spread
            scale = value and max(abs(value), tuning.MOMENT_ROUND_OFF**2 / self._control.tol)
            return Measured(value, scale, slow_bias(engine, level, (i, j), gap.steps))

        what = f"the correlation of neurons {i} and {j}"
        value, error, _ = self._control.converge(what, measure, [i, j], of_spikes=True)
        return Estimate(np.clip(value, -1.0, 1.0), error)


def correlation(control: ErrorControl, i: int, j: int, window: Any) -> Estimate:
    """Return the correlation coefficient of two neurons' counts."""
    correlations = _Correlations(control, window)
    require_spikes(control, [i, j], f"the correlation of neurons {i} and {j}")
    for neuron in filter(correlations.is_constant, (i, j)):
        raise ValueError(
            f"The correlation of neurons {i} and {j} does not exist: neuron {neuron} fires like a "
            "clock, so its count does not vary. Give it noisier input, or leave it out."
        )
    return correlations.between(i, j, SPIKES)


def correlation_matrix(control: ErrorControl, window: Any) -> CorrelationMatrix:
    """Return the count correlations of all pairs, solving each kind of pair once."""
    size = len(control.engine.population)
    for neuron in control.engine.wiring.connections.incoming:
        control.engine.parts([neuron])  # refuses too large a circuit before any work
    check_memory(
        8.0 * size**2,
        f"The correlation matrix of {size} neurons",
        "Ask for correlation(i, j) of the pairs that you need.",
    )
    correlations, kinds = _Correlations(control, window), control.engine.wiring.kinds()
    values, error = np.full((size, size), np.nan), 0.0
    absent = [k for k in kinds if is_silent(control, k[0]) or correlations.is_constant(k[0])]
    if missing := sorted(neuron for kind in absent for neuron in kind):
        warn(
            f"The counts of neurons {missing} do not vary (they never fire, or fire like clocks), "
            "so they have no correlations; their rows and columns are NaN.",
            UserWarning,
        )
    kinds = [kind for kind in kinds if kind[0] not in missing]
    pairs = ((a, b) for a, b in combinations_with_replacement(kinds, 2) if a[0] != b[-1])
    count = comb(len(kinds), 2) + sum(len(kind) > 1 for kind in kinds)
    purpose = Purpose(partners=max(2 * count / (len(kinds) or 1), 1.0))
    for a, b in with_progress(pairs, count, "pairs"):
        found = correlations.between(a[0], b[-1], purpose)
        values[np.ix_(a, b)] = values[np.ix_(b, a)] = found
        error = max(error, found.error)
    for kind in kinds:
        values[kind, kind] = 1.0
    return CorrelationMatrix(values=values, error=error, neurons=tuple(range(size)))
