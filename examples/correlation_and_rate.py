"""Correlation grows with the firing rate, as in de la Rocha et al. (2007), Nature 448, 802.

Two leaky neurons get white noise in continuous time, and share a part c of it. Linear response
predicts their count correlation from one neuron alone. That holds for small c. It fails soonest at
low rates, where only large fluctuations make a spike; and at c = 1 it falls short of 1.
"""

from pathlib import Path

import matplotlib.pyplot as plt
import numpy as np
from scipy.optimize import brentq

import lowrank_lif as ll

CELL, SIGMA = ll.LIF(tau_m=10.0, v_th=20.0, v_reset=0.0), 4.0


def state_at(rate, c):
    mu = brentq(lambda mu: ll.diffusion.rate(CELL, mu, SIGMA) - rate, -10.0, 60.0)
    return ll.solve(ll.Population.from_moments([CELL] * 2, mu, SIGMA, c, h=0, dt=0), tol=1e-2)


def linear_slope(rate):
    """The output's correlation over the input's: the response to the noise, over the variance."""
    state = state_at(rate, 0.0)
    response = state.susceptibility(0, 0.0).values[0].real
    return CELL.tau_m / 1000 * (SIGMA * response) ** 2 / state.count_cumulant(0, 0)


figure, (left, right) = plt.subplots(1, 2, figsize=(9.5, 4.2), layout="constrained")
rates = np.array([0.5, 1, 2, 4, 7, 12, 20, 30, 45, 60])
slopes = np.array([linear_slope(rate) for rate in rates])
for c in (0.1, 0.5, 0.9):
    found = np.array([state_at(rate, c).correlation(0, 1) for rate in rates])
    (line,) = left.plot(rates, found, "o-", markersize=3, label=f"c = {c}")
    left.plot(rates, c * slopes, "--", color=line.get_color())
    misses = c * slopes / found - 1
    print(f"c = {c}: linear response is off by {misses[0]:+.0%} at 0.5 Hz, {misses[-1]:+.0%} at 60")
left.plot([], [], "--", color="grey", label="linear response")
left.set(xlabel="firing rate (Hz)", ylabel="count correlation", title="Against the rate")
left.legend(loc="center right", bbox_to_anchor=(1.0, 0.31), fontsize="small")

inputs = np.array([-0.9, -0.6, -0.3, 0.0, 0.3, 0.6, 0.8, 0.9, 0.95, 1.0])
for rate, colour in ((1.0, "C3"), (20.0, "C4")):
    found = [state_at(rate, c).correlation(0, 1) for c in inputs]
    right.plot(inputs, found, "o-", markersize=3, color=colour, label=f"{rate:g} Hz")
    right.plot(inputs, inputs * linear_slope(rate), "--", color=colour)
right.plot([], [], "--", color="grey", label="linear response")
right.set(xlabel="input correlation c", ylabel="count correlation", title="Against c")
right.set_xticks([-1, -0.5, 0, 0.5, 1])
right.legend()

path = Path("output/correlation_and_rate.png")
path.parent.mkdir(exist_ok=True)
figure.savefig(path, dpi=110)
print(f"figure saved as {path}")
