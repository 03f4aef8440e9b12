"""How many of ten neurons fire within 2 ms: solved, simulated, and if they were independent."""

from functools import reduce
from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np

import lowrank_lif as ll

WINDOW = 2.0

cell = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
population = ll.Population.from_moments([cell] * 10, mu=12.0, sigma=5.0, c=0.6, h=0.1, dt=0.1)
state = ll.solve(population, tol=3e-2)

solved = state.spike_counts(WINDOW)
simulated = ll.simulate(population, duration=1e6, seed=1).spike_counts(WINDOW)
independent = reduce(np.convolve, [state.spike_counts(WINDOW, [i]).values for i in range(10)])

print("cumulant    solved  simulated")
for order, pair in enumerate(zip(solved.cumulants(), simulated.cumulants(), strict=True), 1):
    print(f"{order:8}  {pair[0]:8.4f}  {pair[1]:9.4f}")
print(f"P(ten spikes) is {solved.values[10]:.2g}; if independent, {independent[10]:.2g}")

figure, ax = plt.subplots(figsize=(6, 4), layout="constrained")
ax.semilogy(solved.values[:11], "-", label="lowrank_lif")
counts = np.arange(len(simulated.values))
ax.errorbar(counts, simulated.values, simulated.error, fmt="k.", label="simulation, 1000 s")
ax.semilogy(independent[:11], "--", label="independent, same rates")
ax.set(xlabel=f"spikes in {WINDOW:g} ms", ylabel="probability", ylim=(1e-7, 1.5))
ax.set_title("Ten neurons that share 60 % of their input")
ax.legend()

path = Path("output/spike_counts.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
