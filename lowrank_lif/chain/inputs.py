"""A group of neurons and its input, in a canonical form that serves as the key of all caches.

Neurons do not act on each other, so any subset of them is a closed system. Two subsets that differ
only in their neurons' numbers get equal descriptions here, and are solved once.
"""

import re
from collections import defaultdict
from collections.abc import Iterable, Sequence
from functools import cached_property
from itertools import combinations
from math import fsum, log1p
from typing import Any, NamedTuple

import numpy as np

from .._memo import Memo
from .._resources import TooLargeError, check_memory
from ..model.neurons import NeuronModel
from ..model.population import Population

_MOST_EVENTS = 1e6
_MOST_THINNED = 4
_KEPT_SUBSYSTEMS = 16


class Stream(NamedTuple):
    """Poisson events, `events` a step on average, with one weight for each neuron they reach."""

    events: float
    weights: tuple[float, ...]
    amplitude: Any
    reversal: float | None
    p_copy: float = 1.0


class DrivenNeuron(NamedTuple):
    """A neuron with all its input.

    `coherence` is its largest input correlation with another neuron, and `lockstep` the largest
    with one of about the same time constant.
    """

    model: NeuronModel
    dt: float
    streams: tuple[Stream, ...]
    coherence: float
    lockstep: float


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
        self._subsystems = Memo(_KEPT_SUBSYSTEMS)
        self._weights: list[dict[int, float]] = [{} for _ in population.neurons]
        for number, source in enumerate(population.sources):
            for target, weight in zip(source.targets, source._weights, strict=True):
                if source.rate * source._p_copy > 0 and weight != 0:
                    self._weights[target][number] = weight

    @cached_property
    def neurons(self) -> list[DrivenNeuron]:
        """Each neuron with its input."""
        dt = self.population.dt
        return [
            DrivenNeuron(model, dt, _merged(s for _, s in self._streams([i])), *coherence)
            for i, (model, coherence) in enumerate(
                zip(self.population.neurons, self._coherences(), strict=True)
            )
        ]

    @cached_property
    def originals(self) -> list[int]:
        """For each neuron, the first that is its exact copy: same model, and the same events."""
        first: dict[Any, int] = {}
        found = []
        for i, (model, weights) in enumerate(
            zip(self.population.neurons, self._weights, strict=True)
        ):
            certain = weights and all(self.population.sources[s]._p_copy == 1 for s in weights)
            found.append(first.setdefault((model, tuple(weights.items())) if certain else i, i))
        return found

    @cached_property
    def _order(self) -> list[int]:
        names = [_name(neuron) for neuron in self.neurons]
        return np.argsort(np.argsort(names, kind="stable")).tolist()

    def kinds(self) -> list[list[int]]:
        """Sort the neurons into kinds, within which any can stand in for another in a pair."""
        found, sources = defaultdict(list), self.population.sources
        for i, weights in enumerate(self._weights):
            shared = tuple((s, w) for s, w in weights.items() if len(sources[s].targets) > 1)
            found[self.neurons[i], shared].append(i)
        return list(found.values())

    def components(self, indices: Iterable[int]) -> list[tuple[int, ...]]:
        """Split neurons into sets that share no input, each in canonical order."""
        parts: list[tuple[list[int], set[int]]] = []
        for i in dict.fromkeys(indices):
            members, sources = [i], set(self._weights[i])
            for part in [part for part in parts if not part[1].isdisjoint(sources)]:
                parts.remove(part)
                members, sources = members + part[0], sources | part[1]
            parts.append((members, sources))
        return [tuple(sorted(members, key=self._order.__getitem__)) for members, _ in parts]

    def subsystem(self, indices: Sequence[int]) -> Subsystem:
        """Describe the neurons `indices`, in that order, as a closed system."""
        return self._subsystems(tuple(indices), lambda: self._subsystem(indices))

    def _subsystem(self, indices: Sequence[int]) -> Subsystem:
        reach: dict[tuple[int, ...], list[Stream]] = defaultdict(list)
        groups = []
        for members, stream in self._streams(indices):
            if stream.p_copy < 1:
                groups.append(Group(members, (stream,)))
            else:
                reach[members].append(stream)
        private = tuple(_merged(reach.pop((k,), [])) for k in range(len(indices)))
        groups += [Group(members, _merged(streams)) for members, streams in reach.items()]
        groups.sort(key=lambda group: (-len(group.members), _name(group)))
        return Subsystem(tuple(self.neurons[i] for i in indices), private, tuple(groups))

    def _streams(self, indices: Sequence[int]) -> Iterable[tuple[tuple[int, ...], Stream]]:
        """Yield each source as the neurons `indices` see it, with the positions that it reaches."""
        for number in sorted(set().union(*(self._weights[i] for i in indices))):
            source = self.population.sources[number]
            weights = {
                k: self._weights[i][number]
                for k, i in enumerate(indices)
                if number in self._weights[i]
            }
            count, p, size = source.rate * self.population.dt / 1000, source._p_copy, len(weights)
            amplitude, reversal = source._amplitude, source.reversal
            if count > _MOST_EVENTS:
                raise TooLargeError(
                    f"rate={source.rate:g} Hz is {count:.3g} events a step, and the limit is "
                    f"{_MOST_EVENTS:.0e}. Give a lower rate, and its mean effect as a drive."
                )
            if p == 1 or (size > 2 and amplitude is None):
                yield tuple(weights), Stream(count, (*weights.values(),), amplitude, reversal, p)
                continue
            if size > _MOST_THINNED:
                raise TooLargeError(
                    f"A MIP source with drawn amplitudes reaches {size} of these neurons, and the "
                    f"limit is {_MOST_THINNED}. Ask for fewer at once, or give it a fixed weight."
                )
            # Thinned events are Poisson again, one stream for each subset that keeps them.
            for kept in range(1, size + 1):
                share = count * p**kept * (1 - p) ** (size - kept)
                for members in combinations(weights, kept):
                    chosen = tuple(weights[k] for k in members)
                    yield members, Stream(share, chosen, amplitude, reversal)

    def _coherences(self) -> list[list[float]]:
        sources, size = self.population.sources, len(self._weights)
        job = f"A population of {size} neurons and {len(sources)} sources"
        check_memory(24.0 * size * (size + len(sources)), job, "Solve it in parts.")
        loads, thinning = np.zeros((size, len(sources))), np.array([s._p_copy for s in sources])
        for i, (model, weights) in enumerate(
            zip(self.population.neurons, self._weights, strict=True)
        ):
            for number, weight in weights.items():
                source = sources[number]
                mean, variance = source._amplitude._moments() if source._amplitude else (1.0, 0.0)
                if source.reversal is not None:
                    weight *= source.reversal - 0.5 * (model.v_th + model.v_reset) or 1.0
                loads[i, number] = weight * np.sqrt(source.rate * (mean**2 + variance))
        scales = np.sqrt(loads**2 @ thinning)
        loads *= thinning / np.where(scales > 0, scales, 1.0)[:, None]
        correlations = np.abs(loads @ loads.T)
        correlations[np.equal.outer(self.originals, self.originals)] = 0.0
        scales = np.log([model.tau_m for model in self.population.neurons])
        alike = np.abs(scales[:, None] - scales) < 0.2
        found = [correlations.max(axis=1), (correlations * alike).max(axis=1)]
        return np.round(found, 3).T.tolist()


def conductance(fraction: float) -> float:
    """Return what adds up over events that each move a `fraction` of the way to reversal."""
    return -log1p(-fraction)


def rounded(value: float) -> float:
    """Drop round-off, so that numbers which differ by it alone make equal keys."""
    return float(f"{value:.13g}")


def _name(description: Any) -> str:
    """Spell a description for sorting, without the addresses that differ between processes."""
    return re.sub(r" at 0x\w+", "", repr(description))


def _merged(streams: Iterable[Stream]) -> tuple[Stream, ...]:
    counts = defaultdict(list)
    for stream in streams:
        counts[stream[1:]].append(stream.events)
    merged = [Stream(rounded(fsum(found)), *kind) for kind, found in counts.items()]
    return tuple(sorted(merged, key=lambda s: (-s.events, -s.weights[0], _name(s))))
