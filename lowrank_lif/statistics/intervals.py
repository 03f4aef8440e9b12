"""The density of the intervals between a neuron's spikes."""

from typing import Any

import numpy as np

from .._resources import TooLargeError
from ..chain.engine import Engine
from ..chain.neuron import NeuronChain
from ..chain.resolution import Resolution
from ..model.checks import floor_steps, number
from .ladder import Ladder, Measured, nothing_unseen
from .moments import MAX_LAGS, require_spikes
from .results import Intervals

_LONGEST_BY_DEFAULT = 17  # log2 of the steps


def intervals(ladder: Ladder, neuron: int, max_interval: Any) -> Intervals:
    """Return the density of the time from one spike to the next."""
    what, dt = f"the interval density of neuron {neuron}", ladder.engine.population.dt
    require_spikes(ladder, [neuron], what)
    driven = ladder.engine.wiring.neurons[neuron]
    if max_interval is None:
        period = ladder.engine.period(neuron, ladder.second)
        count = period or _usual_steps(ladder.engine.chain(driven, ladder.second), 0.1 * ladder.tol)
    else:
        count = int(floor_steps(number("max_interval", max_interval, "ms", minimum=dt), dt))
    if count > MAX_LAGS:
        raise TooLargeError(
            f"max_interval is {count:.3g} steps, and the limit is {MAX_LAGS:.3g}: lower it."
        )

    def measure(engine: Engine, resolution: Resolution) -> Measured:
        if period := engine.period(neuron, resolution):
            return Measured(np.eye(1, count, period - 1)[0] / dt, 1 / dt, nothing_unseen)
        chain = engine.chain(driven, resolution)
        passage = (engine.fine_chain(driven, resolution) or chain).first_passage(count)
        values = np.append(np.zeros(len(chain.delay.ages) - 1), passage)[:count]
        # A window that ends before the likely intervals is judged against their mean height.
        scale = max(values.max(), 1e-3 * chain.stationary[chain.fired])
        return Measured(values / dt, scale / dt, nothing_unseen)

    values, errors, _ = ladder.converge(what, measure, [neuron])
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
