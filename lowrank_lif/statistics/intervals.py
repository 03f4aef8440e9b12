"""The density of the intervals between a neuron's spikes."""

from typing import Any

import numpy as np

from .._resources import TooLargeError
from ..convergence.engine import Engine
from ..convergence.error_control import ErrorControl, Measured, nothing_unseen
from ..model.checks import floor_steps, number
from ..neuron.level import Level
from ..neuron.voltage.chain import NeuronChain
from ..results.kinds import Intervals
from .moments import MAX_LAGS, require_spikes

_LONGEST_BY_DEFAULT = 17  # log2 of the steps


def intervals(control: ErrorControl, neuron: int, max_interval: Any) -> Intervals:
    """Return the density of the time from one spike to the next."""
    what, dt = f"the interval density of neuron {neuron}", control.engine.population.dt
    require_spikes(control, [neuron], what)
    driven = control.engine.wiring.neurons[neuron]
    if max_interval is None:
        period = control.engine.period(neuron, control.second)
        count = period or _usual_steps(
            control.engine.chain(driven, control.second), 0.1 * control.tol
        )
    else:
        count = int(floor_steps(number("max_interval", max_interval, "ms", minimum=dt), dt))
    if count > MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {count:.3g} steps, and the limit is {MAX_LAGS:.3g}: lower it."
        )

    def measure(engine: Engine, level: Level) -> Measured:
        if period := engine.period(neuron, level):
            return Measured(np.eye(1, count, period - 1)[0] / dt, 1 / dt, nothing_unseen)
        chain = engine.chain(driven, level)
        passage = (engine.fine_chain(driven, level) or chain).first_passage(count)
        values = np.append(np.zeros(len(chain.delay.ages) - 1), passage)[:count]
        # A window that ends before the likely intervals is judged against their mean height.
        scale = max(values.max(), 1e-3 * chain.stationary[chain.fired])
        return Measured(values / dt, scale / dt, nothing_unseen)

    values, errors, _ = control.converge(what, measure, [neuron])
    times = dt * np.arange(1, count + 1)
    return Intervals(values=values, error=float(errors.max()), neurons=(neuron,), times=times)


def _usual_steps(chain: NeuronChain, share: float) -> int:
    """Return the steps that all but a `share` of the intervals stay within."""
    waiting, _, state = chain.waiting()
    steps = 0
    for bit in reversed(range(_LONGEST_BY_DEFAULT)):
        if (later := waiting.power(bit) @ state).sum() > share:
            state, steps = later, steps + 2**bit
    return steps + len(chain.delay.ages) + 1
