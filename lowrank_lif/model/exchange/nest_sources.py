"""The sources that do what NEST's spike generators do.

A generator sends a train of its own down each of its connections. Parrots then repeat that train,
so that each of its spikes may reach several neurons, and one neuron several times.
"""

from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import product
from math import prod

import numpy as np

from ..amplitudes import Discrete
from ..slips.asking import confirmed_weight
from ..sources import MIP, EventSource, Poisson
from .nest_neurons import Event, ReadNeuron

# Each position in the list of neurons that a spike reaches, with NEST's weight; sorted.
Train = tuple[tuple[int, float], ...]
Neurons = Mapping[int, ReadNeuron]

_MOST_SOURCES = 1024  # for one mip_generator


def poisson_sources(rate: float, train: Train, neurons: Neurons) -> list[EventSource]:
    """The source of one Poisson `train`; none if its weights cancel."""
    events = _events(train, neurons)
    return [Poisson(rate, *_fields(events))] if events else []


def mip_sources(
    rate: float, p_copy: float, trains: Sequence[Train], neurons: Neurons
) -> list[EventSource]:
    """The sources of `trains` that each keep a mother process's spikes with `p_copy`."""
    if p_copy == 1 or len(trains) == 1:
        return poisson_sources(rate * p_copy, sum(trains, ()), neurons)
    each = [_events(train, neurons) for train in trains]
    joined = dict(sorted(item for events in each for item in events.items()))
    if not joined:
        return []
    if all(len(events) <= 1 for events in each) and len(joined) == sum(map(len, each)):
        weight, targets, reversal = _fields(joined)
        return [MIP(rate, weight, targets, p_copy, reversal)]
    alike = Counter(trains)
    if len(alike) == 1 and len(set(joined.values())) == 1:
        ((weight, reversal),) = set(joined.values())
        volleys = Poisson.volleys(rate, weight, len(trains), p_copy, tuple(joined), reversal)
        if not isinstance(volleys.weight, Discrete):  # No volley has a spike.
            return [volleys]
        sizes = [confirmed_weight(x, reversal is None) for x in volleys.weight.amplitudes]
        return [replace(volleys, weight=Discrete(sizes, volleys.weight.probabilities))]
    return _by_copies(rate, p_copy, alike, neurons)


def merged(sources: Sequence[EventSource]) -> list[EventSource]:
    """The same input, with one source for those that differ only in their rates."""
    rates: dict[EventSource, float] = {}
    for source in sources:
        key = replace(source, rate=0.0)
        rates[key] = rates.get(key, 0.0) + source.rate
    return [replace(source, rate=rate) for source, rate in rates.items()]


def _by_copies(
    rate: float, p_copy: float, alike: Counter[Train], neurons: Neurons
) -> list[EventSource]:
    """Mother spikes, sorted by how many of each kind of train keep them, are Poisson processes."""
    from scipy.stats import binom

    if prod(count + 1 for count in alike.values()) - 1 > _MOST_SOURCES:
        raise ValueError(
            f"a mip_generator whose spikes reach the neurons in over {_MOST_SOURCES} combinations: "
            "give each neuron one of its trains, or all neurons the same ones"
        )
    laws = [binom.pmf(np.arange(count + 1), count, p_copy) for count in alike.values()]
    sources = []
    for outcome in product(*map(enumerate, laws)):
        copies, probabilities = zip(*outcome, strict=True)
        train = tuple((k, n * x) for own, n in zip(alike, copies, strict=True) for k, x in own if n)
        sources += poisson_sources(rate * prod(probabilities), train, neurons)
    return sources


def _events(train: Train, neurons: Neurons) -> dict[int, Event]:
    weights: dict[int, list[float]] = {}
    for target, weight in sorted(train):
        weights.setdefault(target, []).append(weight)
    events = {target: neurons[target].event(own) for target, own in weights.items()}
    return {target: event for target, event in events.items() if event.weight}


def _fields(
    events: dict[int, Event],
) -> tuple[float | tuple[float, ...], tuple[int, ...], float | None]:
    """A source's weight, targets and reversal."""
    weights, reversals = zip(*events.values(), strict=True)
    if len(set(reversals)) > 1:
        raise ValueError(
            "shared spikes with different reversal potentials in their targets, or with a "
            "conductance in one and a current in another"
        )
    return weights[0] if len(set(weights)) == 1 else weights, tuple(events), reversals[0]
