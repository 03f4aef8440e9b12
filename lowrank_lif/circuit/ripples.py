"""What a neuron's cells miss of its firing in a circuit, where its jumps make ripples.

A lone neuron's own firing is simply replaced by that on finer cells. Here the difference between
the two is added: that of the surrogate, and that of each spike which is on its way to the neuron.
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

    `states` has one more axis in front of the modes', and `links` are those that reach the mode.
    """
    mode, found = modes[position], np.zeros((len(states), count))

    def add(first: int, rows: np.ndarray, kept: dict[int, np.ndarray]) -> None:
        masses = [kept.get(k, x.marginal.mass[None]) for k, x in enumerate(modes)]
        own = mode_products(states, [None, *masses]).reshape(len(states), -1)
        found[:, first : first + len(rows)] += own @ rows[: count - first].T

    whole = np.eye(mode.size)
    add(0, mode.observe(_own_gaps(mode.chain, count)), {position: whole})
    for pre, delay in dict.fromkeys((link.pre, link.delay) for link in links):
        arrivals = tuple(x.stream() for x in links if (x.pre, x.delay) == (pre, delay))
        rows, axon = mode.observe(_arrival_gaps(mode.chain, arrivals)), modes[pre].axon
        for wait in range(1, min(delay + 1, count) if len(rows) else 0):
            if pre == position:
                add(wait, rows, {position: axon.part(delay - wait)})
            else:
                due = axon.probability(delay - wait, modes[pre].marginal.mass)
                add(wait, rows, {pre: due[None], position: whole})
            rows = rows @ mode.marginal.matrix
    return found


def _own_gaps(chain: NeuronChain, count: int) -> np.ndarray:
    found, row = chain.refined_firing(count).copy(), chain.spike
    for refined in found:
        refined -= row + (refined - row) @ chain.stationary  # the rate stays the circuit's own
        row = row @ chain.mean
    return found


@lru_cache(maxsize=12)
def _arrival_gaps(chain: NeuronChain, arrivals: Arrivals) -> np.ndarray:
    return chain.arrival_gaps(arrivals)
