"""Statistics of spike counts in windows that tile each trial."""

from functools import reduce

import numpy as np
import scipy.sparse

from ..._resources import check_memory
from .recording import JackknifeEstimate, Recording, jackknife


def correlation(record: Recording, i: int, j: int, width: int) -> JackknifeEstimate:
    """The correlation of counts in `width` steps, and its standard error."""

    def statistic(n: np.ndarray, *sums: np.ndarray) -> np.ndarray:
        x, y, xx, yy, xy = sums
        return (xy - x * y / n) / np.sqrt((xx - x * x / n) * (yy - y * y / n))

    (at_x, x), (at_y, y) = _counts(record, (i,), width), _counts(record, (j,), width)
    both, in_x, in_y = np.intersect1d(at_x, at_y, assume_unique=True, return_indices=True)
    terms = [(at_x, x), (at_y, y), (at_x, x**2), (at_y, y**2), (both, x[in_x] * y[in_y])]
    return jackknife(statistic, _windows(record, width), *(record.per_block(*t) for t in terms))


def correlation_matrix(record: Recording, width: int) -> JackknifeEstimate:
    """The correlation of counts in `width` steps for every pair, and the standard errors."""

    def statistic(n: np.ndarray, x: np.ndarray, xy: np.ndarray) -> np.ndarray:
        centred = xy - np.outer(x, x) / n
        return centred / np.sqrt(np.outer(centred.diagonal(), centred.diagonal()))

    size = len(record.spikes)
    check_memory(80.0 * size**2, f"The correlation matrix of {size} neurons", "Take fewer of them.")
    found = [_counts(record, (neuron,), width) for neuron in range(size)]
    starts, rows = np.unique(np.concatenate([at for at, _ in found]), return_inverse=True)
    columns = np.repeat(np.arange(size), [len(at) for at, _ in found])
    entries = np.concatenate([x for _, x in found]).astype(float), (rows, columns)
    counts = scipy.sparse.csr_array(entries, (len(starts), size))
    sums = np.transpose([record.per_block(*own) for own in found])
    products = _BlockProducts(counts, starts.searchsorted(record.edges))
    return jackknife(statistic, _windows(record, width), sums, products)


def fano_factor(record: Recording, i: int, width: int) -> JackknifeEstimate:
    """The variance of the count in `width` steps over its mean, and the standard error."""
    at, x = _counts(record, (i,), width)
    sums = _windows(record, width), record.per_block(at, x), record.per_block(at, x**2)
    return jackknife(lambda n, x, xx: (xx - x * x / n) / (n - 1) / (x / n), *sums)


def distribution(record: Recording, neurons: tuple[int, ...], width: int) -> JackknifeEstimate:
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
    return record.starts_per_block(width, record.steps // width)


class _BlockProducts:
    """Each block's ``counts.T @ counts``, made when asked for: all at once would be large."""

    def __init__(self, counts: scipy.sparse.csr_array, cuts: np.ndarray) -> None:
        self._counts, self._cuts = counts, cuts

    def __len__(self) -> int:
        return len(self._cuts) - 1

    def __getitem__(self, block: int) -> np.ndarray:
        rows = self._counts[self._cuts[block] : self._cuts[block + 1]]
        if rows.nnz > 0.05 * rows.shape[0] * rows.shape[1]:  # BLAS is then the faster
            dense = rows.toarray()
            return dense.T @ dense
        return (rows.T @ rows).toarray()

    def sum(self, axis: int) -> np.ndarray:
        return reduce(np.add, (self[block] for block in range(len(self))))
