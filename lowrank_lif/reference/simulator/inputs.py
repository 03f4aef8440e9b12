"""Random input for many trials and steps at once."""

from collections import defaultdict
from collections.abc import Mapping
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ...model.population import Population
from ...model.sources import EventSource, Source, WhiteNoise
from ...model.variables import Variable, receiver, signs, synaptic_times, variables_of

# Outcomes rarer than this per step are left out: no run is long enough to meet one.
_NEVER = 1e-18
_MOST_OUTCOMES = 4096
_EVENTS_AT_ONCE = 2**17

Outcomes = tuple[np.ndarray, np.ndarray]


class Route(NamedTuple):
    """Where a drawn number goes: to `targets`, times `scales`, as a conductance or a current."""

    targets: tuple[int, ...]
    scales: tuple[float, ...]
    reversal: float | None
    sign: float = 0.0  # of the number, where that decides the variable that it goes to


class LookupSampler:
    """Exact draws from a finite distribution, at one look-up each.

    Each value fills as many whole slots as its probability covers. A draw that lands in one of
    the few slots left over is made again, from the probability left over.
    """

    def __init__(self, values: np.ndarray, probabilities: np.ndarray) -> None:
        self.bits = min(16, len(values).bit_length() + 7)
        shares = probabilities / probabilities.sum() * 2**self.bits
        copies = shares.astype(np.intp)
        self.values = values
        self.slots = np.repeat(values, copies)
        self.left_over = np.cumsum(shares - copies)

    def draw(self, rng: np.random.Generator, count: int) -> np.ndarray:
        """`count` independent values."""
        words = rng.bit_generator.random_raw((count + 3) // 4).view(np.uint16)[:count]
        words >>= 16 - self.bits
        drawn = self.slots.take(words, mode="clip")
        (again,) = (words >= len(self.slots)).nonzero()
        levels = rng.random(len(again)) * self.left_over[-1]
        drawn[again] = self.values[self.left_over.searchsorted(levels)]
        return drawn


class Input:
    """The summed events of a population's sources, step by step.

    Voltages are counted from `origins`, one a neuron. Neurons have the further `variables` that
    their input needs, unless those are given.
    """

    def __init__(
        self,
        population: Population,
        origins: np.ndarray,
        variables: Mapping[int, tuple[Variable, ...]] | None = None,
    ) -> None:
        self.dt, self.origins = population.dt, origins
        sources = list(filter(is_active, population._event_sources.values()))
        senders = [*sources, *population._active_synapses]
        self.has_conductances = any(sender.reversal is not None for sender in senders)
        self.neurons, self.variables = population.neurons, variables or variables_of(population)
        # Each further variable has a row of its own, after those of the neurons.
        starts = len(origins) + np.cumsum([0, *map(len, self.variables.values())])
        self.rows = dict(zip(self.variables, map(slice, starts, starts[1:]), strict=True))
        self.size = int(starts[-1])
        self.eventwise: list[EventSource] = []
        sums: dict[Route, list[Outcomes]] = defaultdict(list)
        for source in sources:
            if source._amplitude is not None or source._p_copy < 1:
                self.eventwise.append(source)
                continue
            sizes = _additive(np.array(source._weights), source.reversal)
            largest = sizes[np.abs(sizes).argmax()]
            sign = np.sign(largest) if self.variables.keys() & source.targets else 0.0
            route = Route(
                source.targets, tuple(np.round(sizes / largest, 14)), source.reversal, sign
            )
            counts, probabilities = _poisson(source.rate * self.dt / 1000)
            _include(sums[route], (counts * largest, probabilities))
        self.tables = [
            (route, LookupSampler(*part)) for route, parts in sums.items() for part in parts
        ]
        self.white, self.means = list(population._white_noise.values()), population._white_means

    def draw(self, rng: np.random.Generator, steps: int, trials: int) -> np.ndarray:
        """Sums (kind, step, row, trial) of the jumps, the conductances, and those times reversals.

        Without conductances there is only the first kind.
        """
        cells = steps * trials
        totals = np.zeros((3 if self.has_conductances else 1, steps, self.size, trials))
        for route, table in self.tables:
            drawn = table.draw(rng, cells)
            for target, scale in zip(route.targets, route.scales, strict=True):
                sizes = drawn if scale == 1 else scale * drawn
                self._add(totals, target, route.reversal, sizes, route.sign * scale)
        for source in self.eventwise:
            self._add_events(totals, source, rng, cells)
        for noise in self.white:
            self._add_noise(totals, noise, rng, cells)
        for target, mu in enumerate(self.means):
            if mu:
                mean = mu * self.dt / self.neurons[target].tau_m
                self._add(totals, target, None, np.full(steps, mean), mu)
        return totals

    def terms(
        self, target: int, weight: float, reversal: float | None
    ) -> list[tuple[int, int, float]]:
        """The kind and the row of each sum that one event adds to, and what it adds."""
        size = float(_additive(np.array(weight), reversal))
        return [(kind, row, size * x) for kind, row, x in self._places(target, reversal, weight)]

    def _add_events(
        self, totals: np.ndarray, source: EventSource, rng: np.random.Generator, cells: int
    ) -> None:
        events = rng.poisson(source.rate * self.dt / 1000 * cells)
        for done in range(0, events, _EVENTS_AT_ONCE):
            count = min(_EVENTS_AT_ONCE, events - done)
            where = rng.integers(cells, size=count)
            law = source._amplitude
            amplitudes = np.ones(count) if law is None else law._sample(rng, count)
            for target, weight in zip(source.targets, source._weights, strict=True):
                sizes = _additive(weight * amplitudes, source.reversal)
                if source._p_copy < 1:
                    sizes *= rng.random(count) < source._p_copy
                own = signs(law) if target in self.variables else [1.0]
                for sign in own:
                    part = sizes * (sign * amplitudes > 0) if len(own) > 1 else sizes
                    summed = np.bincount(where, part, cells)
                    self._add(totals, target, source.reversal, summed, sign * weight)

    def _add_noise(
        self, totals: np.ndarray, noise: WhiteNoise, rng: np.random.Generator, cells: int
    ) -> None:
        reached = [(target, sigma) for target, sigma, _ in noise._each if sigma]
        # Two filters take a draw each.
        has_two = any(len({*synaptic_times(self.neurons[k])}) > 1 for k, _ in reached)
        for side in (1.0, -1.0)[: bool(reached) + has_two]:
            drawn = rng.standard_normal(cells)
            for target, sigma in reached:
                spread = sigma * np.sqrt(self.dt / self.neurons[target].tau_m / (1 + has_two))
                self._add(totals, target, None, spread * drawn, side)

    def _add(
        self,
        totals: np.ndarray,
        target: int,
        reversal: float | None,
        sizes: np.ndarray,
        sign: float,
    ) -> None:
        sizes = sizes.reshape(totals.shape[1], -1)
        for kind, row, factor in self._places(target, reversal, sign):
            totals[kind, :, row] += sizes if factor == 1 else sizes * factor

    def _places(
        self, target: int, reversal: float | None, sign: float
    ) -> list[tuple[int, int, float]]:
        """The kind and the row of each sum that takes such events, and a factor for their size."""
        own = self.variables.get(target, ())
        if own and (variable := receiver(self.neurons[target], sign, reversal)) in own:
            return [(0, self.rows[target].start + own.index(variable), 1.0)]
        if reversal is None:
            return [(0, target, 1.0)]
        return [(1, target, 1.0), (2, target, reversal - self.origins[target])]


def combine(totals: np.ndarray) -> None:
    """Change three kinds of sums in place, so that they take V to ``V * totals[1] + totals[0]``."""
    current, conductance, pull = totals
    fraction = -np.expm1(-conductance)
    current += fraction * pull / np.maximum(conductance, 1e-300)
    np.exp(-conductance, out=conductance)


def is_active(source: Source) -> bool:
    """Whether the source ever moves a voltage."""
    if isinstance(source, WhiteNoise):
        return any(sigma or mu for _, sigma, mu in source._each)
    return source.rate * source._p_copy > 0 and any(source._weights)


def _additive(weights: np.ndarray, reversal: float | None) -> np.ndarray:
    """What adds up over the events of a step: jumps, or conductances."""
    return weights if reversal is None else -np.log1p(-weights)


def _poisson(mean: float) -> Outcomes:
    reach = 10 * np.sqrt(mean) + 25
    counts = np.arange(max(0, int(mean - reach)), int(mean + reach))
    probabilities = np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1))
    return counts[probabilities > _NEVER], probabilities[probabilities > _NEVER]


def _include(parts: list[Outcomes], new: Outcomes) -> None:
    """Add an independent term to the last of `parts` if the sum stays small, or else after it."""
    if parts and len(parts[-1][0]) * len(new[0]) <= 256 * _MOST_OUTCOMES:
        probabilities = np.outer(parts[-1][1], new[1])
        possible = probabilities > _NEVER
        values = np.add.outer(parts[-1][0], new[0])[possible]
        _, first, same = np.unique(values.round(13), return_index=True, return_inverse=True)
        if len(first) <= _MOST_OUTCOMES:
            parts[-1] = values[first], np.bincount(same, probabilities[possible])
            return
    parts.append(new)
