"""The picture of a fit over its data."""

from __future__ import annotations

import re
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from .._optional import require
from ..results.classes import Result
from ..results.plot import label
from .data import Data
from .parts import DataPart, is_usual, joined, slices

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_FEWEST_IN_CURVE = 9
_PANEL_INCHES = 4.2, 3.4
_COLUMNS = 3


def draw_fit(
    data: Data, predicted: list[DataPart], ax: Axes | Sequence[Axes] | None, style: dict[str, Any]
) -> Axes | np.ndarray:
    """Draw each curve on a panel of its own, and all other numbers on a last one."""
    errors = np.zeros(len(data.values)) if data.errors is None else data.errors
    table = np.array([data.values, errors, joined(predicted)])
    # The data may be bare numbers, where the predictions know their axes.
    parts = data.parts if any(isinstance(x.given, Result) for x in data.parts) else predicted
    columns = [table[:, own] for own in slices(parts)]
    curves: list[tuple[DataPart, np.ndarray]] = []
    singles: list[tuple[DataPart, np.ndarray]] = []
    for part, own in zip(parts, columns, strict=True):
        is_curve = isinstance(part.given, Result) or len(part.values) >= _FEWEST_IN_CURVE
        (curves if is_curve else singles).append((part, own))
    axes = _panels(ax, len(curves) + bool(singles))
    for panel, (part, own) in zip(axes, curves, strict=False):
        _draw_curve(panel, part, own, style)
    if singles:
        _draw_singles(axes[-1], singles, style)
    axes[0].legend()
    return axes if len(axes) > 1 else axes[0]


def _panels(ax: Axes | Sequence[Axes] | None, count: int) -> np.ndarray:
    if ax is not None:
        if len(axes := np.array(ax, dtype=object).ravel()) != count:
            raise ValueError(f"This fit has {count} panels, and ax has {len(axes)}: give as many.")
        return axes
    rows, columns = -(-count // _COLUMNS), min(count, _COLUMNS)
    size = columns * _PANEL_INCHES[0], rows * _PANEL_INCHES[1]
    figure = require("matplotlib.pyplot", "plot").figure(figsize=size, layout="constrained")
    return np.array([figure.add_subplot(rows, columns, k + 1) for k in range(count)])


def _draw_curve(ax: Axes, part: DataPart, table: np.ndarray, style: dict[str, Any]) -> None:
    given, names = part.given, ("entry", f"data{part.place}")
    # Real and imaginary parts each get a line.
    lines = np.moveaxis(table.reshape(3, -1, 1 + np.iscomplexobj(np.asarray(given))), -1, 0)
    points, shown = np.arange(lines.shape[-1]), is_usual(part)[:: len(lines)]
    if isinstance(given, Result):
        names = "entry", label(given._quantity, given.unit)
        if given.values.ndim == 1:
            (axis,) = given._axes()
            points, names = axis.points, (label(axis.label, axis.unit), names[1])
    for k, (values, errors, fitted) in enumerate(np.where(shown, lines, np.nan)):
        side = ("", ", real part", ", imaginary part")[k + len(lines) - 1]
        mark, name = ".s"[k], f"data{side}"
        ax.errorbar(
            points, values, errors, fmt=mark, ms=3, color="0.4", ecolor="0.75", zorder=1, label=name
        )
        ax.plot(points, fitted, **{"color": f"C{k + 1}", "label": f"fit{side}", **style})
    ax.set(xlabel=names[0], ylabel=names[1])


def _draw_singles(
    ax: Axes, singles: list[tuple[DataPart, np.ndarray]], style: dict[str, Any]
) -> None:
    """Numbers of different units share an axis, as their deviation from the fit."""
    values, errors, fitted = np.hstack([own for _, own in singles])
    names = [
        re.sub(r"^data\['(.*?)'\]", r"\1", f"data{part.place}" + f"[{k}]" * (len(part.values) > 1))
        for part, _ in singles
        for k in range(len(part.values))
    ]
    percent, places = 100 / np.where(fitted != 0, np.abs(fitted), np.nan), np.arange(len(names))
    ax.errorbar(
        (values - fitted) * percent,
        places,
        xerr=errors * percent,
        fmt="o",
        color="0.4",
        label="data",
    )
    ax.axvline(0, **{"color": "C1", "label": "fit", **style})
    ax.set_yticks(places, [f"{name} = {x:.3g}" for name, x in zip(names, values, strict=True)])
    ax.set(xlabel="deviation from the fit (%)", ylim=(len(names) - 0.5, -0.5))
