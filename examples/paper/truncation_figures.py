"""Figures 3 to 6, on the choice of basis, and the error against the rank."""

from functools import cache

import numpy as np
import scipy.linalg
from common import RANK, bins, image, magnitudes, pair, panels, papers_method, thinned

import lowrank_lif as ll

VOLTAGES = ("voltage of neuron 0 (mV)", "voltage of neuron 1 (mV)")
SQUARE = (-15, 15, -15, 15)


def distribution(reduced):
    return reduced.trial[0] @ reduced.coupling @ reduced.trial[1].T


def error_sums(measure, starts):
    return np.array([[measure(m, n) for n in starts] for m in starts])


@cache
def study():
    return ll.convergence_study(pair(), thinned((5, 10, 15, 20, 30, 40, 50, 80)), mesh=bins(0.1))


def eigenbasis():
    figure, axes = panels(2, 2, "Figure 3: the eigenbasis fails (0.1 mV bins, c = 0.9)")
    state = ll.solve(pair(), mesh=bins(0.1), basis="full")
    chain, joint = state.chain(0), distribution(state.reduced())
    # The library refuses 80 eigenvectors, so the exact distribution is projected on them here.
    values, lefts, rights = scipy.linalg.eig(chain.step.toarray(), left=True)
    order = np.argsort(-np.abs(values))
    duals = (lefts.conj() / np.sum(lefts.conj() * rights, axis=0))[:, order]
    for ax, count in zip(axes, (30, 80), strict=False):
        coupling = duals[:, :count].T @ joint @ duals[:, :count]
        magnitudes(ax, coupling, f"Ω on {count} eigenvectors")
        print(f"  {count} eigenvectors: max |Ω| is {abs(coupling / coupling[0, 0]).max():.2g} Ω₀₀")
    mesh = slice(chain.mesh_states)
    for k in (1, 10, 30, 79):
        axes[2].semilogy(chain.voltages[mesh], np.abs(duals[mesh, k]), label=f"vector {k}")
    axes[2].set(title="dual vectors", xlabel="voltage (mV)", ylabel="magnitude")
    axes[2].legend(fontsize="small", loc="lower left")
    study().plot(axes[3], column="negative_mass")
    axes[3].legend(fontsize="small", loc=(0.5, 0.55))
    axes[3].set_title("crosses: refused as unstable")
    return figure


def reconstruction():
    figure, axes = panels(3, 3, "Figure 4: a known distribution rebuilt (0.5 mV bins, c = 0.7)")
    state = ll.solve(pair(c=0.7, h=0.5), mesh=bins(0.5), basis="full")
    chain = state.chain(0)
    joint = distribution(state.reduced())[: chain.mesh_states, : chain.mesh_states]
    lefts, _, rights = np.linalg.svd(chain.voltage_step.toarray())
    own, values, _ = np.linalg.svd(joint)
    magnitudes(axes[0], rights @ joint @ rights.T, "Ω on right singular vectors")
    magnitudes(axes[1], lefts.T @ joint @ lefts, "Ω on left singular vectors")
    counts = np.arange(1, 41)
    for name, vectors in (("right", rights.T), ("left", lefts), ("its own", own)):
        projectors = [vectors[:, :k] @ vectors[:, :k].T for k in counts]
        errors = [np.abs(p @ joint @ p - joint).sum() for p in projectors]
        axes[2].semilogy(counts, errors, label=name)
        print(f"  L1 error on 10, 20 singular vectors, {name}: {errors[9]:.2g}, {errors[19]:.2g}")
    axes[2].set(xlabel="singular vectors", ylabel="L1 error")
    axes[2].legend()
    for ax, k in zip(axes[3:], (1, 2, 3, 5, 10, len(values)), strict=True):
        density = own[:, :k] * values[:k] @ own[:, :k].T / 0.5**2
        image(
            ax, density, f"{k} of its own", "density (1/mV²)", SQUARE, VOLTAGES, vmin=0, vmax=0.012
        )
    return figure


def right_against_left():
    figure, axes = panels(2, 2, "Figure 5: right against left singular vectors (0.05 mV bins)")
    starts, extent, remainders = range(10, RANK, 2), (9, RANK - 1, 9, RANK - 1), []
    for ax, side in zip(axes, ("right", "left"), strict=False):
        reduced = papers_method(pair(), 0.05, basis=f"{side}_singular").reduced()
        magnitudes(ax, reduced.coupling[:RANK, :RANK], f"Ω, {side}")
        remainders.append(error_sums(reduced.remainder, starts))
        print(f"  {side}: E(20, 20) = {reduced.remainder(20):.2g}, residual {reduced.residual:.2g}")
    image(axes[2], np.log10(remainders[0]), "remainder E, right", "log₁₀ E", extent)
    excess = remainders[1] - remainders[0]
    top = np.abs(excess).max()
    image(
        axes[3],
        excess,
        "E, left minus right",
        "difference",
        extent,
        cmap="RdBu_r",
        vmin=-top,
        vmax=top,
    )
    print(f"  right has the smaller remainder at {np.mean(excess > 0):.0%} of the points")
    return figure


def convergence():
    figure, axes = panels(2, 2, "Figure 6: convergence on 50 right singular vectors (0.1 mV bins)")
    state = papers_method(pair())
    reduced, mesh = state.reduced(), slice(state.chain(0).mesh_states)
    magnitudes(axes[0], reduced.coupling[:RANK, :RANK], "Ω")
    density = distribution(reduced)[mesh, mesh] / 0.1**2
    image(axes[1], density, "distribution", "density (1/mV²)", SQUARE, VOLTAGES, vmin=0, vmax=0.02)
    remainder, lost = (error_sums(f, range(RANK)) for f in (reduced.remainder, reduced.lost_mass))
    image(axes[2], np.log10(remainder), "remainder E", "log₁₀ E")
    image(axes[3], np.log10(np.abs(lost)), "lost mass Σ", "log₁₀ |Σ|")
    print(f"  {reduced}\n  negative mass {reduced.negative_mass:.2g}")
    print(f"  E(30, 30) = {remainder[30, 30]:.2g}, Σ(30, 30) = {lost[30, 30]:.2g}")
    return figure


def ranks():
    figure, axes = panels(1, 2, "Error against the unreduced chain (0.1 mV bins, c = 0.9)")
    study().plot(axes[0]).get_legend().remove()
    study().plot(axes[1], column="rate_error")
    print(study())
    return figure
