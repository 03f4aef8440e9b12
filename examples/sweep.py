"""Output correlation against input correlation, for three mean inputs, on all cores."""

from pathlib import Path

import matplotlib.pyplot as plt

import lowrank_lif as ll

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)


def pair(mu, c):
    population = ll.Population.from_moments([cell, cell], mu=mu, sigma=5.0, c=c, h=0.1)
    state = ll.solve(population, tol=1e-2)
    return {
        "rate": state.rates[0],
        "correlation": state.correlation(0, 1),
        "covariance": state.covariance(0, 1, max_lag=10.0),
    }


grid = {"mu": [8.0, 12.0, 16.0], "c": [0.1, 0.3, 0.5, 0.7, 0.9]}
# Run this script again, or kill and restart it: the points in the store are not computed twice.
found = ll.sweep(pair, grid, store="output/sweep")
print(found.correlation.to_pandas().round(3))

figure, (left, right) = plt.subplots(1, 2, figsize=(10, 4), layout="constrained")
for mu in grid["mu"]:
    row = found.sel(mu=mu)
    left.plot(row.c, row.correlation, "o-", label=f"mu = {mu:g} mV ({row.rate.mean():.1f} Hz)")
left.plot([0, 1], [0, 1], "k:", label="equal to the input's")
left.set(xlabel="input correlation c", ylabel="count correlation in long windows")
left.legend()
found.covariance.sel(mu=12.0).plot.line(ax=right, x="lag", xlim=(-3, 3))
right.set(title="mu = 12 mV", xlabel="lag of neuron 0 after neuron 1 (ms)")
right.set(ylabel="covariance (Hz²)")

path = Path("output/sweep.png")
figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
