"""Spikes on their way from one neuron to another, in many trials at once."""

from collections import defaultdict

import numpy as np

from ...model.population import Population
from .inputs import Input


class SpikesInFlight:
    """Spikes that have been sent and have not yet arrived. A long delay costs only their number.

    They arrive as terms of the sums that `Input` draws, and so act as the events of a source do.
    """

    def __init__(self, population: Population, sums: Input, trials: int) -> None:
        self._trials = trials
        self._sent: dict[int, tuple[np.ndarray, np.ndarray]] = {}
        terms: dict[tuple[int, int], list[list[tuple[int, float]]]] = defaultdict(
            lambda: [[] for _ in population.neurons]
        )
        for synapse in population._active_synapses:
            for kind, row, size in sums.terms(synapse.post, synapse.weight, synapse.reversal):
                terms[synapse._steps(population.dt), kind][synapse.pre].append((row, size))
        # For each delay and kind of sum, tables (sender, synapse) that are filled up with zeros.
        self._tables = []
        for (delay, kind), senders in terms.items():
            table = np.zeros((len(senders), max(map(len, senders)), 2))
            for pre, own in enumerate(senders):
                table[pre, : len(own)] = np.reshape(own, (-1, 2))
            self._tables.append(
                (delay, kind, table[..., 0].astype(np.intp) * trials, table[..., 1])
            )
        self._longest = max(delay for delay, _ in terms)
        self.has_conductances = any(kind for _, kind in terms)

    def send(self, step: int, fired: np.ndarray) -> None:
        """Take note of a step's spikes, given as ``neuron * trials + trial``."""
        self._sent[step] = np.divmod(fired, self._trials)

    def deliver(self, step: int, sums: np.ndarray) -> None:
        """Add what arrives in `step` to its `sums` (kind, row, trial). No step may be left out."""
        for delay, kind, starts, sizes in self._tables:
            if spikes := self._sent.get(step - delay):
                pre, trial = spikes
                places = starts[pre] + trial[:, None]
                np.add.at(sums[kind].reshape(-1), places.ravel(), sizes[pre].ravel())
        self._sent.pop(step - self._longest, None)
