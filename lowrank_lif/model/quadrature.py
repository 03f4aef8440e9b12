"""Replace a probability distribution by few atoms that keep its moments and its tails."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cache

import numpy as np
from numpy.polynomial import legendre

Atoms = tuple[np.ndarray, np.ndarray]
Function = Callable[[np.ndarray], np.ndarray]

_RESOLVED_TAIL = 1e-12
_PANEL_ERROR = 1e-14
_MOST_PANELS = 20_000


def moments(values: np.ndarray, probabilities: np.ndarray) -> tuple[float, float]:
    """Mean and variance of atoms."""
    mean = probabilities @ values
    return float(mean), float(probabilities @ (values - mean) ** 2)


def compress(atoms: Atoms, count: int, refine: Callable[[np.ndarray], Atoms] | None) -> Atoms:
    """At most `count` atoms (6 if that is more), from ascending ones: two for each interval.

    For a continuous law, `refine` gives finer atoms whose panels end at the intervals' edges.
    """
    values, probabilities = atoms
    if refine or len(values) > count:
        lower, inner, upper = _interval_edges(values, probabilities, count // 2)
        edges = np.concatenate([lower, inner, upper])
        if refine:
            values, probabilities = refine(edges)
        cuts = np.searchsorted(values, edges)
        groups = zip(np.split(values, cuts), np.split(probabilities, cuts), strict=True)
        anchors = {0: -1} if lower.size else {}
        anchors |= {len(edges): 0} if upper.size else {}
        rules = [_two_points(*group, anchors.get(k)) for k, group in enumerate(groups)]
        values, probabilities = (np.concatenate(part) for part in zip(*rules, strict=True))
    table = values.copy(), probabilities / probabilities.sum()
    for array in table:
        array.flags.writeable = False  # tables are cached
    return table


def _interval_edges(
    values: np.ndarray, probabilities: np.ndarray, intervals: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The edge of the far lower tail (if there is one), the inner edges, and the upper one."""
    mean, variance = moments(values, probabilities)
    spread = np.sqrt(variance)
    first = np.searchsorted(np.cumsum(probabilities), _RESOLVED_TAIL)
    last = len(values) - 1 - np.searchsorted(np.cumsum(probabilities[::-1]), _RESOLVED_TAIL)
    lower = values[[first] if values[first] - values[0] > spread / 10 else []]
    upper = values[[last] if values[-1] - values[last] > spread / 10 else []]

    # The axis turns logarithmic far out, so that heavy tails leave enough intervals for the bulk.
    # On it, most edges have the density pdf^(1/4); the rest lie evenly, to resolve rare events.
    widths = np.gradient(np.arcsinh((values - mean) / (2 * spread)))[first : last + 1]
    share = probabilities[first : last + 1] ** 0.25 * widths**0.75
    share = 0.7 * share / share.sum() + 0.3 * widths / widths.sum()
    levels = np.linspace(0, 1, max(intervals - lower.size - upper.size, 1) + 1)[1:-1]
    return lower, np.interp(levels, np.cumsum(share) - share / 2, values[first : last + 1]), upper


def _two_points(values: np.ndarray, masses: np.ndarray, anchor: int | None) -> Atoms:
    """Gauss's rule, or with one node at ``values[anchor]`` Radau's.

    Radau's needs no third moment, which a tail may lack.
    """
    if len(values) <= 2:
        return values, masses
    mass = masses.sum()
    mean, variance = moments(values, masses / mass)
    if variance <= (1e-14 * mean) ** 2:
        return np.array([mean]), np.array([mass])
    standard = (values - mean) / np.sqrt(variance)
    if anchor is None or standard[anchor] == 0:
        skewness = masses / mass * standard @ standard**2
        node = np.copysign(abs(skewness) / 2 + np.hypot(1, skewness / 2), skewness)
    else:
        node = standard[anchor]
    nodes = np.sort([node, -1 / node])
    return np.clip(mean + np.sqrt(variance) * nodes, values[0], values[-1]), mass / (1 + nodes**2)


@cache
def _rules() -> tuple[Atoms, Atoms]:
    """Gauss's and Lobatto's rules of degree 15 on [0, 1]."""
    nodes, weights = legendre.leggauss(8)
    polynomial = legendre.Legendre.basis(8)
    closed = np.concatenate([[-1], polynomial.deriv().roots().real, [1]])
    return ((nodes + 1) / 2, weights / 2), ((closed + 1) / 2, 1 / (72 * polynomial(closed) ** 2))


@dataclass(frozen=True)
class ContinuousLaw:
    """A continuous law, with what it takes to integrate over it."""

    pdf: Function
    cdf: Function
    edges: np.ndarray
    """Panels that cover the law. They are halved where the density needs it."""
    mean: float
    spread: float

    def atoms(self, cuts: np.ndarray | tuple[()] = ()) -> Atoms:
        """Ascending nodes and masses of an adaptive quadrature with no panel across `cuts`."""
        edges = np.union1d(self.edges, cuts)
        left, right = edges[:-1], edges[1:]
        found = []
        while left.size:
            # The closed rule notices jumps and poles that lie outside the open rule's nodes.
            (nodes, masses), (_, closed) = (self._apply(rule, left, right) for rule in _rules())
            with np.errstate(invalid="ignore"):
                error = np.abs(masses.sum(axis=1) - closed.sum(axis=1))
            leverage = 1 + ((nodes[:, 4] - self.mean) / self.spread) ** 2
            good = error * leverage <= _PANEL_ERROR
            found.append((nodes[good].ravel(), masses[good].ravel()))
            middle = (left + right) / 2
            narrow = right - left < 1e-11 * self.spread + 1e-14 * np.abs(middle)
            stuck = ~good & (narrow | (left.size > _MOST_PANELS))
            if stuck.any():
                found.append((middle[stuck], self.cdf(right[stuck]) - self.cdf(left[stuck])))
            split = ~good & ~stuck
            left, right = np.r_[left[split], middle[split]], np.r_[middle[split], right[split]]
        values, masses = (np.concatenate(part) for part in zip(*found, strict=True))
        return merge(values, masses)

    def _apply(self, rule: Atoms, left: np.ndarray, right: np.ndarray) -> Atoms:
        width = (right - left)[:, None]
        nodes = left[:, None] + width * rule[0]
        return nodes, self.pdf(nodes) * width * rule[1]


def merge(values: np.ndarray, masses: np.ndarray) -> Atoms:
    """The atoms that have mass, ascending, each value once."""
    distinct, position = np.unique(values[masses > 0], return_inverse=True)
    return distinct, np.bincount(position, masses[masses > 0])
