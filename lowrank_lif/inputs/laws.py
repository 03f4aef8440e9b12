"""Discrete probability laws on a vector space: sums of them, and fewer atoms for the same law."""

import math
from typing import NamedTuple

import numpy as np
from scipy.special import gammaln, xlogy

from ..tuning import Fitted

# The share of a thinned law's atoms that is set aside for its heaviest, which stay as they are.
# They make discontinuities in the voltage's density, which binning would move.
HEAVY_SHARE: Fitted[float] = 0.25
# An atom counts as a jump that really occurs, and not as a node of a quadrature, from this share of
# the probability of any event on. Much less, and cells get edges for the nodes of a smooth law.
REAL_ATOM: Fitted[float] = 0.05
# In a sum or product of two smooth laws, each keeps this many times the square root of the atoms
# that the result may have. The cost of the sum grows with the square of this factor.
SMOOTH_ATOMS: Fitted[float] = 4.0

# A probability that is lost in the round-off of 1.
NEGLIGIBLE = 1e-16
# A voltage this close (mV) below an edge is on it, as the round-off of a sum of weights.
ROUND_OFF = 1e-9


class Law(NamedTuple):
    """Atoms at `points` (n, d), with their `masses` (n,)."""

    points: np.ndarray
    masses: np.ndarray

    def scaled(self, direction: np.ndarray) -> "Law":
        """Return the law of this scalar times a vector."""
        return Law(self.points * direction, self.masses)


def certain(dimension: int) -> Law:
    """Return the law of the zero vector."""
    return Law(np.zeros((1, dimension)), np.ones(1))


def poisson(mean: float) -> Law:
    """Return the law of a Poisson count."""
    reach = 9 * np.sqrt(mean) + 25
    counts = np.arange(max(0, int(mean - reach)), int(mean + reach), dtype=np.float64)
    return pruned(counts[:, None], np.exp(xlogy(counts, mean) - mean - gammaln(counts + 1)))


def bernoulli(probability: float) -> Law:
    """Return the law of a count that is 1 with this probability, and otherwise 0."""
    return pruned(np.array([[0.0], [1.0]]), np.array([1 - probability, probability]))


def compound_poisson(mean: float, amplitude: Law, quota: int) -> Law:
    """Return the law of a sum of Poisson many amplitudes, by scaling and squaring."""
    halvings = max(0, int(np.ceil(np.log2(mean / 0.25))))
    counts = poisson(mean / 2**halvings)
    powers = [certain(amplitude.points.shape[1]), amplitude][: len(counts.masses)]
    for mass in counts.masses[2:]:
        # The rarer the count, the fewer atoms it deserves.
        few = max(math.isqrt(quota), int(quota * (mass / counts.masses[1]) ** 0.25))
        powers.append(added(powers[-1], amplitude, few))
    masses = [mass * power.masses for mass, power in zip(counts.masses, powers, strict=True)]
    total = Law(np.concatenate([power.points for power in powers]), np.concatenate(masses))
    total = thinned(pruned(*distinct(total)[0]), quota)
    for _ in range(halvings):
        total = added(total, total, quota)
    return total


def added(first: Law, second: Law, quota: int) -> Law:
    """Return the law of the sum of two independent vectors, in about `quota` atoms at most."""
    pairs, few = [(first, second)], smooth_atoms(quota)
    if min(len(first.masses), len(second.masses)) > few and not _on_lattice(first):
        (peaks, rest), (other_peaks, other_rest) = _split(first), _split(second)
        smooth = thinned(rest, few), thinned(other_rest, few)
        pairs = [(peaks, second), (rest, other_peaks), smooth]
    points, masses = [], []
    for a, b in pairs:
        products = np.outer(a.masses, b.masses)
        i, j = np.nonzero(products > 1e-3 * NEGLIGIBLE)
        points.append(a.points[i] + b.points[j])
        masses.append(products[i, j])
    merged, _ = distinct(Law(np.concatenate(points), np.concatenate(masses)))
    return thinned(pruned(*merged), quota)


def smooth_atoms(quota: int) -> int:
    """Return the atoms for each of two laws that smooth each other, in a result of `quota`."""
    return int(SMOOTH_ATOMS * math.isqrt(quota))


def _on_lattice(law: Law) -> bool:
    return len(law.masses) < 3 or bool(np.ptp(np.diff(np.sort(sort_keys(law.points)))) < 1e-9)


def _split(law: Law) -> tuple[Law, Law]:
    heavy = law.masses > REAL_ATOM * (1 - law.masses.max())
    return Law(law.points[heavy], law.masses[heavy]), Law(law.points[~heavy], law.masses[~heavy])


def distinct(law: Law) -> tuple[Law, np.ndarray]:
    """Merge atoms that differ by round-off alone; also return where each one went."""
    keys = sort_keys(law.points)
    order = np.argsort(keys)
    opens = np.append(True, np.diff(keys[order]) > 1e-10)
    labels = np.empty(len(keys), dtype=np.intp)
    labels[order] = np.cumsum(opens) - 1
    return Law(law.points[order[opens]], np.bincount(labels, law.masses)), labels


def sort_keys(points: np.ndarray) -> np.ndarray:
    """Project on a direction so irrational that distinct points stay distinct."""
    return points @ np.pi ** (np.arange(points.shape[1]) / math.e)


def heaviest(masses: np.ndarray, quota: int) -> np.ndarray:
    """Mark the heaviest atoms, of those that outweigh the average one of a law of `quota`."""
    marks = np.zeros(len(masses), dtype=bool)
    marks[np.argsort(-masses)[: int(HEAVY_SHARE * quota)]] = True
    return marks & (masses > (masses.sum() - masses.max()) / quota)


def thinned(law: Law, quota: int) -> Law:
    """Return about `quota` atoms at most, of the same mean and covariance.

    Heavy atoms stay. The rest are binned, and each bin keeps two atoms on each of its axes.
    """
    if len(law.masses) <= quota:
        return law
    heavy = heaviest(law.masses, quota)
    points, masses = law.points[~heavy], law.masses[~heavy]
    centred = points - masses @ points / masses.sum()
    variances, axes = np.linalg.eigh((centred.T * masses) @ centred)
    along = (centred @ axes[:, variances > 1e-13 * variances[-1]]).T
    dimension = len(along)
    bins = max(2, round(((quota - heavy.sum()) / (2 * dimension)) ** (1 / dimension)))
    cells = np.zeros(len(masses), dtype=np.int64)
    for values in along:
        edges = panel_edges(values, masses, bins)[1:-1]
        cells = np.unique(cells * bins + np.searchsorted(edges, values), return_inverse=True)[1]
    light = _two_point_rules(points, masses, cells, dimension)
    merged = Law(np.vstack([law.points[heavy], light[0]]), np.append(law.masses[heavy], light[1]))
    return distinct(merged)[0]


def panel_edges(values: np.ndarray, masses: np.ndarray, count: int) -> np.ndarray:
    """Cut the range of `values` into `count` panels, narrow where the mass is dense."""
    order = np.argsort(values)
    values, masses = values[order], masses[order]
    # Pooling neighbours first keeps the measure from depending on how the atoms cluster.
    cuts = np.unique(np.linspace(0, len(values) - 1, 8 * count).astype(np.intp))
    values, masses = values[cuts], np.add.reduceat(masses, cuts)
    measure = np.cumsum(
        np.append(0.0, (masses[:-1] + masses[1:]) ** 0.25 * np.diff(values) ** 0.75)
    )
    return np.interp(np.linspace(0, measure[-1], count + 1), measure, values)


def in_panels(law: Law, edges: np.ndarray) -> Law:
    """Return a scalar `law` as two atoms between neighbouring `edges`, by Gauss's rule."""
    cells = np.unique(np.searchsorted(edges, law.points[:, 0]), return_inverse=True)[1]
    return _two_point_rules(law.points, law.masses, cells, 1)


def _two_point_rules(
    points: np.ndarray, masses: np.ndarray, cells: np.ndarray, dimension: int
) -> Law:
    totals = np.bincount(cells, masses)
    shares = masses / totals[cells]

    def means(values: np.ndarray) -> np.ndarray:
        columns = values.reshape(len(values), -1).T
        found = np.stack([np.bincount(cells, shares * column) for column in columns], axis=1)
        return found.reshape(len(totals), *values.shape[1:])

    centres = means(points)
    offsets = points - centres[cells]
    variances, axes = np.linalg.eigh(means(offsets[:, :, None] * offsets[:, None, :]))
    variances, axes = np.maximum(variances[:, -dimension:], 1e-30), axes[:, :, -dimension:]
    skew = 0.5 * means(np.einsum("pd,pda->pa", offsets, axes[cells]) ** 3) / variances
    half = np.sqrt(skew**2 + dimension * variances)
    steps = np.stack([skew + half, skew - half])
    weights = np.abs(steps[::-1]) / (2 * half * dimension) * totals[:, None]
    atoms = centres[:, None, :] + steps[..., None] * axes.swapaxes(1, 2)
    return Law(atoms.reshape(-1, points.shape[1]), weights.ravel())


def pruned(points: np.ndarray, masses: np.ndarray) -> Law:
    """Return the law of these atoms, without those that are negligible."""
    kept = masses > NEGLIGIBLE
    return Law(points[kept], masses[kept] / masses[kept].sum())
