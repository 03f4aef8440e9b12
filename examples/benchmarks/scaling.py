"""Time and memory of the joint distribution against the number of neurons, from 2 to 16.

The neurons all differ, and share 60 % of their input; tol is 1e-2. Each size runs in a process of
its own. With --counts, it instead times the spike counts of 8 neurons, and sets them beside a
simulation of that many seconds.
"""

import argparse
from pathlib import Path

import harness
import numpy as np

import lowrank_lif as ll

TOL = 1e-2


def joint(count):
    state = ll.solve(harness.different_neurons(count, c=0.6), TOL)
    found = state.joint()
    print(f"{count:3} {type(found).__name__:12} rank {max(found.ranks):3}", end="")
    print(f"  error {found.error / found.norm():.1e}", end="")
    pair = state.joint(0, count - 1).to_dense()
    missed = np.linalg.norm(found.marginal(0, count - 1).to_dense() - pair) / np.linalg.norm(pair)
    print(f"  outer pair off by {missed:.1e}", end="", flush=True)


def growth(sizes):
    import matplotlib.pyplot as plt
    from matplotlib import ticker

    measured = []
    for count in sizes:
        measured.append(harness.in_new_process(joint, count))
        print("  {:6.1f} s  {:5.0f} MB".format(*measured[-1]), flush=True)
    figure, axes = plt.subplots(1, 2, figsize=(9, 3.6), layout="constrained")
    labels = ("time (s)", "peak memory (MB)")
    for ax, values, label in zip(axes, np.transpose(measured), labels, strict=True):
        ax.loglog(sizes, values, "o-", label="measured")
        if len(sizes) > 2:
            late = np.array(sizes[len(sizes) // 2 :])
            power, offset = np.polyfit(np.log(late), np.log(values[len(sizes) // 2 :]), 1)
            ax.loglog(late, np.exp(offset) * late**power, "k--", label=f"$N^{{{power:.1f}}}$")
            print(f"{label} grows as N^{power:.1f} from N = {late[0]}")
        ax.set_xticks(sizes, map(str, sizes))
        ax.set_xticks([], minor=True)
        ax.yaxis.set_major_locator(ticker.LogLocator(subs=(1, 2, 5)))
        ax.yaxis.set_major_formatter("{x:g}")
        ax.yaxis.set_minor_formatter(ticker.NullFormatter())
        ax.set(xlabel="neurons, N", ylabel=label)
        ax.legend()
    path = Path("output/scaling.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=110)
    print(f"figure saved as {path}")


def counts(simulated_seconds):
    population, windows = harness.different_neurons(8, c=0.6), (0.1, 2.0)

    def solve():
        state = ll.solve(population, TOL)
        return [state.spike_counts(window) for window in windows]

    elapsed, laws = harness.seconds(solve)
    print(f"both windows solved in {elapsed:.1f} s", flush=True)
    run = ll.simulate(population, 1000 * simulated_seconds, seed=1)
    for law in laws:
        seen = run.spike_counts(law.window)
        print(f"\n{law.window:g} ms      solved   simulated  difference  standard error")
        for k in np.flatnonzero(law.values[: len(seen.values)] > 1e-6):
            p, q = law.values[k], seen.values[k]
            print(f"{k:4}  {p:10.4e}  {q:10.4e}  {q / p - 1:10.2%}  {seen.error[k] / p:14.2%}")


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--sizes", type=int, nargs="+", default=[2, 3, 4, 6, 8, 12, 16])
    parser.add_argument("--counts", type=float, metavar="SECONDS")
    arguments = parser.parse_args()
    if arguments.counts:
        counts(arguments.counts)
    else:
        growth(arguments.sizes)
