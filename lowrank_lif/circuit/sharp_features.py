"""What a neuron's basis and cells miss of its firing, in the first steps after something sudden.

A spike that arrives, or one that a statistic fixes, leaves sharp features: a drop from one step to
the next, or the ripples of fixed jumps. They are small in a basis's norm, and may be all of a
covariance's peak. So the surrogate's firing is also followed on all its states, or on finer ones,
and the difference is added. That is done once for the neuron's present state, and once for each
spike that is on its way to the neuron.
"""

from collections.abc import Sequence
from functools import lru_cache

import numpy as np

from ..inputs.connections import Link
from ..neuron.protocol import NeuronChain
from ..tensor.linalg import mode_products
from .modes import Arrivals, CircuitMode


def firing_gaps(
    modes: Sequence[CircuitMode],
    position: int,
    links: Sequence[Link],
    states: np.ndarray,
    count: int,
) -> np.ndarray:
    """Return what to add to a mode's probability of a spike after 0, 1, … `count` − 1 steps.

    `states` has the shape (any, r_1, …, r_N), and `links` are the synapses that reach the mode.
    """
    mode, found = modes[position], np.zeros((len(states), count))

    def add(first: int, rows: np.ndarray, kept: dict[int, np.ndarray]) -> None:
        masses = [kept.get(k, x.marginal.mass[None]) for k, x in enumerate(modes)]
        own = mode_products(states, [None, *masses]).reshape(len(states), -1)
        found[:, first : first + len(rows)] += own @ rows[: count - first].T

    whole = np.eye(mode.size)
    add(0, _own_gaps(mode, count), {position: whole})
    for pre, delay in dict.fromkeys((link.pre, link.steps) for link in links):
        arrivals = tuple(x.stream() for x in links if (x.pre, x.steps) == (pre, delay))
        rows = _arrival_gaps(mode, arrivals)
        for wait in range(1, min(delay + 1, count)):
            due = modes[pre].axon.part_so_far(delay - wait)
            if pre != position:
                due = modes[pre].marginal.mass[None] @ due
            add(wait, rows, {position: whole} | {pre: due})
            rows = rows @ mode.marginal.matrix
    return found


def _own_gaps(mode: CircuitMode, count: int) -> np.ndarray:
    refined = mode.chain.refined_firing(count)
    found = mode.observe(refined if len(refined) else mode.chain.next_firing()[:count])
    found = found - _firing(mode, len(found))
    # The rate stays the circuit's own.
    return found - np.outer(found @ mode.marginal.stationary, mode.marginal.mass)


def _arrival_gaps(mode: CircuitMode, arrivals: Arrivals) -> np.ndarray:
    found = mode.observe(_arrival_effect(mode.chain, arrivals))
    change = mode.receiving(arrivals).dense_marginal.matrix - mode.dense_marginal.matrix
    return found - _firing(mode, len(found)) @ change


def _firing(mode: CircuitMode, count: int) -> np.ndarray:
    rows = [mode.spike]
    for _ in range(count - 1):
        rows.append(rows[-1] @ mode.marginal.matrix)
    return np.array(rows)


@lru_cache(maxsize=12)
def _arrival_effect(chain: NeuronChain, arrivals: Arrivals) -> np.ndarray:
    return chain.arrival_effect(arrivals)
