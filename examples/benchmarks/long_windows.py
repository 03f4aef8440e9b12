"""Time and memory of the spike counts of a pair and a triple, by the length of the window."""

from harness import in_new_process, paper_neurons

import lowrank_lif as ll

GROUPS = {"pair": (2, 0.9), "triple": (3, 0.6)}
WINDOWS = (4.0, 10.0, 20.0, 50.0, 100.0, 150.0, 300.0, 1000.0)  # ms


def counts(size, c, window):
    ll.solve(paper_neurons(size, c)).spike_counts(window)


if __name__ == "__main__":
    for name, group in GROUPS.items():
        for window in WINDOWS:
            elapsed, memory = in_new_process(counts, *group, window)
            print(f"{name}, {window:g} ms: {elapsed:.1f} s, {memory:.0f} MB", flush=True)
