"""Figures 7 to 9: unequal neurons, against simulation."""

from dataclasses import replace
from functools import cache

import numpy as np
from common import CELL, miss, pair, panels, papers_method, simulation, thinned

import lowrank_lif as ll

CASES = {
    "mu 10 and 13 mV": pair(mu=[10.0, 13.0], sigma=6.0),
    "sigma 3.5 and 5 mV": pair(sigma=[5.0 / np.sqrt(2), 5.0]),
    "tau_m 10 and 15 ms": ll.Population([replace(CELL, tau_m=10.0), CELL], pair(sigma=6.0).sources),
    "v_th 13 and 15 mV": pair(cells=[replace(CELL, v_th=13.0), CELL]),
}
EDGES = np.arange(-10.25, 15.0, 0.5)
LABELS = {"xlabel": "voltage of neuron 0 (mV)", "ylabel": "voltage of neuron 1 (mV)"}
MAX_LAG = 15.0


@cache
def answers(name):
    """The paper's method, and a simulation of 3,000 s."""
    return papers_method(CASES[name]), simulation(CASES[name])


def draw_covariance(ax, name):
    state, run = answers(name)
    seen, papers, ours = (s.covariance(0, 1, MAX_LAG) for s in (run, state, ll.solve(CASES[name])))
    seen.plot(ax, color="0.6", linestyle="", marker=".", label="simulation")
    papers.plot(ax, label="paper")
    ours.plot(ax, linestyle="--", label="default")
    ax.set_title(name)
    z = [np.sqrt(np.mean(((c.values - seen.values) / seen.error) ** 2)) for c in (papers, ours)]
    print(
        f"  {name}: centre of mass at {np.average(ours.lags, weights=ours.values):+.2f} ms; the "
        f"paper's method is {miss(papers.values, ours.values):.1%} off; "
        f"rms z {z[0]:.2f}, default {z[1]:.2f}"
    )


def draw_density(ax, name):
    state, run = answers(name)
    solved = state.density(0, 1, resolution=0.5)
    levels = solved.values.max() * np.array([0.05, 0.2, 0.4, 0.7])
    run.density(0, 1, bins=EDGES).plot(ax, cmap="YlOrRd")
    ax.contour(*solved.voltages, solved.values.T, levels, colors="0.2", linewidths=0.8)
    ax.set(title=name, xlim=(-5, 15), ylim=(-5, 15))


def against_simulation():
    name = "sigma 3.5 and 5 mV"
    figure, axes = panels(2, 2, "Figure 7: the paper's method (lines) against simulation")
    state, run = answers(name)
    draw_density(axes[0], name)
    # Both are summed from densities, so that both leave out the refractory neurons.
    seen, solved = run.density(0, 1, bins=EDGES), state.density(0, 1, resolution=0.1)
    levels, sums = np.arange(0.1, 1.0, 0.1), []
    for density, width in ((seen, 0.5), (solved, 0.1)):
        tops = [voltages + width / 2 for voltages in density.voltages]
        sums.append((*tops, width**2 * density.values.cumsum(0).cumsum(1).T))
    filled = axes[1].contourf(*sums[0], levels, cmap="YlOrRd", extend="both")
    figure.colorbar(filled, ax=axes[1], label="probability")
    axes[1].contour(*sums[1], levels, colors="0.2", linewidths=0.8)
    axes[1].set(title="cumulative distribution", xlim=(0, 14.75), ylim=(0, 14.75), **LABELS)
    for i in (0, 1):
        run.density(i, bins=EDGES).plot(axes[2], color="0.4", linestyle="", marker=".")
        state.density(i, resolution=0.25).plot(axes[2], label=f"neuron {i}")
    axes[2].set(title="marginals", xlabel="voltage (mV)", xlim=(-5, 15))
    draw_covariance(axes[3], name)
    axes[2].legend()
    axes[3].legend(fontsize="x-small", loc="upper left")
    return figure


def covariances():
    figure, axes = panels(2, 2, "Figure 8: asymmetric covariances (c = 0.9)")
    for ax, name in zip(axes, thinned(list(CASES)), strict=False):
        draw_covariance(ax, name)
    axes[0].legend(fontsize="x-small", loc="upper left")
    return figure


def densities():
    figure, axes = panels(2, 2, "Figure 9: the paper's method (lines) and simulation (colour)")
    for ax, name in zip(axes, thinned(list(CASES)), strict=False):
        draw_density(ax, name)
    return figure
