"""A circuit's transition operator on the neurons' own states, as users see it.

Where a neuron's state does not tell which of its spikes are in flight, those get a further mode.
Its states are all their possible patterns, so that nothing is predicted or left out.
"""

from collections.abc import Callable, Iterator, Sequence
from functools import reduce
from itertools import product
from operator import add

import numpy as np
import scipy.sparse

from .. import tuning
from .._resources import TooLargeError
from ..inputs.connections import Connections
from ..neuron.protocol import NeuronChain
from ..tensor.operators.kronecker import SumOfKronecker
from ..tensor.operators.terms import Family
from .modes import Arrivals, arrivals_of

#: The delays whose spikes arrive next; a mask of the neuron's states in which they may; and the
#: transition matrix of its spikes in flight, if those have a mode of their own.
Case = tuple[tuple[int, ...], np.ndarray, list[scipy.sparse.csr_array]]


def operator_on_states(
    chains: Sequence[NeuronChain],
    connections: Connections,
    given: Callable[[list[Arrivals]], SumOfKronecker],
) -> SumOfKronecker:
    """Return the transition of a closed circuit, from the one `given` each neuron's arrivals."""
    found = []
    cases = (_cases(chain, connections.delays(k)) for k, chain in enumerate(chains))
    for due, masks, flights in (zip(*each, strict=True) for each in product(*cases)):
        terms = given(arrivals_of(connections, due))
        factors = list(map(_masked, terms._factors, masks))
        factors += [[matrix] * len(terms.weights) for own in flights for matrix in own]
        found.append(SumOfKronecker._trusted(terms.weights, factors))
    return reduce(add, found)


def _masked(family: Family, mask: np.ndarray) -> Family:
    if isinstance(family, np.ndarray):
        return family * mask
    return [scipy.sparse.csr_array(matrix * mask) for matrix in family]


def _cases(chain: NeuronChain, delays: tuple[int, ...]) -> Iterator[Case]:
    """Split a neuron's states, and its spikes in flight, by what arrives next."""
    if not delays:
        yield (), np.ones(chain.size), []
    elif (ages := _ages(chain, delays[-1])) is not None:
        yield (), 1.0 - np.isin(ages + 1, delays), []
        yield from (((delay,), 1.0 * (ages + 1 == delay), []) for delay in delays)
    else:
        patterns = _patterns(delays[-1], chain.dead_steps)
        numbers = {own: k for k, own in enumerate(patterns)}
        moves: dict[tuple[tuple[int, ...], int], list[tuple[int, int]]] = {}
        for fired, own in product((0, 1), patterns):
            # A spike too soon after another never happens, so its state may lead anywhere.
            now = (0,) * (fired and (not own or own[0] > chain.dead_steps)) + own
            later = numbers[tuple(age + 1 for age in now if age + 1 < delays[-1])]
            due = tuple(age + 1 for age in now if age + 1 in delays)
            moves.setdefault((due, fired), []).append((later, numbers[own]))
        for (due, fired), pairs in moves.items():
            entries = np.ones(len(pairs)), tuple(np.transpose(pairs))
            matrix = scipy.sparse.csr_array(entries, (len(patterns),) * 2)
            yield due, 1.0 * (chain.spike == fired), [matrix]


def _ages(chain: NeuronChain, delay: int) -> np.ndarray | None:
    """Return each state's steps since a spike, −1 for `delay` or more; None if it cannot tell."""
    ages, reached = np.full(chain.size, -1), chain.spike != 0
    for age in range(delay):
        if age > chain.dead_steps or (ages[reached] >= 0).any():
            return None
        ages[reached], reached = age, chain.mean @ reached.astype(float) != 0
    return ages


def _patterns(delay: int, dead_steps: int) -> list[tuple[int, ...]]:
    """List the sets of ages from 1 to `delay` − 1 at which a neuron can have fired."""
    found: list[tuple[int, ...]] = [()]
    for own in found:  # it grows on the way
        found += [(*own, age) for age in range(own[-1] + dead_steps + 1 if own else 1, delay)]
        if len(found) > tuning.MAX_FIXED_STATES:
            raise TooLargeError(
                f"Over a delay of {delay} steps, a neuron's spikes in flight have more than the "
                f"{tuning.MAX_FIXED_STATES} patterns that an operator on the states may list. "
                "joint() and all statistics do without it."
            )
    return found
