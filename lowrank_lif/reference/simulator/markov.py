"""The trials of one `MarkovNeuron`, each of which draws its next state from the user's matrix."""

from functools import lru_cache

import numpy as np

from ...model.markov import MarkovNeuron

_KEPT_ENTRIES = 2**24  # of the matrices that are remembered


class MarkovTrials:
    """The `states` of all trials, which start evenly spread."""

    def __init__(self, neuron: MarkovNeuron, trials: int, rng: np.random.Generator) -> None:
        self._neuron, self._rng, size = neuron, rng, neuron._size
        self.states, self._fires = rng.integers(size, size=trials), np.zeros(size)
        self._fires[list(neuron.spiking)] = 1.0
        kept = lru_cache(min(_KEPT_ENTRIES // size**2, 4096))
        self._cumulative = kept(lambda jump: np.cumsum(neuron._matrix(jump).T, axis=1)[:, :-1])

    def step(self, row: np.ndarray) -> None:
        """Replace each trial's summed input by 1 if it fires, or else 0. NaN pauses a trial."""
        order = np.argsort(row)[: np.count_nonzero(row == row)]
        jumps, states, draws = row[order], self.states[order], self._rng.random((len(order), 1))
        starts = np.flatnonzero(np.diff(jumps, prepend=np.nan) != 0).tolist()
        for start, end in zip(starts, [*starts[1:], len(order)], strict=False):
            levels = self._cumulative(jumps[start])[states[start:end]]
            states[start:end] = (levels <= draws[start:end]).sum(axis=1)
        self.states[order], row[order] = states, self._fires[states]

    def time_constant(self, jumps: np.ndarray) -> float:
        """The steps in which it forgets its state under a sample of `jumps`.

        If it is periodic, or waits for events too rare for the sample, this is only a first guess.
        """
        values, counts = np.unique(jumps, return_counts=True)
        mean = sum(count * self._neuron._matrix(x) for x, count in zip(values, counts, strict=True))
        moduli = np.sort(np.append(0.0, np.abs(np.linalg.eigvals(mean / len(jumps)))))
        return 1 / (1 - moduli[-2]) if moduli[-2] < 1 - 1e-9 else 10.0 * self._neuron._size
