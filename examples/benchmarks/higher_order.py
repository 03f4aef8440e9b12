"""Third order, overlapping sources and a correlation matrix, each from its description."""

from harness import CELL, different_neurons, in_new_process, stored

import lowrank_lif as ll


def triple():
    ll.solve(stored("triple_c06")[0]).third_cumulant(0, 1, 2, max_lag=20.0)


def overlapping():
    # Each group has excitation and inhibition. Every neuron gets mu 12 mV and sigma 5 mV.
    total = 5.0**2 / 0.1**2 / CELL.tau_m * 1000
    drift = 12.0 / 0.1 / CELL.tau_m * 1000
    sources = [
        ll.Poisson(0.5 * share * total, weight, targets)
        for share, targets in [(0.2, (0, 1, 2)), (0.15, (0, 1)), (0.12, (1, 2))]
        for weight in (0.1, -0.1)
    ]
    for i, private in enumerate((0.65, 0.53, 0.68)):
        sources += [ll.Poisson((private * total + s * drift) / 2, 0.1 * s, i) for s in (1, -1)]
    ll.solve(ll.Population([CELL] * 3, sources)).third_cumulant(0, 1, 2, max_lag=20.0)


def matrix():
    ll.solve(different_neurons(50, c=0.5)).correlation_matrix()


JOBS = [
    ("third cumulant on ±20 ms", triple, "3 s and 500 MB"),
    ("the same, with three overlapping groups", overlapping, "15 s"),
    ("correlation matrix of 50 different neurons", matrix, "60 s"),
]

if __name__ == "__main__":
    for name, job, target in JOBS:
        elapsed, memory = in_new_process(job)
        print(f"{name}: {elapsed:.2f} s, {memory:.0f} MB (target: under {target})", flush=True)
