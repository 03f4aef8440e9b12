"""Neurons with synapses: time and memory of the stored circuits, and of chains as tensor trains."""

from dataclasses import replace
from itertools import combinations

from harness import in_new_process, stored

import lowrank_lif as ll

PAIRS = ("one_way", "reciprocal", "one_step_delay", "long_delay", "autapse", "exp_circuit")
CHAINS = (6, 0.0), (8, 0.0), (10, 0.0), (4, 0.3), (6, 0.3)


def covariances(population):
    state = ll.solve(population)
    return [state.covariance(i, j, 50.0) for i, j in combinations(range(len(population)), 2)]


def ring():
    """The stored triple's neurons, of which each excites the next."""
    synapses = [ll.Synapse(k, (k + 1) % 3, 2.0, 1.0) for k in range(3)]
    return replace(stored("triple_circuit")[0], synapses=synapses)


def chain(count, c):
    cells = [ll.LIF(20.0, 20.0, 10.0, 2.0)] * count
    synapses = [ll.Synapse(k, k + 1, 2.0, 1.0) for k in range(count - 1)]
    return ll.Population.from_moments(cells, 16.0, 5.0, c, synapses=synapses)


def train(population):
    return ll.solve(population, 1e-2).joint(format="train")


def main():
    jobs = [(name, covariances, stored(name)[0]) for name in (*PAIRS, "triple_circuit")]
    jobs.append(("a ring of three", covariances, ring()))
    jobs += [(f"a chain of {count} at c = {c}", train, chain(count, c)) for count, c in CHAINS]
    for name, job, population in jobs:
        elapsed, memory = in_new_process(job, population)
        print(f"{job.__name__} of {name}: {elapsed:.2f} s, {memory:.0f} MB", flush=True)


if __name__ == "__main__":
    main()
