"""Moments of spike trains at given lags, from counts of pairs and triples of spikes."""

import numpy as np

from ..._resources import check_memory
from .recording import JackknifeEstimate, Recording, jackknife

_TUPLES_AT_ONCE = 2**19


def rate(record: Recording, i: int) -> JackknifeEstimate:
    """The firing rate in Hz, and its standard error."""
    return jackknife(lambda *sums: _moment(record, 1, *sums), *_sums(record, (i,), 0))


def synchrony(record: Recording, i: int, j: int) -> float:
    """The rate in Hz of pairs of spikes in one step."""
    pairs, chances = _sums(record, (i, j), 0)
    return float(pairs.sum() / chances.sum() * 1000 / record.dt)


def covariance(record: Recording, i: int, j: int, reach: int) -> JackknifeEstimate:
    """The covariance in Hz² at lags of up to `reach` steps, and its standard error."""

    def statistic(*sums: np.ndarray) -> np.ndarray:
        pairs, r_i, r_j = _moments(record, groups, sums)
        return pairs - r_i * r_j

    groups = [(i, j), (i,), (j,)]
    return jackknife(statistic, *(part for group in groups for part in _sums(record, group, reach)))


def conditional_rate(record: Recording, i: int, j: int, reach: int) -> JackknifeEstimate:
    """The rate of `i` in Hz at lags of up to `reach` steps from a spike of `j`, and its error."""

    def statistic(*sums: np.ndarray) -> np.ndarray:
        pairs, r_j = _moments(record, groups, sums)
        return pairs / r_j

    groups = [(i, j), (j,)]
    return jackknife(statistic, *(part for group in groups for part in _sums(record, group, reach)))


def third_moment(record: Recording, neurons: tuple[int, ...], reach: int) -> JackknifeEstimate:
    """The third moment in Hz³, and its standard error."""
    return jackknife(lambda *sums: _moment(record, 3, *sums), *_sums(record, neurons, reach))


def third_cumulant(record: Recording, neurons: tuple[int, ...], reach: int) -> JackknifeEstimate:
    """The third cumulant in Hz³, and its standard error."""

    def statistic(*sums: np.ndarray) -> np.ndarray:
        ijk, ij, ik, jk, r_i, r_j, r_k = _moments(record, groups, sums)
        lag = np.arange(2 * reach + 1)
        between = ij[lag[:, None] - lag + 2 * reach]
        return ijk - r_k * between - r_j * ik[:, None] - r_i * jk + 2 * r_i * r_j * r_k

    i, j, k = neurons
    groups = [neurons, (i, j), (i, k), (j, k), (i,), (j,), (k,)]
    reaches = [reach, 2 * reach, reach, reach, 0, 0, 0]
    parts = (_sums(record, *each) for each in zip(groups, reaches, strict=True))
    return jackknife(statistic, *(part for pair in parts for part in pair))


def require_room(record: Recording, reach: int, axes: int) -> None:
    """Refuse more lags than fit in memory."""
    size = (2 * reach + 1) ** axes
    check_memory(40.0 * record.blocks * size, f"An estimate at {size:.3g} lags", "Lower max_lag.")


def _moment(record: Recording, order: int, count: np.ndarray, chances: np.ndarray) -> np.ndarray:
    return count / chances * (1000 / record.dt) ** order


def _moments(
    record: Recording, groups: list[tuple[int, ...]], sums: tuple[np.ndarray, ...]
) -> list[np.ndarray]:
    return [_moment(record, len(group), *sums[2 * n : 2 * n + 2]) for n, group in enumerate(groups)]


def _sums(record: Recording, neurons: tuple[int, ...], reach: int) -> tuple[np.ndarray, np.ndarray]:
    """Per block and lags from the last neuron's spikes: tuples found, and chances for one.

    Dividing by the latter is the edge correction.
    """
    shape = (2 * reach + 1,) * (len(neurons) - 1)
    size = (2 * reach + 1) ** len(shape)
    others, reference = [record.spikes[i] for i in neurons[:-1]], record.spikes[neurons[-1]]
    counts = np.zeros((record.blocks, size))
    for block, spikes in enumerate(np.split(reference, reference.searchsorted(record.edges[1:-1]))):
        trial_start = spikes - spikes % record.steps
        earliest = np.maximum(spikes - reach, trial_start)
        end = np.minimum(spikes + reach + 1, trial_start + record.steps)
        ranges = [(other.searchsorted(earliest), other.searchsorted(end)) for other in others]
        tuples = np.ones(len(spikes), dtype=np.intp)
        for low, high in ranges:
            tuples *= high - low
        cuts = np.flatnonzero(np.diff(tuples.cumsum() // _TUPLES_AT_ONCE)) + 1
        for owner in np.split(np.arange(len(spikes)), cuts):
            cell = np.zeros(len(owner), dtype=np.intp)
            for other, (low, high) in zip(others, ranges, strict=True):
                found = high[owner] - low[owner]
                offset = np.arange(found.sum()) - np.repeat(found.cumsum() - found, found)
                owner, cell = np.repeat(owner, found), np.repeat(cell, found)
                cell = cell * (2 * reach + 1) + other[low[owner] + offset] - spikes[owner] + reach
            counts[block] += np.bincount(cell, minlength=size)
    lags = np.indices(shape) - reach
    chances = record.exposure(-lags.min(axis=0, initial=0), lags.max(axis=0, initial=0))
    return counts.reshape(-1, *shape), chances
