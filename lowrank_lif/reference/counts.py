"""Statistics of spike counts in windows that tile each trial."""

import numpy as np

from .recording import Estimated, Recording, jackknife


def correlation(record: Recording, i: int, j: int, width: int) -> Estimated:
    """The correlation of counts in `width` steps, and its standard error."""

    def statistic(n: np.ndarray, *sums: np.ndarray) -> np.ndarray:
        x, y, xx, yy, xy = sums
        return (xy - x * y / n) / np.sqrt((xx - x * x / n) * (yy - y * y / n))

    (at_x, x), (at_y, y) = _counts(record, (i,), width), _counts(record, (j,), width)
    both, in_x, in_y = np.intersect1d(at_x, at_y, assume_unique=True, return_indices=True)
    terms = [(at_x, x), (at_y, y), (at_x, x**2), (at_y, y**2), (both, x[in_x] * y[in_y])]
    return jackknife(statistic, _windows(record, width), *(record.per_block(*t) for t in terms))


def fano_factor(record: Recording, i: int, width: int) -> Estimated:
    """The variance of the count in `width` steps over its mean, and the standard error."""
    at, x = _counts(record, (i,), width)
    sums = _windows(record, width), record.per_block(at, x), record.per_block(at, x**2)
    return jackknife(lambda n, x, xx: (xx - x * x / n) / (n - 1) / (x / n), *sums)


def distribution(record: Recording, neurons: tuple[int, ...], width: int) -> Estimated:
    """P(the neurons fire k spikes in all in `width` steps), and the standard errors."""
    at, counts = _counts(record, neurons, width)
    found = record.histogram(at, counts, counts.max(initial=0) + 1)
    found[:, 0] = _windows(record, width) - found.sum(axis=1)
    return jackknife(lambda found: found / found.sum(), found)


def _counts(
    record: Recording, neurons: tuple[int, ...], width: int
) -> tuple[np.ndarray, np.ndarray]:
    """Where each window with spikes starts, and how many it holds."""
    spikes = np.concatenate([record.spikes[i] for i in neurons])
    step = spikes % record.steps
    starts = (spikes - step % width)[step < record.steps // width * width]
    return np.unique(starts, return_counts=True)


def _windows(record: Recording, width: int) -> np.ndarray:
    """How many windows start in each block."""
    each = record.steps // width
    trial, step = np.divmod(record.edges, record.steps)
    return np.diff(trial * each + np.minimum(-(-step // width), each))
