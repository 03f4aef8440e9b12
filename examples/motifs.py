"""Does a correlogram show a connection, or shared input? The textbook motifs, beside NEST.

It needs the extra `nest`.
"""

import argparse
from pathlib import Path

import matplotlib.pyplot as plt

import lowrank_lif as ll

CELL = ll.LIF(tau_m=20.0, v_th=20.0, v_reset=10.0, t_ref=2.0)
MAX_LAG, BIN = 20.0, 1.0  # ms
EXCITES = ll.Synapse(pre=0, post=1, weight=1.0, delay=2.0)
# Each has its number of neurons, their input correlation, and its synapses.
MOTIFS = {
    "Shared input": (2, 0.4, []),
    "One synapse": (2, 0.0, [EXCITES]),
    "Both": (2, 0.4, [EXCITES]),
    "A loop: 1 inhibits 0": (2, 0.0, [EXCITES, ll.Synapse(1, 0, -2.0, 2.0)]),
    "Feed-forward inhibition": (
        3,
        0.0,
        [EXCITES, ll.Synapse(0, 2, 6.0, 2.0), ll.Synapse(2, 1, -4.0, 2.0)],
    ),
}


def draw(ax, population, seconds):
    solved = ll.solve(population, tol=1e-2).covariance(1, 0, MAX_LAG, bin_width=BIN)
    run = ll.simulate(population, 1000 * seconds, seed=1, engine="nest", warm_up=500.0)
    seen = run.covariance(1, 0, MAX_LAG, bin_width=BIN)
    ax.axhline(0.0, color="lightgrey", linewidth=0.8)
    ax.plot(solved.lags, solved.values, label="lowrank_lif")
    ax.errorbar(seen.lags, seen.values, seen.error, fmt="o", ms=2.5, color="black", label="NEST")
    ax.set(xlabel="lag of neuron 1 after 0 (ms)")
    return solved


def main():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seconds", type=float, default=500.0, help="of each run in NEST")
    seconds = parser.parse_args().seconds
    figure, axes = plt.subplots(
        1, len(MOTIFS), figsize=(14, 3.4), sharey=True, layout="constrained"
    )
    for ax, (title, (size, c, synapses)) in zip(axes, MOTIFS.items(), strict=True):
        population = ll.Population.from_moments([CELL] * size, 18.0, 5.0, c, synapses=synapses)
        solved = draw(ax, population, seconds)
        ax.set_title(title)
        print(f"{title}: peak at {solved.lags[solved.values.argmax()]:g} ms")
    axes[0].set_ylabel(f"covariance in bins of {BIN:g} ms (Hz²)")
    axes[0].legend()
    path = Path("output/motifs.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)
    print(f"figure saved as {path}")


if __name__ == "__main__":
    main()
