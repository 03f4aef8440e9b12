"""Spectra of spike trains by Welch's method, summed over the spikes at the frequencies asked for.

SciPy's works on a sampled signal and its own grid of frequencies. This needs neither, so the times
are used as they were given, and the work goes with the number of spikes.
"""

import numpy as np
import scipy.sparse

from ..._resources import check_memory
from .recording import JackknifeEstimate, Recording, jackknife

_ENTRIES_AT_ONCE = 2**21


def spectrum(
    record: Recording, i: int, j: int, frequencies: np.ndarray, length: int
) -> JackknifeEstimate:
    """The cross spectrum in Hz, from Hann segments of an even `length` that overlap by half."""
    job = f"A spectrum at {len(frequencies)} frequencies"
    check_memory(64.0 * record.blocks * len(frequencies), job, "Ask for fewer.")
    cycles, hop = frequencies * record.dt / 1000, length // 2
    starts, (first, second) = _windowed(record, (i, j), length)
    blocks = scipy.sparse.csr_array(
        (np.ones(len(starts)), (record.block_of(starts), np.arange(len(starts)))),
        (record.blocks, len(starts)),
    )
    sums = np.empty((3, record.blocks, len(cycles)), dtype=complex)
    count = max(1, _ENTRIES_AT_ONCE // max(len(starts), len(first[1]), len(second[1]), 1))
    for part in (slice(k, k + count) for k in range(0, len(cycles), count)):
        x = first[0] @ np.exp(-2j * np.pi * np.outer(first[1], cycles[part]))
        y = x if i == j else second[0] @ np.exp(-2j * np.pi * np.outer(second[1], cycles[part]))
        sums[:, :, part] = [blocks @ each for each in (x * y.conj(), x, y.conj())]
    # The transform of the window itself, which is what a constant rate adds.
    constant = sum(
        share * length * np.sinc(length * (cycles + k / length)) / np.sinc(cycles + k / length)
        for k, share in ((-1, 0.25), (0, 0.5), (1, 0.25))
    )

    def statistic(*totals: np.ndarray) -> np.ndarray:
        xy, x, y, segments, spikes_i, spikes_j, steps = totals
        mean_x, mean_y = spikes_i / steps * constant, spikes_j / steps * constant
        found = (xy - mean_x * y - x * mean_y) / segments + mean_x * mean_y
        found /= 3 / 8 * length * record.dt / 1000
        return found.real if i == j else found

    segments = record.starts_per_block(hop, record.steps // hop - 1)
    counts = (record.per_block(record.spikes[neuron]) for neuron in (i, j))
    return jackknife(statistic, *sums, segments, *counts, record.exposure())


def _windowed(
    record: Recording, neurons: tuple[int, int], length: int
) -> tuple[np.ndarray, list[tuple[scipy.sparse.csr_array, np.ndarray]]]:
    """Return the starts of the segments that have spikes, and for each neuron a sparse table.

    It holds the window's weight by segment and offset, and comes with the offsets from the middle.
    """
    hop, found = length // 2, []
    for neuron in neurons:
        spikes = np.tile(record.spikes[neuron], 2)
        step = spikes % record.steps
        within = step % hop + np.repeat([0, hop], len(spikes) // 2)
        fits = (step >= within) & (step - within + length <= record.steps)
        found.append(((spikes - within)[fits], within[fits] - (length - 1) / 2))
    starts, tables = np.unique(np.concatenate([own for own, _ in found])), []
    for own, offsets in found:
        distinct, columns = np.unique(offsets, return_inverse=True)
        entries = np.cos(np.pi * offsets / length) ** 2, (starts.searchsorted(own), columns)
        tables.append((scipy.sparse.csr_array(entries, (len(starts), len(distinct))), distinct))
    return starts, tables
