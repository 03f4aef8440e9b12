"""A group of neurons and its input, in a canonical form that serves as the key of all caches.

Any neurons, with all that reach them by synapses, are a closed system. Two that differ only in
their neurons' numbers get equal descriptions here, and are solved once.
"""

from collections import defaultdict
from collections.abc import Hashable, Iterable, Sequence
from copy import copy
from functools import cached_property
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np

from .. import tuning
from .._memo import Memo
from .._resources import TooLargeError
from ..model.checks import store
from ..model.neurons import VoltageModel
from ..model.population import Population
from ..model.variables import synaptic_times
from .connections import Connections
from .correlation import largest_correlations
from .streams import ONCE, AtMostOne, Stream, by_sign, merged, spelling
from .white_noise import WhiteInput


class DrivenNeuron(NamedTuple):
    """A neuron with all its input.

    `input_correlation` is the largest with any other neuron, and `alike_correlation` the largest
    with one of about the same time constant.
    """

    model: Any
    dt: float
    streams: tuple[Stream, ...]
    input_correlation: float
    alike_correlation: float

    @property
    def v_th(self) -> float:
        """The voltage (mV) at which conductances are weighed. Without a voltage there are none."""
        return self.model.v_th if isinstance(self.model, VoltageModel) else 0.0

    def driven(self, extra: float) -> "DrivenNeuron":
        """Return it with an `extra` drive, mV."""
        model = copy(self.model)
        store(model, drive=model.drive + extra)
        return self._replace(model=model)

    @property
    def synaptic(self) -> tuple[Stream, ...]:
        """Those of its streams that stand in for synapses."""
        return tuple(stream for stream in self.streams if isinstance(stream.events, AtMostOne))


class Group(NamedTuple):
    """The streams that reach exactly the neurons at positions `members` of a subsystem."""

    members: tuple[int, ...]
    streams: tuple[Stream, ...]


class Subsystem(NamedTuple):
    """Some neurons, the streams private to each among them, and the shared ones."""

    neurons: tuple[DrivenNeuron, ...]
    private: tuple[tuple[Stream, ...], ...]
    groups: tuple[Group, ...]


class Wiring:
    """Who receives what in a population."""

    def __init__(self, population: Population) -> None:
        self.population = population
        self._subsystems = Memo(tuning.CACHED_ITEMS)
        self._events, self._white = population._event_sources, WhiteInput(population)
        self._weights = [dict(own) for own in self._white.weights]
        for number, source in self._events.items():
            for target, weight in zip(source.targets, source._weights, strict=True):
                if source.rate * source._p_copy > 0 and weight != 0:
                    self._weights[target][number] = weight

    @cached_property
    def neurons(self) -> list[DrivenNeuron]:
        """Each neuron with the input of its sources."""
        dt, found = self.population.dt, []
        correlations = largest_correlations(self.population, self._weights, self.originals)
        distinct: dict[Hashable, DrivenNeuron] = {}
        for i, model in enumerate(self.population.neurons):
            streams = tuple(stream for _, stream in self._streams([i]))
            if (key := (model, streams, correlations[i])) not in distinct:
                distinct[key] = DrivenNeuron(
                    model, dt, self._merged(streams, [i]), *correlations[i]
                )
            found.append(distinct[key])
        return found

    @cached_property
    def originals(self) -> list[int]:
        """For each neuron, the first that is its exact copy: same model, and the same events."""
        found = self._copies(links := Connections.of(self.population))
        # Copies send the same spikes, which may make copies of those that they reach.
        while any(found[neuron] != neuron for neuron in links.senders):
            found = self._copies(links := links.from_originals(found))
        return found

    @cached_property
    def connections(self) -> Connections:
        """The synapses, of which none starts at a copy."""
        return Connections.of(self.population).from_originals(self.originals)

    def _copies(self, connections: Connections) -> list[int]:
        first: dict[Hashable, int] = {}
        found = []
        for i, (model, weights) in enumerate(
            zip(self.population.neurons, self._weights, strict=True)
        ):
            links = tuple(link._replace(post=0) for link in connections.incoming.get(i, ()))
            certain = (weights or links) and model._is_deterministic
            events = (self._events[s] for s in weights if s in self._events)
            certain = certain and all(source._p_copy == 1 for source in events)
            key = (model, tuple(weights.items()), self._white.means[i], links) if certain else i
            found.append(first.setdefault(key, i))
        return found

    @cached_property
    def _order(self) -> list[int]:
        ordered = sorted(dict.fromkeys(self.neurons), key=spelling)
        ranks = {neuron: k for k, neuron in enumerate(ordered)}
        return np.argsort(np.argsort([ranks[n] for n in self.neurons], kind="stable")).tolist()

    def kinds(self) -> list[list[int]]:
        """Sort the neurons into kinds, within which any can stand in for another in a pair."""
        found, sources = defaultdict(list), self.population.sources
        for i, weights in enumerate(self._weights):
            shared = tuple((s, w) for s, w in weights.items() if len(sources[s].targets) > 1)
            is_linked = i in self.connections.incoming or i in self.connections.senders
            found[i if is_linked else (self.neurons[i], shared)].append(i)
        return list(found.values())

    def components(self, indices: Iterable[int]) -> list[tuple[int, ...]]:
        """Split neurons, and all that reach them, into independent sets in canonical order."""
        unvisited, targets = dict.fromkeys(self.connections.upstream(indices)), defaultdict(list)
        # A neuron is tied to its sources, and to the spikes of itself and of those that reach it.
        ties = {
            i: [*self._weights[i], ~i, *(~x.pre for x in self.connections.incoming.get(i, ()))]
            for i in unvisited
        }
        for i in unvisited:
            for tie in ties[i]:
                targets[tie].append(i)
        parts = []
        while unvisited:
            part = [unvisited.popitem()[0]]
            for i in part:  # it grows as its members' partners are found
                for partner in (j for tie in ties[i] for j in targets.pop(tie, ())):
                    if partner in unvisited:
                        del unvisited[partner]
                        part.append(partner)
            parts.append(tuple(sorted(part, key=self._order.__getitem__)))
        return parts[::-1]

    def is_reached(self, *neurons: int) -> bool:
        """Tell whether a synapse reaches any of `neurons`."""
        return any(neuron in self.connections.incoming for neuron in neurons)

    def subsystem(self, indices: Sequence[int]) -> Subsystem:
        """Describe the neurons `indices`, in that order, with their sources."""
        return self._subsystems(tuple(indices), lambda: self._subsystem(indices))

    def _subsystem(self, indices: Sequence[int]) -> Subsystem:
        reach: dict[tuple[int, ...], list[Stream]] = defaultdict(list)
        groups = []
        for members, stream in self._streams(indices):
            if stream.p_copy < 1:
                groups.append(Group(members, (stream,)))
            else:
                reach[members].append(stream)
        private = tuple(self._merged(reach.pop((k,), []), [i]) for k, i in enumerate(indices))
        groups += [
            Group(members, self._merged(streams, [indices[k] for k in members]))
            for members, streams in reach.items()
        ]
        groups.sort(key=lambda group: (-len(group.members), spelling(group)))
        return Subsystem(tuple(self.neurons[i] for i in indices), private, tuple(groups))

    def _merged(self, streams: Iterable[Stream], reached: Sequence[int]) -> tuple[Stream, ...]:
        """Join equal streams, but keep the signs apart if a neuron filters them differently."""
        streams, cells = tuple(streams), self.population.neurons
        white = tuple(stream for stream in streams if stream.events == ONCE)
        found = merged(tuple(stream for stream in streams if stream.events != ONCE)) + white
        return (
            by_sign(found) if any(len({*synaptic_times(cells[i])}) > 1 for i in reached) else found
        )

    def _streams(self, indices: Sequence[int]) -> Iterable[tuple[tuple[int, ...], Stream]]:
        """Yield each source as the neurons `indices` see it, with the positions that it reaches."""
        yield from self._white.streams(indices)
        reached: dict[int, dict[int, float]] = defaultdict(dict)
        for k, i in enumerate(indices):
            for number in self._weights[i].keys() & self._events.keys():
                reached[number][k] = self._weights[i][number]
        for number, weights in sorted(reached.items()):
            source = self._events[number]
            count, p, size = source.rate * self.population.dt / 1000, source._p_copy, len(weights)
            amplitude, reversal = source._amplitude, source.reversal
            if count > tuning.MAX_EVENTS:
                raise TooLargeError(
                    f"rate={source.rate:g} Hz is {count:.3g} events a step, and the limit is "
                    f"{tuning.MAX_EVENTS:.0e}. Give a lower rate, and its mean effect as a drive."
                )
            if p == 1 or (size > 2 and amplitude is None):
                yield tuple(weights), Stream(count, (*weights.values(),), amplitude, reversal, p)
                continue
            if size > tuning.MAX_THINNED_TARGETS:
                raise TooLargeError(
                    f"A MIP source with drawn amplitudes reaches {size} of these neurons, and the "
                    f"limit is {tuning.MAX_THINNED_TARGETS}. Ask for fewer at once, or give it a "
                    "fixed weight."
                )
            # Thinned events are Poisson again, one stream for each subset that keeps them.
            for kept in range(1, size + 1):
                share = count * p**kept * (1 - p) ** (size - kept)
                for members in combinations(weights, kept):
                    chosen = tuple(weights[k] for k in members)
                    yield members, Stream(share, chosen, amplitude, reversal)


def decorrelation(neurons: Sequence[DrivenNeuron]) -> float:
    """Return 1 − c for the most correlated of `neurons`. Errors are amplified by its inverse."""
    return max(1 - max(n.input_correlation for n in neurons), tuning.MIN_DECORRELATION)
