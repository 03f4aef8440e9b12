"""Matplotlib pictures of results. Each kind of result names the `_picture` that suits it."""

from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from .labelled import ValuesOnAxes

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_IN_LEGEND = 10


def draw(result: ValuesOnAxes, ax: "Axes | None" = None, **style: Any) -> "Axes":
    """Draw `result` on `ax`, or on a new figure, and return the axes."""
    if isinstance(ax, str):
        raise TypeError(f'{ax!r} is no Axes. Give a style by keywords, as in color="r".')
    ax = _new_axes() if ax is None else ax
    axes = result._axes()
    quantity = label(result._quantity, result.unit)
    if len(axes) == 2 and result._picture != "rows":
        _draw_map(result, ax, quantity, style)
        return ax
    points = axes[-1].points
    if result._picture == "rows":
        for neuron, row in zip(result.neurons, result.values, strict=True):
            ax.plot(points, row, **{"label": f"neuron {neuron}", **style})
        if len(result.neurons) <= _MOST_IN_LEGEND:
            ax.legend()
    elif result._picture == "counts":
        ax.semilogy(points, np.ma.masked_less_equal(result.values, 0), **{"marker": "o", **style})
        ax.locator_params("x", integer=True)
    elif np.iscomplexobj(result.values):
        ax.plot(points, np.abs(result.values), **style)
        quantity = f"magnitude of the {quantity}"
    else:
        ax.plot(points, without_own_spike(result), **style)
    if result._picture == "spectrum" and _is_geometric(points):
        ax.set_xscale("log")
    ax.set(xlabel=label(axes[-1].label, axes[-1].unit), ylabel=quantity)
    return ax


def draw_study(
    points: list[tuple[str, int, float]], quantity: str, ax: "Axes | None", /, **style: Any
) -> "Axes":
    """Draw `points` of (basis, rank, value), one line a basis, with a cross for each NaN."""
    ax = _new_axes() if ax is None else ax
    for basis in dict.fromkeys(point[0] for point in points):
        ranks, values = np.transpose(sorted(point[1:] for point in points if point[0] == basis))
        shown = np.maximum(values, np.finfo(float).eps)
        (line,) = ax.plot(ranks, shown, **{"marker": "o", "label": basis, **style})
        failed, top = ranks[np.isnan(values)], ax.get_xaxis_transform()
        ax.plot(failed, np.full(len(failed), 0.97), "x", color=line.get_color(), transform=top)
    ax.set(xlabel="rank", ylabel=quantity, yscale="log")
    ax.legend(fontsize="small")
    return ax


def _new_axes() -> "Axes":
    return require("matplotlib.pyplot", "plot").subplots(layout="constrained")[1]


def label(name: str, unit: str) -> str:
    """Return that of an axis."""
    return f"{name} ({unit})" if unit else name


def _is_geometric(points: np.ndarray) -> bool:
    """Return whether `points` are spread for a logarithmic axis, and would crowd a linear one."""
    return bool(points.min() > 0 and np.median(points) < 0.2 * points.max())


def without_own_spike(result: ValuesOnAxes) -> np.ndarray:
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


def _draw_map(result: ValuesOnAxes, ax: "Axes", quantity: str, style: dict[str, object]) -> None:
    colors = require("matplotlib.colors", "plot")
    x, y = result._axes()
    values = without_own_spike(result)
    defaults: dict[str, Any] = {"shading": "nearest", "rasterized": True}
    ticks = None
    chooses_scale = not {"vmin", "vmax", "norm"} & set(style)
    if result._picture == "matrix":
        # The diagonal's ones would take up most of the colour scale.
        values = np.ma.masked_array(values, np.eye(len(values), dtype=bool) | np.isnan(values))
        ax.locator_params(integer=True)
        ax.set_aspect("equal")
    elif result._picture in ("peak", "signed peak") and chooses_scale:
        # The peak at the origin is orders of magnitude above the ridges beside it.
        top = float(np.abs(values).max()) or 1.0
        signed = result._picture == "signed peak"
        linear = float(np.ma.median(np.abs(values))) * (3.0 if signed else 1.0)
        linear = 10 ** np.floor(np.log10(np.clip(linear, 1e-4 * top, top)))
        defaults["norm"] = colors.SymLogNorm(linear, vmin=-top if signed else 0.0, vmax=top)
        defaults["cmap"] = "RdBu_r" if signed else "viridis"
        # Matplotlib's own ticks can fall inside the linear part, where their labels overprint.
        decades = np.arange(round(np.log10(linear)), np.log10(top) + 1e-9)
        powers = 10 ** decades[:: -(1 + (len(decades) > 4))][::-1]
        ticks = [*(-powers[::-1] if signed else []), 0.0, *powers]
    mesh = ax.pcolormesh(x.points, y.points, values.T, **{**defaults, **style})
    ax.figure.colorbar(mesh, ax=ax, label=quantity, ticks=ticks)
    ax.set(xlabel=label(x.label, x.unit), ylabel=label(y.label, y.unit))
