"""Matplotlib pictures of results."""

from typing import Any

import numpy as np

from ._optional import require
from .statistics import results


def draw(result: results.Result, ax: Any = None, **style: Any) -> Any:
    """Draw `result` on `ax`, or on a new figure, and return the axes."""
    if ax is None:
        _, ax = require("matplotlib.pyplot", "plot").subplots(layout="constrained")
    axes = result._axes()
    quantity = _label(result._quantity, result.unit)
    if len(axes) == 2 and not isinstance(result, results.RateCourse):
        _draw_map(result, ax, quantity, style)
        return ax
    points = axes[-1].points
    if isinstance(result, results.RateCourse):
        for neuron, row in zip(result.neurons, result.values, strict=True):
            ax.plot(points, row, **{"label": f"neuron {neuron}", **style})
        ax.legend()
    elif isinstance(result, results.SpikeCounts):
        ax.semilogy(points, np.ma.masked_less_equal(result.values, 0), **{"marker": "o", **style})
        ax.xaxis.get_major_locator().set_params(integer=True)
    elif np.iscomplexobj(result.values):
        ax.plot(points, np.abs(result.values), **style)
        quantity = f"magnitude of the {quantity}"
    else:
        ax.plot(points, _without_own_spike(result), **style)
    ax.set(xlabel=_label(axes[-1].label, axes[-1].unit), ylabel=quantity)
    return ax


def _label(name: str, unit: str) -> str:
    return f"{name} ({unit})" if unit else name


def _without_own_spike(result: results.Result) -> Any:
    """Mask where a spike meets itself: that peak, of order 1/dt, would flatten all the rest."""
    lags = getattr(result, "lags", None)
    if lags is None or len(lags) == 1:
        return result.values
    times = [*np.meshgrid(*[lags] * result.values.ndim, indexing="ij"), 0.0]
    own = np.zeros(result.values.shape, dtype=bool)
    for a, neuron in enumerate(result.neurons):
        for b in range(a):
            if result.neurons[b] == neuron:
                own |= times[a] == times[b]
    return np.ma.masked_array(result.values, own)


def _draw_map(result: results.Result, ax: Any, quantity: str, style: dict[str, Any]) -> None:
    colors = require("matplotlib.colors", "plot")
    x, y = result._axes()
    values = _without_own_spike(result)
    defaults: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    if isinstance(result, results.ThirdMoment) and not {"vmin", "vmax", "norm"} & set(style):
        # The peak at the origin is orders of magnitude above the ridges beside it.
        top = float(np.abs(values).max()) or 1.0
        signed = isinstance(result, results.ThirdCumulant)
        defaults["norm"] = colors.SymLogNorm(top / 300, vmin=-top if signed else 0.0, vmax=top)
        defaults["cmap"] = "RdBu_r" if signed else "viridis"
    mesh = ax.pcolormesh(x.points, y.points, values.T, **{**defaults, **style})
    ax.figure.colorbar(mesh, ax=ax, label=quantity)
    ax.set(xlabel=_label(x.label, x.unit), ylabel=_label(y.label, y.unit))
