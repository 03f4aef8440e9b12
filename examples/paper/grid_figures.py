"""Figures 10 and 11: correlation transfer, and the effect of the grid."""

import numpy as np
from common import CELL, bins, miss, pair, panels, papers_method, thinned

import lowrank_lif as ll

# The paper gives rates and CV² only. These have them in the diffusion limit.
REGIMES = {"15.2 Hz": {"mu": 10.503, "sigma": 5.562}, "1.13 Hz": {"mu": -0.657, "sigma": 7.779}}
INPUT_CORRELATIONS = (0.1, 0.3, 0.5, 0.7, 0.85, 0.95)
TIME_STEPS = (0.5, 0.2, 0.1, 0.05)


def draw_transfer(ax, inputs):
    for (name, moments), color in zip(REGIMES.items(), ("C0", "C2"), strict=True):
        pairs = [pair(c, **moments) for c in inputs]
        ours = [ll.solve(p).correlation(0, 1) for p in pairs]
        papers = [papers_method(p, 0.05, v_min=-25.0).correlation(0, 1) for p in pairs]
        slope = ll.diffusion.correlation_slope(CELL, **moments)
        ax.plot((0, *inputs, 1), (0, *ours, 1), color=color, label=name)
        ax.plot((0, 1), (0, slope), ":", color=color)
        ax.plot(inputs, papers, "^", color=color)
        print(f"  {name}: slope {slope:.3f}; at c = {inputs}")
        print(f"    default {np.round(ours, 3)}, the paper's method {np.round(papers, 3)}")
    ax.set(xlabel="input correlation", ylabel="count correlation")
    ax.set_title("default —, paper ▲, linear ···")
    ax.legend()


def transfer():
    figure, axes = panels(2, 3, "Figure 10: correlation transfer, and the grid at rank 50")
    inputs = thinned(INPUT_CORRELATIONS)
    draw_transfer(axes[0], inputs)
    found = [ll.solve(pair(c)).covariance(0, 1, 10.0) for c in inputs]
    for c, covariance in zip(inputs, found, strict=True):
        covariance.plot(axes[1], label=f"c = {c}")
    axes[1].set(title="covariance, default", yscale="log", ylim=(5, None))
    axes[1].legend(fontsize="x-small")
    axes[2].plot(inputs, [covariance.synchrony for covariance in found], "o-")
    axes[2].set(title="spikes in the same step", xlabel="input correlation", ylabel="r₀ (Hz)")
    grids = thinned((0.1, 0.05, 0.02, 0.01))
    cases = (0.85, 0.1, grids), (0.95, 0.1, grids), (0.95, 0.02, [0.02])
    for ax, (c, h, widths) in zip(axes[3:], thinned(cases), strict=False):
        right = ll.solve(pair(c, h=h)).covariance(0, 1, 1.5)
        right.plot(ax, color="k", label="default")
        for dv in widths:
            covariance = papers_method(pair(c, h=h), dv).covariance(0, 1, 1.5)
            covariance.plot(ax, label=f"{dv} mV")
            print(
                f"  c = {c}, h = {h}, bins of {dv}: {miss(covariance.values, right.values):.1%} off"
            )
        ax.set_title(f"c = {c}, jumps of {h} mV")
        ax.legend(fontsize="small")
    return figure


def rate(dv=0.02, **parameters):
    neuron = pair(c=0.0, cells=[CELL], **parameters)
    return ll.solve(neuron, mesh=bins(dv, -18.0)).rates[0]


def time_step():
    figure, axes = panels(1, 3, "Figure 11: the rate of the unreduced chain (0.02 mV bins)")
    sweeps = {"sigma": np.linspace(2.0, 10.0, 3), "mu": np.array([10.0, 15.0])}
    for ax, (name, values) in zip(axes, sweeps.items(), strict=False):
        points = [{"mu": 12.0, "sigma": 5.0, name: value} for value in values]
        for dt in thinned(TIME_STEPS):
            gaps = [abs(rate(dt=dt, **p) - ll.diffusion.rate(CELL, **p)) for p in points]
            ax.plot(values, gaps, "o-", label=f"dt = {dt} ms")
            print(f"  dt = {dt}, {name} = {values}: {np.round(gaps, 2)} Hz from Siegert's rate")
        ax.set(xlabel=f"{name} (mV)", ylabel="distance from Siegert's rate (Hz)", ylim=(0, None))
    axes[0].legend()
    widths, right = thinned((0.1, 0.05, 0.02, 0.01)), ll.solve(pair(), tol=1e-5).rates[0]
    axes[2].loglog(widths, [abs(rate(dv) - right) for dv in widths], "o-")
    axes[2].set(title="dt = 0.1 ms", xlabel="bin width (mV)", ylabel="error of the rate (Hz)")
    axes[2].set_xticks(widths, widths)
    axes[2].set_xticks([], minor=True)
    return figure
