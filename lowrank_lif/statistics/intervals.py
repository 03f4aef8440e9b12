"""The intervals between a neuron's spikes: their density, their CV, and their serial correlation.

Nothing here takes renewal for granted. The state in which one spike leaves the neuron may tell of
the intervals to come, so those states form a Markov chain of their own, from spike to spike.
"""

from math import ceil

import numpy as np

from .. import tuning
from .._refinement import ErrorBudget, Part
from .._resources import TooLargeError
from ..convergence.approximation import Approximation
from ..convergence.error_control import ErrorControl
from ..convergence.needs import Needs
from ..convergence.statistic import Measured, Statistic
from ..joint.embedded import Embedded
from ..model.checks import floor_steps, number
from ..reduction.modes import Mode
from ..results.classes import Estimate, Intervals
from .moments import require_spikes, with_bins
from .reporting import error_of, estimate


class Passages:
    """First passages from spike to spike, among a mode's spiking states (a semi-Markov chain).

    They are read from the chain that renews: after each spike, it forgets in which state that was.
    It has the same stationary state, and the spikes that it has to come tell the time to the first.
    The usual equations, with the spiking states made absorbing, lose as many digits as the rate is
    small. Times are in mean intervals.
    """

    def __init__(self, mode: Mode | Embedded) -> None:
        self._mode, self._renewing = mode, mode.marginal
        self._after_spike = after = mode.spiking_part(mode.marginal.stationary) / mode.rate
        if not mode.renews:
            self._renewing = mode.marginal.updated(
                lambda x: x - mode.spiking_part(x) + np.multiply.outer(x @ mode.spike, after),
                lambda f: f - mode.spiking_part(f, True) + np.multiply.outer(f @ after, mode.spike),
            )
        # How much sooner than from the stationary state the next spike comes, from each state.
        self._sooner = self._renewing.summed(mode.spike - mode.rate * mode.marginal.mass)

    def covariance(self, lag: int) -> float:
        """Return the covariance of an interval with the one `lag` later."""
        if lag == 0:
            return float(1 + 2 * self._sooner @ self._after_spike - self._mode.rate)
        # From any step, the next spike favours the ends of long intervals.
        bias = self._onward(self._mode.marginal.stationary - self._after_spike)
        for done in range(1, lag):
            if np.abs(bias).max() < 1e-12 * np.abs(self._after_spike).max():
                return 0.0
            if done > len(bias):  # it may never fade
                onward = np.transpose([self._onward(unit) for unit in np.eye(len(bias))])
                bias = np.linalg.matrix_power(onward, lag - done) @ bias
                break
            bias = self._onward(bias)
        return -float(self._sooner @ bias)

    def _onward(self, deviation: np.ndarray) -> np.ndarray:
        """Return how a `deviation` of the state changes that in which the next spike falls."""
        chain, after = self._mode.marginal, self._after_spike
        deviation = deviation - (chain.mass @ deviation) * after
        spikes = self._mode.spiking_part(
            chain.matrix @ (deviation + self._renewing.T.summed(deviation))
        )
        return spikes - (chain.mass @ spikes) * after


def cv(control: ErrorControl, neuron: int) -> Estimate:
    """Return the coefficient of variation of the intervals; NaN if none exist."""
    if control.at(needs := Needs((neuron,), intervals=True)).is_silent(neuron):
        return Estimate(np.nan, np.nan)

    def measure(at: Approximation) -> Measured[float]:
        value = float(np.sqrt(_variance(at, neuron)))

        def unseen() -> dict[Part, float]:
            # An error in the mean interval can be as large an error, in ms, in their spread.
            found, noise = at.unseen(), at.unseen(is_corrected=True)["mesh"]
            return found | {"mesh": max(found["mesh"], noise / min(value or 1.0, 1.0))}

        return Measured(value, value, unseen)

    found = control.converge(Statistic(f"the CV of neuron {neuron}", needs, measure))
    return estimate(found, found.values)


def interval_correlation(control: ErrorControl, neuron: int, lag: int) -> Estimate:
    """Return the correlation coefficient of an interval with the one `lag` later."""
    name, needs = f"the interval correlation of neuron {neuron}", Needs((neuron,), intervals=True)
    require_spikes(usual := control.at(needs), [neuron], name)
    if not _variance(control.adaptive.at(needs), neuron):
        raise ValueError(
            f"Cannot give {name}: it does not exist, as the neuron fires like a clock, and its "
            "intervals do not vary. Give it noisier input."
        )
    if lag == 0 or (not usual.orbits(neuron) and usual.intervals(neuron).renews):
        return Estimate(lag == 0, budget=ErrorBudget())

    def measure(at: Approximation) -> Measured[float]:
        own = at.orbits(neuron) or Passages(at.alone(neuron))
        value = own.covariance(lag) / max(own.covariance(0), tuning.REGULAR)
        return Measured(value, max(abs(value), tuning.SMALL_CORRELATION))

    found = control.converge(Statistic(name, needs, measure))
    return estimate(found, np.clip(found.values, -1.0, 1.0))


def _variance(at: Approximation, neuron: int) -> float:
    """Return the CV squared, or 0 if it is round-off."""
    if orbits := at.orbits(neuron):
        variance = orbits.covariance(0)
    else:
        mode = at.alone(neuron)
        variance = Passages(mode).covariance(0) if mode.rate > tuning.SILENT else 0.0
    return variance if variance > tuning.REGULAR else 0.0


def intervals(
    control: ErrorControl, neuron: int, max_interval: object, bin_width: object
) -> Intervals:
    """Return the density of the time from one spike to the next."""
    name = f"the interval density of neuron {neuron}"
    if bin_width is None:
        bin_width = control.population.dt or tuning.INTERVAL_BIN
    control, width, finest = with_bins(control, bin_width)
    usual = control.at(needs := Needs((neuron,), intervals=True, timing="lags"))
    require_spikes(usual, [neuron], name)
    if max_interval is None:
        bins = ceil(_usual_steps(usual, neuron, 0.1 * control.tol) / usual.steps_in(width))
    else:
        bins = int(floor_steps(number("max_interval", max_interval, "ms", minimum=width), width))
    if bins * finest > tuning.MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {bins * finest:.3g} steps, and the limit is {tuning.MAX_LAGS:.3g}: "
            "lower it."
        )

    def measure(at: Approximation) -> Measured[np.ndarray]:
        steps = at.steps_in(width)
        if orbits := at.orbits(neuron):
            shares = orbits.shares(steps, bins)
            return Measured(shares / width, (shares.max() or 1.0) / width)
        chain, count = at.intervals(neuron), bins * steps + steps // 2
        fine = np.append(np.zeros(chain.dead_steps), chain.first_passage(count))[:count]
        values = _to_nearest_bins(fine, steps) / width
        # A window that ends before the likely intervals is judged against their mean height.
        scale = max(values.max(), 1e-3 * chain.rate / at.dt)
        return Measured(values, scale, lambda: at.unseen(is_corrected=True))

    found = control.converge(Statistic(name, needs, measure))
    times = control.finest.population.dt * (finest * np.arange(1, bins + 1))
    values = np.maximum(found.values, 0.0)  # what dips below zero is error
    return Intervals(values=values, **error_of(found), neurons=(neuron,), times=times)


def _to_nearest_bins(fine: np.ndarray, width: int) -> np.ndarray:
    """Sum what `fine` has for 1, 2, … steps around each multiple of `width`; ties go by halves."""
    size = len(fine) // width * width
    starts = width // 2, (width - 1) // 2
    return np.mean([fine[k : k + size].reshape(-1, width).sum(axis=1) for k in starts], axis=0)


def _usual_steps(at: Approximation, neuron: int, share: float) -> float:
    """Return the steps that all but a `share` of the intervals stay within."""
    if orbits := at.orbits(neuron):
        return float(orbits.intervals.max())
    chain = at.intervals(neuron)
    return chain.dead_steps + 1 + chain.outlasting(share, tuning.LONGEST_INTERVAL)
