"""The self-consistent rate of Brunel's network (2000, J. Comput. Neurosci. 8, 183), model A.

Each neuron hears 1,000 excitatory and 250 inhibitory ones, and 1,000 sources from outside. The rate
is that which gives itself back: with the real jumps by `solve`, and by the diffusion formula.

Both assume that the network is stationary and asynchronous, and that a neuron's inputs are
independent Poisson trains. So they ignore shared input, the trains' own refractoriness and slow
fluctuations, which grow with the weight, and the delay. Neither says whether that state is stable.
The diffusion formula also assumes that the jumps are vanishingly small.
"""

from pathlib import Path

import matplotlib.pyplot as plt
from scipy.optimize import brentq

import lowrank_lif as ll

CELL = ll.LIF(tau_m=20.0, v_th=20.0, v_reset=10.0, t_ref=2.0)
EXCITATORY, INHIBITORY, G = 1000, 250, 5.0
EXTERNAL = 2.0  # the mean input from outside, over the threshold
WEIGHTS = (0.1, 0.2, 0.35, 0.5, 0.75)  # mV


def neuron(weight, rate, dt):
    """One neuron of a network that fires at `rate`."""
    outside = 1000 * EXTERNAL * CELL.v_th / (weight * CELL.tau_m)
    excitation = ll.Poisson(outside + EXCITATORY * rate, weight, 0)
    return ll.Population([CELL], [excitation, ll.Poisson(INHIBITORY * rate, -G * weight, 0)], dt)


def by_diffusion(rate, weight):
    given = neuron(weight, rate, 0)
    return ll.diffusion.rate(CELL, given.mu[0], given.sigma[0]) - rate


def by_jumps(rate, weight, dt):
    return ll.solve(neuron(weight, rate, dt), tol=1e-2).rates[0] - rate


diffusive = [brentq(by_diffusion, 1.0, 200.0, args=(weight,)) for weight in WEIGHTS]
curves = {"diffusion formula": diffusive}
for name, dt in (("real jumps", 0.0), ("real jumps, in steps of 0.1 ms", 0.1)):
    curves[name] = [
        brentq(by_jumps, 0.6 * guess, 1.1 * guess, args=(weight, dt), rtol=2e-3)
        for weight, guess in zip(WEIGHTS, diffusive, strict=True)
    ]

figure, ax = plt.subplots(figsize=(5.5, 4.2), layout="constrained")
print(f"{'weight (mV)':>32}", *(f"{weight:6.2f}" for weight in WEIGHTS))
for name, rates in curves.items():
    print(f"{name:>32}", *(f"{rate:6.1f}" for rate in rates), "Hz")
    ax.plot(WEIGHTS, rates, "o--" if rates is diffusive else "o-", markersize=4, label=name)
ax.set(xlabel="excitatory weight (mV)", ylabel="self-consistent rate (Hz)")
ax.set_title(f"Brunel's network, with inhibition {G:g} times as strong")
ax.legend()

path = Path("output/brunel_network.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
