"""What the table of a drawn amplitude misses of its higher moments.

A table keeps the mean and the variance, but resolves the tails only down to a probability of about
1e-12, and a step's input leaves out what is rarer than round-off. A higher moment of a
heavy-tailed amplitude may come from beyond, or be infinite.
"""

from collections.abc import Sequence
from math import expm1, prod

from .. import tuning
from ..model.population import Population
from ..model.scipy_laws import ScipyAmplitude
from .laws import NEGLIGIBLE


def missed_moment(population: Population, neurons: Sequence[int], fire: Sequence[bool]) -> float:
    """Return about how much (mVᵏ) the tables miss of the mean product of the `neurons`' voltages.

    It is Campbell's sum for the missed part. `fire` tells which of them have a threshold within
    reach, which cuts large excitation off as a floor does inhibition.
    """
    cells, order, total = [population.neurons[i] for i in neurons], len(neurons), 0.0
    steps = 1 / -expm1(-sum(population.dt / cell.tau_m for cell in cells))
    is_open = {-1: all(cell.v_min is None for cell in cells), +1: not any(fire)}
    for source in population._event_sources.values():
        law, weights = source._amplitude, dict(zip(source.targets, source._weights, strict=True))
        if law is None or source.reversal is not None or not weights.keys() >= {*neurons}:
            continue
        events = source.rate * population.dt / 1000 * source._p_copy ** len({*neurons})
        nodes, shares = table = law._table(tuning.MAX_ATOMS)
        values, masses = law._fine_table() if isinstance(law, ScipyAmplitude) else table
        shares = shares * (events * shares > NEGLIGIBLE)
        for side in (side for side in is_open if is_open[side]):
            whole = masses @ (side * values).clip(0) ** order
            kept = shares @ (side * nodes).clip(0) ** order
            total += events * steps * abs((whole - kept) * prod(weights[i] for i in neurons))
    return total
