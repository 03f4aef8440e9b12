"""Random input for many trials and steps at once."""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ...model.population import Population
from ...model.sources import Source
from ...model.variables import receiver, signs, variables_of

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


class Table:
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

    Voltages are counted from `origins`, one a neuron.
    """

    def __init__(self, population: Population, origins: np.ndarray) -> None:
        self.dt, self.origins = population.dt, origins
        sources = [source for source in population.sources if is_active(source)]
        self.has_conductances = any(source.reversal is not None for source in sources)
        self.neurons, self.variables = population.neurons, variables_of(population)
        # Each further variable has a row of its own, after those of the neurons.
        starts = len(origins) + np.cumsum([0, *map(len, self.variables.values())])
        self.rows = dict(zip(self.variables, map(slice, starts, starts[1:]), strict=True))
        self.size = int(starts[-1])
        self.eventwise: list[Source] = []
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
        self.tables = [(route, Table(*part)) for route, parts in sums.items() for part in parts]

    def draw(self, rng: np.random.Generator, steps: int, trials: int) -> np.ndarray:
        """An array (kind, step, row, trial) that takes V to ``V * out[1] + out[0]``.

        Without conductances it has no ``out[1]``.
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
        if self.has_conductances:
            current, conductance, pull = totals
            fraction = -np.expm1(-conductance)
            current += fraction * pull / np.maximum(conductance, 1e-300)

            np.exp(-conductance, out=conductance)
        return totals[:2]

    def _add_events(
        self, totals: np.ndarray, source: Source, rng: np.random.Generator, cells: int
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

    def _add(
        self,
        totals: np.ndarray,
        target: int,
        reversal: float | None,
        sizes: np.ndarray,
        sign: float,
    ) -> None:
        sizes = sizes.reshape(totals.shape[1], -1)
        own = self.variables.get(target, ())
        if own and (variable := receiver(self.neurons[target], sign, reversal)) in own:
            totals[0, :, self.rows[target].start + own.index(variable)] += sizes
        elif reversal is None:
            totals[0, :, target] += sizes
        else:
            totals[1, :, target] += sizes
            totals[2, :, target] += sizes * (reversal - self.origins[target])


def is_active(source: Source) -> bool:
    """Whether the source ever moves a voltage."""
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
