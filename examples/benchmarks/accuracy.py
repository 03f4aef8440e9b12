"""Time against accuracy for the covariance of the paper's pair, by five methods."""

import warnings
from pathlib import Path

from harness import paper_neurons, seconds, stored
from opponents import compiled_cost, nest_cost

import matplotlib.pyplot as plt  # isort: skip
import numpy as np  # isort: skip

import lowrank_lif as ll


def bins(dv, **reduction):
    # A loose tol keeps the adaptive solve that judges a fixed mesh from adding to its time.
    return {"tol": 0.05, "mesh": ll.Mesh.uniform(dv, v_min=-15.0), **reduction}


METHODS = {
    "lowrank_lif": {f"tol {tol:g}": {"tol": tol} for tol in (1e-2, 1e-3, 1e-4)},
    "the paper's method": {
        f"{dv} mV, rank {rank}": bins(dv, basis="right_singular", rank=rank)
        for dv, rank in ((0.1, 50), (0.05, 200), (0.025, 400))
    },
    "bins, not reduced": {f"{dv} mV": bins(dv, basis="full") for dv in (0.1, 0.05)},
}


def covariance(**settings):
    return ll.solve(paper_neurons(), **settings).covariance(0, 1, max_lag=50.0)


def main():
    warnings.simplefilter("ignore", ll.AccuracyWarning)
    population, data = stored("pair_c09")
    fine, synchrony = data["fine_covariance_01"], covariance().synchrony
    figure, ax = plt.subplots(figsize=(6.5, 4.2), layout="constrained")
    for method, runs in METHODS.items():
        points = []
        for name, settings in runs.items():
            elapsed, found = seconds(
                lambda s=settings: covariance(**s), 1 if "mesh" in settings else 7
            )
            points.append((np.abs(found.values - fine).max() / fine.max(), elapsed))
            print(f"{method}, {name}: error {points[-1][0]:.1e} in {elapsed:.3g} s")
        ax.loglog(*zip(*points, strict=True), "o-", label=method)
    errors = np.array([1e-1, 5e-5])
    needed = synchrony / (errors * fine.max() * population.dt / 1000) ** 2
    costs = {
        "NEST": nest_cost(population, 100),
        "compiled simulator": compiled_cost(population, 5000),
    }
    for name, cost in costs.items():
        ax.loglog(errors, cost * needed, "--", label=f"{name} (extrapolated)")
    ax.set(xlabel="error, relative to the covariance's peak", ylabel="time on one core (s)")
    ax.invert_xaxis()
    ax.grid(alpha=0.3)
    ax.legend()
    path = Path("output/time-against-accuracy.png")
    path.parent.mkdir(exist_ok=True)
    figure.savefig(path, dpi=100)


if __name__ == "__main__":
    main()
