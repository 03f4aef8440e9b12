"""Second and third cumulants of spike counts: Fano factor and count correlation."""

from collections.abc import Iterator
from functools import partial
from math import comb

import numpy as np

from .. import tuning
from .._errors import AccuracyError, warn
from .._memo import Memo
from .._progress import with_progress
from .._refinement import ErrorBudget
from .._resources import check_memory
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..model.checks import number, whole_steps
from ..results.classes import CorrelationMatrix, Estimate
from .conditioning import Ever, InWindow
from .moments import require_spikes, spike_groups, with_slow_round_off
from .reporting import estimate


def with_window(control: ErrorControl, window: object) -> tuple[ErrorControl, float]:
    """Return a control whose steps divide `window`, and that window in ms."""
    control = control.stepping(span := number("window", window, "ms", above=0))
    whole_steps("window", span, control.finest.population.dt)
    return control, span


def _gap(at: Approximation, window: float | None) -> Ever | InWindow:
    return Ever() if window is None else InWindow(at.steps_in(window))


def _cumulant(at: Approximation, gap: Ever | InWindow) -> float:
    """Return the joint cumulant of the counts that `at` needs, per time step of the window."""
    groups = spike_groups(at, central=True)
    if groups is None:
        return 0.0
    ((conditioning, modes),) = groups
    return float(conditioning.summed(list(modes.values()), gap))


def _fano(at: Approximation, neuron: int, gap: Ever | InWindow) -> float:
    if orbits := at.orbits(neuron):
        return orbits.fano_factor(None if isinstance(gap, Ever) else gap.steps)
    return max(_cumulant(at, gap) / (at.probability(neuron) or 1.0), 0.0)


def fano_factor(control: ErrorControl, neuron: int, window: object) -> Estimate:
    """Return the variance of the neuron's count over its mean."""
    control, span = (control, None) if window is None else with_window(control, window)
    name, needs = f"the Fano factor of neuron {neuron}", Needs.of_spikes(neuron, neuron)
    require_spikes(control.at(needs), [neuron], name)

    def measure(at: Approximation) -> Measured[float]:
        value = _fano(at, neuron, _gap(at, span))
        return Measured(value, max(value, tuning.REGULAR / control.tol))

    found = control.converge(Statistic(name, needs, measure))
    return estimate(found, max(found.values, 0.0))


def count_cumulant(control: ErrorControl, neurons: tuple[int, ...]) -> Estimate:
    """Return the joint cumulant of counts in a long window, over its length, in Hz."""

    def measure(at: Approximation) -> Measured[float]:
        value = _cumulant(at, Ever()) * at.per_second
        rarest = min(map(at.probability, neurons)) * at.per_second
        scale = value and max(abs(value), tuning.MOMENT_ROUND_OFF * rarest / control.tol)
        return Measured(value, scale, partial(with_slow_round_off, at))

    name = f"the count cumulant of neurons {neurons}"
    found = control.converge(Statistic(name, Needs.of_spikes(*neurons), measure))
    return estimate(found, found.values)


class _Correlations:
    """Count correlations in one window, with each neuron's variance worked out once."""

    def __init__(self, control: ErrorControl, window: object) -> None:
        control, span = (control, None) if window is None else with_window(control, window)
        self._control, self._window, self._variances = control, span, Memo()

    def variance(self, at: Approximation, neuron: int) -> float:
        """Return the variance of the neuron's count per time step; 0 if it is round-off."""
        at = at.needing(Needs.of_spikes(neuron, neuron))
        probability = at.probability(neuron)  # which notes the parts that the variance depends on
        make = partial(_fano, at, neuron, _gap(at, self._window))
        fano = self._variances((at.engine, at.resolution, neuron), make)
        return fano * probability if fano > tuning.REGULAR else 0.0

    def is_constant(self, neuron: int) -> bool:
        """Tell whether the count does not vary. A poor basis of the user's does not make it so."""
        at = self._control.adaptive.at(Needs.of_spikes(neuron, neuron))
        return at.is_silent(neuron) or not self.variance(at, neuron)

    def between(self, i: int, j: int) -> Estimate:
        """Return the correlation of two neurons."""

        def measure(at: Approximation) -> Measured[float]:
            if not (spread := np.sqrt(self.variance(at, i) * self.variance(at, j))):
                raise AccuracyError(
                    f"On this mesh and basis, the count of neuron {i} or {j} has no positive "
                    "variance. Take a finer mesh, a higher rank or another basis."
                )
            value = _cumulant(at, gap := _gap(at, self._window)) / spread
            scale = value and max(abs(value), tuning.MOMENT_ROUND_OFF**2 / self._control.tol)
            return Measured(value, scale, partial(with_slow_round_off, at, gap.steps))

        name = f"the correlation of neurons {i} and {j}"
        found = self._control.converge(Statistic(name, Needs.of_spikes(i, j), measure))
        return estimate(found, np.clip(found.values, -1.0, 1.0))


def correlation(control: ErrorControl, i: int, j: int, window: object) -> Estimate:
    """Return the correlation coefficient of two neurons' counts."""
    correlations, name = _Correlations(control, window), f"the correlation of neurons {i} and {j}"
    require_spikes(control.at(Needs.of_spikes(i, j)), [i, j], name)
    for neuron in filter(correlations.is_constant, (i, j)):
        raise ValueError(
            f"The correlation of neurons {i} and {j} does not exist: neuron {neuron} fires like a "
            "clock, so its count does not vary. Give it noisier input, or leave it out."
        )
    return correlations.between(i, j)


def correlation_matrix(control: ErrorControl, window: object) -> CorrelationMatrix:
    """Return the count correlations of all pairs, solving each kind of pair once."""
    size = len(control.engine.population)
    control.require_room(range(size))
    check_memory(
        8.0 * size**2,
        f"The correlation matrix of {size} neurons",
        "Ask for correlation(i, j) of the pairs that you need.",
    )
    correlations, kinds = _Correlations(control, window), control.engine.wiring.kinds()
    values, budget = np.full((size, size), np.nan), ErrorBudget()
    absent = [k for k in kinds if correlations.is_constant(k[0])]
    if missing := sorted(neuron for kind in absent for neuron in kind):
        warn(
            f"The counts of neurons {missing} do not vary (they never fire, or fire like clocks), "
            "so they have no correlations; their rows and columns are NaN.",
            UserWarning,
        )
    kinds = [kind for kind in kinds if kind[0] not in missing]
    pairs = ((a, b) for a, b in _in_blocks(kinds) if a[0] != b[-1])
    count = comb(len(kinds), 2) + sum(len(kind) > 1 for kind in kinds)
    for a, b in with_progress(pairs, count, "pairs"):
        found = correlations.between(a[0], b[-1])
        values[np.ix_(a, b)] = values[np.ix_(b, a)] = found
        budget = found.budget if found.budget and found.error > budget.total else budget
    for kind in kinds:
        values[kind, kind] = 1.0
    return CorrelationMatrix(
        values=values, error=budget.total, budget=budget, neurons=tuple(range(size))
    )


def _in_blocks(kinds: list[list[int]]) -> Iterator[tuple[list[int], list[int]]]:
    """Yield every pair of `kinds`, a few rows at a time, whose transitions then stay cached."""
    rows = tuning.CACHED_ITEMS // 2
    for first in range(0, len(kinds), rows):
        for column in range(first, len(kinds)):
            for row in range(first, min(first + rows, column + 1)):
                yield kinds[row], kinds[column]
