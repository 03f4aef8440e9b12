"""The intervals between a neuron's spikes: their density, their CV, and their serial correlation.

Nothing here takes renewal for granted. The state in which one spike leaves the neuron may tell of
the intervals to come, so those states form a Markov chain of their own, from spike to spike.
"""

from typing import Any

import numpy as np
import scipy.linalg

from .. import tuning
from .._resources import TooLargeError
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured, unbiased
from ..model.checks import floor_steps, number
from ..neuron.level import Level
from ..neuron.protocol import NeuronChain
from ..reduction.modes import Mode
from ..results.classes import Estimate, Intervals
from .moments import is_silent, require_spikes


class Passages:
    """First passages from spike to spike, among a mode's k spiking states (a semi-Markov chain).

    They are found through the fundamental matrix, after Kemeny and Snell. The usual equations, with
    the spiking states made absorbing, lose as many digits as the rate is small. Times are in mean
    intervals.
    """

    def __init__(self, mode: Mode) -> None:
        chain, rows, count = mode.marginal, mode.spike_rows, len(mode.spike_rows)
        self._shares = rows @ chain.stationary / mode.rate
        centred = rows - np.outer(rows @ chain.stationary, chain.mass)
        # (k, k) The visits to each spiking state that follow another, beyond the average.
        visits = chain.summed(centred) @ mode.spike_states.T
        matrix = np.pad(np.eye(count) + visits, (0, 1), constant_values=1.0)
        matrix[:, -1] = np.append(-self._shares, 0.0)
        inverse = scipy.linalg.inv(matrix)
        # From a spike in each state: where the next one falls, and how long it takes on average.
        onward = inverse @ np.vstack([visits, np.ones(count)])
        self._next, self._mean = onward[:-1], onward[-1]
        # From any step: where the next spike falls, which favours the ends of long intervals.
        self._after_long, wait = inverse[:-1, -1] - self._shares, inverse[-1, -1]
        self.variance = float(2 * wait - mode.rate - 1)

    def covariance(self, lag: int) -> float:
        """Return the covariance of an interval with the one `lag` later."""
        # Without its stationary part, no power of the matrix can grow from round-off.
        forgetting = self._next - self._shares[:, None]
        return float(self._mean @ np.linalg.matrix_power(forgetting, lag - 1) @ self._after_long)


def cv(control: ErrorControl, neuron: int) -> Estimate:
    """Return the coefficient of variation of the intervals; NaN if none exist."""
    if is_silent(control, neuron):
        return Estimate(np.nan, np.nan)

    def measure(engine: Engine, level: Level) -> Measured:
        if variance := _variance(engine, level, neuron):
            return Measured(np.sqrt(variance), np.sqrt(variance))
        return Measured(0.0, 0.0, unbiased)

    return Estimate(*control.converge(f"the CV of neuron {neuron}", measure, [neuron])[:2])


def interval_correlation(control: ErrorControl, neuron: int, lag: int) -> Estimate:
    """Return the correlation coefficient of an interval with the one `lag` later."""
    what = f"the interval correlation of neuron {neuron}"
    require_spikes(control, [neuron], what)
    if not _variance(control.adaptive.engine, control.adaptive.second, neuron):
        raise ValueError(
            f"Cannot give {what}: it does not exist, as the neuron fires like a clock, and its "
            "intervals do not vary. Give it noisier input."
        )
    if lag == 0 or control.engine.chain(neuron, control.second).renews:
        return Estimate(lag == 0)

    def measure(engine: Engine, level: Level) -> Measured:
        passages = Passages(engine.system([neuron], level).modes[0])
        value = passages.covariance(lag) / max(passages.variance, tuning.REGULAR)
        return Measured(value, max(abs(value), tuning.SMALL_CORRELATION))

    value, error, _ = control.converge(what, measure, [neuron])
    return Estimate(np.clip(value, -1.0, 1.0), error)


def _variance(engine: Engine, level: Level, neuron: int) -> float:
    """Return the CV squared, or 0 if it is round-off."""
    if engine.neuron(neuron).period:
        return 0.0
    mode = engine.system([neuron], level).modes[0]
    variance = Passages(mode).variance if mode.rate > tuning.SILENT else 0.0
    return variance if variance > tuning.REGULAR else 0.0


def intervals(control: ErrorControl, neuron: int, max_interval: Any) -> Intervals:
    """Return the density of the time from one spike to the next."""
    what, dt = f"the interval density of neuron {neuron}", control.engine.population.dt
    require_spikes(control, [neuron], what)
    if max_interval is None:
        own = control.engine.neuron(neuron)
        count = own.period or _usual_steps(own.chain(control.second), 0.1 * control.tol)
    else:
        count = int(floor_steps(number("max_interval", max_interval, "ms", minimum=dt), dt))
    if count > tuning.MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {count:.3g} steps, and the limit is {tuning.MAX_LAGS:.3g}: lower it."
        )

    def measure(engine: Engine, level: Level) -> Measured:
        if period := engine.neuron(neuron).period:
            return Measured(np.eye(1, count, period - 1)[0] / dt, 1 / dt, unbiased)
        chain = engine.chain(neuron, level)
        values = np.append(np.zeros(chain.dead_steps), chain.first_passage(count))[:count]
        # A window that ends before the likely intervals is judged against their mean height.
        return Measured(values / dt, max(values.max(), 1e-3 * chain.rate) / dt, unbiased)

    values, errors, _ = control.converge(what, measure, [neuron])
    times = dt * np.arange(1, count + 1)
    return Intervals(values=values, error=float(errors.max()), neurons=(neuron,), times=times)


def _usual_steps(chain: NeuronChain, share: float) -> int:
    """Return the steps that all but a `share` of the intervals stay within, by bisection."""
    taboo, state, steps = chain.taboo(), chain.released(), chain.dead_steps + 1
    for bit in reversed(range(tuning.LONGEST_INTERVAL.bit_length() - 1)):
        if (later := taboo.power(bit) @ state).sum() > share:
            state, steps = later, steps + 2**bit
    return steps
