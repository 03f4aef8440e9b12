"""The intervals between a neuron's spikes: their density, their CV, and their serial correlation.

Nothing here takes renewal for granted. The state in which one spike leaves the neuron may tell of
the intervals to come, so those states form a Markov chain of their own, from spike to spike.
"""

from math import ceil
from typing import Any

import numpy as np

from .. import tuning
from .._resources import TooLargeError
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured, unbiased
from ..convergence.systems import INTERVALS
from ..joint.embedded import Embedded
from ..model.checks import floor_steps, number
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.modes import Mode
from ..results.classes import Estimate, Intervals
from .moments import is_silent, require_spikes, resolving_ripples, steps_in, with_bins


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
        self.variance = float(1 + 2 * self._sooner @ after - mode.rate)

    def covariance(self, lag: int) -> float:
        """Return the covariance of an interval with the one `lag` later."""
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
    if is_silent(control, neuron):
        return Estimate(np.nan, np.nan)

    def measure(engine: Engine, level: Level) -> Measured:
        if not (value := np.sqrt(_variance(engine, level, neuron))):
            return Measured(0.0, 0.0, unbiased)
        if engine.neuron(neuron).orbits(level):
            return Measured(value, value, unbiased)
        # What moves the mean interval by a share can change their spread by as much of that mean.
        noise = engine.chain(neuron, level).rate_noise / min(value, 1.0)
        return Measured(value, value, (lambda: noise) if noise > level.accuracy else None)

    return Estimate(*control.converge(f"the CV of neuron {neuron}", measure, [neuron])[:2])


def interval_correlation(control: ErrorControl, neuron: int, lag: int) -> Estimate:
    """Return the correlation coefficient of an interval with the one `lag` later."""
    what = f"the interval correlation of neuron {neuron}"
    require_spikes(control, [neuron], what)
    if not _variance(control.adaptive.engine, control.adaptive.confirming([neuron]), neuron):
        raise ValueError(
            f"Cannot give {what}: it does not exist, as the neuron fires like a clock, and its "
            "intervals do not vary. Give it noisier input."
        )
    is_reached = control.engine.wiring.is_reached(neuron)
    is_on_cells = not (is_reached or control.engine.neuron(neuron).orbits(control.first))
    if lag == 0 or (is_on_cells and control.engine.chain(neuron, control.second).renews):
        return Estimate(lag == 0)

    def measure(engine: Engine, level: Level) -> Measured:
        if orbits := engine.neuron(neuron).orbits(level):
            value = orbits.covariance(lag) / max(orbits.covariance(0), tuning.REGULAR)
            return Measured(value, max(abs(value), tuning.SMALL_CORRELATION), unbiased)
        passages = Passages(engine.alone(neuron, level, INTERVALS))
        value = passages.covariance(lag) / max(passages.variance, tuning.REGULAR)
        return Measured(value, max(abs(value), tuning.SMALL_CORRELATION))

    value, error, _ = control.converge(what, measure, [neuron])
    return Estimate(np.clip(value, -1.0, 1.0), error)


def _variance(engine: Engine, level: Level, neuron: int) -> float:
    """Return the CV squared, or 0 if it is round-off."""
    if orbits := engine.neuron(neuron).orbits(level):
        variance = orbits.covariance(0)
    else:
        mode = engine.alone(neuron, level, INTERVALS)
        variance = Passages(mode).variance if mode.rate > tuning.SILENT else 0.0
    return variance if variance > tuning.REGULAR else 0.0


def intervals(control: ErrorControl, neuron: int, max_interval: Any, bin_width: Any) -> Intervals:
    """Return the density of the time from one spike to the next."""
    what, usual = f"the interval density of neuron {neuron}", control.population.dt
    control, bin_width = with_bins(
        control, (usual or tuning.INTERVAL_BIN) if bin_width is None else bin_width
    )
    require_spikes(control, [neuron], what)

    def chain_at(engine: Engine, level: Level) -> Any:
        if engine.wiring.is_reached(neuron):
            return engine.alone(neuron, level, INTERVALS)
        return engine.chain(neuron, level)

    if max_interval is None:
        level = control.confirming([neuron] * 2)
        if orbits := control.engine.neuron(neuron).orbits(level):
            steps = orbits.intervals.max()
        else:
            steps = _usual_steps(chain_at(control.engine, level), 0.1 * control.tol)
        bins = ceil(steps / steps_in(bin_width, control.engine))
    else:
        longest = number("max_interval", max_interval, "ms", minimum=bin_width)
        bins = int(floor_steps(longest, bin_width))
    if (steps := bins * (finest := steps_in(bin_width, control.finest.engine))) > tuning.MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {steps:.3g} steps, and the limit is {tuning.MAX_LAGS:.3g}: lower it."
        )

    def measure(engine: Engine, level: Level) -> Measured:
        width = steps_in(bin_width, engine)
        if orbits := engine.neuron(neuron).orbits(level):
            shares = orbits.shares(width, bins)
            return Measured(shares / bin_width, (shares.max() or 1.0) / bin_width, unbiased)
        chain = chain_at(engine, resolving_ripples(engine, level, [neuron]))
        count = bins * width + width // 2
        fine = np.append(np.zeros(chain.dead_steps), chain.first_passage(count))[:count]
        values = _to_nearest_bins(fine, width) / bin_width
        # A window that ends before the likely intervals is judged against their mean height.
        return Measured(values, max(values.max(), 1e-3 * chain.rate / engine.population.dt), bias)

    bias = None if control.engine.wiring.is_reached(neuron) else unbiased
    values, errors, _ = control.converge(what, measure, [neuron] * 2)
    times = control.finest.population.dt * (finest * np.arange(1, bins + 1))
    values = np.maximum(values, 0.0)  # what dips below zero is error
    return Intervals(values=values, error=float(errors.max()), neurons=(neuron,), times=times)


def _to_nearest_bins(fine: np.ndarray, width: int) -> np.ndarray:
    """Sum what `fine` has for 1, 2, … steps around each multiple of `width`; ties go by halves."""
    size = len(fine) // width * width
    starts = width // 2, (width - 1) // 2
    return np.mean([fine[k : k + size].reshape(-1, width).sum(axis=1) for k in starts], axis=0)


def _usual_steps(chain: NeuronChain | Embedded, share: float) -> int:
    """Return the steps that all but a `share` of the intervals stay within."""
    return chain.dead_steps + 1 + chain.outlasting(share, tuning.LONGEST_INTERVAL)
