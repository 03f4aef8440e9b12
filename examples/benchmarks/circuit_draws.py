"""Seeded pairs of neurons with synapses, from the range that people simulate."""

import numpy as np
from draws import log_uniform

import lowrank_lif as ll

MOTIFS = {"one way": [(0, 1)], "loop": [(0, 1), (1, 0)], "autapse": [(0, 0), (0, 1)]}


def circuit(seed):
    """Return the name of a motif, and a pair that has it and fires at 2 to 80 Hz."""
    rng = np.random.default_rng(seed)
    motif = list(MOTIFS)[seed % len(MOTIFS)]
    while True:
        cells = [
            ll.LIF(rng.uniform(10, 20), 20.0, rng.choice([0.0, 10.0]), rng.choice([0, 1, 2, 2.0]))
            for _ in range(2)
        ]
        synapses = [synapse(rng, *ends) for ends in MOTIFS[motif]]
        moments = (
            rng.uniform(12, 21, 2),
            rng.uniform(3, 7),
            rng.choice([0, 1, 1, 1]) * rng.uniform(0.05, 0.7),
        )
        h, g = round(log_uniform(rng, 0.08, 0.5), 2), rng.choice([1, 4, 5])
        try:
            population = ll.Population.from_moments(cells, *moments, h, g, synapses=synapses)
        except ValueError:  # no rates give these moments
            continue
        rates = ll.solve(ll.Population(cells, population.sources), tol=0.1).rates
        if rates.min() > 2 and rates.max() < 80:
            return motif, population


def synapse(rng, pre, post):
    """A jump of 0.2 to 5 mV, up or down, after 0.1 to 5 ms; one in five is a conductance."""
    size, excites = log_uniform(rng, 0.2, 5), rng.random() < 0.6
    delay = round(rng.choice([rng.uniform(0.1, 2), rng.uniform(0.1, 5)]), 1)
    if rng.random() < 0.2:
        reversal = 70.0 if excites else -10.0
        return ll.Synapse(pre, post, size / abs(reversal - 15), delay, reversal)
    return ll.Synapse(pre, post, size if excites else -size, delay)
