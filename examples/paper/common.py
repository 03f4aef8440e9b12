"""The paper's parameters and method, and drawing that several figures share."""

import matplotlib.pyplot as plt
import numpy as np

import lowrank_lif as ll

CELL = ll.LIF(tau_m=15.0, v_th=15.0, v_reset=0.0, t_ref=1.0)
RANK = 50
is_draft = False  # set by --draft


def thinned(values):
    """A draft takes only the first two points of a series, which are the cheapest."""
    return values[:2] if is_draft else values


def simulation(population):
    return ll.simulate(population, duration=2e5 if is_draft else 3e6, seed=1)


def pair(c=0.9, mu=12.0, sigma=5.0, cells=(CELL, CELL), **others):
    return ll.Population.from_moments(cells, mu=mu, sigma=sigma, c=c, **others)


def bins(dv, v_min=-15.0):
    return ll.Mesh.uniform(dv=max(dv, 0.2) if is_draft else dv, v_min=v_min)


def papers_method(population, dv=0.1, v_min=-15.0, basis="right_singular"):
    return ll.solve(population, mesh=bins(dv, v_min), basis=basis, rank=RANK)


def panels(rows, columns, title):
    size = (3.9 * columns, 3.0 * rows + 0.3)
    figure, axes = plt.subplots(rows, columns, figsize=size, layout="constrained")
    figure.suptitle(title)
    return figure, axes.ravel()


def image(
    ax,
    values,
    title,
    label,
    extent=None,
    axes=("vector of neuron 0", "vector of neuron 1"),
    **style,
):
    shown = ax.imshow(values.T, origin="lower", extent=extent, **style)
    ax.figure.colorbar(shown, ax=ax, label=label)
    ax.set(title=title, xlabel=axes[0], ylabel=axes[1])


def magnitudes(ax, values, title, extent=None):
    """Draw a matrix's entries relative to its largest, on a logarithmic scale."""
    relative = np.log10(np.maximum(np.abs(values) / np.abs(values).max(), 1e-16))
    image(ax, relative, title, "log₁₀ of size / largest", extent, vmin=-8, vmax=0)


def miss(values, right):
    """The largest error, as a share of the largest value."""
    return np.abs(values - right).max() / np.abs(right).max()
