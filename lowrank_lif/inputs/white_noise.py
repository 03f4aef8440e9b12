"""White noise as streams: Gaussians that are drawn once a step, and their constant mean.

Only the noise's covariance matters, so a few neurons get the fewest shared draws that have it.
"""

from collections import defaultdict
from collections.abc import Iterator, Sequence
from math import hypot, sqrt

import numpy as np

from ..model.moments import common_factors
from ..model.population import Population
from .streams import ONCE, Normal, Stream, rounded


class WhiteInput:
    """Each neuron's `means` in one step, and its `weights` for each source's draw, in mV."""

    def __init__(self, population: Population) -> None:
        self.weights: list[dict[int, float]] = [{} for _ in population.neurons]
        ratios = [population.dt / getattr(cell, "tau_m", np.inf) for cell in population.neurons]
        for number, noise in population._white_noise.items():
            for target, sigma, _ in noise._each:
                if sigma:
                    self.weights[target][number] = sigma * sqrt(ratios[target])
        self.means = [mu * x for mu, x in zip(population._white_means, ratios, strict=True)]

    def streams(self, indices: Sequence[int]) -> Iterator[tuple[tuple[int, ...], Stream]]:
        """Yield the streams of the neurons `indices`, each with the positions that it reaches."""
        for k, i in enumerate(indices):
            if self.means[i]:
                yield (k,), Stream(ONCE, (rounded(self.means[i]),), None, None)
        if not (numbers := sorted({number for i in indices for number in self.weights[i]})):
            return
        draws = _joined(np.array([[self.weights[i].get(n, 0.0) for i in indices] for n in numbers]))
        # Larger groups keep the sources' own structure, which is mostly the sparser.
        if len(indices) <= 3 and np.sum(np.count_nonzero(draws, axis=1) > 1) > 1:
            draws = _joined(_fewest_shared(draws))
        for draw in draws:
            (members,) = np.nonzero(draw)
            weights = tuple(map(rounded, draw[members]))
            yield tuple(members.tolist()), Stream(ONCE, weights, Normal(), None)


def _joined(draws: np.ndarray) -> np.ndarray:
    """Join the rows of `draws` that differ only by a factor."""
    sizes = defaultdict(list)
    for draw in draws[draws.any(axis=1)]:
        first = draw[np.flatnonzero(draw)[0]]
        sizes[tuple(float(f"{x:.11g}") + 0.0 for x in draw / first)].append(first)
    return np.array([hypot(*sizes[key]) * np.array(key) for key in sorted(sizes)])


def _fewest_shared(draws: np.ndarray) -> np.ndarray:
    """Return rows with the covariance of `draws`: a private one a neuron, and few shared ones."""
    spreads = np.linalg.norm(draws, axis=0)
    units = draws / np.where(spreads > 0, spreads, 1.0)
    correlations = np.where(np.eye(len(spreads), dtype=bool), 1.0, units.T @ units).round(11)
    _, shared = common_factors(correlations)
    if len(shared) > 1 and (product := np.prod(others := correlations[[1, 0, 0], [2, 2, 1]])) > 0:
        # One factor serves three neurons, if it leaves each a private part.
        single = sqrt(product) / others
        shared = single[None] if np.abs(single).max() < 1 else shared
    private = np.sqrt(np.maximum(1 - np.sum(shared**2, axis=0), 0.0).round(10))
    return np.vstack([shared, np.diag(private)]) * spreads
